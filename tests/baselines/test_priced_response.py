import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from d2d_gym import CellConfig, evaluate
from d2d_gym.baselines.priced_response import WithMargin
from d2d_gym.baselines.solvers.priced_filling import Costs, respond_to_prices
from d2d_gym.game.actions import Actions, DiscreteActionSet
from d2d_gym.game.drops import Drops
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.objectives import SUM_EE
from d2d_gym.game.settings import resolve
from d2d_gym.game.task import Task
from d2d_gym.policies.loading import load_policy
from d2d_gym.radio.network import network_of
from d2d_gym.tuning.gate_search import GateSearch

FADING = "D2DUnderlayFading-v0"
TUNABLE = ["dinkelbach-margin", "polite", "pricing"]


def case(seed):
    rng = np.random.default_rng(seed)
    network = network_of(CellConfig(min_rate_d2d=rng.choice([0.5, 6])))
    return network, 10 ** rng.uniform(-5, -2.5, 3), 10 ** rng.uniform(2, 5, 3)


def respond(network, menu, floors_w, prices):
    powers_w = np.zeros((1, 3))
    for _ in range(5):  # as in the steps of an episode
        costs = Costs(np.zeros(1), prices[None], np.zeros(1))
        respond_to_prices(0, 1, network.ues[:1], SUM_EE, menu, floors_w[None], costs, powers_w)
    return powers_w[0]


def rate_and_worth(powers_w, floors_w, prices):
    rate = np.log2(1 + powers_w / floors_w).sum(-1)
    return rate, rate / (powers_w.sum(-1) / 0.35 + 0.02) - powers_w @ prices


@given(st.integers(0, 10**6))
def test_the_priced_response_is_as_good_as_scipys(seed):
    network, floors_w, prices = case(seed)
    least = network.ues["min_rate"][0]
    rate, worth = rate_and_worth(respond(network, Actions.menu, floors_w, prices), floors_w, prices)
    best = minimize(
        lambda mw: -rate_and_worth(mw / 1e3, floors_w, prices)[1] / 100,
        np.ones(3),
        method="SLSQP",
        bounds=[(0, 66)] * 3,
        constraints={"type": "ineq", "fun": lambda mw: rate_and_worth(mw / 1e3, floors_w, prices)[0] - least},
    )
    assert rate >= least * (1 - 1e-6) and worth >= -100 * best.fun - 1e-3 * abs(100 * best.fun) - 0.05


@given(st.integers(0, 10**6))
def test_the_priced_choice_is_the_best_on_the_menu(seed):
    network, floors_w, prices = case(seed)
    every_w = np.kron(np.eye(3), 0.2 * 10 ** np.linspace(-4, 0, 9)[:, None])
    rate, worth = rate_and_worth(every_w, floors_w, prices)
    best = np.lexsort([worth, np.minimum(rate, network.ues["min_rate"][0] * 0.999)])[-1]
    found_w = respond(network, DiscreteActionSet(network, 9, 40).menu, floors_w, prices)
    np.testing.assert_allclose(found_w, every_w[best], rtol=1e-5)


def test_the_rules_are_strong_on_the_default_cell():
    report = evaluate([*TUNABLE, "dinkelbach"])
    assert all(score["qualified"] for score in report.policies.values())
    assert report.compare("dinkelbach-margin", "dinkelbach").ratio == 1
    assert report.policies["polite"]["vs_nash"] > 1.108 and report.policies["pricing"]["vs_nash"] > 1.131
    assert report.policies["polite"]["cellular_vs_nash"] < 0.5


def test_a_margin_qualifies_with_late_knowledge():
    scores = evaluate([*TUNABLE, "dinkelbach"], FADING).policies
    assert [name for name, score in scores.items() if not score["qualified"]] == ["dinkelbach"]


def test_the_margin_is_the_least_that_passes():
    tuner = GateSearch(WithMargin, Task(*resolve(FADING)), 200)
    found = tuner.least_margins()
    less = tuner.attempt(found.settings | {"cellular_margin": found.settings["cellular_margin"] / 1.04})
    assert found.excess == 0 < less.excess and found.settings["d2d_margin"] == 0


def test_another_cell_is_tuned_for_itself_and_not_on_scoring_drops(monkeypatch):
    streams, start = set(), Drops.start
    monkeypatch.setattr(Drops, "start", lambda self, *args: streams.add(self.stream) or start(self, *args))
    policy = load_policy("dinkelbach-margin", *resolve(csi_error_db=1.25))
    assert policy.settings["cellular_margin"] > 0 and streams == {Drops(1, 0).stream - 1}
    assert evaluate({"it": policy}, csi_error_db=1.25).policies["it"]["qualified"]


def test_a_cell_too_large_to_tune_says_so():
    assert "not tuned" in load_policy("pricing", *resolve(num_d2d=200)).note


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_every_id_has_its_own_settings(env_id, monkeypatch):
    monkeypatch.setattr(GateSearch, "attempt", None)
    for name in TUNABLE:
        assert load_policy(name, *resolve(env_id, observation="global", reward="harm")).note == ""
