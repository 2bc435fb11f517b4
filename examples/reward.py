"""A custom reward: the log of each UE's EE, minus a penalty for its QoS shortfall."""

from typing import Any

import gymnasium as gym
import numpy as np

import d2d_gym


def log_efficiency(step: Any) -> np.ndarray:
    return np.log1p(step.ee) - 10 * step.cost  # shape (drops, UEs)


if __name__ == "__main__":
    env = gym.make("D2DUnderlay-v0", reward=log_efficiency)
    observation, _ = env.reset(seed=0)
    action, _ = d2d_gym.make_policy("dinkelbach", env).predict(observation)
    print("rewards:", env.step(action)[4]["rewards"].round(2))
