"""Mode selection: each D2D pair transmits to its receiver directly, or through the base station.

In the relayed mode the uplink is the bottleneck, so the pair's receiver is replaced by the base station.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import d2d_gym

DIRECT, RELAYED = 0, 1


class Mode(d2d_gym.Controls):
    owner, size, choices = "d2d", 1, 2

    def start(self, positions: Any, config: Any, draws: Any) -> np.ndarray:
        """Return each pair's distances to its receiver and to the base station, shape (drops, pairs, 2)."""
        tx_m, rx_m = positions.tx_m[:, 0, :-1], positions.rx_m[:, 0]
        return np.linalg.norm(np.stack([tx_m - rx_m[:, :-1], tx_m - rx_m[:, -1:]], axis=2), axis=-1)

    def gains(self, state: np.ndarray, controls: np.ndarray, gains: np.ndarray, config: Any) -> np.ndarray:
        # The last receiver on each channel is the base station.
        is_relayed = np.c_[controls[..., 0] == RELAYED, np.zeros(len(gains), bool)]
        return np.where(is_relayed[:, None, None, :], gains[..., -1:], gains)

    def observe(self, state: np.ndarray, config: Any) -> np.ndarray:
        return np.log(state / config.cell_radius_m + 1e-3)


MODEL: dict[str, Any] = {
    "num_d2d": 3,
    "cell_radius_m": 100,
    "max_d2d_distance_m": 150,
    "path_loss_exponent": 3,
}
MODEL |= {"noise_power_w": "-70 dBm", "episode_length": 10}


def shorter_path(distances_m: np.ndarray, gains: np.ndarray, config: Any) -> np.ndarray:
    return distances_m.argmin(axis=-1)[..., None]


def main(out: Path, steps: int, episodes: int, seeds: int) -> None:
    d2d_gym.register("ModeSelection-v0", controls=Mode(), **MODEL)
    recipe = {"layers": 3, "log_std_init": -0.7, "log_std_final": -2}
    runs = [
        d2d_gym.agents.train(
            out / f"ppo-{seed}", env="ModeSelection-v0", seed=seed, steps=steps, hyperparameters=recipe
        )
        for seed in range(seeds)
    ]
    modes = {"always direct": DIRECT, "always relayed": RELAYED, "random": "random", "shorter": shorter_path}
    policies = {name: d2d_gym.with_controls("price-local", rule) for name, rule in modes.items()}
    report = d2d_gym.evaluate(
        {"PPO": runs, "search": "search", **policies}, "ModeSelection-v0", episodes=episodes
    )

    report.plot_cdf("ee", "d2d", out / "d2d_ee.pdf")
    report.to_latex(out / "scores.tex", ["score", "sum_ee", "d2d_outage", "cellular_outage"])
    report.parameters().to_latex(out / "parameters.tex")
    print(report)
    for name in ("random", "always direct", "shorter", "search"):
        print(f"PPO against {name}: {report.compare('PPO', name)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/mode-selection"))
    parser.add_argument("--steps", type=int, default=3_000_000)
    parser.add_argument("--episodes", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    main(**vars(parser.parse_args()))
