"""A rule for links that share several bands and have time to spare: send when a band is unusually good."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from d2d_gym.baselines.search_range import SearchRange
from d2d_gym.game.actions import encode_shares
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.traffic import BACKLOG, TIME_LEFT
from d2d_gym.policies.policy import MismatchError, ObservationPolicy

_MISFIT = (
    "this policy picks a step and a band for each pair's packets, and has no rule for cellular UEs; use "
    "traffic on two or more channels, with fixed_cellular=true or num_cellular=0."
)


class Opportunistic(ObservationPolicy):
    """A pair sends on its best band if that is at a peak of its fading, or if its packet cannot wait.

    docs/traffic.md explains the settings.
    """

    _needs: ClassVar[Mapping[str, str]] = {"traffic": _MISFIT}
    ranges: ClassVar[Mapping[str, SearchRange]] = {
        "power": SearchRange(1, 1e-6, 1),
        "threshold": SearchRange(1.5, 0.03, 30),
        "exponent": SearchRange(0.5, 0.03, 10),
        "margin": SearchRange(0.3, 0.01, 30),
    }

    def __init__(self, scenario: Scenario, settings: Mapping[str, float]) -> None:
        super().__init__(scenario)
        if self.config.num_channels < 2 or self.config.num_agents > self.config.num_d2d:
            raise MismatchError(_MISFIT)
        self.settings = settings
        self._deadline_steps = np.max(np.asarray(self.config.max_delay_d2d_s)) / self.config.step_duration_s

    def act(self, rows: np.ndarray) -> np.ndarray:
        seen = self.read(rows)
        settings = self.settings
        quality = seen.quality
        best = quality.max(axis=1)
        usual = seen.snr.mean(axis=1) / seen.noise_rise.min(axis=1)
        patience = (seen.of(TIME_LEFT) / self._deadline_steps) ** settings["exponent"]
        is_peak = best >= settings["threshold"] * patience * usual
        reach = np.log2(1 + settings["power"] * best) * seen.of(TIME_LEFT)
        is_urgent = reach < (1 + settings["margin"]) * seen.of(BACKLOG)
        on_best = quality.argmax(axis=1)[:, None] == np.arange(seen.channels)
        return encode_shares(settings["power"] * on_best * (is_peak | is_urgent)[:, None])
