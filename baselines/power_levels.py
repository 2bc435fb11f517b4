"""Simple rules with one level of power for each role."""

from collections.abc import Mapping

import numpy as np

from d2d_gym.game.actions import encode_shares
from d2d_gym.game.features import Features
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import ObservationPolicy

_PATH_LOSS_COMPENSATION = 0.8


class PowerLevels(ObservationPolicy):
    """A policy that sends `level * shape` of the limit on each channel, up to an even split of it.

    Its settings are the levels in dB: `d2d_db`, and `cellular_db` where cellular UEs act.
    """

    decides_from_gains = True

    def __init__(self, scenario: Scenario, settings: Mapping[str, float]) -> None:
        super().__init__(scenario)
        self.settings = settings

    def shape(self, rows: np.ndarray) -> np.ndarray:
        """Return the factor that the level is multiplied by, for each row."""
        raise NotImplementedError

    def actions_for(self, rows: np.ndarray, shape: np.ndarray, levels_db: np.ndarray) -> np.ndarray:
        """Return the actions under the levels of the pairs and of any cellular UEs."""
        seen = self.read(rows)
        usable = seen.usable
        even = 1 / usable.sum(axis=-1, dtype=np.float32)
        share = np.minimum((10 ** (levels_db / 10))[seen.is_cellular.astype(np.int64)] * shape, even)
        return np.where(usable, encode_shares(share)[..., None], np.float32(-1))

    def act(self, rows: np.ndarray) -> np.ndarray:
        return self.actions_for(rows, self.shape(rows), np.array(list(self.settings.values())))


class Fixed(PowerLevels):
    """A policy that sends one constant share of the limit for each role."""

    knows = "nothing"

    def shape(self, rows: np.ndarray) -> np.ndarray:
        return np.ones(rows.shape[:-1])


class OpenLoop(PowerLevels):
    """LTE fractional power control: in dB, min(P0 + 0.8 path loss + 10 log10(channels), limit) in total.

    The path loss is that of the UE's mean gain over its channels.
    """

    def shape(self, rows: np.ndarray) -> np.ndarray:
        seen = Features(rows, self.config.num_channels)
        gain = seen.snr.sum(axis=-1) / seen.usable.sum(axis=-1) * self.config.noise_power_w / seen.limit_w
        return gain**-_PATH_LOSS_COMPENSATION / seen.limit_w
