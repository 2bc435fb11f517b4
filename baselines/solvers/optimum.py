"""The centralised optimum: found by local search, and proved by branch and bound."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from d2d_gym.baselines.solvers.local_search import search
from d2d_gym.baselines.solvers.welfare import WELFARES
from d2d_gym.radio.arrays import with_batch
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import Form, Gains, flat_gains, takes_form
from d2d_gym.radio.measurement import qos_met
from d2d_gym.radio.network import network_of
from d2d_gym.support.errors import InputError, check_choice, check_float, check_int, check_size
from d2d_gym.support.memory import within_memory
from d2d_gym.support.threads import run_stoppable


@dataclass(frozen=True)
class OptimumResult:
    """The best allocation found for each drop. Leading axes are the batch.

    Attributes:
        powers: in watts, shape (..., K, L). They always respect power limits and interference thresholds.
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


@takes_form
@within_memory()
def solve_optimum(
    config: CellConfig,
    gains: Gains,
    objective: str = "sum_ee",
    certify: bool = False,
    *,
    starts: int = 24,
    tolerance: float = 0.01,
    max_nodes: int = 100_000,
    **form: Unpack[Form],
) -> OptimumResult:
    """Find the powers that maximise a welfare, under QoS, power limits and interference thresholds.

    Args:
        config: the cell.
        gains: shape (..., K, L, L), or their file, with `axes`, `variable` and `unit` as in `load_gains`.
        objective: "sum_ee", "fair" (the sum of log EE), "sum_rate" or "network_ee" (total rate over total
            consumed power).
        certify: also run branch and bound.
        starts: the number of local searches per drop. The first starts from the EE equilibrium.
        tolerance: the relative gap at which branch and bound stops; for "fair", in the geometric mean of EE.
        max_nodes: its budget of boxes per drop. The bound is valid when the budget runs out, too.

    Returns:
        `powers` (..., K, L) in watts, and `value`, `feasible`, `upper_bound` and `certified`, shape (...).

    Example:
        >>> config = d2d_gym.CellConfig()
        >>> d2d_gym.baselines.solve_optimum(config, d2d_gym.sample_gains(config, 2)).powers.shape
        (2, 3, 6)
    """
    number = WELFARES[check_choice("objective", objective, WELFARES)]
    if config.fixed_cellular and certify:
        raise InputError(
            "Branch and bound varies the powers of all UEs, but fixed_cellular is set; use certify=False."
        )
    starts = check_int("starts", starts, 1, 10**6)
    tolerance = check_float("tolerance", tolerance, 1e-6, 10)
    max_nodes = check_int("max_nodes", max_nodes, 1, 10**8)
    if certify:
        check_size("The boxes of branch and bound", (max_nodes, 2, *config.powers_shape), "Lower max_nodes.")
    flat, batch = flat_gains(config, gains, form)
    network = network_of(config)
    best = search(network, number, flat, starts)
    bounds = np.full(len(flat), np.inf)
    closed = np.zeros(len(flat), bool)
    if certify:
        from d2d_gym.baselines.solvers.branch_bound import Goal, close_gaps

        goal = Goal(number, tolerance, max_nodes)
        work = max_nodes * flat[0].size
        run_stoppable(close_gaps, len(flat), work, 10_000 * work, network, goal, flat, best, bounds, closed)
    feasible = np.asarray(qos_met(network, flat, best.powers_w).all(axis=1))
    return with_batch(OptimumResult(best.powers_w, best.value, feasible, bounds, closed), batch)
