"""The solvers as policies. Each is given the true gains of the step that it plays."""

import numpy as np

from d2d_gym.baselines.nash import solve_nash
from d2d_gym.baselines.optimum import solve_optimum
from d2d_gym.baselines.wmmse import solve_wmmse
from d2d_gym.envs.actions import decode, encode
from d2d_gym.envs.policy import GainsPolicy
from d2d_gym.radio.physics import cell_table, measure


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
        config = self.config
        exact_w = solve_optimum(config, gains, self._objective).powers

        def as_played(powers_w: np.ndarray) -> np.ndarray:
            return decode(cell_table(config), encode(config, powers_w))

        # An action rounds a power below its range up, which can cost another UE its QoS. A pair can
        # leave such a channel instead, unless it is its main one.
        raised = (as_played(exact_w) > 1.001 * exact_w) & (exact_w < exact_w.max(axis=-2, keepdims=True))
        raised[..., -1] = False
        options_w = np.stack([exact_w, exact_w * ~raised])
        served = measure(config, gains, as_played(options_w)).qos_met.sum(axis=-1)
        return options_w[served.argmax(axis=0), np.arange(len(gains))]


class FairOptimum(Optimum):
    _objective = "fair"
