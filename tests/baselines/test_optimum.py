import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import compiled, sent_w, welfare
from hypothesis import given, settings
from hypothesis import strategies as st

from d2d_gym import CellConfig, make_policy, measure, sample_gains
from d2d_gym.baselines import solve_nash, solve_optimum
from d2d_gym.baselines.solvers.priced_bound import new_space, priced_bound, shrink
from d2d_gym.baselines.solvers.wmmse import solve_wmmse
from d2d_gym.radio.network import network_of

OBJECTIVES = ("sum_ee", "fair", "sum_rate", "network_ee")
SMALL = [(1, 1), (2, 1), (3, 1), (1, 2)]


def grid_best(config, gains, objective, required):
    """The best value on a dense grid of lawful powers that meet the `required` QoS."""
    return grid_bests(config, gains.tobytes(), required.tobytes())[objective]


@functools.cache
def grid_bests(config, gains, required):
    size = np.prod(config.powers_shape)
    levels = np.r_[0, np.geomspace(2e-6, 0.2, round(1e5 ** (1 / size)))]
    grid = np.stack(np.meshgrid(*[levels] * size), axis=-1).reshape(-1, *config.powers_shape)
    result = measure(config, np.frombuffer(gains).reshape(config.gains_shape), grid)
    lawful = (sent_w(grid) <= 0.2).all(axis=1) & (result.qos_met >= np.frombuffer(required, bool)).all(axis=1)
    lawful &= (result.interference_w[..., -1] <= (config.max_interference_w or np.inf)).all(axis=1)
    return {objective: welfare(objective, result)[lawful].max(initial=-np.inf) for objective in OBJECTIVES}


@pytest.mark.slow
def test_the_optimum_beats_the_equilibrium_at_no_cost_in_qos():
    config = CellConfig()
    gains = sample_gains(config, 1000, 0)
    best, fair = solve_optimum(config, gains), solve_optimum(config, gains, "fair")
    nash, found, shared = (measure(config, gains, s.powers) for s in (solve_nash(config, gains), best, fair))
    np.testing.assert_allclose(best.value, found.ee.sum(axis=1))
    assert found.ee.sum() >= 1.13 * nash.ee.sum()
    assert (best.value >= nash.ee.sum(axis=1) * (1 - 1e-12))[nash.qos_met.all(axis=1)].all()
    assert (found.qos_met.sum(axis=1) >= nash.qos_met.sum(axis=1)).all()
    assert np.array_equal(best.feasible, found.qos_met.all(axis=1)) and not best.feasible.all()
    for role in np.s_[:5, 5:]:
        assert found.qos_met[:, role].mean() >= nash.qos_met[:, role].mean()
        assert shared.ee[:, role].mean() > nash.ee[:, role].mean()
    assert np.array_equal(solve_optimum(config, gains[77]).powers, best.powers[77])


@pytest.mark.slow
@pytest.mark.parametrize(("size", "objective"), list(itertools.product(SMALL, OBJECTIVES)), ids=str)
def test_branch_and_bound_on_small_cells(size, objective):
    config = CellConfig(num_d2d=size[0], num_cellular=size[1])
    gains = sample_gains(config, 60, 1)
    proved, local = (
        solve_optimum(config, gains, objective, certify=True),
        solve_optimum(config, gains, objective),
    )
    result = measure(config, gains, proved.powers)
    np.testing.assert_allclose(proved.value, welfare(objective, result))
    values = np.array([local.value, proved.value, proved.upper_bound])
    found, value, bound = np.exp(values / config.num_ues) if objective == "fair" else values
    assert np.array_equal(proved.certified, bound <= 1.01 * value) and proved.certified.mean() >= 0.95
    assert (found / value).mean() >= 0.995
    for drop in range(5):
        assert grid_best(config, gains[drop], objective, result.qos_met[drop]) <= proved.upper_bound[drop]


@pytest.mark.slow
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("max_nodes", [1, 30, 100_000])
def test_the_bound_holds_in_a_crowded_cell_after_a_poor_search_on_any_budget(objective, max_nodes):
    config = CellConfig(num_d2d=1, num_cellular=2, cell_radius_m=40, min_rate_d2d=3, max_interference_w=3e-5)
    gains = sample_gains(config, 8, 2)
    best = solve_optimum(config, gains, objective, certify=True, starts=1, max_nodes=max_nodes)
    met = measure(config, gains, best.powers).qos_met
    assert all(
        grid_best(config, g, objective, m) <= b for g, m, b in zip(gains, met, best.upper_bound, strict=True)
    )
    assert best.certified.any() if max_nodes > 30 else not best.certified.all()


