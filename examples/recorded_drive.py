"""Mobility with a state: each drop replays a recorded drive, starting from a random sample."""

import numpy as np

from d2d_gym import CellConfig, Layout, evaluate

TRACK_M = np.c_[np.linspace(-300, 300, 2000), np.full(2000, 50)]  # a position for each step


def at_sample(sample: int) -> Layout:
    tx_m = TRACK_M[min(sample, len(TRACK_M) - 1)]
    return Layout([tx_m], [np.add(tx_m, (20, 0))], [(100, -100)], state=sample)


def start(rng: np.random.Generator, config: CellConfig) -> Layout:
    return at_sample(int(rng.integers(len(TRACK_M))))


def drive(layout: Layout, rng: np.random.Generator, config: CellConfig) -> Layout:
    return at_sample(layout.state + 1)


if __name__ == "__main__":
    print(evaluate("dinkelbach", placement=start, mobility=drive, num_d2d=1, num_cellular=1, episodes=100))
