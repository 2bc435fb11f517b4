"""Classical solvers and the paper's analysis. The policies are reached by name, through `make_policy`."""

from d2d_gym.baselines.algorithm1 import run_algorithm1
from d2d_gym.baselines.analysis import ee_se_gaps, price_of_anarchy, symmetric_gaps, tradeoff_curve
from d2d_gym.baselines.nash import solve_nash
from d2d_gym.baselines.optimum import solve_optimum
from d2d_gym.baselines.water_filling import best_response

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
