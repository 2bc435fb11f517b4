"""Classical solvers, and the analysis of Zhou et al.

To use a baseline as a policy, pass its name to `make_policy`.
"""

from d2d_gym.baselines.analysis import ee_se_gaps, price_of_anarchy, symmetric_gaps, tradeoff_curve
from d2d_gym.baselines.solvers.nash import solve_nash
from d2d_gym.baselines.solvers.optimum import solve_optimum
from d2d_gym.baselines.solvers.responses import best_response, run_algorithm1

__all__ = [
    "best_response",
    "ee_se_gaps",
    "price_of_anarchy",
    "run_algorithm1",
    "solve_nash",
    "solve_optimum",
    "symmetric_gaps",
    "tradeoff_curve",
]
