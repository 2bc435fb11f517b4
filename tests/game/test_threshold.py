"""A step above `max_interference_w` misses that cellular UE's QoS, in every kind of game."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, TRAFFIC, random_powers

import d2d_gym
from d2d_gym import differentiable, evaluate, from_gains

GUARDED = {"max_interference_w": 1e-8}
GAMES = {
    "steps": {},
    "means": {"average": "episode"},
    "packets": {"scenario": TRAFFIC},
    "fixed": {"scenario": TRAFFIC, "fixed_cellular": True},
}


def first_step(action, **settings):
    env = gym.make(IDS[0], **GUARDED, **settings)
    env.reset(seed=2)
    return env.step(action[: env.action_space.shape[0]])[4]


def test_the_shortfall_is_the_share_of_the_interference_above_the_threshold():
    info = first_step(np.tile([0.3] * 5 + [1.0], 3))
    is_over = info["interference_w"] > 1e-8
    assert is_over.any() and (info["rate"][5:] > 0.1).all() and (info["qos_met"][5:] == ~is_over).all()
    expected = -3 * (2 - 1e-8 / info["interference_w"])
    assert info["rewards"][5:][is_over] == pytest.approx(expected[is_over])


@pytest.mark.parametrize("game", GAMES)
def test_harm_is_what_the_others_lose_with_a_threshold(game):
    def rewards(silent, reward):
        env = gym.make(IDS[0], reward=reward, **GUARDED, **GAMES[game])
        env.reset(seed=2)
        for _ in range(6):
            env.step(-np.ones(env.action_space.shape))
        action = np.full((3, env.action_space.shape[0] // 3), 0.6)
        action[:, silent] = -1
        return env.step(action.ravel())[4]

    now = rewards([], "ee")
    assert not now["interference_met"].all()
    lost = [np.delete(rewards([ue], "ee")["rewards"] - now["rewards"], ue).sum() for ue in range(5)]
    assert rewards([], "harm")["rewards"][:5] == pytest.approx(now["rewards"][:5] - lost)


@pytest.mark.parametrize("game", GAMES)
def test_a_policy_that_never_keeps_it_pays_for_each_cellular_ue(game):
    free, bound = (
        evaluate("max-power", episodes=3, max_interference_w=limit_w, **GAMES[game]).policies["max-power"]
        for limit_w in (None, 1e-13)
    )
    over = 1 - bound["interference_met"]
    assert over > 0.05 and bound["cellular_qos"] <= free["cellular_qos"] * (1 - over) + 0.05
    assert bound["score"] < free["score"] - 300 * over and bound["reward"] < free["reward"]
    assert bound["missed"] > free["missed"] and bound["d2d_qos"] == free["d2d_qos"]


def test_measure_and_the_differentiable_score_agree_with_the_report():
    env = gym.make(IDS[0], min_rate_cellular=[0, 0.1, 0], **GUARDED)
    config = env.unwrapped.config
    gains, powers = d2d_gym.sample_gains(config, 30), random_powers(config, 30)
    answers = iter(powers)
    report = evaluate({"x": from_gains(lambda *_: next(answers))}, env, gains=gains, episode_length=1)
    met = report.per_ue("x").qos_met
    assert 0.1 < met[:, 5].mean() < 0.9
    assert (d2d_gym.measure(config, gains, powers).qos_met == met).all()
    assert (differentiable.measure(env, gains, powers).qos_met == met).all()
    for smoothing in (0, 1e-4):
        found = differentiable.score(env, gains, powers, smoothing=smoothing)
        assert found == pytest.approx(report.episodes["x"]["score"], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("miss_price", [3, 300])
@pytest.mark.parametrize("action", ["continuous", "discrete"])
def test_the_central_rules_price_it_and_the_ceiling_reaches_brute_force(action, miss_price):
    env = gym.make(IDS[0], num_d2d=2, num_cellular=1, action=action, miss_price=miss_price, **GUARDED)
    gains = d2d_gym.sample_gains(env, 6)
    levels_db = np.arange(-40, 1, 5) if action == "discrete" else np.arange(-59, 1, 1.5)
    grid_w = np.array(list(itertools.product([0, *(0.2 * 10 ** (levels_db / 10))], repeat=3)))[:, None]
    best = np.array([differentiable.score(env, drop, grid_w).max() for drop in gains])
    names = ["optimum-score", "greedy", *["matching"] * (action == "discrete")]
    found = evaluate(names, env, gains=gains, episode_length=1).episodes
    assert (found["optimum-score"]["score"] >= best - 1e-3 * abs(best)).all()
    for name in names[1:]:
        blind_w = d2d_gym.solve(name, gym.make(IDS[0], num_d2d=2, num_cellular=1, action=action), gains)
        assert found[name]["score"].mean() > differentiable.score(env, gains, blind_w).mean()
