"""A custom observation: each UE observes its last rate, and the mean rate of all UEs."""

from typing import Any

import numpy as np

import d2d_gym


def rates(known: Any) -> np.ndarray:
    mean = np.broadcast_to(known.rate.mean(axis=1, keepdims=True), known.rate.shape)
    return np.log1p(np.stack([known.rate, mean], axis=-1))  # shape (drops, UEs, features)


if __name__ == "__main__":
    env = d2d_gym.parallel_env(observation=rates)
    env.reset(seed=0)
    observations, *_ = env.step({agent: np.zeros(3) for agent in env.agents})
    print("d2d_0 observes:", observations["d2d_0"])
