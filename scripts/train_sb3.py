import gymnasium as gym
from stable_baselines3 import PPO

import d2d_gym
from d2d_gym.agents import BaselineCurves

env = gym.make("D2DUnderlay-v0")
model = PPO(
    "MlpPolicy", env, learning_rate=lambda left: 1e-3 * left, n_steps=1280, batch_size=256, n_epochs=4,
    gamma=0, policy_kwargs={"log_std_init": -2}, seed=0, tensorboard_log="runs",
)  # fmt: skip
model.learn(200_000, callback=BaselineCurves())
print(d2d_gym.evaluate({"my-ppo": model, "dinkelbach": "dinkelbach", "random": "random"}))
