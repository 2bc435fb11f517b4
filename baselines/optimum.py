"""The centralised optimum: found by local search, and proved by branch and bound."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.baselines.local_search import search
from d2d_gym.baselines.nash import solve_nash
from d2d_gym.baselines.welfare import OBJECTIVES
from d2d_gym.radio.arrays import flat_gains
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.physics import cell_table, measure
from d2d_gym.support.errors import check_choice, check_float, check_int, check_size
from d2d_gym.support.threads import run_batch


@dataclass(frozen=True)
class OptimumResult:
    """The best allocation found for each drop. Leading axes are the batch.

    Attributes:
        powers: in watts, shape (..., K, N+1). They always respect power limits and interference thresholds.
        value: the objective at `powers`.
        feasible: whether every UE meets its QoS. If not, as many do as the search could arrange.
        upper_bound: no allocation that meets the same QoS does better. Infinite unless `certify` was set.
        certified: whether `upper_bound` is within the tolerance of `value`.
    """

    powers: np.ndarray
    value: np.ndarray
    feasible: np.ndarray
    upper_bound: np.ndarray
    certified: np.ndarray


def solve_optimum(
    config: CellConfig,
    gains: ArrayLike,
    objective: str = "sum_ee",
    certify: bool = False,
    *,
    starts: int = 24,
    tolerance: float = 0.01,
    max_nodes: int = 100_000,
) -> OptimumResult:
    """Maximise a welfare on `gains` (..., K, N+1, N+1) under QoS, power limits and interference thresholds.

    Args:
        objective: "sum_ee", "fair" (the sum of log EE), "sum_rate" or "global_ee" (total rate over total
            consumed power).
        certify: also run branch and bound.
        starts: the number of local searches per drop. The first starts from the EE equilibrium.
        tolerance: the relative gap at which branch and bound stops; for "fair", in the geometric mean of EE.
        max_nodes: its budget of boxes per drop. The bound is valid when the budget runs out, too.
    """
    number = OBJECTIVES.index(check_choice("objective", objective, OBJECTIVES))
    starts = check_int("starts", starts, 1, 10**6)
    tolerance, max_nodes = (
        check_float("tolerance", tolerance, 1e-6, 10),
        check_int("max_nodes", max_nodes, 1, 10**8),
    )
    if certify:
        check_size("The boxes of branch and bound", (max_nodes, 2, *config.powers_shape), "Lower max_nodes.")
    flat, batch = flat_gains(config, gains)
    count, threshold_w = len(flat), config.max_interference_w
    cell = (
        cell_table(config),
        np.full(config.num_cellular, np.inf if threshold_w is None else threshold_w),
        number,
    )
    powers_w = solve_nash(config, flat).powers
    values, met = np.empty(count), np.empty((count, config.num_ues), bool)
    bounds, closed = np.full(count, np.inf), np.zeros(count, bool)
    run_batch(search, count, 200 * starts * flat[0].size, *cell, starts, flat, powers_w, values, met)
    if certify:
        from d2d_gym.baselines.branch_bound import close_gap

        arrays = flat, powers_w, values, met, bounds, closed
        run_batch(close_gap, count, max_nodes * flat[0].size, *cell, tolerance, max_nodes, *arrays)
    return OptimumResult(
        powers=powers_w.reshape(*batch, *config.powers_shape),
        value=values.reshape(batch),
        feasible=np.reshape(measure(config, flat, powers_w).qos_met.all(axis=-1), batch),
        upper_bound=bounds.reshape(batch),
        certified=closed.reshape(batch),
    )
