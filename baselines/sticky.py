"""A rule for links that each use one band: keep it, and only now and then move to a better one."""

import numpy as np

from d2d_gym.game.actions import SILENT
from d2d_gym.game.game import Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import MismatchError, Policy

# If all links moved at once, those that collide would move together, and collide again.
_CHANCE_TO_MOVE = 0.5


class Sticky(Policy):
    """Pair k starts on band k at its limit. In each step it may move to its band of highest SINR."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if self.config.num_channels < 2 or self.config.num_agents > self.config.num_d2d:
            raise MismatchError(
                "this policy picks one of several bands for each pair, and has no rule for cellular UEs; use "
                "two or more channels, with fixed_cellular=true or num_cellular=0."
            )

    def decide(self, game: Game) -> np.ndarray:
        seen = self.read(game.ue_observations(self.observer(game)))
        kept = np.where(seen.shares.any(axis=-1), seen.shares.argmax(axis=-1), self.ues % seen.channels)
        uniforms = game.policy_uniforms(kept.shape[1:])
        band = np.where(uniforms < _CHANCE_TO_MOVE, seen.quality.argmax(axis=-1), kept)
        return self.actions.from_ues(np.where(band[..., None] == np.arange(seen.channels), -SILENT, SILENT))
