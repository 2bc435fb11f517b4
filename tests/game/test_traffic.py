"""Packets with deadlines, against a list of packets."""

import copy
from collections import deque

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, SOLO, TRAFFIC, paper_model, sent_w
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import d2d_gym
from d2d_gym import InputError, evaluate
from d2d_gym.agents import SharedPolicyVecEnv

KEYS = ("arrived_bits", "sent_bits", "dropped_bits", "backlog_bits", "energy_j")


def played(env, steps, seed, act=None):
    """The infos of some steps, stacked, with the gains that each met and the observation before it."""
    seen, rng, infos = env.reset(seed=seed)[0], np.random.default_rng(seed), []
    for _ in range(steps):
        action = (
            act(seen) if act else rng.uniform(-1.5, 1, 18) * (rng.random(18) < 0.8) - (rng.random() < 0.2) * 9
        )
        before = {"gains": env.unwrapped.gains, "seen": seen}
        seen, *_, info = env.step(action)
        infos.append(info | before)
    return {key: np.array([info[key] for info in infos]) for key in infos[0]}


def by_packet(arrived, capacity_bits, energy_j, size_bits, deadline):
    """One UE's sent bits, dropped bits, reward and time left in each step, and its packets' delays."""
    queue, spent_j, found, delays = deque(), 0.0, [], []
    for step, (count, capacity, step_j) in enumerate(zip(arrived, capacity_bits, energy_j, strict=True)):
        queue.extend([step, size_bits] for _ in range(count))
        time_left = queue[0][0] + deadline - step if queue else 0
        sent = left = min(capacity, sum(bits for _, bits in queue))
        reward = dropped = 0.0
        spent_j += step_j * (sent == 0)
        while queue and left > 0:
            part = min(left, queue[0][1])
            spent_j, left, queue[0][1] = spent_j + step_j * part / sent, left - part, queue[0][1] - part
            if queue[0][1] < 1e-9 * size_bits:
                delays.append(step - queue.popleft()[0] + 1)
                reward, spent_j = reward + 0.01 * size_bits / 180e3 / spent_j, 0.0
        while queue and queue[0][0] + deadline - 1 <= step:
            bits = queue.popleft()[1]
            dropped, reward, spent_j = dropped + bits, reward - 3 * (1 + bits / size_bits), 0.0
        found.append([sent, dropped, reward, time_left])
    return np.array(found).T, delays


@given(
    st.sampled_from(["periodic", "poisson"]),
    st.sampled_from([0.003, 0.01, 0.037, 0.1]),
    st.integers(1, 12),
    st.sampled_from([100, 3000, 36_000]),
    st.integers(0, 999),
)
def test_bits_energy_and_rewards_under_any_actions(kind, interval_s, deadline, size_bits, seed):
    settings = {
        "packet_interval_s": interval_s,
        "max_delay_d2d_s": deadline / 100,
        "packet_d2d_bits": size_bits,
    }
    env = gym.make(TRAFFIC, traffic=kind, **settings)
    log, config = played(env, 40, seed), env.unwrapped.config
    change = log["arrived_bits"] - log["sent_bits"] - log["dropped_bits"]
    np.testing.assert_allclose(change.cumsum(axis=0), log["backlog_bits"], atol=1e-6)
    assert all((log[key] >= 0).all() for key in KEYS)

    waiting, power_w = log["backlog_bits"] - change + log["arrived_bits"], sent_w(log["powers"])
    assert not power_w[waiting < 1e-6].any()
    devices = np.array([2] * 5 + [1] * 3)
    consumed_w = np.where(power_w > 0, power_w / 0.35 + 0.01 * devices, 1e-4 * devices)
    np.testing.assert_allclose(log["energy_j"], 0.01 * consumed_w)
    shannon = 1800 * np.array(
        [paper_model(config, *step)[0] for step in zip(log["gains"], log["powers"], strict=True)]
    )
    assert (log["sent_bits"] <= shannon * (1 + 1e-12)).all()

    shown = 4.0 ** log["seen"].reshape(40, 8, 21)[..., 19:].astype(float) - 1
    np.testing.assert_allclose(shown[..., 0] * 1800, waiting, rtol=1e-5, atol=1e-3)
    for ue in range(8):
        size, steps = (size_bits, deadline) if ue < 5 else (1800, 10)
        counts = np.rint(log["arrived_bits"][:, ue] / size).astype(int)
        expected, _ = by_packet(counts, shannon[:, ue], log["energy_j"][:, ue], size, steps)
        found = [log[key][:, ue] for key in ("sent_bits", "dropped_bits", "rewards")] + [shown[:, ue, 1]]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-5)


