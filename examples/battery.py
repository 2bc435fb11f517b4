"""A custom state: each UE has a battery of 2 mJ, and the remaining energy limits its transmit power."""

from typing import Any

import numpy as np

import d2d_gym


class Battery(d2d_gym.Dynamics):
    def start(self, config: d2d_gym.CellConfig, draws: Any) -> np.ndarray:
        return np.full((*draws.shape, 1), 2.0)  # in mJ, shape (drops, UEs, 1)

    def terms(self, state: np.ndarray, config: d2d_gym.CellConfig) -> dict[str, np.ndarray]:
        return {"max_power_w": state[..., 0] * (1e-3 * config.pa_efficiency / config.step_duration_s)}

    def advance(self, state: np.ndarray, move: Any, config: d2d_gym.CellConfig, draws: Any) -> np.ndarray:
        spent_mj = move.sent_w * (1e3 * config.step_duration_s / config.pa_efficiency)
        return np.maximum(state - spent_mj[..., None], 0)


if __name__ == "__main__":
    print(d2d_gym.evaluate(["dinkelbach", "max-power"], dynamics=Battery(), episodes=100))
