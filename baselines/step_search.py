"""The base class of the centralised baselines that search for the best powers in each step."""

from collections.abc import Callable
from functools import partial

import numpy as np

from d2d_gym.baselines.solvers.network_ee import Prices, default_prices, for_network_ee
from d2d_gym.game.objectives import Constraints
from d2d_gym.policies.policy import GainsPolicy
from d2d_gym.radio.network import Network


class StepSearch(GainsPolicy):
    """A policy whose solver takes one network, so drops with different constraints are solved separately."""

    def search(self, network: Network, gains: np.ndarray) -> np.ndarray:
        """Return powers (B, K, L) in watts for gains (B, K, L, L) in `network`."""
        raise NotImplementedError

    def for_the_score(
        self, solve: Callable[[int, np.ndarray, Prices], np.ndarray], network: Network, gains: np.ndarray
    ) -> np.ndarray:
        """Return the powers that `solve(objective, gains, prices)` finds for the scenario's objective."""
        settings = self.rules.planning_settings
        if self.rules.objective == "network_ee":
            return for_network_ee(partial(solve, settings.objective), network, settings.penalty, gains)
        return solve(settings.objective, gains, default_prices(settings.penalty, len(gains)))

    def solve(self, gains: np.ndarray) -> np.ndarray:
        return self.search(self.network, gains)

    def solve_for(self, gains: np.ndarray, ues: np.ndarray) -> np.ndarray:
        # The solvers need positive power limits, so a UE that cannot transmit gets zero gains instead.
        is_silent = ues["max_power_w"] == 0
        gains = gains * ~is_silent.take(self.network.links["owner"], axis=1)[..., None]
        ues = ues.copy()
        ues["max_power_w"][is_silent] = ues["full_power_w"][is_silent]
        ues["min_rate"][is_silent] = 0.0
        constraints = np.hstack([ues[name] for name in Constraints._fields])
        groups = np.unique(constraints, axis=0, return_inverse=True)[1].ravel()
        powers_w = np.empty(gains.shape[:-1])
        for group in range(groups.max() + 1):
            drops = np.flatnonzero(groups == group)
            powers_w[drops] = self.search(self.network._replace(ues=ues[drops[0]]), gains[drops])
        return powers_w
