"""Jakes fading: a sum of paths, each with a random phase and a random angle at each moving end."""

from typing import NamedTuple

import numpy as np

from d2d_gym.radio.draws import FADING, child, three_uniforms_at
from d2d_gym.support.elementary import cos_sin
from d2d_gym.support.jit import inline, kernel, no_alloc, over_batch, subroutine, unsigned

_PATHS = 16
# Sines are costly, so they are taken once in so many steps. Between those, each path is rotated.
SPAN = 22
# Coefficients per pass, so that their paths stay in the cache.
_PIECE = 56


class _Paths(NamedTuple):
    """The complex value of each path, and its rotation in one step. All are flat, (paths * piece,)."""

    real: np.ndarray
    imag: np.ndarray
    turn_real: np.ndarray
    turn_imag: np.ndarray


@subroutine
def _draw_paths(
    key: np.uint64, offset: int, step: int, turns: float, moves: np.ndarray, paths: _Paths
) -> None:
    """Fill `paths` for `step`, and the coefficients from `offset` on. Short loops vectorise best."""
    # The four arrays first hold the draws that each path is made from, so that all stays in the cache.
    phase, leaving, arriving, shift = paths
    for path in range(_PATHS):
        own = child(key, path)
        first = path * _PIECE
        for j in range(_PIECE):
            phase[unsigned(first + j)], leaving[unsigned(first + j)], arriving[unsigned(first + j)] = (
                three_uniforms_at(own, offset + j)
            )
            shift[unsigned(first + j)] = moves[unsigned(min(offset + j, len(moves) - 1))]
    for j in range(len(phase)):
        shift[j] *= cos_sin(arriving[j])[0]
    for j in range(len(phase)):
        total = turns * (cos_sin(leaving[j])[0] + shift[j])
        shift[j] = total - np.floor(total)
    for j in range(len(phase)):
        paths.real[j], paths.imag[j] = cos_sin(phase[j] + shift[j] * step)
    for j in range(len(phase)):
        paths.turn_real[j], paths.turn_imag[j] = cos_sin(shift[j])


@subroutine
def _sum_and_rotate(paths: _Paths, real: np.ndarray, imag: np.ndarray) -> None:
    """Fill the two parts (piece,) of the sum of the paths, and move those on by one step."""
    for j in range(len(real)):
        real[j] = imag[j] = 0.0
    for path in range(_PATHS):
        for j in range(len(real)):
            own = unsigned(path * _PIECE + j)
            real[j] = real[j] + paths.real[own]
            imag[j] = imag[j] + paths.imag[own]
    for j in range(len(paths.real)):
        x = paths.real[j]
        y = paths.imag[j]
        u = paths.turn_real[j]
        v = paths.turn_imag[j]
        paths.real[j] = x * u - y * v
        paths.imag[j] = x * v + y * u


@inline
def _scattered_power(real: float, imag: float) -> float:
    """Return |h|^2 for a sum of paths."""
    summed = (real**2 + imag**2) / _PATHS
    # A finite sum has too few peaks. This corrects it towards the exponential law.
    return summed + summed * (summed - 2.0) / (4 * _PATHS)


@inline
def _rician_power(real: float, imag: float, k_factor: float) -> float:
    """Return |h + sqrt(K)|^2 / (K + 1), where h is the corrected sum of paths."""
    scattered = _scattered_power(real, imag)
    in_phase = real * np.sqrt(scattered / (real**2 + imag**2 + 1e-300))
    return max(scattered + 2.0 * in_phase * np.sqrt(k_factor) + k_factor, 0.0) / (k_factor + 1.0)


@over_batch
@kernel
def sum_paths(
    start: int,
    stop: int,
    keys: np.ndarray,
    first: int,
    turns: float,
    moves: np.ndarray,
    k_factor: float,
    powers: np.ndarray,
) -> None:
    """Fill `powers` (steps, B, size) from step `first` on, within one span.

    `turns` is the Doppler shift times a step. `moves` (size,) is 1 where the receiver moves too.
    """
    space = np.empty((4, _PATHS * _PIECE))
    real = np.empty(_PIECE)
    imag = np.empty(_PIECE)
    paths = _Paths(space[0], space[1], space[2], space[3])
    anchor = first - first % SPAN
    for b in range(start, stop):
        for offset in range(0, powers.shape[2], _PIECE):
            _draw_paths(child(keys[b], FADING), offset, anchor, turns, moves, paths)
            for step in range(anchor, first + len(powers)):
                _sum_and_rotate(paths, real, imag)
                out = powers[max(step - first, 0), b, offset : offset + _PIECE]
                for j in range(len(out) if k_factor == 0.0 else 0):
                    out[j] = _scattered_power(real[j], imag[j])
                for j in range(len(out) if k_factor > 0.0 else 0):
                    out[j] = _rician_power(real[j], imag[j], k_factor)


@inline
def _along(point: np.ndarray, angle_turns: float) -> float:
    cos, sin = cos_sin(angle_turns)
    return point[0] * cos + point[1] * sin


@over_batch
@no_alloc
def sum_paths_at(
    start: int,
    stop: int,
    keys: np.ndarray,
    points: np.ndarray,
    senders: np.ndarray,
    k_factor: float,
    powers: np.ndarray,
) -> None:
    """Fill `powers` (B, T, L) for devices that move in any way. Each path is a plane wave at both ends.

    `points` (B, U + L, 2) are positions in wavelengths, and `senders` (B or 1, T) are indices into them.
    """
    links = powers.shape[2]
    for b in range(start, stop):
        key = child(keys[b], FADING)
        for t, sender in enumerate(senders[min(b, len(senders) - 1)]):
            for r in range(links):
                real = imag = 0.0
                for path in range(_PATHS):
                    phase, leaving, arriving = three_uniforms_at(child(key, path), t * links + r)
                    phase += _along(points[b, sender], leaving) + _along(points[b, r - links], arriving)
                    cos, sin = cos_sin(phase - np.floor(phase))
                    real += cos
                    imag += sin
                powers[b, t, r] = _rician_power(real, imag, k_factor)
