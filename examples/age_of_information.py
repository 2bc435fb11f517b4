"""Short status updates, scored by their age of information.

Six pairs share one channel. An update of 256 bits gets through if the short-packet rate of a block of 200
symbols carries it. A pair's age is the number of steps since its last update got through.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import d2d_gym

PAIRS = 6
UPDATE_BITS = 256
SYMBOLS = 200


def next_age(age: np.ndarray, move: Any) -> np.ndarray:
    return np.where(move.rate * SYMBOLS >= UPDATE_BITS, 1, age + 1)


class Age(d2d_gym.Dynamics):
    def start(self, config: Any, draws: Any) -> np.ndarray:
        return np.ones((*draws.shape, 1))

    def advance(self, state: np.ndarray, move: Any, config: Any, draws: Any) -> np.ndarray:
        return next_age(state[..., 0], move)[..., None]

    def observe(self, state: np.ndarray, config: Any) -> np.ndarray:
        return np.log(state)


def freshness(move: Any) -> np.ndarray:
    """Return each pair's utility. The score is their sum, which is minus the mean age."""
    return -next_age(move.state[..., 0], move) / PAIRS


MODEL: dict[str, Any] = {"link": "short-packet", "block_symbols": SYMBOLS, "block_error": 1e-5}
MODEL |= {"num_d2d": PAIRS, "num_cellular": 0, "num_channels": 1, "min_rate_d2d": 0, "cell_radius_m": 50}
MODEL |= {"path_loss_exponent": 3, "fading_correlation": 0.5, "noise_power_w": "-60 dBm"}
MODEL |= {"action": "discrete", "num_levels": 4, "range_db": 30, "episode_length": 40}


def oldest_first(observation: np.ndarray) -> np.ndarray:
    """Let only the pair with the highest age transmit. The age is each pair's last feature."""
    return 4 * (np.arange(PAIRS) == observation.reshape(PAIRS, -1)[:, -1].argmax())


def main(out: Path, steps: int, episodes: int, seeds: int) -> None:
    d2d_gym.register("Freshness-v0", dynamics=Age(), objective=freshness, **MODEL)
    recipe = {"parallel_ues": 384, "batch_size": 2048, "gamma": 0.8, "stochastic": True}
    runs = [
        d2d_gym.agents.train(
            out / f"ppo-{seed}", env="Freshness-v0", seed=seed, steps=steps, hyperparameters=recipe
        )
        for seed in range(seeds)
    ]
    baselines = {
        "search": "search",
        "oldest first": oldest_first,
        "random": "random",
        "max-power": "max-power",
    }
    metrics = {
        "mean age": d2d_gym.less_is_better(lambda episode: episode.info["state"].mean()),
        "peak age": d2d_gym.less_is_better(lambda episode: episode.info["state"].max()),
    }
    report = d2d_gym.evaluate({"PPO": runs, **baselines}, "Freshness-v0", episodes=episodes, metrics=metrics)

    report.plot_cdf("rate", "d2d", out / "rate.pdf")
    report.to_latex(out / "scores.tex", ["mean age", "peak age", "d2d_power_w"])
    report.parameters().to_latex(out / "parameters.tex")
    print(report)
    for name in baselines:
        print(f"PPO against {name}: {report.compare('PPO', name)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/age-of-information"))
    parser.add_argument("--steps", type=int, default=2_000_000)
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=3)
    main(**vars(parser.parse_args()))