CELLS = [
    CellConfig(),
    CellConfig(num_d2d=3, num_cellular=1, cell_radius_m=60),
    CellConfig(num_cellular=0, num_channels=1),
]


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(CELLS), st.integers(0, 10**6), st.sampled_from([0.01, 0.1, 0.5, 2]))
def test_no_point_passes_the_bound_of_its_box(config, seed, decades):
    rng, gains = np.random.default_rng(seed), sample_gains(config, 1, seed)[0]
    best = solve_optimum(config, gains, starts=4)
    required = measure(config, gains, best.powers).qos_met
    # Boxes around the optimum, where a bound is tightest, and boxes anywhere.
    centre_w = (best.powers + 1e-7) * 10 ** (rng.normal(size=best.powers.shape) * (seed % 2))
    low_w, high_w = (
        np.minimum(centre_w * 10 ** (side * decades * rng.random(centre_w.shape)), 0.06) for side in (-1, 1)
    )
    low_w *= rng.random(low_w.shape) > 0.1
    points_w = low_w + (high_w - low_w) * rng.beta(0.3, 0.3, (2000, *low_w.shape))
    points_w[0] = best.powers.clip(low_w, high_w)
    result = measure(config, gains, points_w)
    values, space = result.ee.sum(axis=1), compiled(new_space)(network_of(config), gains, required)
    bound = compiled(priced_bound)(space, low_w.copy(), high_w.copy())
    assert values[(result.qos_met >= required).all(axis=1)].max(initial=-np.inf) <= bound
    assert decades > 0.01 or not low_w.all() or bound <= 1.01 * values.max()
    # Shrinking may cut away any point but an optimum.
    whole_w = np.zeros_like(low_w), np.full_like(low_w, 0.2)
    assert compiled(shrink)(space, *whole_w, 0.9 * best.value) >= best.value


@pytest.mark.slow
def test_most_default_drops_are_certified_and_a_longer_search_stays_below_the_bound():
    config = CellConfig()
    gains = sample_gains(config, 16, 0)
    proved = solve_optimum(config, gains, certify=True, starts=1, max_nodes=3000)
    longer = solve_optimum(config, gains, starts=200)
    assert proved.certified.mean() >= 0.75 and (longer.value <= proved.upper_bound).all()


def test_an_interference_threshold_is_respected():
    config = CellConfig(max_interference_w=[1e-8, 3e-8, 1])
    gains = sample_gains(config, 100, 3)
    bound, free = (solve_optimum(c, gains) for c in (config, CellConfig()))
    interference_noise_w = [
        measure(config, gains, each.powers).interference_w[..., 5] for each in (bound, free)
    ]
    assert (interference_noise_w[0] <= np.array([1e-8, 3e-8, 1]) * (1 + 1e-9)).all() and (
        interference_noise_w[1][:, 0] > 1e-8
    ).mean() > 0.5
    assert 0.7 * free.value.sum() < bound.value.sum() < free.value.sum()


def test_where_two_of_three_can_be_served_they_are():
    config = CellConfig(num_d2d=2, num_cellular=1, min_rate_d2d=2, min_rate_cellular=2)
    # Link 0 clashes with both others, which do not clash with each other.
    gains = 1e-3 * np.array([[[2, 1, 1], [1, 1, 0], [1, 0, 1]]])
    best = solve_optimum(config, gains)
    assert not best.feasible and measure(config, gains, best.powers).qos_met.tolist() == [False, True, True]


def test_wmmse_nears_the_best_sum_rate():
    config = CellConfig(min_rate_d2d=0, min_rate_cellular=0)
    gains = sample_gains(config, 50, 4)
    powers = solve_wmmse(network_of(config), gains)
    assert (sent_w(powers) <= 0.2 * (1 + 1e-9)).all()
    rates = [measure(config, gains, p).rate.sum() for p in (solve_nash(config, gains, "se").powers, powers)]
    best = solve_optimum(config, gains, "sum_rate").value.sum()
    assert rates[0] < 0.95 * best < rates[1] <= best


@pytest.mark.slow
def test_the_policy_keeps_its_qos_where_powers_fall_below_the_action_range():
    env = gym.make_vec("D2DUrban-v1", 500)
    action = make_policy("optimum", env).predict(env.reset(seed=0)[0])[0]
    solved = measure(env.config, env.gains, solve_optimum(env.config, env.gains).powers)
    assert env.step(action)[4]["qos_met"][:, 5:].mean() >= solved.qos_met[:, 5:].mean() - 0.002
