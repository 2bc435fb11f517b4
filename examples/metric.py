"""A custom metric: the cell-edge rate, which is the 5th percentile over all UEs and steps."""

from typing import Any

import numpy as np

import d2d_gym


def edge_rate(episode: Any) -> float:
    return float(np.quantile(episode.rate, 0.05))  # its shape is (steps, UEs)


if __name__ == "__main__":
    metrics = {"edge_rate": edge_rate}
    print(d2d_gym.evaluate(["dinkelbach", "se"], episodes=100, metrics=metrics, rank_by="edge_rate"))
