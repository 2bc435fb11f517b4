import gymnasium as gym
from stable_baselines3 import PPO

import d2d_gym

model = PPO(
    "MlpPolicy",
    gym.make("D2DUnderlay-v0"),
    gamma=0,  # a reward depends only on the current step
    policy_kwargs={"log_std_init": -2},  # one unit of action is 30 dB
    learning_rate=lambda left: 1e-3 * left,
    n_steps=1280,
    batch_size=256,
    n_epochs=4,
    seed=0,
    tensorboard_log="runs",  # watch with: tensorboard --logdir runs
)
model.learn(100_000, callback=d2d_gym.agents.BaselineCurves())
print(d2d_gym.evaluate([model, "dinkelbach", "se", "random"]))
