"""Heuristics that detect gains read with the wrong unit, axes or link order.

Each check returns a message that describes the suspected mistake, or None.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.custom_loss import SCALED_NOISE_W
from d2d_gym.support.errors import InputError

_SAMPLE_VALUES = 2**20
# No passive channel amplifies most links tenfold, but losses in dB lie in this range.
_MIN_LOSS_DB = 10
_MAX_LOSS_DB = 400
# A pattern is significant above this z-score. A difference in level must also exceed this many dB.
_MIN_Z_SCORE = 3.5
_MIN_CONTRAST_DB = 10


class Levels(NamedTuple):
    """The median direct and cross gains. Each is None if there is no such link, or if the median is 0."""

    direct_db: float | None
    cross_db: float | None


def _subsample(items: np.ndarray, values: int = _SAMPLE_VALUES) -> np.ndarray:
    """Return evenly spaced items that hold about `values` values in total. At least one is returned."""
    return items[:: math.ceil(items.size / values)]


def _to_db(gains: np.ndarray) -> np.ndarray:
    """Return gains in dB. An absent link gets the gain of the weakest link that is present."""
    return 10 * np.log10(np.maximum(gains, gains.min(where=gains > 1e-40, initial=gains.max(initial=0) or 1)))


def levels_of(gains: np.ndarray) -> Levels:
    """Return the median levels of gains (..., L, L). A very large array is sampled."""
    is_direct = np.eye(gains.shape[-1], dtype=bool)
    matrices = _subsample(gains.reshape(-1, *is_direct.shape), 16 * _SAMPLE_VALUES)
    medians = (np.median(matrices[:, links]) if links.any() else 0 for links in (is_direct, ~is_direct))
    return Levels(*(10 * math.log10(median) if median else None for median in medians))


def may_be_too_large(gains: np.ndarray) -> bool:
    """Whether many links have a gain of 10 or more. This cheap test precedes the next two checks."""
    values = gains.ravel()[:: gains.size // 1009 | 1]
    return bool(3 * np.count_nonzero(values >= _MIN_LOSS_DB) > np.count_nonzero(values))


def like_losses(gains: np.ndarray) -> str | None:
    """Check whether gains could be losses in dB. Integers from 999 up mean "no link", and are ignored."""
    values = _subsample(gains.ravel())
    values = values[(values > 0) & ~((values >= 999) & (values == values.round()))]
    if not values.size or values.max() > _MAX_LOSS_DB or np.median(values) < _MIN_LOSS_DB:
        return None
    return (
        f"The gains have a median of about {float(f'{np.median(values):.1g}'):g}, which looks like path loss "
        'in dB. If so, use unit="loss-db" (--unit loss-db). If they are linear gains, confirm that with '
        'unit="power".'
    )


def amplifying(gains: np.ndarray, unit: str | None, config: CellConfig | None) -> str | None:
    """Check whether most links amplify, as no real channel does."""
    values = _subsample(gains.ravel())
    if not values.any() or (config and config.noise_power_w >= SCALED_NOISE_W):
        return None
    median = np.median(values[values > 0])
    if median < _MIN_LOSS_DB:
        return None
    fix = {
        "db": 'If the values are losses, use unit="loss-db"',
        "loss-db": 'If the values are gains, use unit="db"',
        None: 'For losses in dB, use unit="loss-db". For linear gains, confirm them with unit="power"',
    }.get(unit, "Check the unit")
    confirm = ' If they are SNRs, convert them to linear, and use unit="power".' if unit else ""
    level_db = round(10 * math.log10(median), -1)
    return f"Most links amplify the signal by about {level_db:g} dB, which is not physical. {fix}.{confirm}"


def like_linear(gains: np.ndarray, unit: str) -> str | None:
    """Check whether gains that were converted from dB look as if they were linear already."""
    given_db = 10 * np.log10(_subsample(gains.ravel()) + 1e-300) * (1 if unit == "db" else -1)
    if given_db.min() < 0 or not 0 < np.median(given_db) < 1:
        return None
    return f"Read as {unit}, most gains are within 1 dB of 1, so the values look linear. Omit the unit."


def zeros_in_db(gains: np.ndarray, unit: str) -> str | None:
    """Check whether gains that were converted from dB use 0 dB to mean a link with no signal."""
    matrices = _subsample(gains.reshape(-1, *gains.shape[-2:]))
    is_zero = matrices == 1
    if not is_zero.any() or is_zero.all() or matrices[~is_zero].max() > 10 ** (-_MIN_CONTRAST_DB / 10):
        return None
    if is_zero.diagonal(axis1=1, axis2=2).all():  # The gains are normalised by the direct gains.
        return None
    return (
        f"{is_zero.mean():.0%} of the values are 0 dB, which means no loss at all. For a link with no "
        f"signal, write {'-inf' if unit == 'db' else 'inf'}."
    )


def _z_score(differences: np.ndarray) -> float:
    """Return how many standard errors the mean is above 0. Too small a sample gives 0."""
    if differences.size < 20:
        return 0.0
    return float(differences.mean() / (differences.std() / math.sqrt(differences.size) + 1e-9))


def _contrast_db(gains_db: np.ndarray, axes: tuple[int, int]) -> float:
    """Return how far the diagonal of two axes exceeds the other entries, or 0 if that is not significant."""
    matrices = np.moveaxis(gains_db, axes, (-2, -1))
    is_direct = np.eye(gains_db.shape[axes[0]], dtype=bool)
    direct = matrices[..., is_direct]
    cross = matrices[..., ~is_direct]
    contrast_db = float(direct.mean() - cross.mean())
    return contrast_db * (contrast_db > _MIN_Z_SCORE * gains_db.std() / math.sqrt(direct.size))


def misplaced_links(gains: np.ndarray, stored_axes: Sequence[int]) -> str | None:
    """Check that the last two axes are tx and rx. The strong direct gains should lie on their diagonal."""
    *others, _ = itertools.combinations(range(gains.ndim), 2)
    candidates = [pair for pair in others if gains.shape[pair[0]] == gains.shape[pair[1]] > 1]
    if not candidates or gains.shape[-1] == 1:
        return None
    gains_db = _to_db(gains[(slice(int(2 * _SAMPLE_VALUES ** (1 / gains.ndim)) + 8),) * gains.ndim])
    best = max(candidates, key=lambda pair: _contrast_db(gains_db, pair))
    if _contrast_db(gains_db, best) < max(_MIN_CONTRAST_DB, 2 * _contrast_db(gains_db, (-2, -1))):
        return None
    first, second = sorted(stored_axes[axis] + 1 for axis in best)
    return (
        f"The strongest gains lie on the diagonal of axes {first} and {second} (counted from 1), so these "
        'axes look like tx and rx. Give the order with axes (--axes), as in "rx,tx,channel,drop".'
    )


def _diagonal_evidence(matrices: np.ndarray) -> float:
    """Score how much the diagonals of `matrices` (B, L, L) differ from the other entries.

    The score uses ranks, so it works in any unit. A score above 1 is significant.
    """
    values = _subsample(abs(matrices) if matrices.dtype.kind == "c" else matrices)
    ranks = np.searchsorted(np.sort(values, axis=None), values) / values.size
    is_direct = np.eye(values.shape[-1], dtype=bool)
    gap = abs(ranks[:, is_direct].mean() - ranks[:, ~is_direct].mean())
    return float(gap / min(0.2, 4 * ranks.std() / math.sqrt(ranks[:, is_direct].size) + 1e-9))


def as_matrices(table: np.ndarray, names_links: bool) -> np.ndarray:
    """Split a table into matrices (B, L, L). They may be stacked vertically, or flattened one per row.

    If the shape allows both readings, the labels or the strong direct gains must decide between them.
    """
    rows, columns = table.shape
    side = math.isqrt(columns)
    readings = [] if rows % columns else [table.reshape(-1, columns, columns)]
    is_one_small_matrix = rows == columns <= 16
    if side > 1 and side * side == columns and not (names_links or is_one_small_matrix):
        readings.append(table.reshape(rows, side, side))
    if not readings:
        raise InputError(
            f"The table has {rows:,} rows and {columns:,} columns, so it holds neither stacked square "
            "matrices nor one flattened matrix per row. Check for missing rows, and for columns that are "
            "not gains."
        )
    likeliest = max(readings, key=_diagonal_evidence) if readings[1:] else readings[0]
    if readings[1:] and _diagonal_evidence(likeliest) < 1:
        raise InputError(
            f"The table is ambiguous: it could hold {rows // columns:,} stacked matrices of {columns} links, "
            f"or one matrix of {side} links per row. Save it with three axes, for example with "
            f"values.reshape(-1, {side}, {side}) or values.reshape(-1, {columns}, {columns})."
        )
    return likeliest


def odd_layout(gains: np.ndarray, config: CellConfig) -> Iterator[str]:
    """Check the order of the links in gains (B, K, L, L).

    Each channel has a different cellular UE but the same base station. So the cellular link's row varies more
    between channels than its column, or any other row.
    """
    direct, cross = levels_of(gains := _subsample(gains))
    if direct is None and cross is not None:
        yield "Most direct gains are 0. Put each link's direct gain on the diagonal."
    is_one_cell = config.num_cellular and config.num_sites == 1 and config.placement == "uniform"
    if not is_one_cell or direct is None or cross is None or direct < cross + 3:
        return
    others = np.arange(1, gains.shape[-1] - 1)
    first_row, last_row = (_to_db(gains[..., link, others]).std(axis=1) for link in (0, -1))
    first_column, last_column = (_to_db(gains[..., others, link]).std(axis=1) for link in (0, -1))
    direct_db = np.median(_to_db(np.diagonal(gains, 0, 2, 3)), axis=(0, 1))
    alike = len(others) and (first_row + first_column).mean() < (last_row + last_column).mean()
    if len(gains) >= 5 and direct_db[0] < direct_db[1:].min() - _MIN_CONTRAST_DB and not alike:
        yield (
            "The first link is far weaker than all others, so it looks like the cellular link, which must "
            "come last. Move it there with numpy.roll(gains, -1, axis=(-2, -1))."
        )
    elif _z_score(last_column - last_row) > _MIN_Z_SCORE:
        yield (
            "The gains into the base station vary more between channels than the gains from the cellular "
            "UEs, so the rx axis seems to come before tx. Swap them with axes (--axes), as in "
            '"drop,channel,rx,tx".'
        )
