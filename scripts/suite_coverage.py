"""Print how often the suite's 95% interval holds the true interquartile mean, in simulation.

python scripts/suite_coverage.py
"""

from collections.abc import Callable

import numpy as np
from scipy.stats import trim_mean

from d2d_gym.leaderboard import bootstrap
from d2d_gym.support.markup import markdown

EPISODES = 50
LEVELS = np.linspace(0.5, 1.1, 8)
Draw = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
SHARED = "each seed plays all ids"
# Each gives the true normalised scores of some seeds, shape (seeds, ids).
METHODS: dict[str, Draw] = {
    "normal seeds": lambda rng, shape: rng.normal(LEVELS, 0.05, shape),
    "normal seeds, and all ids alike": lambda rng, shape: rng.normal(0.8, 0.1, shape),
    "skewed seeds": lambda rng, shape: LEVELS - rng.exponential(0.15, shape),
    "one run in ten fails": lambda rng, shape: rng.normal(LEVELS, 0.05, shape) * (rng.random(shape) > 0.1),
    SHARED: lambda rng, shape: LEVELS + rng.normal(0, 0.1, (shape[0], 1)) + rng.normal(0, 0.02, shape),
    "equal seeds": lambda rng, shape: np.broadcast_to(LEVELS, shape),
}


def coverage(method: str, seeds: int, trials: int) -> float:
    draw = METHODS[method]
    rng = np.random.default_rng(seeds)
    truth = trim_mean(draw(rng, (200_000, len(LEVELS))), 0.25, axis=None)
    held = 0
    for _ in range(trials):
        levels = np.vstack([0 * LEVELS, 0 * LEVELS + 1, draw(rng, (seeds, len(LEVELS)))])
        # All rows share the luck of a drop, and each has some of its own.
        luck = rng.normal(0, 1, (len(LEVELS), EPISODES))
        scores = levels[..., None] + luck + rng.normal(0, 0.1, (*levels.shape, EPISODES))
        low, high = bootstrap.interval(scores[2:], scores[:2], whole_seeds=method == SHARED)
        held += low <= truth <= high
    return held / trials


if __name__ == "__main__":
    rows = [[name, *(f"{coverage(name, n, 400):.0%}" for n in (3, 5))] for name in METHODS]
    print(markdown([["simulated method", "3 seeds", "5 seeds"], *rows]))
