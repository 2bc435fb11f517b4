"""Simulate how often each 95% interval covers the true value. docs/metrics.md gives the results.

python scripts/interval_coverage.py

Each policy runs on many validation drops, which serve as the population. Each sample then simulates a report.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from d2d_gym.catalog.loading import load_policy
from d2d_gym.game.drops import Drops
from d2d_gym.game.settings import resolve
from d2d_gym.radio.draws import VALIDATION
from d2d_gym.reports.comparison import ratio_of
from d2d_gym.scoring.coverage import doubtful_keys
from d2d_gym.scoring.intervals import Interval
from d2d_gym.scoring.keys import RATIOS, Kind, kind_of
from d2d_gym.scoring.rollout import Results, run_policy
from d2d_gym.support.markup import markdown

CASES: dict[str, Any] = {
    "D2DUnderlay-v0": (30_000, "random", "dinkelbach", "learned-local", "price-local"),
    "D2DUnderlayCrowded-v0": (10_000, "dinkelbach", "price-neighbours"),
    "D2DUnderlayTraffic-v1": (4_000, "dinkelbach", "price-local"),
}
SIZES = (20, 100, 1000)
TRIALS = 400


def estimates(played: Results, nash: Results) -> Iterator[tuple[str, str, float | None, Interval]]:
    """Yield the kind, key, value and interval of each figure of a report, and of each compared share."""
    for name in filter(played.has, played.metrics):
        kind = (
            "share"
            if kind_of(name) is Kind.SHARE
            else "geometric mean"
            if kind_of(name) is Kind.GEOMETRIC
            else "mean"
        )
        yield kind, name, played.mean(name), played.interval(name)
        if name.endswith("_qos"):
            yield "ratio of shares", f"{name} ratio", *ratio_of(played, nash, name)
    for key, name in RATIOS.items():
        yield "ratio", key, *ratio_of(played, nash, name)


def sample(results: Results, chosen: np.ndarray) -> Results:
    metrics, weights = ({k: v[chosen] for k, v in own.items()} for own in (results.metrics, results.weights))
    return replace(results, metrics=metrics, weights=weights)


def misses() -> dict[tuple[str, int], dict[str, list[tuple[bool, bool]]]]:
    """Return, by kind, size and figure: whether each trial missed the truth, and whether it was in doubt."""
    found: dict[tuple[str, int], dict[str, list[tuple[bool, bool]]]] = defaultdict(lambda: defaultdict(list))
    rng = np.random.default_rng(0)
    for env, (count, *names) in CASES.items():
        game = resolve(env)
        drops = Drops(count, 7, VALIDATION)
        nash = run_policy(load_policy("nash", game), game, drops)
        for name in names:
            played = run_policy(load_policy(name, game), game, drops)
            played.compare_with(nash)
            truth = {key: value for _, key, value, _ in estimates(played, nash)}
            for size, chosen in ((size, rng.integers(count, size=size)) for size in SIZES * TRIALS):
                both = sample(played, chosen), sample(nash, chosen)
                doubts = set(doubtful_keys(*both, RATIOS))
                for kind, key, _, interval in estimates(*both):
                    if interval and (true := truth[key]) is not None:
                        missed = not interval[0] - 1e-9 <= true <= interval[1] + 1e-9
                        found[kind, size][f"{key} of {name} on {env}"].append((missed, key in doubts))
    return found


if __name__ == "__main__":
    table = [
        ["interval of a", "episodes", "median coverage", "least", "in doubt", "least, covered or in doubt"]
    ]
    for (kind, size), figures in sorted(misses().items()):
        trials = [np.array(each) for each in figures.values()]
        covered = [1 - each[:, 0].mean() for each in trials]
        honest = [1 - (each[:, 0] & ~each[:, 1]).mean() for each in trials]
        shares = (
            np.median(covered),
            min(covered),
            np.mean([each[:, 1].mean() for each in trials]),
            min(honest),
        )
        table.append([kind, f"{size:,}", *(f"{share:.0%}" for share in shares)])
        for figure, share in zip(figures, honest, strict=True):
            if share < 0.9:
                print(f"{figure}, at {size} episodes: {share:.0%}", file=sys.stderr)
    print(markdown(table))
