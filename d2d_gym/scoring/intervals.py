"""95% confidence intervals."""

import numpy as np

Interval = tuple[float, float] | None


def mean_interval(values: np.ndarray) -> Interval:
    """Student's interval for the mean of independent values; None for a single value."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return None
    half = stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean() - half), float(values.mean() + half)


def paired_ratio(values: np.ndarray, reference: np.ndarray) -> tuple[float | None, Interval]:
    """The ratio of two means over the same drops, and its interval by the delta method."""
    if reference.mean() == 0:
        return None, None
    ratio = float(values.mean() / reference.mean())
    return ratio, mean_interval(ratio + (values - ratio * reference) / reference.mean())


def interquartile_mean(values: np.ndarray) -> tuple[float, Interval]:
    """The mean of the middle half of per-seed scores, and its percentile bootstrap interval."""
    from scipy import stats

    def statistic(sample: np.ndarray, axis: int = -1) -> np.ndarray:
        return stats.trim_mean(sample, 0.25, axis=axis)

    if len(values) < 2:
        return float(values[0]), None
    rng = np.random.default_rng(0)
    interval = stats.bootstrap(
        (np.sort(values),), statistic, method="percentile", rng=rng
    ).confidence_interval
    return float(statistic(values)), (float(interval.low), float(interval.high))
