"""Simple rules with one setting per role, tuned for the cell at hand on validation drops."""

import functools

import numpy as np

from d2d_gym.files.settings import ACTION_KEYS
from d2d_gym.game.actions import encode_shares
from d2d_gym.game.features import Features
from d2d_gym.game.game import Game
from d2d_gym.game.rules import GameSettings
from d2d_gym.policies.policy import RowPolicy
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig

_PATH_LOSS_COMPENSATION = 0.8
_EVERY_DB, _COARSE_TO_FINE_DB = [range(-25, 26)] * 3, [range(-25, 26, 5), range(-8, 9, 4), range(-2, 3)]
_MAX_TRIAL_STEPS = 100


class _Tuned(RowPolicy):
    """A policy that sends `setting * shape` of the limit on each channel, up to an even split of it.

    Attributes:
        settings_db: for the pairs and any cellular UEs. They maximise the mean default reward.
    """

    def __init__(self, config: CellConfig, rules: GameSettings) -> None:
        super().__init__(config, rules)
        kept = {name: getattr(rules, name) for name in (*ACTION_KEYS, "traffic")}
        # Queues need whole episodes. Without them, one move on many more drops tells all.
        steps = min(rules.episode_length, _MAX_TRIAL_STEPS) if rules.has_queues else 1
        drops = int(np.clip(2**20 // np.prod(config.gains_shape) // steps, 4, 1000))
        game = Game(config, GameSettings(**kept), drops)
        game.start(draws.stream_keys(0, draws.VALIDATION, 0, drops))
        start, first_rows = game.state, game.observation.rows(game.state)
        first_shape = self._shape(first_rows)

        @functools.cache
        def reward(settings_db: tuple[float, ...]) -> float:
            game.now, total = start, 0.0
            for step in range(steps):
                rows = game.observation.rows(game.state) if step else first_rows
                own = self._actions(rows, self._shape(rows) if step else first_shape, np.array(settings_db))
                info = game.step(game.actions.nearest(self.actions.from_ues(own)), advance=steps > 1)
                total += info["rewards"].mean()
            return total

        typical_db = [
            10 * np.log10(np.median(first_shape[:, role])) for role in self.network.agent_roles.values()
        ]
        self.settings_db = -20 - np.round(typical_db)
        for offsets_db in _COARSE_TO_FINE_DB if rules.has_queues else _EVERY_DB:
            for role in range(len(typical_db)):
                trials = np.tile(self.settings_db, (len(offsets_db), 1))
                trials[:, role] += offsets_db
                self.settings_db = max(trials, key=lambda trial: reward(tuple(trial)))

    def _shape(self, rows: np.ndarray) -> np.ndarray:
        """Return the factor that the setting is multiplied by, for each row."""
        raise NotImplementedError

    def _actions(self, rows: np.ndarray, shape: np.ndarray, settings_db: np.ndarray) -> np.ndarray:
        seen = Features(rows, self.config.num_channels)
        usable, role = seen.usable, seen.is_cellular.astype(np.int64)
        even = 1 / usable.sum(axis=-1, dtype=np.float32)
        share = np.minimum((10 ** (settings_db / 10))[role] * shape, even)
        return np.where(usable, encode_shares(share)[..., None], np.float32(-1))

    def act(self, rows: np.ndarray) -> np.ndarray:
        return self._actions(rows, self._shape(rows), self.settings_db)


class Fixed(_Tuned):
    """A policy that sends one constant share of the limit for each role."""

    knows = "nothing"

    def _shape(self, rows: np.ndarray) -> np.ndarray:
        return np.ones(rows.shape[:-1])


class OpenLoop(_Tuned):
    """LTE fractional power control: in dB, min(P0 + 0.8 path loss + 10 log10(channels), limit) in total.

    The path loss is that of the UE's mean gain over its channels.
    """

    def _shape(self, rows: np.ndarray) -> np.ndarray:
        seen = Features(rows, self.config.num_channels)
        gain = seen.snr.sum(axis=-1) / seen.usable.sum(axis=-1) * self.config.noise_power_w / seen.limit_w
        return gain**-_PATH_LOSS_COMPENSATION / seen.limit_w
