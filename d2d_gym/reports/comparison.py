"""Paired comparison of two policies on the same drops."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from d2d_gym.reports.tables import estimate
from d2d_gym.scoring.intervals import (
    Interval,
    geometric_mean,
    mean_interval,
    paired_ratio,
    paired_share_ratio,
    share_difference,
    with_seeds,
)
from d2d_gym.scoring.keys import Kind, kind_of
from d2d_gym.scoring.rollout import Results

Estimate = tuple[float | None, Interval]


@dataclass(frozen=True)
class Comparison:
    """The result of `Report.compare`: two policies compared on one metric, with paired 95% intervals.

    Printing it shows whether the first policy's mean is significantly higher or lower than the second's.

    Attributes:
        metric: the name of the compared metric.
        ratio: the first policy's mean divided by the second's. It is None if the divisor is 0, or if the
            divisor is a negative score.
        ci: the confidence interval of `ratio`, or None if there is none.
        difference: the first policy's mean minus the second's.
        difference_ci: the confidence interval of `difference`, or None if there is none.
    """

    metric: str
    ratio: float | None
    ci: Interval
    difference: float | None
    difference_ci: Interval

    def __str__(self) -> str:
        text = f"difference in {self.metric} {estimate(self.difference, self.difference_ci)}"
        if self.difference_ci is not None:
            low, high = self.difference_ci
            side = "higher" if low > 0 else "lower" if high < 0 else ""
            text += f" (significantly {side})" if side else " (not significant)"
        return text if self.ratio is None else f"{text}, ratio {estimate(self.ratio, self.ci)}"


def _ratio_over_drops(first: Results, second: Results, metric: str) -> Estimate:
    if kind_of(metric) is Kind.GEOMETRIC:
        return geometric_mean(first.metrics[metric] / second.metrics[metric])
    # With a negative divisor, the better policy would have the lower ratio.
    if metric in ("score", "own_score") and second.mean(metric) <= 0:
        return None, None
    paired = paired_share_ratio if kind_of(metric) is Kind.SHARE else paired_ratio
    return paired(first.samples(metric), second.samples(metric))


def _linear(results: Results, metric: str) -> np.ndarray:
    """Return per-episode values with the metric's mean and spread. A geometric mean is linearised."""
    if kind_of(metric) is not Kind.GEOMETRIC:
        return results.samples(metric)
    mean = results.mean(metric)
    return mean * (1 + np.log(results.metrics[metric] / mean))


def _difference_over_drops(first: Results, second: Results, metric: str) -> Estimate:
    a = _linear(first, metric)
    b = _linear(second, metric)
    interval = share_difference(a, b) if kind_of(metric) is Kind.SHARE else mean_interval(a - b)
    return first.mean(metric) - second.mean(metric), interval


def _with_both_sides_seeds(
    over_drops: Callable[[Results, Results, str], Estimate], first: Results, second: Results, metric: str
) -> Estimate:
    def estimate_of(a: Results, b: Results) -> Estimate:
        return over_drops(a, b, metric) if a.has(metric) and b.has(metric) else (None, None)

    value, interval = estimate_of(first, second)
    if value is not None and first is not second:
        interval = with_seeds(interval, value, [estimate_of(seed, second)[0] for seed in first.seeds])
        interval = with_seeds(interval, value, [estimate_of(first, seed)[0] for seed in second.seeds])
    return value, interval


def ratio_of(first: Results, second: Results, metric: str) -> Estimate:
    """Return the ratio of two means. Its interval covers the drops, and the seeds of either side."""
    return _with_both_sides_seeds(_ratio_over_drops, first, second, metric)


def compare(first: Results, second: Results, metric: str) -> Comparison:
    difference = _with_both_sides_seeds(_difference_over_drops, first, second, metric)
    return Comparison(metric, *ratio_of(first, second, metric), *difference)
