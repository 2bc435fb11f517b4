"""Policies that have a memory, hold a cell, skip a wrapper or pause in one."""

import gc
import os
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import IDS, SOLO, TRAFFIC, wait_until

import d2d_gym
from d2d_gym import InputError, evaluate, from_gains, make_policy, own_loop, sweep, through

PAIRS = {
    "num_cellular": 0,
    "num_channels": 1,
    "min_rate_d2d": 0,
    "objective": "sum_rate",
    "csi_delay_steps": 0,
}


class ProportionalFair:
    def __init__(self):
        self.reset()

    def reset(self):
        self.mean = np.full(5, 1e-3)

    def __call__(self, gains, config):
        rate = np.log2(1 + 0.06 * gains[0].diagonal() / config.noise_power_w)
        is_on = np.arange(5) == (rate / self.mean).argmax()
        self.mean = 0.9 * self.mean + 0.1 * rate * is_on
        return 0.06 * is_on[None]


def by_hand(env, rule):
    def play():
        env.reset()
        getattr(rule, "reset", list)()
        while not env.step(env.encode_powers(rule(env.gains, env.config)))[3]:
            pass

    return own_loop(env, play)


def without_reset():
    rule = ProportionalFair()
    return lambda gains, config: rule(gains, config)


@pytest.mark.parametrize(
    ("env_id", "reward"), [(IDS[0], "ee"), (IDS[2], "ee"), (IDS[0], lambda move: move.rate)]
)
@pytest.mark.parametrize("make", [ProportionalFair, without_reset])
def test_a_heuristic_with_a_memory_scores_as_in_a_hand_loop(env_id, reward, make):
    env = gym.make(env_id, reward=reward, **PAIRS)
    report = evaluate({"mine": from_gains(make()), "loop": by_hand(env, make())}, env, episodes=6)
    np.testing.assert_allclose(report.episodes["mine"]["worst_rate"], report.episodes["loop"]["worst_rate"])
    assert report.policies["mine"]["worst_rate"] > 1


@pytest.mark.parametrize(("deterministic", "calls_per_episode"), [(False, 20), (True, 1)])
@pytest.mark.parametrize("as_member", [False, True])
def test_a_rule_is_asked_in_every_step_of_one_episode_after_another(
    deterministic, calls_per_episode, as_member
):
    calls = []

    def counted(gains, config):
        calls.append(gains[0, 0, 0])
        return np.full((1, 5), 0.01)

    rule = from_gains(counted, deterministic)
    evaluate(d2d_gym.per_agent({"d2d": rule, "d2d_0": "se"}) if as_member else rule, episodes=4, **PAIRS)
    assert calls == np.repeat(list(dict.fromkeys(calls)), calls_per_episode).tolist() and len(set(calls)) == 4


def test_as_an_opponent_each_cell_of_a_batch_has_its_own_memory():
    def rewards(cells):
        env = d2d_gym.agents.SharedPolicyVecEnv(
            cells, opponents={"d2d_1": from_gains(ProportionalFair())}, **PAIRS
        )
        env.seed(0), env.reset()
        return [env.step(np.zeros((env.num_envs, 1)))[1][:4] for _ in range(30)]

    np.testing.assert_equal(rewards(3), rewards(1))


def loop_with(name, env, made_on=None):
    rule = make_policy(name, made_on or env)

    def play():
        observation = env.reset()[0]
        for _ in range(20):
            observation = env.step(rule.predict(observation)[0])[0]

    return own_loop(env, play), rule


@pytest.mark.parametrize(
    ("name", "grid"),
    [
        ("dinkelbach", {"circuit_power_w": [0.001, 0.1]}),
        ("nash", {"min_rate_d2d": [3], "pa_efficiency": [0.9]}),
        ("price-local", {"objective": ["sum_rate"]}),
    ],
)
def test_make_policy_follows_its_env_into_the_scored_cell_and_back(name, grid):
    env = gym.make(IDS[0])
    loop, rule = loop_with(name, env)
    before = rule.predict(env.reset(seed=0)[0])[0]
    for report in sweep({"loop": loop, "named": name}, grid=grid, episodes=3).reports:
        assert report.policies["loop"]["score"] == pytest.approx(report.policies["named"]["score"], rel=1e-6)
    assert np.array_equal(rule.predict(env.reset(seed=0)[0])[0], before)


