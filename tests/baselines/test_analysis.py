import numpy as np
import pytest

from d2d_gym import CellConfig, measure, sample_gains
from d2d_gym.baselines import ee_se_gaps, price_of_anarchy, solve_nash, symmetric_gaps, tradeoff_curve
from d2d_gym.baselines.analysis import symmetric_gains


def test_the_tradeoff_gives_the_papers_values_at_20_mw():
    config = CellConfig(num_d2d=1, num_cellular=1, circuit_power_w=0.02)
    curves = [tradeoff_curve(config, level_db).ee for level_db in (-20, -15, -10)]
    found = [curves[0].max(), curves[0][20], curves[1].max(), curves[1][25]]
    assert found == pytest.approx([54.26, 37.83, 28.21, 8.618], abs=0.01)
    assert [((ee > ee[-1]).sum(), len(ee)) for ee in curves] == [(31, 34), (24, 26), (16, 18)]


@pytest.mark.parametrize("size", [(1, 1), (5, 3), (2, 4)])
def test_the_closed_form_gaps_equal_those_of_the_solved_games(size):
    config, levels_db = (
        CellConfig(num_d2d=size[0], num_cellular=size[1], min_rate_cellular=1),
        [-40, -25, -15],
    )
    closed, solved = (
        symmetric_gaps(config, levels_db, 1e-3),
        ee_se_gaps(config, symmetric_gains(config, levels_db, 1e-3)),
    )
    np.testing.assert_allclose(list(vars(closed).values()), list(vars(solved).values()), rtol=1e-5)
    assert (closed.d2d_ee > 0).all() and (closed.cellular_se > 0).all()


def test_the_price_of_anarchy_tends_to_one_as_noise_dominates():
    prices = []
    for noise_w in (1e-7, 1e-5, 1e-3, 1e-1):
        config = CellConfig(noise_power_w=noise_w, min_rate_d2d=0, min_rate_cellular=0)
        prices.append(price_of_anarchy(config, sample_gains(config, 100, 0)).ratio_of_means)
    assert prices == sorted(prices, reverse=True) and prices[0] > 1.1 and 1 <= prices[-1] < 1.001


def test_more_starts_find_worse_equilibria():
    config = CellConfig(cell_radius_m=40, min_rate_d2d=0, min_rate_cellular=0)
    gains = sample_gains(config, 100, 0)
    first, price = solve_nash(config, gains), price_of_anarchy(config, gains)
    share = (price.equilibrium / measure(config, gains, first.powers).ee.sum(axis=1))[first.converged]
    assert share.max() <= 1 and share.min() < 0.99 and price.ratio.min() >= 1
