"""Small-scale fading, independent for each pair of devices and each channel, with a mean power of 1."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import empty

from d2d_gym.radio.config import CellConfig, doppler_of
from d2d_gym.radio.draws import FADING, child, exponential, fill_complex_normal, three_uniforms_at
from d2d_gym.radio.paths import multiply_ends
from d2d_gym.support.elementary import cos_sin
from d2d_gym.support.jit import inline, lean, new_tuple, over_batch
from d2d_gym.support.units import LIGHT_SPEED_M_S

_PATHS, _UNCORRELATED = 16, np.zeros(1)
_multiply_ends = over_batch(multiply_ends)


class Scatter(NamedTuple):
    """The scattered part of each fading coefficient, shape (B, K, senders, L)."""

    real: np.ndarray
    imag: np.ndarray


@inline
def _step(
    j: int, rho: float, k_factor: float, old_real: Any, old_imag: Any, real: Any, imag: Any, out: Any
) -> None:
    """Take one step of h' = rho h + sqrt(1 - rho^2) CN(0, 1), with power = |h' + sqrt(K)|^2 / (K + 1)."""
    fresh = math.sqrt(1.0 - rho**2)
    x, y = rho * old_real[j] + fresh * real[j], rho * old_imag[j] + fresh * imag[j]
    real[j], imag[j], out[j] = x, y, ((x + math.sqrt(k_factor)) ** 2 + y**2) * (1.0 / (k_factor + 1.0))


@over_batch
@lean
def _follow(
    start: int,
    stop: int,
    keys: np.ndarray,
    step: int,
    rhos: np.ndarray,
    k_factor: float,
    before: Scatter,
    after: Scatter,
    power: np.ndarray,
) -> None:
    """Step every coefficient. `rhos` is flat, with one correlation for each, or one for all."""
    fill_complex_normal(keys[start:stop], FADING, step, after.real[start:stop], after.imag[start:stop])
    old_real, old_imag = before.real[start:stop].flat, before.imag[start:stop].flat
    real, imag, out = after.real[start:stop].flat, after.imag[start:stop].flat, power[start:stop].flat
    rho, own = rhos[0], rhos[start * (power.size // len(power)) :]
    for j in range(len(out) if len(rhos) == 1 else 0):
        _step(j, rho, k_factor, old_real, old_imag, real, imag, out)
    for j in range(len(out) if len(rhos) > 1 else 0):
        _step(j, own[j], k_factor, old_real, old_imag, real, imag, out)


@over_batch
@lean
def _sum_paths(
    start: int,
    stop: int,
    keys: np.ndarray,
    step: int,
    turns: float,
    moving_receiver: np.ndarray,
    scratch: Scatter,
    power: np.ndarray,
) -> None:
    """Sum Jakes' paths, each with a random phase and a random angle at each moving end.

    `turns` is the Doppler shift times a step. The angles are drawn again at every step, so nothing is stored.
    """
    size = moving_receiver.size
    for b in range(start, stop):
        key, out = child(keys[b], FADING), power[b].flat
        real, imag = scratch.real[b].flat, scratch.imag[b].flat
        for j in range(size):
            real[j] = imag[j] = 0.0
        for path in range(_PATHS):
            own = child(key, path)
            for j in range(size):
                phase, leaving, arriving = three_uniforms_at(own, j)
                shift = turns * (cos_sin(leaving)[0] + moving_receiver.flat[j] * cos_sin(arriving)[0])
                cos, sin = cos_sin(phase + (shift - np.floor(shift)) * step)
                real[j], imag[j] = real[j] + cos, imag[j] + sin
        for j in range(size):
            summed = (real[j] ** 2 + imag[j] ** 2) / _PATHS
            # A finite sum has too few peaks. This is the first correction towards the exponential law.
            out[j] = summed + summed * (summed - 2.0) / (4 * _PATHS)


class Fading:
    """The fading model of a cell, for coefficients of `shape` (K, senders, L).

    Attributes:
        follows_travel: whether its correlation comes from how far each device moves.
        moves: whether it changes between steps.
    """

    def __init__(self, config: CellConfig, shape: tuple[int, int, int], may_follow_travel: bool) -> None:
        self._kind, self._shape, self._rho = config.fading, shape, np.array([config.step_correlation])
        self._k_factor = 0.0 if config.rician_k_db is None else 10 ** (config.rician_k_db / 10)
        self._work, self._per_m = 8 * math.prod(shape), 2e9 * math.pi * config.carrier_ghz / LIGHT_SPEED_M_S
        is_open = config.doppler_hz is None and config.fading_correlation is None
        self.follows_travel = may_follow_travel and is_open and config.fading in ("rayleigh", "rician")
        self.moves = self.follows_travel or (config.fading != "none" and config.step_correlation < 1)
        is_memoryless = config.fading == "rayleigh" and config.fading_correlation == 0
        self._needs_no_phase = is_memoryless or (config.fading != "rician" and not self.moves)
        if self.follows_travel:
            from scipy.special import j0

            self._j0 = j0
        if config.fading == "jakes":
            self._turns = doppler_of(config) * config.step_duration_s
            self._moving_receiver = np.broadcast_to(np.arange(shape[2]) < config.num_d2d, shape).copy()

    def correlations(self, travel_m: np.ndarray, senders: np.ndarray) -> np.ndarray:
        """Return the flat product of J0(2 pi travel / wavelength) at both ends. `senders` is `row_ue`."""
        count, ues = len(travel_m), senders.reshape(len(senders), -1)
        rhos = empty((count, ues.shape[1], self._shape[2]))
        _multiply_ends(count, self._work // 8, self._j0(self._per_m * travel_m), ues, rhos)
        return rhos.ravel()

    def power(
        self, keys: np.ndarray, step: int, before: Scatter | None, rhos: np.ndarray | None = None
    ) -> tuple[np.ndarray, Scatter | None]:
        """Return |h|^2 at `step` as a new array (B, *shape), and what the next step needs as `before`."""
        shape = (len(keys), *self._shape)
        if self._kind == "none":
            return np.ones(shape), None
        if self._needs_no_phase:
            return exponential(keys, FADING, step * self.moves, self._shape), None
        power, after = empty(shape), new_tuple(Scatter, (empty(shape), empty(shape)))
        if self._kind == "jakes":
            work = self._work * _PATHS
            _sum_paths(len(keys), work, keys, step, self._turns, self._moving_receiver, after, power)
            return power, None
        step, rhos = (0, _UNCORRELATED) if before is None else (step, self._rho if rhos is None else rhos)
        _follow(len(keys), self._work, keys, step, rhos, self._k_factor, before or after, after, power)
        return power, after if self.moves else None
