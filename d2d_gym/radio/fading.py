"""Small-scale fading, independent per link and channel, with a mean power of 1."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.draws import FADING, exponential, fill_complex_normal
from d2d_gym.support.jit import lean, over_cells


class Scatter(NamedTuple):
    """The scattered part of each fading coefficient, shape (B, K, L, L)."""

    real: np.ndarray
    imag: np.ndarray


@over_cells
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
    """h' = rho h + sqrt(1 - rho^2) CN(0, 1), and power = |h' + sqrt(K)|^2 / (K + 1)."""
    fill_complex_normal(keys[start:stop], FADING, step, after.real[start:stop], after.imag[start:stop])
    old_real, old_imag = before.real[start:stop].flat, before.imag[start:stop].flat
    real, imag, out = after.real[start:stop].flat, after.imag[start:stop].flat, power[start:stop].flat
    fresh, direct, scale = math.sqrt(1.0 - rho**2), math.sqrt(k_factor), 1.0 / (k_factor + 1.0)
    for j in range(len(out)):
        x, y = rho * old_real[j] + fresh * real[j], rho * old_imag[j] + fresh * imag[j]
        real[j], imag[j], out[j] = x, y, ((x + direct) ** 2 + y**2) * scale


def fading_moves(config: CellConfig) -> bool:
    return config.fading != "none" and config.step_correlation < 1


def fade(
    config: CellConfig, keys: np.ndarray, step: int, before: Scatter | None
) -> tuple[np.ndarray, Scatter | None]:
    """|h|^2 at `step` as a new array (B, K, L, L), and what the next step needs as `before`."""
    shape, moves = (len(keys), *config.gains_shape), fading_moves(config)
    if config.fading == "none":
        return np.ones(shape), None
    if config.fading == "rayleigh" and not moves:  # this needs no phase
        return exponential(keys, FADING, 0, shape[1:]), None
    k_factor = 0.0 if config.rician_k_db is None else 10 ** (config.rician_k_db / 10)
    power, after = np.empty(shape), Scatter(np.empty(shape), np.empty(shape))
    step, rho = (0, 0.0) if before is None else (step, config.step_correlation)
    _follow(len(keys), 4 * power.size // len(keys), keys, step, rho, k_factor, before or after, after, power)
    return power, after if moves else None
