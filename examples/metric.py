"""A metric of your own: the rate that 95% of the UEs' steps reach."""

from typing import Any

import numpy as np

import d2d_gym


def edge_rate(episode: Any) -> float:
    return float(np.quantile(episode.rate, 0.05))  # its shape is (steps, UEs)


if __name__ == "__main__":
    metrics = {"edge_rate": edge_rate}
    print(d2d_gym.evaluate(["dinkelbach", "se"], episodes=100, metrics=metrics, rank_by="edge_rate"))
