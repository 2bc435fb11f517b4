"""Simple rules with one setting per role, tuned for the cell at hand on validation drops."""

import numpy as np

from d2d_gym.envs import observations
from d2d_gym.envs.actions import encode_shares, joint_from_rows
from d2d_gym.envs.game import Game
from d2d_gym.envs.policy import RowPolicy
from d2d_gym.envs.rules import Rules
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig

_PATH_LOSS_COMPENSATION = 0.8


class _Tuned(RowPolicy):
    """Sends `setting * shape` of the limit on each usable channel, up to an even split of all of it.

    Attributes:
        settings_db: for the pairs and the cellular UEs. They maximise the mean default reward.
    """

    def __init__(self, config: CellConfig) -> None:
        super().__init__(config)
        drops = int(np.clip(2**20 // np.prod(config.gains_shape), 4, 1000))
        game = Game(config, Rules(), drops)
        game.start(draws.stream_keys(0, draws.VALIDATION, 0, drops), None)
        rows = game.rows("local")
        shape = self._shape(rows)
        is_cellular = np.arange(config.num_ues) >= config.num_d2d

        def reward(settings_db: np.ndarray) -> float:
            actions = self._actions(rows, shape, settings_db)
            return float(game.step(joint_from_rows(actions), advance=False)["rewards"].mean())

        typical_db = [10 * np.log10(np.median(shape[:, role])) for role in (~is_cellular, is_cellular)]
        self.settings_db = -20 - np.round(typical_db)
        for role in (0, 1) * 3:
            trials = np.tile(self.settings_db, (51, 1))
            trials[:, role] += np.arange(-25, 26)
            self.settings_db = max(trials, key=reward)

    def _shape(self, rows: np.ndarray) -> np.ndarray:
        """One factor per row."""
        raise NotImplementedError

    def _actions(self, rows: np.ndarray, shape: np.ndarray, settings_db: np.ndarray) -> np.ndarray:
        channels = self.config.num_cellular
        usable = observations.block(rows, channels, observations.USABLE)
        role = observations.scalar(rows, channels, observations.IS_CELLULAR).astype(int)
        share = np.minimum((10 ** (settings_db / 10))[role] * shape, 1 / usable.sum(axis=-1))
        return np.where(usable > 0, encode_shares(share)[..., None], np.float32(-1))

    def act(self, rows: np.ndarray) -> np.ndarray:
        return self._actions(rows, self._shape(rows), self.settings_db)


class Fixed(_Tuned):
    """One constant share of the limit per role."""

    knows = "nothing"

    def _shape(self, rows: np.ndarray) -> np.ndarray:
        return np.ones(rows.shape[:-1])


class OpenLoop(_Tuned):
    """LTE fractional power control: in dB, min(P0 + 0.8 path loss + 10 log10(channels), limit) in total.

    The path loss is that of the UE's mean gain over its channels.
    """

    def _shape(self, rows: np.ndarray) -> np.ndarray:
        channels = self.config.num_cellular
        limit_w = observations.read_limit_w(rows, channels)
        used = observations.block(rows, channels, observations.USABLE).sum(axis=-1)
        gain = observations.read_snr(rows, channels).sum(axis=-1) / used * self.config.noise_power_w / limit_w
        return gain**-_PATH_LOSS_COMPENSATION / limit_w
