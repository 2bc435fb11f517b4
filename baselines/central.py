"""Centralised baselines that maximise the score, using the CSI of all links."""

from functools import partial

import numpy as np

from d2d_gym.baselines.solvers.coordinate_search import greedy
from d2d_gym.baselines.solvers.discrete_rules import greedy_discrete, matching
from d2d_gym.baselines.step_search import StepSearch
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import MismatchError
from d2d_gym.radio.network import Network


class Greedy(StepSearch):
    """Coordinate search over each UE's power levels and channels."""

    knows = "global"

    def search(self, network: Network, gains: np.ndarray) -> np.ndarray:
        actions = self.rules.actions_in(network)
        solve = (
            partial(greedy_discrete, actions) if len(actions.discrete_levels) else partial(greedy, network)
        )
        return self.for_the_score(solve, network, gains)


class Matching(StepSearch):
    """Hungarian assignment of one channel to each pair, with power control."""

    knows = "global"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if scenario.rules.action != "discrete":
            raise MismatchError(
                "This policy assigns one channel and one power level to each pair, so it needs discrete "
                "actions. Use --set action=discrete."
            )

    def search(self, network: Network, gains: np.ndarray) -> np.ndarray:
        return self.for_the_score(partial(matching, self.rules.actions_in(network)), network, gains)