def test_one_that_was_made_on_another_env_gets_a_note():
    policies = {"loop": loop_with("dinkelbach", gym.make(IDS[0]), gym.make(IDS[0]))[0]}
    assert evaluate(policies, episodes=2).policies["loop"]["note"] == ""
    assert (
        "different values of circuit_power_w"
        in evaluate(policies, episodes=2, circuit_power_w=1).policies["loop"]["note"]
    )


class Halved(gym.ActionWrapper):
    def action(self, action):
        return action - 0.1


@pytest.mark.parametrize(
    ("wrap", "is_noted"),
    [
        (Halved, True),
        (lambda env: gym.wrappers.TransformAction(env, lambda action: action / 2, None), True),
        (lambda env: gym.wrappers.StickyAction(env, 0.5), True),
        (lambda env: gym.wrappers.TransformObservation(env, lambda seen: seen / 2, None), False),
        (lambda env: gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1)), False),
        (lambda env: env, False),
    ],
)
def test_a_rule_that_skips_a_wrapper_which_may_change_its_moves_says_so(wrap, is_noted):
    env, watts = wrap(gym.make(IDS[0])), from_gains(lambda gains, config: np.full((3, 6), 0.01))
    rows = evaluate({"through": through(env, "se"), "beside": "se", "watts": watts}, env, episodes=2).policies
    assert [("every policy, use dynamics" in row["note"]) for row in rows.values()] == [is_noted] * 3


def test_a_metric_under_traffic_gets_what_the_queues_did():
    metrics = {
        "met": lambda episode: episode.qos_met.mean(),
        "all_ee": lambda episode: episode.rate.sum() / episode.consumed_power_w.sum(),
    }
    row = evaluate("se", TRAFFIC, metrics=metrics, episodes=5).policies["se"]
    assert row["met"] >= row["on_time"] > 0.9 and row["all_ee"] == pytest.approx(row["network_ee"], rel=0.02)


def stepping_in(mode, modes_seen):
    class Inside(gym.Wrapper):
        def step(self, action):
            with mode():
                result = self.env.step(action)
                modes_seen.append(modes())
                return result

    return through(Inside(gym.make(SOLO)), lambda row: np.tanh(row[:3]))


def modes():
    return torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu")


def begun(opponents):
    env = gym.make(SOLO, opponents=opponents, num_d2d=5)
    env.reset(seed=0)
    return env, [env.step(np.zeros(3, np.float32))[1] for _ in range(2)]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_a_paused_wrapper_keeps_its_torch_mode_to_itself_and_gets_the_callers(mode):
    with mode():
        inside = modes()
    usual, seen, inherited = modes(), [], []
    env = begun(stepping_in(mode, seen))[0]
    assert modes() == usual and set(seen) == {inside}
    with mode():
        other = begun(stepping_in(torch.random.fork_rng, inherited))[0]
    assert modes() == usual and set(inherited) == {inside}
    env.close(), other.close()


def stacked_opponent():
    inner = gym.wrappers.FrameStackObservation(gym.make(SOLO), 2)
    return through(inner, lambda frames: np.tanh(frames.mean(0)[:3]))


def test_an_episode_may_go_on_in_another_thread():
    def go_on(env):
        return env.step(np.zeros(3))[1], env.reset(seed=1)[0].sum(), env.step(np.zeros(3))[1]

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(go_on, begun(stacked_opponent())[0]).result() == go_on(
            begun(stacked_opponent())[0]
        )


@pytest.mark.parametrize("is_closed", [True, False])
def test_an_env_that_is_dropped_in_mid_episode_is_freed(is_closed):
    before, opponent = set(threading.enumerate()), stacked_opponent()
    env, inner = begun(opponent)[0], weakref.ref(opponent.env)
    threads = set(threading.enumerate()) - before
    assert len(threads) == 7
    if is_closed:
        env.close()
        assert not any(thread.is_alive() for thread in threads)
    del env, opponent
    wait_until(lambda: gc.collect() >= 0 and inner() is None and not any(each.is_alive() for each in threads))


def test_a_forked_process_is_told_to_reset(monkeypatch):
    env = begun(stacked_opponent())[0]
    monkeypatch.setattr(os, "getpid", lambda: -1)
    with pytest.raises(InputError, match="Reset the environment"):
        env.step(np.zeros(3))
    env.reset(seed=0)
    assert env.step(np.zeros(3))[1] == begun(stacked_opponent())[1][0]
