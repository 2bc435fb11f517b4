"""Extreme but legal cells give finite results and truthful flags. Cells past the limits are refused."""

import contextlib
import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, VIEWS, random_powers, sent_w, welfare
from hypothesis import given, settings
from hypothesis import strategies as st

import d2d_gym
from d2d_gym import CellConfig, InputError, measure, sample_gains
from d2d_gym.baselines import best_response, solve_nash, solve_optimum


@st.composite
def cells(draw):
    rates = st.sampled_from([0, 1e-6, 0.5, 20, 1e6])
    config = CellConfig(
        num_d2d=draw(st.integers(1, 3)),
        num_cellular=draw(st.integers(1, 3)),
        noise_power_w=10.0 ** draw(st.integers(-21, 0)),
        circuit_power_w=draw(st.sampled_from([0, 1e-9, 0.01, 100])),
        max_power_d2d_w=draw(st.sampled_from([1e-6, 0.2, 50])),
        min_rate_d2d=draw(rates),
        min_rate_cellular=draw(rates),
        max_interference_w=draw(st.sampled_from([None, None, 1e-15])),
    )
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    present = rng.random(config.gains_shape) >= draw(st.sampled_from([0, 0, 0.3, 1]))
    return config, 10 ** rng.uniform(-20, 0, config.gains_shape) * present


def assert_lawful(config, gains, powers):
    assert (powers >= 0).all() and (sent_w(powers) <= config.max_powers_w * (1 + 1e-9)).all()
    assert all(np.isfinite(array).all() for array in vars(measure(config, gains, powers)).values())


@pytest.mark.filterwarnings("ignore:Most direct gains are 0")
@settings(max_examples=100)
@given(cells(), st.sampled_from(["dinkelbach", "se", "random", "nash", "wmmse", "optimum"]))
def test_the_env_and_its_policies(cell, name):
    config, gains = cell
    env = gym.make(IDS[0], config=config, observation="global", reward="harm")
    policy, observation = (
        d2d_gym.make_policy(name, env),
        env.reset(options={"gains": gains, "axes": "channel,tx,rx"})[0],
    )
    for _ in range(3):
        observation, reward, _, _, info = env.step(policy.predict(observation)[0])
        assert observation in env.observation_space and np.isfinite(reward)
        assert_lawful(config, gains, info["powers"])
        is_met = info["rate"] >= config.min_rates * (1 - 1e-3)
        is_met[config.num_d2d :] &= info.get("interference_met", True)
        assert np.array_equal(info["qos_met"], is_met)


@settings(max_examples=150)
@given(cells(), st.sampled_from(["ee", "se"]), st.sampled_from(["exact", "exact", "algorithm1"]))
def test_the_equilibrium(cell, objective, method):
    config, gains = cell
    nash = solve_nash(config, gains, objective, method=method, max_rounds=300)
    assert_lawful(config, gains, nash.powers)
    assert np.isfinite(nash.nash_gap)
    if nash.converged:  # then no lone deviation that keeps QoS may pay
        now = measure(config, gains, nash.powers)
        trials = np.minimum(random_powers(config, 200) ** 2 * 100, config.max_power_d2d_w / 3)
        trials[0] = best_response(config, gains, nash.powers, objective)
        trials[..., 1:] = nash.powers[:, 1:]
        then, value = measure(config, gains, trials), "ee" if objective == "ee" else "rate"
        allowed = then.rate[:, 0] >= config.min_rates[0]
        assert (getattr(then, value)[allowed, 0] <= getattr(now, value)[0] * (1 + 2e-3)).all()


@settings(max_examples=150)
@given(cells(), st.sampled_from(["sum_ee", "fair", "sum_rate", "network_ee"]))
def test_the_optimum(cell, objective):
    config, gains = cell
    best = solve_optimum(config, gains, objective, certify=True, starts=4, max_nodes=200)
    assert_lawful(config, gains, best.powers)
    assert np.isfinite([best.value, best.upper_bound]).all() and best.value <= best.upper_bound
    met = measure(config, gains, best.powers).qos_met
    assert best.feasible == met.all()
    trials = best.powers * np.random.default_rng(0).choice([0, 1e-3, 0.5, 1], (500, *config.powers_shape))
    trials = np.concatenate([trials, np.maximum(trials, 1e-9)])
    result = measure(config, gains, trials)
    lawful = ((result.qos_met >= met) & (sent_w(trials) <= config.max_powers_w)).all(axis=1)
    lawful &= (result.interference_w[..., -1] <= (config.max_interference_w or np.inf)).all(axis=1)
    assert (welfare(objective, result)[lawful] <= best.upper_bound + 1e-9 * abs(best.upper_bound)).all()


def test_a_ue_without_signal_does_not_lower_the_bound():
    config = CellConfig(num_d2d=1, num_cellular=1, min_rate_d2d=0, min_rate_cellular=0)
    best = solve_optimum(config, [[[1e-3, 0], [0, 0]]], "network_ee", certify=True, max_nodes=1)
    assert best.value < best.upper_bound < 1.001 * best.value


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: gym.make(IDS[0], num_d2d=10**6),
        lambda: gym.make_vec(IDS[0], num_envs=10**9),
        lambda: gym.make_vec(IDS[1], num_envs=10**6),
        lambda: d2d_gym.parallel_env(num_d2d=500, num_cellular=30, observation="global"),
        lambda: sample_gains(CellConfig(), 10**12, 0),
        lambda: sample_gains(CellConfig(num_d2d=500), 10**5, 0),
        lambda: d2d_gym.evaluate("nash", episodes=10**10),
    ],
)
def test_sizes_past_the_limits_are_refused(attempt):
    with pytest.raises(InputError, match=r"the limit is|whole number from"):
        attempt()


def test_results_do_not_depend_on_the_thread_count():
    def results(threads):
        d2d_gym.set_num_threads(threads)
        env, config = gym.make_vec(IDS[0], 4001, reward="harm", observation="neighbours"), CellConfig()
        env.reset(seed=0)
        solved = solve_nash(config, env.gains).powers, solve_optimum(config, env.gains[:9]).powers
        return *solved, env.step(env.encode_powers(solved[0]))

    try:
        np.testing.assert_equal(results(1), results(3))
    finally:
        d2d_gym.set_num_threads(None)


@pytest.mark.parametrize("action", ["continuous", "discrete"])
@pytest.mark.parametrize("view", VIEWS)
def test_an_empty_batch_gives_nothing_or_a_clear_error(view, action):
    env = VIEWS[view]("random", action=action)
    policy, core = d2d_gym.make_policy("dinkelbach", env), env.unwrapped
    uses = policy.predict, core.decode_action, core.encode_powers
    tails = (), (3,), (8,), (18,), (19,), (152,), (3, 6), (8, 3), (8, 19)
    for use, lead, tail, kind in itertools.product(uses, [(0,), (2, 0)], tails, [np.float32, np.int64]):
        with contextlib.suppress(InputError):
            result = use(np.zeros(lead + tail, kind))
            assert not np.size(result[0] if isinstance(result, tuple) else result)
