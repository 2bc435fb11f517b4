"""DQN picks a channel and a power level for one pair, among UEs that play best responses."""

import gymnasium as gym
from stable_baselines3 import DQN
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import d2d_gym


def make_env() -> gym.Env:
    return Monitor(d2d_gym.DiscreteActions(gym.make("D2DUnderlaySolo-v0", opponents="dinkelbach")))


model = DQN("MlpPolicy", make_env(), gamma=0, learning_rate=2e-3, exploration_fraction=0.5, seed=0)
for label, steps in (("untrained", 0), ("trained", 10_000)):
    model.learn(steps)
    test_env = make_env()
    test_env.reset(seed=1)
    mean_return, _ = evaluate_policy(model, test_env, n_eval_episodes=50)
    print(f"{label}: mean return {mean_return:.1f}")
