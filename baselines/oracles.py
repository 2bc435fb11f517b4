"""The solvers as policies. Each is given the true gains of the step that it plays."""

import numpy as np

from d2d_gym.baselines.backlog import with_backlog
from d2d_gym.baselines.rounding import playable, played_roundings
from d2d_gym.baselines.solvers.coordinate_search import coordinate_search, greedy
from d2d_gym.baselines.solvers.local_search import search_score
from d2d_gym.baselines.solvers.menu_search import search_menu
from d2d_gym.baselines.solvers.nash import equilibrium
from d2d_gym.baselines.solvers.optimum import solve_optimum
from d2d_gym.baselines.solvers.responses import response_among
from d2d_gym.baselines.solvers.welfare import WELFARES
from d2d_gym.baselines.solvers.wmmse import solve_wmmse
from d2d_gym.game.game import Game
from d2d_gym.game.traffic import Packets
from d2d_gym.policies.policy import GainsPolicy
from d2d_gym.radio.gain_source import VERIFIED


class Nash(GainsPolicy):
    """The EE equilibrium. Under traffic it is that of the present step, among the UEs with a backlog."""

    plays_any_game = True
    _drops = _unsettled = 0
    _asking: np.ndarray | None = None

    def decide(self, game: Game) -> np.ndarray:
        if isinstance(traffic := game.state.traffic, Packets):
            self._asking = with_backlog(self.network.ues, traffic.backlog_rate, traffic.queues["steps_left"])
        try:
            return super().decide(game)
        finally:
            self._asking = None

    def solve(self, gains: np.ndarray) -> np.ndarray:
        network = self.network if self._asking is None else self.network._replace(ues=self._asking)
        result = equilibrium(network, response_among(self.rules.actions_in(self.network)), gains)
        self._drops += len(gains)
        self._unsettled += int((~result.converged).sum())
        if self._unsettled:
            share = f"{self._unsettled:,} of {self._drops:,}"
            self.note = f"{share} solves did not converge, and play their last round"
        return result.powers


class Wmmse(GainsPolicy):
    def solve(self, gains: np.ndarray) -> np.ndarray:
        return solve_wmmse(self.config, gains)


class Optimum(GainsPolicy):
    note = "best found, not certified"
    _objective = "sum_ee"

    def solve(self, gains: np.ndarray) -> np.ndarray:
        network, actions = self.network, self.rules.actions_in(self.network)
        if len(actions.menu):
            return search_menu(actions, WELFARES[self._objective], gains)
        return playable(network, gains, solve_optimum(self.config, gains, self._objective, **VERIFIED).powers)


class FairOptimum(Optimum):
    _objective = "fair"


class ScoreOptimum(GainsPolicy):
    """The best score found for each step. It goes on from the best found under QoS, and may give a UE up."""

    note = Optimum.note

    def solve(self, gains: np.ndarray) -> np.ndarray:
        network, settings = self.network.without_thresholds, self.rules.score_settings
        if len((actions := self.rules.actions_in(network)).menu):
            under_qos_w = search_menu(actions, settings.objective, gains)
            return search_menu(actions, settings.objective, gains, settings.penalty, under_qos_w)
        greedy_w = greedy(network, settings, gains)
        exact_w = search_score(network, settings, gains, greedy_w).powers_w
        # Rounding into the range of the actions can cost a QoS, which a last search wins back.
        return coordinate_search(network, settings, gains, [*played_roundings(network, exact_w), greedy_w])
