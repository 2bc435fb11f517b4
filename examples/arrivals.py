"""Users who come and go: in each step, a UE arrives or leaves with a chance of 10%."""

from typing import Any

import numpy as np

import d2d_gym


class Arrivals(d2d_gym.Dynamics):
    def start(self, config: d2d_gym.CellConfig, draws: Any) -> np.ndarray:
        return draws.uniform(1) < 0.5  # 1 while the UE is present

    def terms(self, state: np.ndarray, config: d2d_gym.CellConfig) -> dict[str, np.ndarray]:
        return {"weight": state[..., 0]}

    def advance(self, state: np.ndarray, move: Any, config: d2d_gym.CellConfig, draws: Any) -> np.ndarray:
        return np.where(draws.uniform(1) < 0.1, 1 - state, state)


if __name__ == "__main__":
    print(d2d_gym.evaluate(["dinkelbach", "random"], dynamics=Arrivals(), episodes=100))
