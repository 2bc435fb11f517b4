"""The solvers as policies. Each is given the true gains of the step that it plays."""

from dataclasses import replace
from functools import partial

import numpy as np

from d2d_gym.baselines.rounding import action_roundings, feasible_rounding
from d2d_gym.baselines.solvers.coordinate_search import coordinate_search, greedy
from d2d_gym.baselines.solvers.discrete_search import search_discrete
from d2d_gym.baselines.solvers.local_search import search, search_score
from d2d_gym.baselines.solvers.nash import NashResult, equilibrium
from d2d_gym.baselines.solvers.network_ee import usual_prices
from d2d_gym.baselines.solvers.responses import ResponseMethod, response_among
from d2d_gym.baselines.solvers.welfare import WELFARES
from d2d_gym.baselines.solvers.wmmse import solve_wmmse
from d2d_gym.baselines.step_search import StepSearch
from d2d_gym.game.objectives import SUM_EE
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import GainsPolicy
from d2d_gym.radio.measurement import sent_powers
from d2d_gym.radio.network import Network

_MOST_ROUNDS = 50


def _network_equilibrium(network: Network, method: ResponseMethod, gains: np.ndarray) -> NashResult:
    """Return the equilibrium if each UE maximises its rate over the power that the whole network consumes.

    That is its own EE, with the others' consumption as further circuit power.
    """
    ues = np.broadcast_to(network.ues, (len(gains), network.ues.shape[-1])).copy()
    circuits_w = ues["circuit_power_w"].copy()
    plain = network._replace(ues=ues[0])
    powers_w = np.zeros(gains.shape[:-1])
    converged = np.zeros(len(gains), bool)
    drops = np.arange(len(gains))
    for number in range(_MOST_ROUNDS):
        sent_w = sent_powers(plain, powers_w[drops])
        consumed_w = (sent_w / ues["pa_efficiency"][drops] + circuits_w[drops]) * (ues["weight"][drops] > 0)
        wanted_w = circuits_w[drops] + consumed_w.sum(axis=1, keepdims=True) - consumed_w
        moves = ~np.isclose(wanted_w, ues["circuit_power_w"][drops], rtol=1e-6, atol=0).all(axis=1) | (
            number == 0
        )
        if not len(drops := drops[moves]):
            break
        ues["circuit_power_w"][drops] = wanted_w[moves]
        result = equilibrium(network._replace(ues=ues[drops]), method, gains[drops], powers_w[drops])
        powers_w[drops] = result.powers
        converged[drops] = result.converged
    converged[drops] = False
    return replace(result, powers=powers_w, converged=converged)


class Nash(GainsPolicy):
    """The equilibrium of the present step, if each UE maximises its own utility under its QoS and limit."""

    supports_any_scenario = True
    _drops = _unsettled = 0

    def solve(self, gains: np.ndarray) -> np.ndarray:
        return self.solve_for(gains, self.network.ues)

    def solve_for(self, gains: np.ndarray, ues: np.ndarray) -> np.ndarray:
        objective = SUM_EE if self.rules.objective == "network_ee" else self.rules.score_settings.objective
        method = response_among(self.rules.actions_in(self.network), objective)
        network = self.network._replace(ues=ues)
        is_network_ee = self.rules.objective == "network_ee"
        result = (
            _network_equilibrium(network, method, gains)
            if is_network_ee
            else equilibrium(network, method, gains)
        )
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
        if scenario.rules.needs_search:
            self.add_note(
                "it ignores any controls, objective function and link model, so the ceiling is search"
            )
        elif any(part.has_memory for part in self.parts):
            self.add_note(
                "it solves each step by itself, so it is no ceiling where an action changes later steps"
            )

    def search(self, network: Network, gains: np.ndarray) -> np.ndarray:
        actions = self.rules.actions_in(network)
        if len(actions.discrete_levels):
            return search_discrete(actions, WELFARES[self._objective], gains)
        return feasible_rounding(network, gains, search(network, WELFARES[self._objective], gains).powers_w)


class FairOptimum(Optimum):
    _objective = "fair"


class ScoreOptimum(Optimum):
    """The best score found for each step. It goes on from the best found under QoS, and may give a UE up."""

    def search(self, network: Network, gains: np.ndarray) -> np.ndarray:
        if self.rules.objective == "network_ee":
            return self._for_network_ee(network, gains)
        settings = self.rules.planning_settings
        prices = usual_prices(settings.penalty, len(gains))
        if len((actions := self.rules.actions_in(network)).discrete_levels):
            under_qos_w = search_discrete(actions, settings.objective, gains)
            return search_discrete(actions, settings.objective, gains, prices, under_qos_w)
        greedy_w = greedy(network, settings.objective, gains, prices)
        exact_w = search_score(network, settings, gains, greedy_w).powers_w
        starts_w = [*action_roundings(network, exact_w), greedy_w]
        if network.has_thresholds:  # that search keeps them, but it may pay to break some
            free_w = search_score(network.without_thresholds, settings, gains, greedy_w).powers_w
            for powers_w in (feasible_rounding(network, gains, exact_w), free_w):
                starts_w += action_roundings(network, powers_w)
        # Rounding into the range of the actions can cost a QoS, which a last search wins back.
        return coordinate_search(network, settings.objective, gains, prices, starts_w)

    def _for_network_ee(self, network: Network, gains: np.ndarray) -> np.ndarray:
        """Return the start from which `Search` goes on."""
        if len((actions := self.rules.actions_in(network)).discrete_levels):
            return self.for_the_score(partial(search_discrete, actions), network, gains)
        return feasible_rounding(network, gains, search(network, WELFARES["network_ee"], gains).powers_w)
