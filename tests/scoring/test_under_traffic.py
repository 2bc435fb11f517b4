"""Scores and baselines under traffic."""

import json
import re
import runpy

import gymnasium as gym
import numpy as np
import pytest
from helpers import GRAPH_AGENT, IDS, LOCAL_PPO, ROOT, SOLO, TRAFFIC, paper_model, sent_w

import d2d_gym
from d2d_gym import InputError, evaluate, make_policy
from d2d_gym.scoring import rollout

PLAYERS = ["lookahead", "nash", "dinkelbach", "se", "random", "max-power"]


class Logged(gym.Wrapper):
    """Hands every info to a list that copies of the wrapper share."""

    def __init__(self, env, keep):
        super().__init__(env)
        self.keep = keep

    def step(self, action):
        result = self.env.step(action)
        self.keep(result[4])
        return result


@pytest.mark.parametrize("kind", ["periodic", "poisson"])
def test_the_scores_follow_from_the_infos(kind):
    infos, sizes = [], np.array([36_000] * 5 + [1800] * 3)
    env = Logged(gym.make(TRAFFIC, traffic=kind, packet_interval_s=0.06), lambda info: infos.append(info))
    (score,) = evaluate(d2d_gym.through(env, lambda seen: np.full(18, -0.1)), episodes=6).policies.values()
    log = {key: np.array([info[key] for info in infos]).reshape(6, 100, -1) for key in infos[0]}
    assert not log["backlog_bits"][:, -1].any() and not log["arrived_bits"][:, 91:].any()
    on_time, packets = log["delivered_packets"].sum(axis=1), (log["arrived_bits"] / sizes).sum(axis=1)
    ee, delays = on_time * sizes / 180e3 / log["energy_j"].sum(axis=1), []
    for episode, ue in np.ndindex(6, 8):
        came = list(
            np.repeat(np.arange(100), np.rint(log["arrived_bits"][episode, :, ue] / sizes[ue]).astype(int))
        )
        for step in range(100):
            delays += [step + 1 - came.pop(0) for _ in range(log["delivered_packets"][episode, step, ue])]
            del came[: log["dropped_packets"][episode, step, ue]]
    expected = {
        "sum_ee": ee.sum(axis=1).mean(),
        "cellular_ee": ee[:, 5:].mean(),
        "d2d_qos": on_time[:, :5].sum() / packets[:, :5].sum(),
        "cellular_qos": on_time[:, 5:].sum() / packets[:, 5:].sum(),
        "on_time": on_time.sum() / packets.sum(),
        "sum_rate": (on_time * sizes).sum() / 180e3 / 6,
        "reward": log["rewards"].mean(),
        "delay_mean_s": np.mean(delays) / 100,
        "delay_p95_s": np.percentile(delays, 95, method="inverted_cdf") / 100,
    }
    assert {key: score[key] for key in expected} == pytest.approx(expected)
    assert 0.2 < score["on_time"] < 0.95 and score["exploitability"] is None


def test_leaving_the_last_packets_unsent_costs_qos():
    env, step = gym.make(TRAFFIC), iter(range(10**6))
    honest = make_policy("se", env)

    def lazy(seen):
        return np.full(18, -1) if next(step) % 100 >= 88 else honest.predict(seen)[0]

    scores = evaluate([lazy, "se"], TRAFFIC, episodes=10).policies
    assert (
        scores["se"]["on_time"] == 1 and scores["lazy"]["on_time"] < 0.98 and not scores["lazy"]["qualified"]
    )


def test_scores_do_not_depend_on_chunks(monkeypatch, untuned):
    whole = evaluate(["lookahead", "nash"], TRAFFIC, episodes=7, traffic="poisson")
    monkeypatch.setattr(rollout, "_CHUNK_VALUES", 4000)
    parts = evaluate(["lookahead", "nash"], TRAFFIC, episodes=7, traffic="poisson")
    np.testing.assert_equal(whole.episodes, parts.episodes)
    assert whole.nash["delay_p95_s"] == parts.nash["delay_p95_s"]


def test_nash_is_the_equilibrium_of_the_step_among_those_with_a_backlog():
    env = gym.make(TRAFFIC).unwrapped
    policy, seen, rng, checked = make_policy("nash", env), env.reset(seed=2)[0], np.random.default_rng(0), 0
    for _ in range(30):
        backlog, steps_left = (4.0 ** seen.reshape(8, 21)[:, 19:].astype(float) - 1).T
        gains, need = env.gains, backlog / np.maximum(np.rint(steps_left), 1)
        seen, *_, info = env.step(policy.predict(seen)[0])
        assert ((sent_w(info["powers"]) > 0) == (backlog > 0)).all()
        assert (info["rate"] <= backlog * 1.001).all()
        assert ((info["rate"] >= need) | (sent_w(info["powers"]) > 0.199)).all()
        for ue in np.flatnonzero(backlog):
            for _ in range(40):
                moved, channels = info["powers"].copy(), slice(None) if ue < 5 else ue - 5
                moved[channels, min(ue, 5)] *= rng.lognormal(0, 0.2, 3)[channels]
                rate, ee = (each[ue] for each in paper_model(env.config, gains, moved))
                if rate >= need[ue] * 1.001 and sent_w(moved)[ue] <= 0.2:
                    assert ee * min(1, backlog[ue] / rate) <= info["ee"][ue] * 1.001
                    checked += 1
    assert checked > 500


