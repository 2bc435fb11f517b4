"""The interquartile mean over environments and seeds, and its interval from a stratified bootstrap."""

import math

import numpy as np

_TRIMMED = 0.25
_RESAMPLES = 2000


def normalised(scores: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Rescale mean scores (..., seeds, ids) so that the `anchors` (2, ..., ids) map to 0 and 1."""
    zero, one = anchors[..., None, :]
    return (scores - zero) / (one - zero)


def interquartile_mean(scores: np.ndarray) -> np.ndarray:
    """Return the mean of scores (..., seeds, ids) without the lowest and highest quarter."""
    ordered = np.sort(scores.reshape(*scores.shape[:-2], -1))
    cut = int(_TRIMMED * ordered.shape[-1])
    return ordered[..., cut : ordered.shape[-1] - cut].mean(axis=-1)


def _means_of_resampled_drops(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the means (resamples, rows, ids) of scores (rows, ids, episodes). Rows share their drops."""
    _, ids, episodes = rows.shape
    drawn = rng.integers(episodes, size=(ids, _RESAMPLES, episodes))
    # Each resample has separate bins, so one call of bincount handles all resamples.
    drawn += episodes * np.arange(_RESAMPLES)[:, None]
    counts = (np.bincount(bins.ravel(), minlength=bins.size).reshape(bins.shape) for bins in drawn)
    return np.stack([count @ rows[:, number].T for number, count in enumerate(counts)], axis=-1) / episodes


def _widening(means: np.ndarray, drawn: np.ndarray, variance: float) -> float:
    """Return the factor that widens a bootstrap interval with the given `variance` to allow for few seeds.

    The bootstrap of n seeds finds only (n - 1) / n of their variance, and treats that estimate as exact. So
    Student's quantile replaces the normal one, with Satterthwaite's degrees of freedom.
    """
    from scipy.special import ndtri, stdtrit

    seeds, ids = means.shape
    resampled = np.take_along_axis(means[None], drawn, axis=1)
    # The environments that share a column of `drawn` vary together.
    groups = drawn.shape[-1]
    one_group_resampled = (
        np.where(np.arange(ids) % groups == group, resampled, means) for group in range(groups)
    )
    by_id = np.array([interquartile_mean(each).var() for each in one_group_resampled]) * seeds / (seeds - 1)
    if not (by_id.any() and variance):
        return 1.0
    total = variance + by_id.sum() / seeds
    freedom = max(seeds - 1, (seeds - 1) * total**2 / (by_id**2).sum())
    return float(stdtrit(freedom, 0.975) / ndtri(0.975)) * math.sqrt(total / variance)


def interval(scores: np.ndarray, anchors: np.ndarray, whole_seeds: bool = False) -> tuple[float, float]:
    """Return a 95% interval for the interquartile mean of normalised scores.

    Args:
        scores: shape (seeds, ids, episodes).
        anchors: the scores that count as 0 and as 1 on the same drops, shape (2, ids, episodes).
        whole_seeds: whether the environments share their seeds, so that seeds must be resampled jointly.
    """
    seeds, ids, _ = scores.shape
    rng = np.random.default_rng(0)
    means = normalised(scores.mean(axis=-1), anchors.mean(axis=-1))
    resampled = _means_of_resampled_drops(np.concatenate([anchors, scores]), rng)
    drawn = rng.integers(seeds, size=(_RESAMPLES, seeds, 1 if whole_seeds else ids))
    of_seeds = np.take_along_axis(resampled[:, 2:], drawn, axis=1)
    values = interquartile_mean(normalised(of_seeds, resampled[:, :2].swapaxes(0, 1)))
    centre = float(interquartile_mean(means))
    below, above = abs(np.quantile(values, [0.025, 0.975]) - centre)
    factor = _widening(means, drawn, values.var()) if seeds > 1 else 1.0
    return float(centre - factor * below), float(centre + factor * above)