def arrivals(cells, steps, **settings):
    env = gym.make_vec(TRAFFIC, cells, episode_length=steps, **settings)
    env.reset(seed=0)
    silence = np.full((cells, 18), -1, np.float32)
    return np.array([env.step(silence)[4]["arrived_bits"] for _ in range(steps)]) / (
        [36_000] * 5 + [1800] * 3
    )


def test_periodic_packets_start_at_uniform_phases():
    counts = arrivals(500, 100)
    np.testing.assert_array_equal(counts[10:], counts[:-10])
    assert (counts[:10].sum(axis=0) == 1).all()
    assert stats.chisquare(counts[:10].sum(axis=(1, 2))).pvalue > 0.01
    own = arrivals(1, 100, packet_interval_s=None, max_delay_d2d_s=0.05)
    assert own.sum(axis=(0, 1)).tolist() == [20] * 5 + [10] * 3


@pytest.mark.parametrize("interval_s", [0.1, 0.004, 0.0002])
def test_poisson_packets(interval_s):
    counts, mean = arrivals(100, 50, traffic="poisson", packet_interval_s=interval_s), 0.01 / interval_s
    values = np.arange(counts.max() + 1)
    shares = np.bincount(counts.astype(int).ravel()).cumsum() / counts.size
    assert abs(shares - stats.poisson.cdf(values, mean)).max() < 0.008
    assert abs(np.corrcoef(counts[1:].ravel(), counts[:-1].ravel())[0, 1]) < 0.02


def test_every_view_serves_the_same_queues():
    settings = {"scenario": TRAFFIC, "traffic": "poisson", "packet_interval_s": 0.03}
    log = played(gym.make(IDS[0], **settings), 30, 3, lambda seen: np.zeros(18))
    parallel, turns = d2d_gym.parallel_env(**settings), d2d_gym.aec_env(**settings)
    shared, solo = (
        SharedPolicyVecEnv(**settings),
        gym.make(SOLO, opponents=lambda seen: np.zeros(18), **settings),
    )
    parallel.reset(seed=3), turns.reset(seed=3), solo.reset(seed=3), shared.seed(3), shared.reset()
    for step in range(30):
        earned = []
        for _ in turns.agents:
            earned.append(turns.last()[1])
            turns.step(np.zeros(3))
        assert earned == (log["rewards"][step - 1].tolist() if step else [0] * 8)
        by_agent = parallel.step(dict.fromkeys(parallel.agents, np.zeros(3)))[4]
        for infos in (
            by_agent.values(),
            turns.infos.values(),
            shared.step(np.zeros((8, 3)))[3],
            [solo.step(np.zeros(3))[4]],
        ):
            for ue, info in enumerate(infos):
                assert [info[key] for key in KEYS] == [log[key][step, ue] for key in KEYS]


def test_harm_is_what_the_others_packets_would_gain():
    env, plain = gym.make(TRAFFIC, reward="harm").unwrapped, gym.make(TRAFFIC).unwrapped
    env.reset(seed=1), plain.reset(seed=1)
    action, harmed = np.full((3, 6), 0.3), 0
    for _ in range(30):
        quiet = action.copy()
        quiet[:, 2] = -1
        without, own = (
            copy.deepcopy(plain).step(quiet.ravel())[4]["rewards"],
            plain.step(action.ravel())[4]["rewards"],
        )
        harm = np.delete(without - own, 2).sum()
        assert env.step(action.ravel())[4]["rewards"][2] == pytest.approx(own[2] - harm)
        harmed += harm != 0
    assert harmed


