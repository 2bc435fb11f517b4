import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, VEHICLES
from hypothesis import given
from hypothesis import strategies as st

from d2d_gym import CellConfig, evaluate, make_policy, sample_gains
from d2d_gym.agents.loading import SHIPPED, build_policy
from d2d_gym.agents.planning import plan
from d2d_gym.game.drops import Drops
from d2d_gym.policies.registry import POLICIES
from d2d_gym.radio.draws import VALIDATION
from d2d_gym.support.archives import read_checksummed

AGENTS = [name for name, entry in POLICIES.items() if entry.is_trained and "learned" not in name]
sizes = st.tuples(st.integers(1, 6), st.integers(1, 5), st.integers(0, 1000))


def powers_of(name, gains, steps=1):
    env = gym.make(IDS[0], num_d2d=gains.shape[1] - 1, num_cellular=len(gains))
    policy, observation = make_policy(name, env), env.reset(options={"gains": gains})[0]
    for _ in range(steps):
        observation, _, _, _, info = env.step(policy.predict(observation)[0])
    return info["powers"]


@given(sizes)
def test_the_graph_agent_is_equivariant(size):
    pairs, channels, seed = size
    gains, rng = (
        sample_gains(CellConfig(num_d2d=pairs, num_cellular=channels), 1, seed)[0],
        np.random.default_rng(seed),
    )
    k, links = rng.permutation(channels), np.r_[rng.permutation(pairs), pairs]
    expected = powers_of("gnn-sum", gains)[np.ix_(k, links)]
    np.testing.assert_allclose(powers_of("gnn-sum", gains[np.ix_(k, links, links)]), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["ppo-selfish", "ppo-fading", "dinkelbach"])
def test_a_local_policy_cannot_see_other_gains(name):
    gains, other = sample_gains(CellConfig(), 2, 0)
    # At the second step, pair 0 knows its own gains and what it heard. The others chose from their own gains.
    other[:, :, 0], other[:, range(6), range(6)] = gains[:, :, 0], gains[:, range(6), range(6)]
    first, second = powers_of(name, gains, 2), powers_of(name, other, 2)
    assert np.array_equal(first[:, 0], second[:, 0]) and not np.allclose(first, second)


@pytest.mark.parametrize("name", AGENTS)
def test_a_shipped_agent_is_small_and_says_how_it_was_made(name):
    path = SHIPPED / f"{name}.npz"
    meta, _ = read_checksummed(path, "agent", 1)
    assert path.stat().st_size < 10**6 and meta["command"].startswith("d2d-gym train --seed 0")
    assert evaluate(name, episodes=2).policies[name]["knows"] == POLICIES[name].knows


# Sum EE over that of Nash, on the scoring drops. A release must not change these.
SCORES = {
    "gnn-sum": 1.13449,
    "ppo-cooperative": 1.12197,
    "gnn-fair": 1.05406,
    "ppo-fading": 1.01023,
    "ppo-selfish": 0.99782,
}


@pytest.mark.slow
def test_the_shipped_agents_meet_their_targets():
    scores = evaluate(AGENTS).policies
    assert {name: score["vs_nash"] for name, score in scores.items()} == pytest.approx(SCORES, abs=2e-4)
    targets = {
        "ppo-selfish": {"vs_nash": 0.99, "d2d_vs_nash": 0.97, "cellular_vs_nash": 0.97},
        "ppo-cooperative": {"vs_nash": 1.08},
        "gnn-sum": {"vs_nash": 1.12},
        "gnn-fair": {"d2d_vs_nash": 1.02, "cellular_vs_nash": 1.12},
    }
    for name, least in targets.items():
        assert scores[name]["qualified"] and all(scores[name][metric] >= low for metric, low in least.items())


@pytest.mark.slow
def test_the_graph_agent_carries_over_to_the_dense_cell():
    scores = evaluate(["gnn-sum", "optimum"], "D2DUnderlayDense-v0", episodes=100).policies
    assert (
        scores["gnn-sum"]["qualified"] and scores["gnn-sum"]["sum_ee"] >= 0.95 * scores["optimum"]["sum_ee"]
    )


def test_the_fading_agent_beats_stale_best_response():
    scores = evaluate(["ppo-fading", "dinkelbach"], "D2DUnderlayFading-v0").policies
    for interval in ("reward_ci", "cellular_qos_ci"):
        assert scores["ppo-fading"][interval][0] > scores["dinkelbach"][interval][1]


def test_a_stochastic_agent_draws_by_its_logits_whatever_the_batch():
    settings = plan({"env": VEHICLES}, None, None, {}, {})
    config, rules, chances = settings.config, settings.rules, np.array([0.5, 0.1, 0.1, 0.3, *[1e-30] * 9])
    weights = {"weight_0": np.zeros((13, 26)), "bias_0": np.log(chances)}
    policy = build_policy(settings.to_dict(), weights, config, rules)
    all_drops, one_drop = (
        Drops(2000, 0, VALIDATION).start(config, rules, *own) for own in ((0, 2000), (7, 8))
    )
    choices = all_drops.actions.to_ues(policy.play(all_drops))
    levels = np.where(choices > 0, (choices - 1) % 3 + 1, 0)  # each UE numbers its channels in its own order
    np.testing.assert_allclose(np.bincount(levels.ravel()) / levels.size, chances[:4], atol=0.02)
    assert np.array_equal(policy.play(one_drop)[0], policy.play(all_drops)[7])
