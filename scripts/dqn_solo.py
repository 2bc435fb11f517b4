"""DQN picks a channel and a power level for one pair, among UEs that use best responses."""

import gymnasium as gym
from stable_baselines3 import DQN

import d2d_gym

env = gym.make("D2DUnderlaySolo-v0", opponents="dinkelbach", action="discrete")
model = DQN("MlpPolicy", env, gamma=0, learning_rate=2e-3, exploration_fraction=0.5, seed=0)
model.learn(10_000)
print(d2d_gym.evaluate({"dqn": model, "random": "random"}, env, episodes=200))
