"""The solvers as policies. Each is given the true gains of the step that it plays."""

import numpy as np

from d2d_gym.baselines.nash import solve_nash
from d2d_gym.baselines.optimum import solve_optimum
from d2d_gym.baselines.wmmse import solve_wmmse
from d2d_gym.envs.policy import GainsPolicy


class Nash(GainsPolicy):
    _drops = _unsettled = 0

    def solve(self, gains: np.ndarray) -> np.ndarray:
        result = solve_nash(self.config, gains)
        self._drops += len(gains)
        self._unsettled += int((~result.converged).sum())
        if self._unsettled:
            self.note = (
                f"{self._unsettled:,} of {self._drops:,} solves did not converge, and play their last round"
            )
        return result.powers


class Wmmse(GainsPolicy):
    def solve(self, gains: np.ndarray) -> np.ndarray:
        return solve_wmmse(self.config, gains)


class Optimum(GainsPolicy):
    note = "best found, not certified"
    _objective = "sum_ee"

    def solve(self, gains: np.ndarray) -> np.ndarray:
        return solve_optimum(self.config, gains, self._objective).powers


class FairOptimum(Optimum):
    _objective = "fair"
