"""The gains of a batch of drops through time, and what the UEs know of them."""

from collections import deque

import numpy as np

from d2d_gym.radio import draws, geometry
from d2d_gym.radio.arrays import MAX_GAIN
from d2d_gym.radio.config import CellConfig, PathLoss
from d2d_gym.radio.fading import Fading
from d2d_gym.radio.path_loss import MODELS, users_gain
from d2d_gym.support.errors import check_int, check_size
from d2d_gym.support.jit import lean

MAX_DROPS = 10**7


class Channel:
    """Gains at the current step. `advance` replaces the arrays and never writes into them.

    Attributes:
        gains: the true gains, shape (B, K, L, L).
        known: the gains as the UEs know them, late and noisy if the config says so.
        points_m: the devices' positions, if the gains come from any.
        moves: whether the true gains change between steps.
    """

    gains: np.ndarray
    known: np.ndarray
    points_m: np.ndarray | None = None
    moves: bool

    def __init__(self, config: CellConfig, keys: np.ndarray, gains: np.ndarray) -> None:
        self._config, self._keys, self._step = config, keys, 0
        self._past: deque[np.ndarray] = deque(maxlen=config.csi_delay_steps + 1)
        self._publish(gains)

    def advance(self) -> None:
        self._step += 1
        self._publish(self._next_gains() if self.moves else self.gains)

    def _next_gains(self) -> np.ndarray:
        raise NotImplementedError

    def _publish(self, gains: np.ndarray) -> None:
        self._past.append(gains)
        self.gains, self.known = gains, self._past[0]
        if self._config.csi_error_db:
            error = draws.normal(self._keys, draws.CSI_ERROR, self._step, gains.shape[1:])
            self.known = self.known * 10 ** (self._config.csi_error_db * error / 10)


class RecordedChannel(Channel):
    """Replays gains of shape (B, steps, K, L, L), and holds the last step once they run out."""

    def __init__(self, config: CellConfig, keys: np.ndarray, sequence: np.ndarray) -> None:
        self._sequence, self.moves = sequence, sequence.shape[1] > 1
        super().__init__(config, keys, sequence[:, 0].copy())

    def _next_gains(self) -> np.ndarray:
        return self._sequence[:, min(self._step, self._sequence.shape[1] - 1)].copy()


class DrawnChannel(Channel):
    """One random drop per key: path loss times shadowing times fading."""

    points_m: np.ndarray

    def __init__(self, config: CellConfig, keys: np.ndarray) -> None:
        self._config, self._keys = config, keys
        self.points_m = geometry.place(config, keys)
        self._strides_m = geometry.draw_strides_m(config, keys) if config.speed_m_s else None
        self._fading = Fading(config, keys)
        self._mean_gain = self._large_scale()
        self.moves = self._fading.moves or self._strides_m is not None
        super().__init__(config, keys, self._faded())
        # The channel ran before the episode began, so late knowledge is late from the first step.
        for _ in range(config.csi_delay_steps):
            self.advance()

    def _next_gains(self) -> np.ndarray:
        if self._strides_m is not None:
            geometry.walk(self._config, self.points_m, self._strides_m)
            self._mean_gain = self._large_scale()
        self._fading.advance(self._step)
        return self._faded()

    def _large_scale(self) -> np.ndarray:
        """Shape (B, U, L). Shadowing and line of sight use the draws of step 0, so they persist."""
        config = self._config
        distance_m = geometry.distances_m(config, self.points_m)
        gain = self._shadowed(config.path_loss, distance_m, slice(None))
        if config.bs_path_loss is not None:
            gain[..., -1:] = self._shadowed(config.bs_path_loss, distance_m, slice(-1, None))
        return gain

    def _shadowed(self, model: PathLoss, distance_m: np.ndarray, receivers: slice) -> np.ndarray:
        config, shape = self._config, distance_m.shape[1:]
        spread_db: np.ndarray | float
        if callable(model):
            gain, spread_db = users_gain(model, distance_m[..., receivers]), 0.0
        else:
            gain, spread_db = MODELS[model](
                config,
                distance_m[..., receivers],
                lambda: draws.uniform(self._keys, draws.LINE_OF_SIGHT, 0, shape)[..., receivers],
            )
        if config.shadowing_db is not None:
            spread_db = config.shadowing_db
        if isinstance(spread_db, np.ndarray) or spread_db > 0:
            shadow = draws.normal(self._keys, draws.SHADOWING, 0, shape)[..., receivers]
            gain *= 10 ** (spread_db * shadow / 10)
        return gain

    def _faded(self) -> np.ndarray:
        gains = self._fading.power()
        _apply_mean_gain(self._mean_gain, gains)
        return gains


@lean
def _apply_mean_gain(mean_gain: np.ndarray, gains: np.ndarray) -> None:
    count, channels, links, _ = gains.shape
    for b in range(count):
        for k in range(channels):
            for t in range(links):
                mean, row = mean_gain[b, t if t < links - 1 else t + k], gains[b, k, t]
                for r in range(links):
                    row[r] = min(row[r] * mean[r], MAX_GAIN)


def sample_gains(config: CellConfig, count: int, seed: int = 0) -> np.ndarray:
    """The gains of `count` random drops, shape (count, K, N+1, N+1).

    Drop i depends on `seed` and i alone. It is the first step of episode i after `env.reset(seed=seed)`,
    and never one of the scoring drops.
    """
    count = check_int("count", count, 1, MAX_DROPS)
    check_size(f"The gains of {count:,} drops", (count, *config.gains_shape), "Draw fewer at a time.")
    gains = np.empty((count, *config.gains_shape))
    chunk = max(1, 2**21 // (gains[0].size * (config.csi_delay_steps + 1)))
    for start in range(0, count, chunk):
        keys = draws.stream_keys(seed, draws.TRAINING, start, min(start + chunk, count))
        gains[start : start + chunk] = DrawnChannel(config, keys).gains
    return gains
