"""Random numbers addressed by (drop, purpose, step, index).

A drop must not depend on its batch or thread. A NumPy generator per drop would cost more than the drop
itself, so each number is the SplitMix64 hash of its address.
"""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from d2d_gym.support.elementary import cos_sin, log
from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.jit import inline, no_alloc, over_batch, subroutine

# Streams of drops. The same seed gives independent drops in each stream.
TRAINING = 1
VALIDATION = 2
SCORING = 3
# What a number is used for. Each purpose has an independent sequence within a drop.
PLACES, HEADINGS, LINE_OF_SIGHT, SHADOWING, FADING, CSI_ERROR, POLICY, SEARCH, ARRIVALS = range(1, 10)
DYNAMICS, USER_LOSS, USER_UPLINK_LOSS, HARVESTER, DECODING = range(10, 15)
_PHASE = 64

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def check_seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed is {brief(seed)}, but it must be a non-negative integer.")
    return int(seed)


def seed_words(seeds: Iterable[Any]) -> np.ndarray:
    """Return seeds of any size as uint64."""
    checked = map(check_seed, seeds)
    words = [s if s < 2**64 else np.random.SeedSequence(s).generate_state(1, np.uint64)[0] for s in checked]
    return np.array(words, dtype=np.uint64)


@inline
def child(key: Any, index: Any) -> np.uint64:
    """Return output number `index` of the SplitMix64 generator whose state is `key`."""
    z = np.uint64(key) + (np.uint64(index) + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def uniform_at(key: Any, index: int) -> float:
    """Return a number in the open interval (0, 1)."""
    return (np.int64(child(key, index) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def three_uniforms_at(key: Any, index: int) -> tuple[float, float, float]:
    """Return three numbers in [0, 1) of 21 bits each, from one hash."""
    bits = np.int64(child(key, index) >> np.uint64(1))
    mask = 2**21 - 1
    return (bits & mask) * 2.0**-21, ((bits >> 21) & mask) * 2.0**-21, (bits >> 42) * 2.0**-21


@no_alloc
def _fill_keys(seeds: np.ndarray, stream: int, episodes: np.ndarray, keys: np.ndarray) -> None:
    for b in range(len(keys)):
        keys[b] = child(child(child(seeds[b], 0), stream), episodes[b])


def drop_keys(seeds: np.ndarray, stream: int, episodes: np.ndarray) -> np.ndarray:
    """Return the key of drop number `episodes[b]` under `seeds[b]`. All have shape (B,)."""
    keys = np.empty(len(seeds), np.uint64)
    _fill_keys(seeds, stream, episodes, keys)
    return keys


def stream_keys(seed: int, stream: int, start: int, stop: int) -> np.ndarray:
    """Return the keys of drops `start` to `stop` of one seed."""
    return drop_keys(np.repeat(seed_words([seed]), stop - start), stream, np.arange(start, stop))


@subroutine
def _fill_uniform(keys: np.ndarray, purpose: int, step: int, out: np.ndarray) -> None:
    for b in range(len(keys)):
        key = child(child(keys[b], purpose), step)
        row = out[b].flat
        for j in range(len(row)):
            row[j] = uniform_at(key, j)


@no_alloc
def fill_complex_normal(
    keys: np.ndarray, purpose: int, step: int, real: np.ndarray, imag: np.ndarray
) -> None:
    """Fill `real` and `imag`, each of shape (B, ...), with the two parts of CN(0, 1) samples."""
    _fill_uniform(keys, purpose, step, real)
    _fill_uniform(keys, purpose + _PHASE, step, imag)
    x, y = real.flat, imag.flat
    for j in range(len(x)):
        radius = math.sqrt(-log(x[j]))
        (cos, sin) = cos_sin(y[j])
        x[j] = radius * cos
        y[j] = radius * sin


@over_batch
@no_alloc
def _fill(
    start: int, stop: int, keys: np.ndarray, purpose: int, step: int, as_log: bool, out: np.ndarray
) -> None:
    _fill_uniform(keys[start:stop], purpose, step, out[start:stop])
    values = out[start:stop].flat
    for j in range(len(values) if as_log else 0):
        values[j] = -log(values[j])


def _draw(keys: np.ndarray, purpose: int, step: int, shape: tuple[int, ...], as_log: bool) -> np.ndarray:
    rows = np.empty((len(keys), size := math.prod(shape)))
    _fill(len(keys), size, keys, purpose, step, as_log, rows)
    return rows.reshape(-1, *shape)


def uniform(keys: np.ndarray, purpose: int, step: int, shape: tuple[int, ...]) -> np.ndarray:
    """Draw numbers that are uniform on (0, 1), shape (B, *shape)."""
    return _draw(keys, purpose, step, shape, False)


def exponential(keys: np.ndarray, purpose: int, step: int, shape: tuple[int, ...]) -> np.ndarray:
    """Draw the squared magnitudes of the complex normals at the same address, shape (B, *shape)."""
    return _draw(keys, purpose, step, shape, True)


def normal(keys: np.ndarray, purpose: int, step: int, shape: tuple[int, ...]) -> np.ndarray:
    """Draw standard normal numbers, shape (B, *shape)."""
    real = np.empty((len(keys), math.prod(shape)))
    fill_complex_normal(keys, purpose, step, real, np.empty_like(real))
    return math.sqrt(2) * real.reshape(-1, *shape)


@over_batch
@no_alloc
def _fill_per_ue(
    start: int, stop: int, keys: np.ndarray, steps: np.ndarray, call: int, is_normal: bool, out: np.ndarray
) -> None:
    for b in range(start, stop):
        call_key = child(child(child(keys[b], DYNAMICS), steps[b]), call)
        for u in range(out.shape[1]):
            key = child(call_key, u)
            for j in range(out.shape[2]):
                value = uniform_at(key, 2 * j)
                if is_normal:
                    value = math.sqrt(-2 * log(value)) * cos_sin(uniform_at(key, 2 * j + 1))[0]
                out[b, u, j] = value


def per_ue(
    keys: np.ndarray, steps: np.ndarray, call: int, shape: tuple[int, int], is_normal: bool
) -> np.ndarray:
    """Draw uniform or standard normal numbers, shape (B, U, n). Drop b is at step `steps[b]`.

    A UE's numbers do not depend on the number of UEs. Each `call` within a step gives different numbers.
    """
    out = np.empty((len(keys), *shape))
    _fill_per_ue(len(keys), math.prod(shape), keys, steps, call, is_normal, out)
    return out


def generator(key: np.uint64, purpose: int, step: int) -> np.random.Generator:
    """Return a NumPy generator for one address, for a user's function to draw from."""
    return np.random.default_rng([purpose, step, int(key)])
