import numpy as np
import pytest
from helpers import TRAFFIC
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from d2d_gym import CellConfig
from d2d_gym.baselines.solvers.priced_filling import Costs, respond_to_prices
from d2d_gym.catalog.loading import load_policy
from d2d_gym.game.actions import Actions, DiscreteActionSet
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.objectives import SUM_EE
from d2d_gym.game.settings import resolve
from d2d_gym.radio.network import network_of


def case(seed):
    rng = np.random.default_rng(seed)
    network = network_of(CellConfig(min_rate_d2d=rng.choice([0.5, 6])))
    return network, 10 ** rng.uniform(-5, -2.5, 3), 10 ** rng.uniform(2, 5, 3)


def respond(network, discrete, floors_w, prices):
    powers_w = np.zeros((1, 3))
    for _ in range(5):  # as in the steps of an episode
        costs = Costs(prices[None], np.zeros(1))
        respond_to_prices(0, 1, network.ues[:1], SUM_EE, discrete, floors_w[None], costs, powers_w)
    return powers_w[0]


def rate_and_worth(powers_w, floors_w, prices):
    rate = np.log2(1 + powers_w / floors_w).sum(-1)
    return rate, rate / (powers_w.sum(-1) / 0.35 + 0.02) - powers_w @ prices


@given(st.integers(0, 10**6))
def test_the_priced_response_is_as_good_as_scipys(seed):
    network, floors_w, prices = case(seed)
    least = network.ues["min_rate"][0]
    rate, worth = rate_and_worth(
        respond(network, Actions.discrete_levels, floors_w, prices), floors_w, prices
    )
    best = minimize(
        lambda mw: -rate_and_worth(mw / 1e3, floors_w, prices)[1] / 100,
        np.ones(3),
        method="SLSQP",
        bounds=[(0, 66)] * 3,
        constraints={"type": "ineq", "fun": lambda mw: rate_and_worth(mw / 1e3, floors_w, prices)[0] - least},
    )
    assert rate >= least * (1 - 1e-6) and worth >= -100 * best.fun - 1e-3 * abs(100 * best.fun) - 0.05


@given(st.integers(0, 10**6))
def test_the_priced_choice_is_the_best_with_discrete_actions(seed):
    network, floors_w, prices = case(seed)
    every_w = np.kron(np.eye(3), 0.2 * 10 ** np.linspace(-4, 0, 9)[:, None])
    rate, worth = rate_and_worth(every_w, floors_w, prices)
    best = np.lexsort([worth, np.minimum(rate, network.ues["min_rate"][0] * 0.999)])[-1]
    found_w = respond(network, DiscreteActionSet(network, 9, 40).discrete_levels, floors_w, prices)
    np.testing.assert_allclose(found_w, every_w[best], rtol=1e-5)


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_every_id_has_its_own_settings(env_id, monkeypatch):
    monkeypatch.setattr("d2d_gym.tuning.tuner._searched", None)
    scenario = resolve(env_id, observation="global", reward="harm")
    for name in (
        "price-local",
        "price-neighbours",
        *["lookahead"] * (scenario.rules.traffic != "full-buffer"),
    ):
        assert load_policy(name, scenario).note == ""


@pytest.mark.slow
def test_lookahead_is_tuned_for_another_cell():
    usual, own = (
        load_policy("lookahead", resolve(TRAFFIC, **cell))
        for cell in ({}, {"episode_length": 4, "max_delay_d2d_s": 0.02, "max_delay_cellular_s": 0.02})
    )
    assert own.settings != usual.settings and not own.note
