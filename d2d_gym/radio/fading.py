"""Small-scale fading, independent per link and channel, with a mean power of 1."""

import math
from typing import NamedTuple

import numpy as np
from numpy import empty

from d2d_gym.radio.config import CellConfig, doppler_of
from d2d_gym.radio.draws import FADING, child, exponential, fill_complex_normal, three_uniforms_at
from d2d_gym.radio.network import Network
from d2d_gym.support.elementary import cos_sin
from d2d_gym.support.jit import lean, over_batch

_PATHS = 16


class Scatter(NamedTuple):
    """The scattered part of each fading coefficient, shape (B, K, L, L)."""

    real: np.ndarray
    imag: np.ndarray


@over_batch
@lean
def _follow(
    start: int,
    stop: int,
    keys: np.ndarray,
    step: int,
    rho: float,
    k_factor: float,
    before: Scatter,
    after: Scatter,
    power: np.ndarray,
) -> None:
    """Take one step of h' = rho h + sqrt(1 - rho^2) CN(0, 1), with power = |h' + sqrt(K)|^2 / (K + 1)."""
    fill_complex_normal(keys[start:stop], FADING, step, after.real[start:stop], after.imag[start:stop])
    old_real, old_imag = before.real[start:stop].flat, before.imag[start:stop].flat
    real, imag, out = after.real[start:stop].flat, after.imag[start:stop].flat, power[start:stop].flat
    fresh, direct, scale = math.sqrt(1.0 - rho**2), math.sqrt(k_factor), 1.0 / (k_factor + 1.0)
    for j in range(len(out)):
        x, y = rho * old_real[j] + fresh * real[j], rho * old_imag[j] + fresh * imag[j]
        real[j], imag[j], out[j] = x, y, ((x + direct) ** 2 + y**2) * scale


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
    """The fading model of a cell. `moves` says whether it changes between steps."""

    def __init__(self, config: CellConfig, network: Network) -> None:
        self._kind, self._shape, self._rho = config.fading, config.gains_shape, config.step_correlation
        self._k_factor = 0.0 if config.rician_k_db is None else 10 ** (config.rician_k_db / 10)
        self._work, self.moves = 8 * math.prod(self._shape), config.fading != "none" and self._rho < 1
        if config.fading == "jakes":
            self._turns = doppler_of(config) * config.step_duration_s
            is_ue = ~network.links["is_cellular"][:, None]
            self._moving_receiver = np.broadcast_to(is_ue, self._shape).copy()

    def power(self, keys: np.ndarray, step: int, before: Scatter | None) -> tuple[np.ndarray, Scatter | None]:
        """Return |h|^2 at `step` as a new array (B, K, L, L), and what the next step needs as `before`."""
        shape = (len(keys), *self._shape)
        if self._kind == "none":
            return np.ones(shape), None
        if self._kind != "rician" and not self.moves:  # this needs no phase
            return exponential(keys, FADING, 0, self._shape), None
        power, after = empty(shape), Scatter(empty(shape), empty(shape))
        if self._kind == "jakes":
            work = self._work * _PATHS
            _sum_paths(len(keys), work, keys, step, self._turns, self._moving_receiver, after, power)
            return power, None
        step, rho = (0, 0.0) if before is None else (step, self._rho)
        _follow(len(keys), self._work, keys, step, rho, self._k_factor, before or after, after, power)
        return power, after if self.moves else None
