"""95% confidence intervals."""

import math
from collections.abc import Sequence

import numpy as np

Interval = tuple[float, float] | None
_TRIMMED = 0.25


def _student(freedom: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))


def mean_interval(values: np.ndarray) -> Interval:
    """Return Student's interval for the mean of independent values, or None for a single value."""
    if len(values) < 2:
        return None
    half = _student(len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean() - half), float(values.mean() + half)


def with_seeds(interval: Interval, centre: float, per_seed: Sequence[float | None]) -> Interval:
    """Widen an interval over drops by Student's interval over the seeds. The errors add in quadrature."""
    values = np.array([value for value in per_seed if value is not None])
    if interval is None or (over_seeds := mean_interval(values)) is None:
        return interval
    half = (over_seeds[1] - over_seeds[0]) / 2
    return centre - math.hypot(centre - interval[0], half), centre + math.hypot(interval[1] - centre, half)


def _share_lower_bound(shares: np.ndarray, weights: np.ndarray) -> float:
    from scipy.special import betaincinv

    # An extra worst-case episode represents the episodes that are too rare to have been sampled.
    shares = np.append(shares, 0.0)
    weights = np.append(weights, weights.mean())
    weights = weights / weights.sum()
    mean = float(weights @ shares)
    variance = float(((weights * (shares - mean)) ** 2).sum()) * len(shares) / (len(shares) + 1)
    if variance <= 0:
        return 0.0
    size = max(mean * (1 - mean) / variance - 1, 1e-9)
    return float(betaincinv(mean * size, (1 - mean) * size, 0.025))


def share_interval(shares: np.ndarray, weights: np.ndarray | None = None) -> Interval:
    """Return an interval for the weighted mean of independent values in [0, 1]. Its width is never zero.

    This is Gaffke's bound, approximated by a beta distribution with the same moments. For binary values it
    equals the Clopper-Pearson interval.
    """
    if len(shares) < 2:
        return None
    weights = np.ones(len(shares)) if weights is None or not weights.any() else weights
    return _share_lower_bound(shares.clip(0, 1), weights), 1 - _share_lower_bound(
        1 - shares.clip(0, 1), weights
    )


def paired_ratio(values: np.ndarray, reference: np.ndarray) -> tuple[float | None, Interval]:
    """Return the ratio of two means over the same drops, and its interval by the delta method."""
    if reference.mean() == 0:
        return None, None
    ratio = float(values.mean() / reference.mean())
    return ratio, mean_interval(ratio + (values - ratio * reference) / reference.mean())


def paired_share_ratio(shares: np.ndarray, reference: np.ndarray) -> tuple[float | None, Interval]:
    """Return `paired_ratio` for values in [0, 1]. Its interval allows for episodes too rare to be seen."""
    ratio, student = paired_ratio(shares, reference)
    if ratio is None or student is None:
        return ratio, student
    # The residuals have a mean of 0, and lie between -ratio and 1.
    bounds = np.array(share_interval((shares - ratio * reference + ratio) / (1 + ratio)))
    low, high = ratio + (bounds * (1 + ratio) - ratio) / reference.mean()
    return ratio, (max(min(float(low), student[0]), 0.0), max(float(high), student[1]))


def share_difference(shares: np.ndarray, reference: np.ndarray) -> Interval:
    """Return an interval for the mean difference of values in [0, 1] over the same drops.

    The result covers both Student's interval and Gaffke's, which allows for episodes too rare to be seen.
    """
    student = mean_interval(shares - reference)
    bounds = share_interval((shares - reference + 1) / 2)
    if student is None or bounds is None:
        return None
    return max(min(2 * bounds[0] - 1, student[0]), -1.0), min(max(2 * bounds[1] - 1, student[1]), 1.0)


def geometric_mean(values: np.ndarray) -> tuple[float, Interval]:
    logs = mean_interval(np.log(values))
    return float(np.exp(np.log(values).mean())), logs and (float(np.exp(logs[0])), float(np.exp(logs[1])))


def interquartile_mean(values: np.ndarray) -> tuple[float, Interval]:
    """Return the mean of the middle half of per-seed scores, and its interval.

    The result covers both the Tukey-McLaughlin interval of the trimmed mean and Student's interval of the
    plain mean. With few seeds, the first alone is often too narrow.
    """
    ordered = np.sort(values)
    cut = int(_TRIMMED * len(values))
    middle = ordered[cut : len(values) - cut]
    centre = float(middle.mean())
    plain = mean_interval(values)
    if plain is None:
        return centre, None
    squares = ordered.clip(middle[0], middle[-1]).var() * len(values)
    half = _student(len(middle) - 1) * float(np.sqrt(squares / (len(middle) * (len(middle) - 1))))
    return centre, (min(centre - half, plain[0]), max(centre + half, plain[1]))
