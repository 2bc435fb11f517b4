"""The solvers as policies. Each is given the true gains of the step that it plays."""

import numpy as np

from d2d_gym.baselines.rounding import playable, played_roundings
from d2d_gym.baselines.solvers.coordinate_search import coordinate_search, greedy
from d2d_gym.baselines.solvers.local_search import search, search_score
from d2d_gym.baselines.solvers.menu_search import search_menu
from d2d_gym.baselines.solvers.nash import equilibrium
from d2d_gym.baselines.solvers.responses import response_among
from d2d_gym.baselines.solvers.welfare import WELFARES
from d2d_gym.baselines.solvers.wmmse import solve_wmmse
from d2d_gym.baselines.step_search import StepSearch
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import GainsPolicy
from d2d_gym.radio.network import Network


class Nash(GainsPolicy):
    """The equilibrium of the present step, if each UE maximises its own utility under its QoS and limit."""

    plays_any_game = True
    _drops = _unsettled = 0

    def solve(self, gains: np.ndarray) -> np.ndarray:
        return self.solve_for(gains, self.network.ues)

    def solve_for(self, gains: np.ndarray, ues: np.ndarray) -> np.ndarray:
        method = response_among(self.rules.actions_in(self.network), self.rules.score_settings.objective)
        result = equilibrium(self.network._replace(ues=ues), method, gains)
        self._drops += len(gains)
        self._unsettled += int((~result.converged).sum())
        return result.powers

    def review(self) -> None:
        if self._unsettled:
            share = f"{self._unsettled:,} of {self._drops:,}"
            self.add_note(f"{share} solves did not converge, and play their last round")


class Wmmse(GainsPolicy):
    """The weighted sum rate by weighted MMSE."""

    def solve(self, gains: np.ndarray) -> np.ndarray:
        return solve_wmmse(self.network, gains)

    def solve_for(self, gains: np.ndarray, ues: np.ndarray) -> np.ndarray:
        return solve_wmmse(self.network._replace(ues=ues), gains)


class Optimum(StepSearch):
    """The best sum EE found for each step, under QoS."""

    note = "best found, not certified"
    _objective = "sum_ee"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if self.parts:
            self.add_note(
                "it solves each step by itself, so it is no ceiling where a move changes later steps"
            )

    def search(self, network: Network, gains: np.ndarray) -> np.ndarray:
        actions = self.rules.actions_in(network)
        if len(actions.menu):
            return search_menu(actions, WELFARES[self._objective], gains)
        return playable(network, gains, search(network, WELFARES[self._objective], gains).powers_w)


class FairOptimum(Optimum):
    _objective = "fair"


class ScoreOptimum(Optimum):
    """The best score found for each step. It goes on from the best found under QoS, and may give a UE up."""

    def search(self, network: Network, gains: np.ndarray) -> np.ndarray:
        settings = self.rules.score_settings
        if len((actions := self.rules.actions_in(network)).menu):
            under_qos_w = search_menu(actions, settings.objective, gains)
            return search_menu(actions, settings.objective, gains, settings.penalty, under_qos_w)
        greedy_w = greedy(network, settings, gains)
        exact_w = search_score(network, settings, gains, greedy_w).powers_w
        starts_w = [*played_roundings(network, exact_w), greedy_w]
        if network.has_thresholds:  # that search keeps them, but it may pay to break some
            free_w = search_score(network.without_thresholds, settings, gains, greedy_w).powers_w
            for powers_w in (playable(network, gains, exact_w), free_w):
                starts_w += played_roundings(network, powers_w)
        # Rounding into the range of the actions can cost a QoS, which a last search wins back.
        return coordinate_search(network, settings, gains, starts_w)
