"""A baseline for delay-tolerant traffic on several channels, which transmits when the fading is good."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from d2d_gym.baselines.search_range import SearchRange
from d2d_gym.game.actions import encode_shares
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.traffic import BACKLOG, TIME_LEFT
from d2d_gym.policies.policy import MismatchError, ObservationPolicy

_MISMATCH_MESSAGE = (
    "This policy chooses a step and a channel for each pair's packets, and cannot control cellular UEs. "
    "Use traffic on two or more channels, with fixed_cellular=true or num_cellular=0."
)


class Opportunistic(ObservationPolicy):
    """A pair transmits on its best channel if the fading is at a peak, or if its packet cannot wait.

    docs/traffic.md explains the settings.
    """

    _needs: ClassVar[Mapping[str, str]] = {"traffic": _MISMATCH_MESSAGE}
    ranges: ClassVar[Mapping[str, SearchRange]] = {
        "power": SearchRange(1, 1e-6, 1),
        "threshold": SearchRange(1.5, 0.03, 30),
        "exponent": SearchRange(0.5, 0.03, 10),
        "margin": SearchRange(0.3, 0.01, 30),
    }

    def __init__(self, scenario: Scenario, settings: Mapping[str, float]) -> None:
        super().__init__(scenario)
        if self.config.num_channels < 2 or self.config.num_agents > self.config.num_d2d:
            raise MismatchError(_MISMATCH_MESSAGE)
        self.settings = settings
        self._deadline_steps = np.max(np.asarray(self.config.max_delay_d2d_s)) / self.config.step_duration_s

    def act(self, observations: np.ndarray) -> np.ndarray:
        obs = self.read(observations)
        settings = self.settings
        quality = obs.quality
        best_sinr = quality.max(axis=1)
        typical_sinr = obs.snr.mean(axis=1) / obs.noise_rise.min(axis=1)
        patience = (obs.of(TIME_LEFT) / self._deadline_steps) ** settings["exponent"]
        is_peak = best_sinr >= settings["threshold"] * patience * typical_sinr
        deliverable = np.log2(1 + settings["power"] * best_sinr) * obs.of(TIME_LEFT)
        is_urgent = deliverable < (1 + settings["margin"]) * obs.of(BACKLOG)
        on_best = quality.argmax(axis=1)[:, None] == np.arange(obs.channels)
        return encode_shares(settings["power"] * on_best * (is_peak | is_urgent)[:, None])
