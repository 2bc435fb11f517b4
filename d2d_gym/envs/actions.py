"""Actions: transmit powers as numbers in [-1, 1], linear in dB.

A joint action has shape (..., K, L), like the powers. A UE's own action, its row, has one entry per channel,
and cellular UE k uses only entry k.
"""

import math
from typing import Any

import numpy as np

from d2d_gym.radio.arrays import real_array
from d2d_gym.radio.elementary import exp2
from d2d_gym.radio.physics import MAX_POWER, keep_within_limits, link_owners, owner_of
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import at, inline, lean

DB_PER_UNIT = 30.0
_OCTAVES_PER_UNIT = DB_PER_UNIT / 10 * math.log2(10)
_QUIETEST = np.nextafter(np.float32(-1), np.float32(0))
_FLOAT32 = np.dtype(np.float32)


@lean
def _all_finite(values: np.ndarray) -> bool:
    finite = True
    for value in values.flat:
        finite &= abs(value) < np.inf
    return finite


def check_action(action: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`action` as contiguous, finite float32 of `shape`. It may be the caller's own array."""
    ready = type(action) is np.ndarray and action.dtype is _FLOAT32 and action.flags.carray
    array = action if ready else real_array("The action", action)
    if array.shape != shape:
        raise InputError(f"The action has shape {array.shape}; the action space needs {shape}.")
    if not ready:
        # Clipped first, or a huge finite value would turn infinite in float32.
        array = np.where(np.isfinite(array), np.clip(array.astype(float), -1, 1), array)
        array = array.astype(np.float32, order="C")
    if not _all_finite(array):
        where = tuple(map(int, np.argwhere(~np.isfinite(array))[0]))
        raise InputError(
            f"The action is {array[where]} at index {list(where)}; use finite values in [-1, 1]. "
            "If a network produced it, its training has probably diverged."
        )
    return array


@inline
def _share_of_limit(action: float) -> float:
    return exp2((min(max(action, -1.0), 1.0) - 1.0) * _OCTAVES_PER_UNIT) * (action > -1.0)


@inline
def decode_cells(start: int, stop: int, table: np.ndarray, actions: np.ndarray, powers_w: np.ndarray) -> None:
    """Fill `powers_w` (B, K, L) from flat `actions` (B * K * L,). No power breaks a limit."""
    _, channels, links = powers_w.shape
    size = channels * links
    given, shares = actions[start * size : stop * size], powers_w[start:stop].flat
    for j in range(len(given)):
        shares[j] = _share_of_limit(np.float64(given[j]))
    for b in range(start, stop):
        for k in range(channels):
            for t in range(links):
                powers_w[at(b), at(k), at(t)] *= table[at(owner_of(k, t, links)), MAX_POWER]
        keep_within_limits(table, powers_w[b])


def decode(table: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """The powers in watts of checked joint `actions`, shape (..., K, L)."""
    powers_w = np.empty(actions.shape)
    cells = powers_w.reshape(-1, *actions.shape[-2:])
    decode_cells(0, len(cells), table, actions.ravel(), cells)
    return powers_w


def encode_shares(shares: np.ndarray) -> np.ndarray:
    """The actions for powers given as shares of the limit. A share below the range is rounded up into it."""
    actions = 1 + 10 * np.log10(np.maximum(shares, 1e-30)) / DB_PER_UNIT
    return np.where(shares > 0, np.clip(actions, _QUIETEST, 1), -1).astype(np.float32)


def encode(config: Any, powers_w: np.ndarray) -> np.ndarray:
    """The joint actions, shape (..., K, L), for `powers_w` of that shape."""
    shares = powers_w / config.max_powers_w[link_owners(config)]
    # Scaled here as the game would scale them: clipping each channel instead would change the split.
    shares[..., :-1] /= np.maximum(shares[..., :-1].sum(axis=-2, keepdims=True), 1)
    return encode_shares(shares)


def joint_from_rows(rows: np.ndarray) -> np.ndarray:
    """Shape (..., U, K) to (..., K, L)."""
    pairs = rows.shape[-2] - rows.shape[-1]
    cellular = np.diagonal(rows[..., pairs:, :], axis1=-2, axis2=-1)
    joint = np.concatenate([rows[..., :pairs, :].swapaxes(-1, -2), cellular[..., None]], axis=-1)
    return np.ascontiguousarray(joint)


def rows_from_joint(joint: np.ndarray, unused: float = -1.0) -> np.ndarray:
    """Shape (..., K, L) to (..., U, K), with `unused` on the channels that a cellular UE may not use."""
    cellular = np.where(np.eye(joint.shape[-2], dtype=bool), joint[..., None, :, -1], unused)
    rows = np.concatenate([joint[..., :-1].swapaxes(-1, -2), cellular], axis=-2)
    return np.ascontiguousarray(rows, dtype=joint.dtype)
