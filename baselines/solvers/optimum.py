"""The centralised optimum, which is found by local search and certified by branch and bound."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from d2d_gym.baselines.solvers.local_search import search
from d2d_gym.baselines.solvers.welfare import WELFARES
from d2d_gym.radio.arrays import with_batch
from d2d_gym.radio.config import CellConfig, check_config
from d2d_gym.radio.gain_source import Form, Gains, flat_gains, takes_form
from d2d_gym.radio.measurement import qos_met
from d2d_gym.radio.network import network_of
from d2d_gym.support.errors import InputError, check_choice, check_float, check_int, check_size
from d2d_gym.support.memory import within_memory
from d2d_gym.support.threads import run_stoppable


@dataclass(frozen=True)
class OptimumResult:
    """The best allocation found for each drop. The leading axes are the batch axes.

    Attributes:
        powers: in watts, shape (..., K, L). They always respect power limits and interference thresholds.
        value: the value of the objective at `powers`.
        feasible: whether every UE meets its QoS. If not, the solver meets as many as it can.
        upper_bound: a bound on the objective for any allocation that meets the QoS of the same UEs. It is
            infinite unless `certify` was set.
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
    """Find the powers that maximise a network objective, under QoS, power and interference constraints.

    Args:
        config: the scenario's `CellConfig`.
        gains: linear power gains of shape (..., K, L, L), or the path of a file of gains. The keywords
            `axes`, `variable` and `unit` describe the format, as in `load_gains`.
        objective: "sum_ee", "fair" (the sum of log EE), "sum_rate" or "network_ee" (the total rate divided by
            the total consumed power).
        certify: whether to also run branch and bound, which gives an upper bound on the global optimum.
        starts: the number of local searches per drop. The first starts from the EE equilibrium.
        tolerance: the relative gap at which branch and bound stops. For "fair", the gap is measured in the
            geometric mean of EE.
        max_nodes: the most boxes that branch and bound explores per drop. The upper bound remains valid if
            this limit is reached.

    Returns:
        An object with the best `powers` found, in watts and of shape (..., K, L), and four arrays of shape
        (...). `value` is the objective at these powers, and `feasible` says whether every UE meets its QoS.
        `upper_bound` is infinite without `certify`. `certified` says whether that bound is within `tolerance`
        of `value`.

    Example:
        >>> config = d2d_gym.CellConfig()
        >>> d2d_gym.baselines.solve_optimum(config, d2d_gym.sample_gains(config, 2)).powers.shape
        (2, 3, 6)
    """
    check_config(config)
    objective_code = WELFARES[check_choice("objective", objective, WELFARES)]
    if config.fixed_cellular and certify:
        raise InputError(
            "certify=True does not support fixed_cellular, because branch and bound varies the powers of all "
            "UEs. Use certify=False."
        )
    starts = check_int("starts", starts, 1, 10**6)
    tolerance = check_float("tolerance", tolerance, 1e-6, 10)
    max_nodes = check_int("max_nodes", max_nodes, 1, 10**8)
    if certify:
        check_size("The boxes of branch and bound", (max_nodes, 2, *config.powers_shape), "Lower max_nodes.")
    flat, batch = flat_gains(config, gains, form)
    network = network_of(config)
    best = search(network, objective_code, flat, starts)
    bounds = np.full(len(flat), np.inf)
    certified = np.zeros(len(flat), bool)
    if certify:
        from d2d_gym.baselines.solvers.branch_bound import Goal, close_gaps

        goal = Goal(objective_code, tolerance, max_nodes)
        work = max_nodes * flat[0].size
        run_stoppable(
            close_gaps, len(flat), work, 10_000 * work, network, goal, flat, best, bounds, certified
        )
    feasible = np.asarray(qos_met(network, flat, best.powers_w).all(axis=1))
    return with_batch(OptimumResult(best.powers_w, best.value, feasible, bounds, certified), batch)
