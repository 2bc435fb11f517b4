"""Jakes fading: a sum of paths, each with a random phase and a random angle at each moving end."""

from typing import NamedTuple

import numpy as np

from d2d_gym.radio.draws import FADING, child, three_uniforms_at
from d2d_gym.support.elementary import cos_sin, cos_turns
from d2d_gym.support.jit import inline, kernel, no_alloc, over_batch, subroutine, unsigned

_PATHS = 16
# Sines are costly, so they are evaluated every SPAN steps. In between, each path follows a recurrence.
SPAN = 22
# Coefficients per pass, so that their paths stay in the cache.
_PIECE = 56


class _Paths(NamedTuple):
    """Each path's complex value now and a step earlier, and twice the cosine of its rotation in one step.

    All are flat, (paths * piece,).
    """

    real: np.ndarray
    imag: np.ndarray
    earlier_real: np.ndarray
    earlier_imag: np.ndarray
    twice_cos: np.ndarray


@subroutine
def _draw_paths(
    key: np.uint64, offset: int, step: int, turns: float, moves: np.ndarray, paths: _Paths
) -> None:
    """Fill `paths` for `step`, and the coefficients from `offset` on. Short loops vectorise best."""
    # The output arrays first hold each path's random draws, so that everything stays in the cache.
    phase, leaving, arriving, _, shift = paths
    for path in range(_PATHS):
        path_key = child(key, path)
        first = path * _PIECE
        for j in range(_PIECE):
            phase[unsigned(first + j)], leaving[unsigned(first + j)], arriving[unsigned(first + j)] = (
                three_uniforms_at(path_key, offset + j)
            )
    for path in range(_PATHS):
        for j in range(_PIECE):
            shift[unsigned(path * _PIECE + j)] = moves[unsigned(j)]
    for j in range(len(phase)):
        total = turns * (cos_turns(leaving[j]) + shift[j] * cos_turns(arriving[j]))
        shift[j] = total - np.floor(total)
    for j in range(len(phase)):
        paths.real[j], paths.imag[j] = cos_sin(phase[j] + shift[j] * step)
    for j in range(len(phase)):
        cos, sin = cos_sin(shift[j])
        x, y = paths.real[j], paths.imag[j]
        paths.earlier_real[j] = x * cos + y * sin
        paths.earlier_imag[j] = y * cos - x * sin
        paths.twice_cos[j] = 2.0 * cos


@subroutine
def _sum_and_advance(now: np.ndarray, earlier: np.ndarray, twice_cos: np.ndarray, total: np.ndarray) -> None:
    """Sum the paths' real or imaginary parts into `total` (piece,), and put their next values in `earlier`.

    A sinusoid obeys x(n + 1) = 2 cos(w) x(n) - x(n - 1), which takes half the work of a rotation.
    """
    for j in range(_PIECE):
        summed = 0.0
        for path in range(_PATHS):
            index = unsigned(path * _PIECE + j)
            value = now[index]
            summed += value
            earlier[index] = twice_cos[index] * value - earlier[index]
        total[j] = summed


@inline
def _scattered_power(real: float, imag: float) -> float:
    """Return |h|^2 for a sum of paths."""
    summed = (real**2 + imag**2) / _PATHS
    # A finite sum has too few peaks, so correct it towards the exponential distribution.
    return summed + summed * (summed - 2.0) / (4 * _PATHS)


@inline
def _rician_power(real: float, imag: float, k_factor: float) -> float:
    """Return |h + sqrt(K)|^2 / (K + 1), where h is the corrected sum of paths."""
    scattered = _scattered_power(real, imag)
    in_phase = real * np.sqrt(scattered / (real**2 + imag**2 + 1e-300))
    return max(scattered + 2.0 * in_phase * np.sqrt(k_factor) + k_factor, 0.0) / (k_factor + 1.0)


@subroutine
def _fill_step(
    paths: _Paths,
    is_odd: bool,
    real: np.ndarray,
    imag: np.ndarray,
    k_factor: float,
    powers: np.ndarray,
    position: tuple[int, int, int],
) -> None:
    """Fill one piece of `powers`. On odd steps, the paths' current values are in the `earlier` arrays."""
    if is_odd:
        _sum_and_advance(paths.earlier_real, paths.real, paths.twice_cos, real)
        _sum_and_advance(paths.earlier_imag, paths.imag, paths.twice_cos, imag)
    else:
        _sum_and_advance(paths.real, paths.earlier_real, paths.twice_cos, real)
        _sum_and_advance(paths.imag, paths.earlier_imag, paths.twice_cos, imag)
    step, b, offset = position
    out = powers[step, b, offset : offset + _PIECE]
    for j in range(len(out) if k_factor == 0.0 else 0):
        out[j] = _scattered_power(real[j], imag[j])
    for j in range(len(out) if k_factor > 0.0 else 0):
        out[j] = _rician_power(real[j], imag[j], k_factor)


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

    `turns` is the Doppler shift times the step duration. `moves` (size,) is 1 where the receiver moves too.
    """
    space = np.empty((5, _PATHS * _PIECE))
    piece_moves = np.zeros(_PIECE)
    real = np.empty(_PIECE)
    imag = np.empty(_PIECE)
    paths = _Paths(space[0], space[1], space[2], space[3], space[4])
    anchor = first - first % SPAN
    for b in range(start, stop):
        for offset in range(0, powers.shape[2], _PIECE):
            for j in range(min(_PIECE, len(moves) - offset)):
                piece_moves[j] = moves[offset + j]
            _draw_paths(child(keys[b], FADING), offset, anchor, turns, piece_moves, paths)
            for step in range(anchor, first + len(powers)):
                is_odd = (step - anchor) % 2 == 1
                _fill_step(paths, is_odd, real, imag, k_factor, powers, (max(step - first, 0), b, offset))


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
