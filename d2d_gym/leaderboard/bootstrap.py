"""The interquartile mean over ids and seeds, and its interval from a stratified bootstrap."""

import math

import numpy as np

_TRIMMED = 0.25
_RESAMPLES = 2000


def normalised(scores: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Return mean scores (..., seeds, ids) on the scale from one anchor to the other, each (..., ids)."""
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
    # Each resample counts into bins of its own, so one call serves them all.
    drawn += episodes * np.arange(_RESAMPLES)[:, None]
    counts = (np.bincount(own.ravel(), minlength=own.size).reshape(own.shape) for own in drawn)
    return np.stack([own @ rows[:, number].T for number, own in enumerate(counts)], axis=-1) / episodes


def _widening(means: np.ndarray, drawn: np.ndarray, variance: float) -> float:
    """Return by how much few seeds widen the bootstrap's interval, whose `variance` is given.

    The bootstrap of n seeds finds only (n - 1) / n of their variance, and takes that for known. So Student's
    quantile replaces the normal one, with Satterthwaite's degrees of freedom.
    """
    from scipy.special import ndtri, stdtrit

    seeds, ids = means.shape
    resampled = np.take_along_axis(means[None], drawn, axis=1)
    # The ids that share a column of `drawn` vary together.
    groups = drawn.shape[-1]
    alone = (np.where(np.arange(ids) % groups == group, resampled, means) for group in range(groups))
    by_id = np.array([interquartile_mean(each).var() for each in alone]) * seeds / (seeds - 1)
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
        whole_seeds: whether each seed plays all ids, so that it must be drawn for all of them at once.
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
