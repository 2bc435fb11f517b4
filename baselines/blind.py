"""Policies that use no CSI."""

import numpy as np

from d2d_gym.game.actions import DiscreteActionSet, encode_shares
from d2d_gym.game.controls_part import Decisions, random_entries
from d2d_gym.game.features import Features
from d2d_gym.game.game import Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import ObservationPolicy, Policy


class MaxPower(ObservationPolicy):
    """A policy that transmits at the power limit, split evenly over the UE's channels.

    With discrete actions, UE u uses the highest power level on channel u mod K.
    """

    knows = "nothing"
    decides_from_gains = True

    def act(self, observations: np.ndarray) -> np.ndarray:
        usable = Features(observations, self.config.num_channels).usable
        return encode_shares(usable / usable.sum(axis=-1, keepdims=True))


def random_controls(game: Game, policy: Policy) -> np.ndarray:
    return random_entries(game.state)


class Random(ObservationPolicy):
    """A policy whose total power is uniform up to the limit, and is split by normalised uniform weights.

    With discrete actions, all actions are equally likely. Any controls are also drawn at random.
    """

    knows = "nothing"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.actions = scenario.rules.actions_in(self.network)
        if self.chooser is None and any(isinstance(part, Decisions) for part in self.parts):
            self.chooser = random_controls
        self._generator = np.random.default_rng(0)

    def _actions_for(self, usable: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Return the actions, given K + 1 uniform draws for each UE."""
        if isinstance(self.actions, DiscreteActionSet):
            return np.minimum(uniform[..., 0] * self.actions.size, self.actions.size - 1).astype(np.int64)
        weights = uniform[..., 1:] * usable
        return encode_shares(uniform[..., :1] * weights / weights.sum(axis=-1, keepdims=True))

    def act(self, observations: np.ndarray) -> np.ndarray:
        uniform = 1 - self._generator.random((len(observations), self.config.num_channels + 1))
        return self._actions_for(Features(observations, self.config.num_channels).usable, uniform)

    def decide(self, game: Game) -> np.ndarray:
        uniform = game.policy_uniforms((self.config.num_ues, self.config.num_channels + 1))
        return self.actions.from_ues(
            self._actions_for(self.network.usable, uniform)[:, : self.config.num_agents]
        )
