"""Small-scale fading, independent for each pair of devices and each channel, with a mean power of 1."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy import empty

from d2d_gym.radio.config import CellConfig, doppler_of
from d2d_gym.radio.draws import FADING, exponential, fill_complex_normal
from d2d_gym.radio.jakes import SPAN, sum_paths, sum_paths_at
from d2d_gym.radio.paths import multiply_ends
from d2d_gym.support.jit import inline, no_alloc, over_batch
from d2d_gym.support.units import LIGHT_SPEED_M_S

# Limits on the values drawn ahead. Jakes fading is costly to set up; other fading should fit in the cache.
_JAKES_AHEAD = 2**23
_OTHER_AHEAD = 2**13
_multiply_ends = over_batch(multiply_ends)


class Ahead(NamedTuple):
    """Fading that is drawn for several steps at once, to amortise the set-up cost of a draw.

    Attributes:
        powers: |h|^2 from step `first` on, shape (steps, B, K, senders, L).
        scatter: the real and imaginary parts of h's scattered component at the last step, shape (2, B, size).
    """

    first: int
    powers: np.ndarray
    scatter: Any = None


@inline
def _step(
    j: int, rho: float, k_factor: float, old_real: Any, old_imag: Any, real: Any, imag: Any, out: Any
) -> None:
    """Take one step of h' = rho h + sqrt(1 - rho^2) CN(0, 1), with power = |h' + sqrt(K)|^2 / (K + 1)."""
    innovation_scale = math.sqrt(1.0 - rho**2)
    x, y = rho * old_real[j] + innovation_scale * real[j], rho * old_imag[j] + innovation_scale * imag[j]
    real[j] = x
    imag[j] = y
    out[j] = ((x + math.sqrt(k_factor)) ** 2 + y**2) * (1.0 / (k_factor + 1.0))


@over_batch
@no_alloc
def _follow(
    start: int,
    stop: int,
    keys: np.ndarray,
    first: int,
    rhos: np.ndarray,
    k_factor: float,
    before: np.ndarray,
    scatters: np.ndarray,
    powers: np.ndarray,
) -> None:
    """Fill `powers` (steps, B, size) with Gauss-Markov fading from step `first` on.

    `rhos` is flat, with one correlation per coefficient or a single one for all. Successive steps write
    alternately into the buffers of `scatters` (1 or 2, 2, B, size).
    """
    for offset in range(len(powers)):
        after = scatters[offset % 2]
        rho = rhos[0] * (first + offset > 0)
        batch_rhos = rhos[start * powers.shape[2] :]
        fill_complex_normal(
            keys[start:stop], FADING, first + offset, after[0, start:stop], after[1, start:stop]
        )
        old_real = before[0, start:stop].flat
        old_imag = before[1, start:stop].flat
        real = after[0, start:stop].flat
        imag = after[1, start:stop].flat
        out = powers[offset, start:stop].flat
        for j in range(len(out) if len(rhos) == 1 else 0):
            _step(j, rho, k_factor, old_real, old_imag, real, imag, out)
        for j in range(len(out) if len(rhos) > 1 else 0):
            _step(j, batch_rhos[j], k_factor, old_real, old_imag, real, imag, out)
        before = after


class Fading:
    """The fading model of a scenario, for coefficients of `shape` (K, senders, L).

    Attributes:
        follows_positions: whether the fading is a function of the two devices' positions, as in Jakes' model.
        follows_travel: whether it is a Gauss-Markov process whose correlation depends on the distance moved.
        varies: whether the fading changes between steps.
    """

    def __init__(self, config: CellConfig, shape: tuple[int, int, int], has_device_speeds: bool) -> None:
        self._kind = config.fading
        self._shape = shape
        self._rho = np.array([config.step_correlation])
        self._k_factor = 0.0 if config.rician_k_db is None else 10 ** (config.rician_k_db / 10)
        self._work = 8 * math.prod(shape)
        self._turns_per_m = 1e9 * config.carrier_ghz / LIGHT_SPEED_M_S
        self._radians_per_m = 2e9 * math.pi * config.carrier_ghz / LIGHT_SPEED_M_S
        has_doppler = config.fading != "none" and config.fading_correlation is None
        follows_motion = has_doppler and has_device_speeds and config.doppler_hz is None
        # Nasir and Guo use a Gauss-Markov process for the downlink, and their results depend on it.
        is_downlink = (config.placement, config.mobility) == ("hex-downlink", "receivers-walk")
        self.follows_travel = follows_motion and is_downlink and config.fading != "jakes"
        self.follows_positions = follows_motion and not self.follows_travel
        self.varies = follows_motion or (config.fading != "none" and config.step_correlation < 1)
        self._is_jakes = has_doppler and self.varies and not follows_motion
        is_memoryless = config.fading == "rayleigh" and config.fading_correlation == 0
        self._needs_no_phase = is_memoryless or (config.fading != "rician" and not self.varies)
        can_draw_ahead = self.varies and not follows_motion
        self._most_ahead = can_draw_ahead * (_JAKES_AHEAD if self._is_jakes else _OTHER_AHEAD)
        if self._is_jakes:
            self._turns = doppler_of(config) * config.step_duration_s
            self._moving_receiver = np.resize(np.arange(shape[2]) < config.num_d2d, math.prod(shape)) * 1.0

    def correlations(self, travel_m: np.ndarray, senders: np.ndarray) -> np.ndarray:
        """Return each coefficient's product of J0(2 pi travel / wavelength) over its two ends, flattened."""
        count = len(travel_m)
        rhos = empty((count, senders.shape[1], self._shape[2]))
        _multiply_ends(
            count, self._work // 8, scipy.special.j0(self._radians_per_m * travel_m), senders, rhos
        )
        return rhos.ravel()

    def power_at(self, keys: np.ndarray, points_m: np.ndarray, senders: np.ndarray) -> np.ndarray:
        """Return |h|^2, shape (1, B, *shape), between devices at `points_m` (B, U + L, 2)."""
        powers = empty((len(keys), senders.shape[1], self._shape[2]))
        points = points_m * self._turns_per_m
        sum_paths_at(len(keys), 40 * self._work, keys, points, senders, self._k_factor, powers)
        return powers.reshape(1, len(keys), *self._shape)

    def power(
        self, keys: np.ndarray, step: int, ahead: Ahead | None, rhos: np.ndarray | None, all_steps: bool
    ) -> tuple[np.ndarray, Ahead | None]:
        """Return |h|^2 from `step` on, shape (steps, B, *shape), and the `ahead` for the next call.

        The array holds one step, or with `all_steps` all steps that were drawn. The caller may modify it.
        """
        if ahead is None or step - ahead.first == len(ahead.powers):
            if self._kind == "none":
                return np.ones((1, len(keys), *self._shape)), None
            if self._needs_no_phase:
                return exponential(keys, FADING, step * self.varies, self._shape)[None], None
            ahead = self._draw_ahead(keys, step, ahead, rhos)
        powers = ahead.powers
        if len(powers) > 1 and not all_steps:
            powers = powers[None, step - ahead.first].copy()
        return powers, ahead if self.varies else None

    def _draw_ahead(
        self, keys: np.ndarray, step: int, before: Ahead | None, rhos: np.ndarray | None
    ) -> Ahead:
        """Draw from `step` on. No value depends on how many steps are drawn with it."""
        step = 0 if before is None else step
        shape = (len(keys), math.prod(self._shape))
        steps = min(SPAN - step % SPAN, max(1, self._most_ahead // math.prod(shape)))
        powers = empty((steps, len(keys), *self._shape))
        flat = powers.reshape(steps, *shape)
        if self._is_jakes:
            motion = self._turns, self._moving_receiver
            sum_paths(len(keys), 40 * self._work, keys, step, *motion, self._k_factor, flat)
            return Ahead(step, powers)
        scatters = empty((min(steps, 2), 2, *shape))
        rhos = self._rho if rhos is None else rhos
        old = scatters[0] if before is None else before.scatter
        _follow(len(keys), steps * self._work, keys, step, rhos, self._k_factor, old, scatters, flat)
        return Ahead(step, powers, scatters[(steps - 1) % 2])