def test_harm_counts_the_rate_of_a_fixed_ue_that_has_no_queue():
    env, plain = (gym.make("D2DVehicles-v1", reward=reward).unwrapped for reward in ("harm", "ee"))
    env.reset(seed=1), plain.reset(seed=1)
    without, own = (copy.deepcopy(plain).step(np.array([first, 6, 9, 12]))[4]["rewards"] for first in (0, 3))
    harm = (without - own)[1:].sum()
    assert harm > 0 and env.step(np.array([3, 6, 9, 12]))[4]["rewards"][0] == pytest.approx(own[0] - harm)


def test_functions_see_the_queues():
    env = gym.make(
        TRAFFIC,
        observation=lambda known: np.stack([known.backlog_bits, known.time_left_s], axis=-1),
        reward=lambda step: step.info["sent_bits"],
    )
    log = played(env, 25, 0, lambda seen: np.full(18, -0.9))
    waiting = log["backlog_bits"] + log["sent_bits"] + log["dropped_bits"]
    np.testing.assert_allclose(log["seen"][:, ::2], waiting, rtol=1e-6)
    assert log["seen"][:, 1::2].max() == pytest.approx(0.1) and (log["rewards"] == log["sent_bits"]).all()


@pytest.mark.parametrize(
    ("env_id", "settings", "message"),
    [
        (IDS[0], {"traffic": "poisson"}, "set packet_d2d_bits and max_delay_d2d_s"),
        (TRAFFIC, {"packet_cellular_bits": [1, 0, 1]}, "set packet_cellular_bits"),
        (TRAFFIC, {"max_delay_d2d_s": 0.009}, "shorter than a step of 0.01 s"),
        (TRAFFIC, {"packet_interval_s": 1e-9}, "raise packet_interval_s to 0.0002"),
        (IDS[0], {"sleep_power_w": "1 mW"}, 'Add traffic="periodic"'),
    ],
)
def test_bad_traffic_is_refused_with_the_fix(env_id, settings, message):
    with pytest.raises(InputError, match=message):
        gym.make(env_id, **settings)


def test_an_ids_own_settings_are_its_defaults():
    assert gym.make(TRAFFIC, traffic="full-buffer").observation_space.shape == (152,)
    assert gym.make(TRAFFIC, num_cellular=0, action="discrete").action_space.shape == (5,)
    assert gym.make("D2DUnderlayDiscrete-v0", action="continuous").action_space.shape == (52,)
    assert evaluate("se", gym.make(TRAFFIC), episodes=1).setup["changed"] == []


def test_the_picture_shows_queues_and_deadlines():
    env = gym.make(TRAFFIC, render_mode="ansi")
    log = played(env, 14, 0, lambda seen: np.full(18, -1))
    assert env.render().count("36000 bits queued") == 5 and "ms left" in env.render()
    assert f"QoS met by {log['qos_met'][-1].sum()} of 8" in env.render()
    frames = []
    for level in (-1, -0.9):  # the same arrivals, and only the lowest panel tells what is left of them
        env = gym.make(TRAFFIC, render_mode="rgb_array")
        played(env, 9, 0, lambda seen, level=level: np.full(18, level))
        frames.append(env.render()[330:430, 520:860])
    assert (frames[0] != frames[1]).any()


@pytest.mark.parametrize("env_id", ["D2DUnderlayTraffic-v1", "D2DVehicles-v1"])
def test_the_moves_that_harm_imagines_leave_the_info_alone(env_id):
    plain, harm = (gym.make_vec(env_id, 8, reward=reward) for reward in ("ee", "harm"))
    plain.reset(seed=0), harm.reset(seed=0), plain.action_space.seed(0)
    for _ in range(100):
        actions = plain.action_space.sample() * (np.arange(8)[:, None] > 3)
        first, second = (env.step(actions)[4] for env in (plain, harm))
        assert all(np.array_equal(first[key], second[key]) for key in first if key != "rewards")
