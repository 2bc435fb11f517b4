"""Random QoS targets: in each episode, a UE's minimum rate is up to four times the configured one."""

from typing import Any

import numpy as np

import d2d_gym


class Targets(d2d_gym.Dynamics):
    def start(self, config: d2d_gym.CellConfig, draws: Any) -> np.ndarray:
        return 4 * config.min_rates[:, None] * draws.uniform(1)

    def terms(self, state: np.ndarray, config: d2d_gym.CellConfig) -> dict[str, np.ndarray]:
        return {"min_rate": state[..., 0]}


d2d_gym.register("Targets-v0", dynamics=Targets())

if __name__ == "__main__":
    print(d2d_gym.evaluate(["dinkelbach", "se"], "Targets-v0", episodes=100))
