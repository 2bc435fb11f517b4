import gymnasium as gym
from stable_baselines3 import PPO

import d2d_gym

env = gym.make("D2DUnderlay-v0")
model = PPO(
    "MlpPolicy", env, learning_rate=lambda left: 1e-3 * left, n_steps=1280, batch_size=256, n_epochs=4,
    gamma=0, policy_kwargs={"log_std_init": -2}, seed=0, tensorboard_log="runs",
)  # fmt: skip
model.learn(100_000, callback=d2d_gym.agents.BaselineCurves())  # watch with: tensorboard --logdir runs
print(d2d_gym.evaluate([model, "dinkelbach", "se", "random"]))
