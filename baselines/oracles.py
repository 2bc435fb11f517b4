"""Policies that wrap the solvers. Each receives the true gains of the current step."""

from dataclasses import replace
from functools import partial

import numpy as np

from d2d_gym.baselines.rounding import action_roundings, feasible_rounding
from d2d_gym.baselines.solvers.coordinate_search import coordinate_search, greedy
from d2d_gym.baselines.solvers.discrete_search import search_discrete
from d2d_gym.baselines.solvers.local_search import search, search_score
from d2d_gym.baselines.solvers.nash import NashResult, equilibrium
from d2d_gym.baselines.solvers.network_ee import default_prices
from d2d_gym.baselines.solvers.responses import ResponseMethod, response_among
from d2d_gym.baselines.solvers.welfare import WELFARES
from d2d_gym.baselines.solvers.wmmse import solve_wmmse
from d2d_gym.baselines.step_search import StepSearch
from d2d_gym.game.objectives import SUM_EE
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import GainsPolicy
from d2d_gym.radio.measurement import transmit_powers
from d2d_gym.radio.network import Network

_MAX_ROUNDS = 50


def _network_equilibrium(network: Network, method: ResponseMethod, gains: np.ndarray) -> NashResult:
    """Return the equilibrium if each UE maximises its rate divided by the whole network's consumed power.

    This equals the UE's own EE if the other UEs' consumed power is added to its circuit power.
    """
    ues = np.broadcast_to(network.ues, (len(gains), network.ues.shape[-1])).copy()
    circuits_w = ues["circuit_power_w"].copy()
    unbatched = network._replace(ues=ues[0])
    powers_w = np.zeros(gains.shape[:-1])
    converged = np.zeros(len(gains), bool)
    drops = np.arange(len(gains))
    for number in range(_MAX_ROUNDS):
        sent_w = transmit_powers(unbatched, powers_w[drops])
        consumed_w = (sent_w / ues["pa_efficiency"][drops] + circuits_w[drops]) * (ues["weight"][drops] > 0)
        new_circuits_w = circuits_w[drops] + consumed_w.sum(axis=1, keepdims=True) - consumed_w
        changed = ~np.isclose(new_circuits_w, ues["circuit_power_w"][drops], rtol=1e-6, atol=0).all(
            axis=1
        ) | (number == 0)
        if not len(drops := drops[changed]):
            break
        ues["circuit_power_w"][drops] = new_circuits_w[changed]
        result = equilibrium(network._replace(ues=ues[drops]), method, gains[drops], powers_w[drops])
        powers_w[drops] = result.powers
        converged[drops] = result.converged
    converged[drops] = False
    return replace(result, powers=powers_w, converged=converged)


class Nash(GainsPolicy):
    """The equilibrium of each step, in which every UE maximises its utility under its QoS and power limit."""

    supports_any_scenario = True
    _drops = _unconverged = 0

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
        self._unconverged += int((~result.converged).sum())
        return result.powers

    def review(self) -> None:
        if self._unconverged:
            share = f"{self._unconverged:,} of {self._drops:,}"
            self.add_note(f"{share} solves did not converge, and use the powers of their last round")


class Wmmse(GainsPolicy):
    """Maximises the weighted sum rate by weighted MMSE."""

    def solve(self, gains: np.ndarray) -> np.ndarray:
        return solve_wmmse(self.network, gains)

    def solve_for(self, gains: np.ndarray, ues: np.ndarray) -> np.ndarray:
        return solve_wmmse(self.network._replace(ues=ues), gains)


class Optimum(StepSearch):
    """The powers with the highest sum EE found for each step, under the QoS constraints."""

    note = "best found, not certified"
    _objective = "sum_ee"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if scenario.rules.needs_search:
            self.add_note(
                "it ignores any controls, objective function and link model, so use search as the ceiling"
            )
        elif any(part.has_memory for part in self.parts):
            self.add_note(
                "it optimises each step separately, so it is not a ceiling when actions affect later steps"
            )

    def search(self, network: Network, gains: np.ndarray) -> np.ndarray:
        actions = self.rules.actions_in(network)
        if len(actions.discrete_levels):
            return search_discrete(actions, WELFARES[self._objective], gains)
        return feasible_rounding(network, gains, search(network, WELFARES[self._objective], gains).powers_w)


class FairOptimum(Optimum):
    _objective = "fair"


class ScoreOptimum(Optimum):
    """The powers with the highest score found for each step.

    The search starts from the best powers under the QoS constraints, and may leave a UE in outage.
    """

    def search(self, network: Network, gains: np.ndarray) -> np.ndarray:
        if self.rules.objective == "network_ee":
            return self._for_network_ee(network, gains)
        settings = self.rules.planning_settings
        prices = default_prices(settings.penalty, len(gains))
        if len((actions := self.rules.actions_in(network)).discrete_levels):
            under_qos_w = search_discrete(actions, settings.objective, gains)
            return search_discrete(actions, settings.objective, gains, prices, under_qos_w)
        greedy_w = greedy(network, settings.objective, gains, prices)
        exact_w = search_score(network, settings, gains, greedy_w).powers_w
        starts_w = [*action_roundings(network, exact_w), greedy_w]
        if network.has_thresholds:  # `search_score` respects them, but exceeding some may score higher
            free_w = search_score(network.without_thresholds, settings, gains, greedy_w).powers_w
            for powers_w in (feasible_rounding(network, gains, exact_w), free_w):
                starts_w += action_roundings(network, powers_w)
        # Rounding to valid actions can cause an outage, which a final search repairs.
        return coordinate_search(network, settings.objective, gains, prices, starts_w)

    def _for_network_ee(self, network: Network, gains: np.ndarray) -> np.ndarray:
        """Return the powers that `Search` uses as a starting point."""
        if len((actions := self.rules.actions_in(network)).discrete_levels):
            return self.for_the_score(partial(search_discrete, actions), network, gains)
        return feasible_rounding(network, gains, search(network, WELFARES["network_ee"], gains).powers_w)
