"""Simple baselines with one power level for each role."""

from collections.abc import Mapping

import numpy as np

from d2d_gym.game.actions import encode_shares
from d2d_gym.game.features import Features
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import ObservationPolicy

_PATH_LOSS_COMPENSATION = 0.8


class PowerLevels(ObservationPolicy):
    """A policy that transmits `level * shape` of the power limit on each channel, up to an even split.

    Its settings are the levels in dB: `d2d_db`, and `cellular_db` if the cellular UEs act.
    """

    decides_from_gains = True

    def __init__(self, scenario: Scenario, settings: Mapping[str, float]) -> None:
        super().__init__(scenario)
        self.settings = settings

    def shape(self, observations: np.ndarray) -> np.ndarray:
        """Return the factor on the power level for each UE's observation."""
        raise NotImplementedError

    def actions_for(self, observations: np.ndarray, shape: np.ndarray, levels_db: np.ndarray) -> np.ndarray:
        """Return the actions for `levels_db`, the power levels of the pairs and of any cellular UEs."""
        obs = self.read(observations)
        usable = obs.usable
        even = 1 / usable.sum(axis=-1, dtype=np.float32)
        share = np.minimum((10 ** (levels_db / 10))[obs.is_cellular.astype(np.int64)] * shape, even)
        return np.where(usable, encode_shares(share)[..., None], np.float32(-1))

    def act(self, observations: np.ndarray) -> np.ndarray:
        return self.actions_for(
            observations, self.shape(observations), np.array(list(self.settings.values()))
        )


class Fixed(PowerLevels):
    """A policy that transmits a constant fraction of the power limit, which depends on the UE's role."""

    knows = "nothing"

    def shape(self, observations: np.ndarray) -> np.ndarray:
        return np.ones(observations.shape[:-1])


class OpenLoop(PowerLevels):
    """LTE fractional power control.

    In dB, the total power is min(P0 + 0.8 * path loss + 10 log10(channels), power limit). The path loss is
    computed from the UE's mean gain over its channels.
    """

    def shape(self, observations: np.ndarray) -> np.ndarray:
        obs = Features(observations, self.config.num_channels)
        gain = obs.snr.sum(axis=-1) / obs.usable.sum(axis=-1) * self.config.noise_power_w / obs.limit_w
        return gain**-_PATH_LOSS_COMPENSATION / obs.limit_w
