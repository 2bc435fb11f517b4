"""A reward and a path loss of your own, with no change to the package."""

from typing import Any

import gymnasium as gym
import numpy as np

import d2d_gym


def indoor_loss_db(distance_m: np.ndarray) -> np.ndarray:
    """Free space at 2 GHz, and a wall of 3 dB every 10 m."""
    return 38.5 + 20 * np.log10(distance_m) + 3 * (distance_m // 10)


def log_ee(step: Any) -> np.ndarray:
    """One reward per cell and UE."""
    return np.log1p(step.ee) - 10 * step.cost


settings: dict[str, Any] = {
    "path_loss": indoor_loss_db,
    "reward": log_ee,
    "cell_radius_m": 50,
    "max_d2d_distance_m": 10,
    "noise_power_w": "-100 dBm",
}
env = gym.make("D2DUnderlay-v0", **settings)
observation, _ = env.reset(seed=0)
action = d2d_gym.make_policy("dinkelbach", env).predict(observation)[0]
print("first rewards:", env.step(action)[4]["rewards"].round(2))
print(d2d_gym.evaluate(["dinkelbach", "open-loop"], episodes=200, **settings))
