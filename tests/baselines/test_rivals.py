"""The rules that follow the score, and its ceiling."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, sent_w
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import chisquare

from d2d_gym import CellConfig, InputError, evaluate, measure, sample_gains
from d2d_gym.baselines.schedulers import FlashLinq, FpLinq, ItLinq
from d2d_gym.baselines.solvers.priced_filling import Costs, respond_to_prices
from d2d_gym.catalog.loading import load_policy
from d2d_gym.game.actions import Actions
from d2d_gym.game.drops import Drops
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.objectives import OBJECTIVES
from d2d_gym.game.settings import resolve
from d2d_gym.radio.draws import VALIDATION
from d2d_gym.radio.network import network_of
from d2d_gym.tuning.score_search import ScoreSearch

ADHOC, CROWDED, DISCRETE = "D2DAdHoc-v1", "D2DUnderlayCrowded-v0", "D2DUnderlayDiscrete-v0"
PRICES = ["price-local", "price-neighbours"]
UTILITIES = {
    "sum_ee": lambda rate, ee: ee,
    "sum_rate": lambda rate, ee: rate,
    "fair": lambda rate, ee: np.log1p(ee),
}


def scores_of(config, objective, gains, powers):
    result = measure(config, gains, powers)
    cost = OBJECTIVES[objective].miss_price * (2 - result.rate / config.min_rates)
    return np.where(result.qos_met, UTILITIES[objective](result.rate, result.ee), -cost).sum(axis=-1)


# So crowded and demanding that giving a UE up often pays.
HARD = {"cell_radius_m": 30, "min_rate_d2d": 3, "min_rate_cellular": 2, "episode_length": 1}


def brute_force(config, objective, gains):
    """The best score on a grid over the range of the actions, then on finer ones around its best."""
    size = np.prod(config.powers_shape)
    count = round(1e5 ** (1 / size))
    axes, spacing, best = [np.r_[0, np.geomspace(2.1e-7, 0.2, count)]] * size, 1e6 ** (1 / count), -np.inf
    for _ in range(5):
        grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, *config.powers_shape)
        grid = grid[(sent_w(grid) <= 0.2).all(axis=1) & ((grid == 0) | (grid > 2e-7)).all(axis=(1, 2))]
        scores = scores_of(config, objective, gains, grid)
        axes = np.outer(grid[scores.argmax()], spacing ** np.linspace(-2, 2, 9))
        spacing, best = spacing**0.4, max(best, scores.max())
    return best


@pytest.mark.slow
@pytest.mark.parametrize("objective", UTILITIES)
@pytest.mark.parametrize(("pairs", "channels"), [(1, 1), (2, 1), (3, 1), (1, 2)])
def test_the_ceiling_equals_brute_force(pairs, channels, objective):
    config = resolve(num_d2d=pairs, num_cellular=channels, **HARD).config
    gains = sample_gains(config, 12, 0)
    best = np.array([brute_force(config, objective, drop) for drop in gains])
    report = evaluate(["optimum-score", "optimum"], gains=gains, objective=objective, **HARD)
    found, scale = report.episodes["optimum-score"]["score"], abs(best) + OBJECTIVES[objective].miss_price
    assert ((found - best) / scale >= -2e-3).all() and abs(np.median((found - best) / scale)) < 2e-3
    assert found.mean() > report.policies["optimum"]["score"] - 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("objective", UTILITIES)
def test_with_discrete_actions_it_equals_brute_force_and_bounds_the_central_rules(objective):
    settings = HARD | {"action": "discrete", "num_levels": 3, "range_db": 20, "objective": objective}
    env = gym.make(IDS[0], num_d2d=2, num_cellular=2, **settings).unwrapped
    every, gains = (
        env.decode_action(np.array([*itertools.product(range(7), repeat=4)])),
        sample_gains(env.config, 20, 0),
    )
    best = np.array([scores_of(env.config, objective, drop, every).max() for drop in gains])
    episodes = evaluate(["optimum-score", "greedy", "matching"], gains=gains, **settings).episodes
    assert episodes["optimum-score"]["score"] == pytest.approx(best)
    assert all((episodes[name]["score"] <= best + 1e-6).all() for name in ("greedy", "matching"))


@pytest.mark.parametrize("objective", ["sum_rate", "fair"])
@given(st.integers(0, 10**6))
def test_the_priced_response_is_as_good_as_scipys(objective, seed):
    rng = np.random.default_rng(seed)
    network = network_of(CellConfig(min_rate_d2d=rng.choice([0.5, 6])))
    floors_w, prices, powers_w = 10 ** rng.uniform(-5, -2.5, 3), 10 ** rng.uniform(0, 3, 3), np.zeros((1, 3))
    costs, least = Costs(prices[None], np.zeros(1)), network.ues["min_rate"][0]
    for _ in range(5):  # as in the steps of an episode
        respond_to_prices(
            0,
            1,
            network.ues[:1],
            OBJECTIVES[objective].code,
            Actions.discrete_levels,
            floors_w[None],
            costs,
            powers_w,
        )

    def rate(mw):
        return np.log2(1 + mw / 1e3 / floors_w).sum()

    def worth(mw):
        return UTILITIES[objective](rate(mw), rate(mw) / (mw.sum() / 350 + 0.02)) - mw @ prices / 1e3

    limits = [
        {"type": "ineq", "fun": rule} for rule in (lambda mw: rate(mw) - least, lambda mw: 200 - mw.sum())
    ]
    best = minimize(
        lambda mw: -worth(mw), np.ones(3), method="SLSQP", bounds=[(0, 200)] * 3, constraints=limits
    )
    found = powers_w[0] * 1e3
    assert rate(found) >= least * (1 - 1e-6) and found.sum() <= 200.001 and worth(found) >= -best.fun - 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "episodes", "local", "neighbours"),
    [
        (IDS[0], 600, 1.108, 1.124),
        (CROWDED, 600, 2.52, 2.81),
        (DISCRETE, 600, 1.444, 1.512),
        (IDS[2], 600, 0.989, 0.995),
        ("D2DUrban-v1", 600, 1.034, 1.049),
        (ADHOC, 150, 3.37, 3.71),
    ],
)
def test_the_price_rules_are_strong(env, episodes, local, neighbours):
    scores = evaluate(PRICES, env, episodes=episodes, objective="sum_ee").policies
    assert scores["price-local"]["score_vs_nash_ci"][1] >= local
    assert scores["price-neighbours"]["score_vs_nash_ci"][1] >= neighbours


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_every_id_has_its_own_prices(env_id, monkeypatch):
    monkeypatch.setattr(ScoreSearch, "score", None)
    for name in PRICES:
        assert (
            load_policy(name, resolve(env_id, observation="global", reward="harm", qos_penalty=1)).note == ""
        )


@pytest.mark.slow
@pytest.mark.parametrize("objective", UTILITIES)
def test_a_price_tunes_itself_to_another_cell_and_not_on_scoring_drops(objective, monkeypatch):
    cell = {"num_d2d": 8, "cell_radius_m": 60, "circuit_power_w": 0.3, "objective": objective}
    cell["episode_length"] = 5
    streams, start = set(), Drops.start
    monkeypatch.setattr(Drops, "start", lambda self, *args: streams.add(self.stream) or start(self, *args))
    tuned = load_policy("price-local", resolve(**cell))
    assert streams == {VALIDATION}
    usual = type(tuned)(resolve(**cell), load_policy("price-local", resolve(objective=objective)).settings)
    ranking = evaluate(
        {"tuned": tuned, "usual": usual, "dinkelbach": "dinkelbach"}, episodes=200, **cell
    ).policies
    assert next(iter(ranking)) == "tuned"


@pytest.mark.slow
def test_the_central_rules_on_the_sum_rate_of_pairs_alone():
    least = {"greedy": 1.03, "fplinq": 0.955, "itlinq": 0.94, "flashlinq": 0.93}
    report = evaluate([*least, "wmmse", "optimum-score"], ADHOC, episodes=100, objective="sum_rate")
    assert all(report.compare(name, "wmmse", "score").ratio >= share for name, share in least.items())
    assert next(iter(report.policies)) == "optimum-score"


@pytest.mark.slow
def test_the_central_rules_with_discrete_actions():
    report = evaluate(["greedy", "matching", "optimum-score"], DISCRETE, episodes=30)
    greedy, matching = (
        report.compare(name, "optimum-score", "score").ratio for name in ("greedy", "matching")
    )
    assert 0.92 < matching < 1 and 0.97 < greedy < 1


def schedule(kind, snr, **settings):
    return kind(resolve(ADHOC, num_d2d=len(snr)), settings).schedule(np.array([snr], float))[0].tolist()


def test_the_schedulers_on_cases_worked_by_hand():
    # Link 1 would hurt link 0. Link 2 would be hurt by link 0. Link 3 is far from all.
    snr = [[1000, 1, 200, 1], [200, 900, 1, 1], [1, 1, 800, 1], [1, 1, 1, 700]]
    assert schedule(FlashLinq, snr, tx_threshold=8, rx_threshold=8) == [True, False, False, True]
    assert schedule(FlashLinq, snr, tx_threshold=4, rx_threshold=8) == [True, True, False, True]
    assert schedule(FlashLinq, snr, tx_threshold=8, rx_threshold=3) == [True, False, True, True]
    # 900 ** 0.7 is 117, and 800 ** 0.7 is 108.
    assert schedule(ItLinq, snr, m=1.8, eta=0.7) == [True, True, False, True]
    assert schedule(ItLinq, snr, m=1, eta=0.7) == [True, False, False, True]
    assert schedule(FpLinq, [[1000, 900, 0], [900, 500, 0], [0, 0, 10]]) == [True, False, True]


@pytest.mark.parametrize(
    ("name", "env", "fix"),
    [
        ("flashlinq", IDS[0], "num_cellular=0"),
        ("matching", IDS[0], "action=discrete"),
        ("greedy", "D2DUnderlayTraffic-v1", "full-buffer"),
        ("optimum-score", "D2DUnderlayTraffic-v1", "full-buffer"),
    ],
)
def test_a_rule_that_does_not_fit_says_why(name, env, fix):
    with pytest.raises(InputError, match=f"{name}: This policy .*{fix}"):
        evaluate(name, env, episodes=2)


@pytest.mark.parametrize("env_id", [DISCRETE, "D2DVehicles-v1"])
@pytest.mark.parametrize("from_vectors", [False, True])
def test_random_is_uniform_over_discrete_actions(env_id, from_vectors):
    scenario = resolve(env_id)
    game = Drops(500, 0).start(scenario, 0, 500)
    policy = load_policy("random", scenario)
    chosen = (
        policy.answer(game.ue_observations(game.observation))
        if from_vectors
        else game.actions.to_ues(policy.joint_action(game))
    )
    counts = np.bincount(chosen[:, : scenario.config.num_d2d].ravel(), minlength=game.actions.size)
    assert chisquare(counts).pvalue > 0.001
