"""Small-scale fading, independent per link and channel."""

import math

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.draws import FADING, complex_normal, exponential


class Fading:
    """Fading powers of mean 1, whose scattered part follows h' = rho h + sqrt(1 - rho^2) CN(0, 1)."""

    def __init__(self, config: CellConfig, keys: np.ndarray) -> None:
        self._config, self._keys = config, keys
        self.moves = config.fading != "none" and config.step_correlation < 1
        self._scatter: np.ndarray | None = None
        if self.moves or config.fading == "rician":
            self._scatter = complex_normal(keys, FADING, 0, config.gains_shape)

    def advance(self, step: int) -> None:
        if self.moves and self._scatter is not None:
            rho = self._config.step_correlation
            fresh = complex_normal(self._keys, FADING, step, self._config.gains_shape)
            self._scatter = rho * self._scatter + math.sqrt(1 - rho**2) * fresh

    def power(self) -> np.ndarray:
        """|h|^2 as a new array of shape (B, K, L, L)."""
        config = self._config
        if config.fading == "none":
            return np.ones((len(self._keys), *config.gains_shape))
        if self._scatter is None:  # still Rayleigh fading needs no phase
            return exponential(self._keys, FADING, 0, config.gains_shape)
        k_factor = 0.0 if config.rician_k_db is None else 10 ** (config.rician_k_db / 10)
        return ((self._scatter.real + math.sqrt(k_factor)) ** 2 + self._scatter.imag**2) / (k_factor + 1)
