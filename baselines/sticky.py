"""A baseline in which each link keeps one channel, and occasionally switches to a better one."""

import numpy as np

from d2d_gym.game.actions import SILENT
from d2d_gym.game.game import Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import MismatchError, Policy

# If every link switched in every step, colliding links would switch together and collide again.
_SWITCH_PROBABILITY = 0.5


class Sticky(Policy):
    """Pair k starts on channel k at full power. In each step it may switch to its highest-SINR channel."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if self.config.num_channels < 2 or self.config.num_agents > self.config.num_d2d:
            raise MismatchError(
                "This policy chooses one of several channels for each pair, and cannot control cellular UEs. "
                "Use two or more channels, with fixed_cellular=true or num_cellular=0."
            )

    def decide(self, game: Game) -> np.ndarray:
        obs = self.read(game.ue_observations(self.observer(game)))
        current = np.where(obs.shares.any(axis=-1), obs.shares.argmax(axis=-1), self.ues % obs.channels)
        uniforms = game.policy_uniforms(current.shape[1:])
        channel = np.where(uniforms < _SWITCH_PROBABILITY, obs.quality.argmax(axis=-1), current)
        return self.actions.from_ues(np.where(channel[..., None] == np.arange(obs.channels), -SILENT, SILENT))