def test_lookahead_qualifies_and_is_above_dinkelbach_in_both_classes():
    scores = evaluate(["lookahead", "dinkelbach"], TRAFFIC, episodes=100).policies
    assert scores["lookahead"]["qualified"]
    for key in ("d2d_ee_ci", "cellular_ee_ci"):
        assert scores["lookahead"][key][0] > scores["dinkelbach"][key][1]


@pytest.mark.slow
def test_no_baseline_beats_dynamic_programming_for_a_lone_ue(monkeypatch):
    # The levels of `fixed` and `open-loop` are then tuned on as many steps, in more episodes at a time.
    monkeypatch.setattr("d2d_gym.tuning.level_search.MOST_STEPS", 50)
    script = runpy.run_path(ROOT / "scripts/lone_ue.py")
    scores, best = script["scores"](20), script["best_ee"](0.99)
    assert all(
        score["sum_ee"] < script["best_ee"](score["on_time"])
        for score in scores.values()
        if score["on_time"] < 0.99
    )
    assert (
        0.9 * best < max(score["sum_ee"] for score in scores.values()) == scores["lookahead"]["sum_ee"] < best
    )


def test_lookahead_knows_only_its_own_gains_and_interference(untuned):
    env, found = gym.make(TRAFFIC, csi_delay_steps=1).unwrapped, []
    gains = d2d_gym.sample_gains(env.config, 100, 0)
    other = gains * 100
    other[:, :, 0, 0] = gains[:, :, 0, 0]
    for each in (gains, other):
        policy, seen = make_policy("lookahead", env), env.reset(seed=0, options={"gains": each})[0]
        for _ in range(25):
            found.append(policy.predict(seen)[0][::6])
            seen = env.step(np.full(18, -1))[0]
    np.testing.assert_array_equal(found[:25], found[25:])
    assert np.max(found) > -1


@pytest.mark.parametrize(
    "cell",
    [
        {"packet_d2d_bits": 1e12, "packet_cellular_bits": 1e9},
        {"gains": np.zeros((2, 3, 6, 6))},
        {"num_cellular": 0, "action": "discrete", "traffic": "poisson", "packet_interval_s": 0.004},
        {"max_delay_d2d_s": 0.01, "circuit_power_w": 0, "sleep_power_w": 0, "csi_error_db": 3},
        {"max_delay_d2d_s": 0.25, "fading": "none", "max_power_d2d_w": [1e-6, 1, 1, 1, 1e3]},
        {"episode_length": 3},
    ],
    ids=lambda cell: next(iter(cell)),
)
def test_any_load_is_an_outcome(cell):
    report = evaluate(PLAYERS, TRAFFIC, episodes=2, **{"episode_length": 30} | cell)
    json.dumps(report.to_dict(), allow_nan=False)
    assert (report.nash["on_time"] == 0) == ("packet_d2d_bits" in cell or "gains" in cell)
    assert ("no packet arrived" in str(report)) == ("episode_length" in cell)


@pytest.mark.parametrize("name", ["optimum", "optimum-fair", "wmmse", GRAPH_AGENT, LOCAL_PPO])
def test_a_policy_that_cannot_play_under_traffic_says_so(name):
    with pytest.raises(InputError, match=rf"{re.escape(name)}.*traffic"):
        evaluate(name, TRAFFIC)


def test_without_traffic_lookahead_is_dinkelbach():
    one, other = evaluate(["lookahead", "dinkelbach"], IDS[0], episodes=3).policies.values()
    assert one["sum_ee"] == other["sum_ee"] and "acts like dinkelbach" in one["note"]


def test_wrappers_and_teams_under_traffic(untuned):
    def rule(rows):
        return np.tanh(rows[..., 19:20] - rows[..., 20:21] + rows[..., 9:12]) / 3

    stacked = gym.wrappers.FrameStackObservation(gym.make(SOLO, scenario=TRAFFIC), 2)
    pairs = d2d_gym.per_ue(rule), d2d_gym.through(stacked, lambda frames: rule(frames[1]))
    teams = [d2d_gym.per_agent({"d2d": own, "cellular": "lookahead"}) for own in pairs]
    np.testing.assert_equal(*evaluate(teams, TRAFFIC, episodes=2, episode_length=30).episodes.values())
