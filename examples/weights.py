"""The weighted sum rate: for each episode, a link draws a weight between 0 and 1."""

from typing import Any

import numpy as np

import d2d_gym


class RandomWeights(d2d_gym.Dynamics):
    def start(self, config: d2d_gym.CellConfig, draws: Any) -> np.ndarray:
        return draws.uniform(1)

    def terms(self, state: np.ndarray, config: d2d_gym.CellConfig) -> dict[str, np.ndarray]:
        return {"weight": state[..., 0]}


d2d_gym.register("WeightedIC-v0", "GaussianIC-v0", dynamics=RandomWeights(), noise_power_w=0.1)

if __name__ == "__main__":
    print(d2d_gym.evaluate(["wmmse", "max-power"], "WeightedIC-v0"))
