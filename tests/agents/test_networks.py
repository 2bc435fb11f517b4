import gymnasium as gym
import numpy as np
import pytest
from helpers import GRAPH_AGENT, IDS, LOCAL_PPO, ROOT, VEHICLES
from hypothesis import given
from hypothesis import strategies as st

from d2d_gym import CellConfig, evaluate, load_report, make_policy, sample_gains
from d2d_gym.agents.planning import plan
from d2d_gym.game.drops import Drops
from d2d_gym.learned.loading import build_policy
from d2d_gym.radio.draws import VALIDATION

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
    expected = powers_of("learned-global", gains)[np.ix_(k, links)]
    np.testing.assert_allclose(
        powers_of("learned-global", gains[np.ix_(k, links, links)]), expected, rtol=1e-5
    )


@pytest.mark.parametrize("name", [LOCAL_PPO, "learned-local", "dinkelbach"])
def test_a_local_policy_cannot_see_other_gains(name):
    gains, other = sample_gains(CellConfig(), 2, 0)
    # At the second step, pair 0 knows its own gains and what it heard. The others chose from their own gains.
    other[:, :, 0], other[:, range(6), range(6)] = gains[:, :, 0], gains[:, range(6), range(6)]
    first, second = powers_of(name, gains, 2), powers_of(name, other, 2)
    assert np.array_equal(first[:, 0], second[:, 0]) and not np.allclose(first, second)


@pytest.mark.slow
def test_the_graph_agent_carries_over_to_the_dense_cell():
    row = evaluate(GRAPH_AGENT, IDS[1], episodes=100).policies[GRAPH_AGENT]
    optimum = load_report(ROOT / "docs/results" / IDS[1] / "optimum.json")
    assert optimum.setup["episodes"] == 100
    assert row["qualified"] and row["sum_ee"] >= 0.95 * optimum.policies["optimum"]["sum_ee"]


def test_a_stochastic_agent_draws_by_its_logits_whatever_the_batch():
    settings = plan({"env": VEHICLES}, None, None, {}, {})
    scenario, chances = settings.scenario, np.array([0.5, 0.1, 0.1, 0.3, *[1e-30] * 9])
    weights = {"weight_0": np.zeros((13, 26)), "bias_0": np.log(chances)}
    policy = build_policy(settings.to_dict(), weights, scenario)
    all_drops, one_drop = (Drops(2000, 0, VALIDATION).start(scenario, *own) for own in ((0, 2000), (7, 8)))
    choices = all_drops.actions.to_ues(policy.joint_action(all_drops))
    levels = np.where(choices > 0, (choices - 1) % 3 + 1, 0)  # each UE numbers its channels in its own order
    np.testing.assert_allclose(np.bincount(levels.ravel()) / levels.size, chances[:4], atol=0.02)
    assert np.array_equal(policy.joint_action(one_drop)[0], policy.joint_action(all_drops)[7])
