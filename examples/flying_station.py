"""A base station on a UAV. One agent steers it, and sets the powers of all UEs.

The UAV starts above the centre of the cell. Its controls are its velocity along x and y.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import d2d_gym

HEIGHT_M = 50
SPEED_M_S = 20


class Flight(d2d_gym.Controls):
    owner, size = "cell", 2

    def start(self, positions: Any, config: Any, draws: Any) -> dict[str, np.ndarray]:
        return {"tx_m": positions.tx_m, "uav_m": positions.rx_m[:, 0, -1]}

    def flown(self, state: Any, controls: np.ndarray, config: Any) -> np.ndarray:
        velocity = controls[:, 0] / np.maximum(np.linalg.norm(controls[:, 0], axis=1, keepdims=True), 1)
        return state["uav_m"] + SPEED_M_S * config.step_duration_s * velocity

    def gains(self, state: Any, controls: np.ndarray, gains: np.ndarray, config: Any) -> np.ndarray:
        # Keep the fading, and replace the path loss to the centre with the path loss to the UAV.
        to_centre_m = np.maximum(np.linalg.norm(state["tx_m"], axis=-1), config.min_distance_m)
        ground_m = np.linalg.norm(state["tx_m"] - self.flown(state, controls, config)[:, None, None], axis=-1)
        gains[..., -1] *= (to_centre_m / np.hypot(ground_m, HEIGHT_M)) ** config.path_loss_exponent
        return gains

    def advance(self, state: Any, move: Any, config: Any, draws: Any) -> dict[str, np.ndarray]:
        return state | {"uav_m": self.flown(state, move.controls, config)}

    def observe(self, state: Any, config: Any) -> np.ndarray:
        """Return the offset from the UAV to every transmitter on the first channel."""
        offsets_m = state["tx_m"][:, 0] - state["uav_m"][:, None]
        return np.arcsinh(offsets_m / HEIGHT_M).reshape(len(offsets_m), 1, -1)


MODEL: dict[str, Any] = {
    "num_d2d": 2,
    "num_cellular": 1,
    "cell_radius_m": 300,
    "path_loss_exponent": 3,
    "step_duration_s": 1,
}
MODEL |= {"noise_power_w": "-70 dBm", "objective": "sum_rate"}


def towards_user(state: Any, gains: np.ndarray, config: Any) -> np.ndarray:
    """Fly straight to the cellular UE, and hover there."""
    offset = (state["tx_m"][:, 0, -1] - state["uav_m"]) / (SPEED_M_S * config.step_duration_s)
    return (offset / np.maximum(np.linalg.norm(offset, axis=1, keepdims=True), 1))[:, None]


def main(out: Path, steps: int, episodes: int, seeds: int) -> None:
    d2d_gym.register("FlyingStation-v0", controls=Flight(), **MODEL)
    recipe = {"parallel_ues": 768, "batch_size": 3072, "signal_scale": 0.1, "log_std_final": -2}
    runs = [
        d2d_gym.agents.train(
            out / f"ppo-{seed}", env="FlyingStation-v0", seed=seed, steps=steps, hyperparameters=recipe
        )
        for seed in range(seeds)
    ]
    flights = {"hover": 0, "random": "random", "towards user": towards_user}
    policies = {name: d2d_gym.with_controls("greedy", rule) for name, rule in flights.items()}
    report = d2d_gym.evaluate(
        {"PPO": runs, "search": "search", **policies}, "FlyingStation-v0", episodes=episodes
    )

    report.plot_cdf("rate", "cellular", out / "cellular_rate.pdf")
    report.to_latex(out / "scores.tex", ["score", "sum_rate", "cellular_sum_rate", "missed"])
    report.parameters().to_latex(out / "parameters.tex")
    print(report)
    for name in ("random", "hover", "towards user", "search"):
        print(f"PPO against {name}: {report.compare('PPO', name)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/flying-station"))
    parser.add_argument("--steps", type=int, default=6_000_000)
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=3)
    main(**vars(parser.parse_args()))
