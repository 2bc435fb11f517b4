"""A reconfigurable intelligent surface (RIS): the sum rate against the number of its elements.

Two pairs share a channel. One agent sets their powers and the phase shift of every element.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import d2d_gym


class Surface(d2d_gym.Controls):
    owner = "cell"

    def __init__(self, size: int, amplitude: float = 0.2) -> None:
        self.size = size
        self.amplitude = amplitude

    def start(self, positions: Any, config: Any, draws: Any) -> np.ndarray:
        """Return each element's path from each transmitter to each receiver, shape (drops, elements, L, L).

        A path's phase is relative to that of the direct one.
        """
        phases = np.exp(2j * np.pi * draws.uniform(shape=(self.size, 2, config.num_d2d)))
        return self.amplitude * phases[:, :, 0, :, None] * phases[:, :, 1, None, :]

    def gains(self, state: np.ndarray, controls: np.ndarray, gains: np.ndarray, config: Any) -> np.ndarray:
        reflected = np.einsum("bm,bmtr->btr", np.exp(1j * np.pi * controls[:, 0]), state)
        return abs(np.sqrt(gains) + reflected[:, None]) ** 2

    def observe(self, state: np.ndarray, config: Any) -> np.ndarray:
        """Return the phases of the paths from each transmitter to its own receiver."""
        return np.angle(state.diagonal(axis1=2, axis2=3)).reshape(len(state), 1, -1) / np.pi


MODEL: dict[str, Any] = {"base": "GaussianIC-v0", "num_d2d": 2, "observation": "local"}
ELEMENTS = 4, 8, 16


def aligned(paths: np.ndarray, gains: np.ndarray, config: Any) -> np.ndarray:
    """Align every element with the pair whose direct path is the stronger."""
    pair = gains[:, 0].diagonal(axis1=1, axis2=2).argmax(axis=1)
    return -np.angle(paths[np.arange(len(paths)), :, pair, pair])[:, None] / np.pi


def main(out: Path, steps: int, episodes: int, seeds: int) -> None:
    d2d_gym.register("Surface-v0", **MODEL)
    surfaces = {size: Surface(size) for size in ELEMENTS}
    recipe = {"parallel_ues": 8192, "batch_size": 2048, "width": 128, "log_std_init": -1, "log_std_final": -2}
    for size, surface in surfaces.items():
        for seed in range(seeds):
            run = out / f"ppo-{size}-{seed}"
            d2d_gym.agents.train(
                run, env="Surface-v0", controls=surface, seed=seed, steps=steps, hyperparameters=recipe
            )
    phases = {"zero phases": 0, "random phases": "random", "aligned": aligned}
    policies = {name: d2d_gym.with_controls("greedy", rule) for name, rule in phases.items()}
    # In the path of a run, {controls} stands for the label of each point.
    runs = [out / f"ppo-{{controls}}-{seed}" for seed in range(seeds)]
    result = d2d_gym.sweep(
        {"PPO": runs, "search": "search", **policies}, "Surface-v0", {"controls": surfaces}, episodes=episodes
    )

    figure = result.plot("sum_rate")
    figure.axes[0].set_xlabel("number of elements", fontsize=8)
    figure.savefig(out / "sum_rate.pdf")
    result.to_latex(out / "sum_rate.tex", "sum_rate")
    result.reports[-1].parameters().to_latex(out / "parameters.tex")
    print(result)
    for size, report in zip(ELEMENTS, result.reports, strict=True):
        for name in ("random phases", "zero phases", "search"):
            print(f"{size} elements, PPO against {name}: {report.compare('PPO', name)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/reflecting-surface"))
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--episodes", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    main(**vars(parser.parse_args()))
