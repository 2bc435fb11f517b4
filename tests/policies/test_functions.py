"""Users' functions, teams of policies, and opponents."""

import copy
import pickle
import shlex
import shutil
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import supersuit
import torch
from helpers import IDS, SOLO
from pettingzoo.test import parallel_api_test, parallel_seed_test

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, make_policy, per_agent, per_ue, sample_gains, through
from d2d_gym.agents import SharedPolicyVecEnv

GAINS = sample_gains(CellConfig(), 3, 0)


def row_rule(row):
    return np.tanh(row[..., 9:12] - row[..., 6:9]) / 2


class Counter:
    """Its action depends on how often it has been called since its reset."""

    resets = 0

    def reset(self):
        self.calls, self.resets = 0, self.resets + 1

    def __call__(self, row):
        self.calls += 1
        return row_rule(row) - self.calls / 50


def score(*args, **settings):
    (found,) = evaluate(*args, gains=GAINS, **settings).policies.values()
    return found


def agents_loop(env, act, begin=lambda: None):
    """Each agent's mean EE over each episode."""
    found = []
    for gains in GAINS:
        seen, _ = env.reset(options={"gains": gains})[0], begin()
        for _ in range(20):
            seen, *_, infos = env.step(act(seen))
            found.append([info["ee"] for info in infos.values()])
    return np.mean(found, axis=0)


def _vector_rescaled():
    return gym.wrappers.vector.RescaleAction(gym.make_vec(IDS[0], 2), np.float32(0), np.float32(1))


def _stacked_agents():
    return supersuit.frame_stack_v1(d2d_gym.parallel_env(), 2)


def _of_joint(seen):
    return 0.6 + seen[..., 3:21] / 20


@pytest.mark.parametrize(
    ("make", "policy"),
    [
        (lambda: gym.wrappers.RescaleAction(gym.make(IDS[0]), np.float32(0), np.float32(1)), _of_joint),
        (lambda: gym.wrappers.TransformObservation(gym.make(IDS[0]), np.negative, None), _of_joint),
        (_vector_rescaled, _of_joint),
        (lambda: gym.wrappers.RescaleAction(gym.make(SOLO), np.float32(0), np.float32(1)), row_rule),
        (_stacked_agents, per_ue(row_rule)),
        (d2d_gym.aec_env, per_ue(row_rule)),
    ],
)
def test_a_function_beside_a_wrapped_env_plays_through_its_wrappers(make, policy):
    env = make()
    bare = d2d_gym.parallel_env() if hasattr(env, "possible_agents") else env.unwrapped
    assert score(policy, env)["score"] == score(through(env, policy))["score"] != score(policy, bare)["score"]


def test_a_function_that_cannot_play_through_the_wrappers_is_refused():
    with pytest.raises(InputError, match="needs a different observation"):
        score(per_ue(row_rule, "neighbours"), _stacked_agents())
    with pytest.raises(InputError, match="takes one joint action"):
        score(per_ue(row_rule), _vector_rescaled())


def test_a_function_of_agents_gets_each_cell_and_its_level():
    def act(seen):
        return {agent: row_rule(row) * row[-1] / (1 + len(agent)) for agent, row in seen.items()}

    found = score(per_agent(act, observation="neighbours"))
    assert found["sum_ee"] == pytest.approx(
        agents_loop(d2d_gym.parallel_env(observation="neighbours"), act).sum()
    )
    assert found["knows"] == "neighbours"
    with pytest.raises(InputError, match="no action for d2d_1"):
        score(per_agent(lambda seen: {"d2d_0": np.zeros(3)}))
    with pytest.raises(InputError, match="d2d_0: The action has shape"):
        score(per_agent(lambda seen: dict.fromkeys(seen, np.zeros(2))))


def test_integer_actions_use_the_action_set_of_the_scoring_env():
    def act(seen):
        return {agent: 1 + int(row[9:12].argmax()) * 4 + 1 for agent, row in seen.items()}

    env = d2d_gym.parallel_env(action="discrete", num_levels=4)
    expected = pytest.approx(agents_loop(env, act).sum())
    assert score(per_agent(act), action="discrete", num_levels=4)["sum_ee"] == expected
    assert score(per_agent(act), env)["sum_ee"] == expected
    with pytest.raises(InputError, match='action="discrete"'):
        score(per_agent(act))


def test_a_team_by_role_and_name_with_a_memory_for_each_ue():
    env, counters = d2d_gym.parallel_env(), {f"d2d_{n}": Counter() for n in range(1, 5)}
    best = make_policy("dinkelbach", env)

    def act(seen):
        learned = {agent: counter(seen[agent]) for agent, counter in counters.items()}
        return best.predict(seen)[0] | learned | {"d2d_0": -row_rule(seen["d2d_0"])}

    expected = agents_loop(env, act, lambda: [counter.reset() for counter in counters.values()])
    mine = Counter()
    team = {"d2d_0": per_ue(lambda rows: -row_rule(rows)), "D2D": mine, "cellular": "dinkelbach"}
    for policy in (per_agent(team), through(supersuit.flatten_v0(env), per_agent(team))):
        found = score(policy)
        assert [found["d2d_ee"], found["cellular_ee"]] == pytest.approx(
            [expected[:5].mean(), expected[5:].mean()]
        )
        assert found["knows"] == "local"
    assert mine.resets == 2 * len(GAINS)
    assert score(per_agent({"d2d": "se", "cellular": "nash"}))["knows"] == "oracle"


def test_members_of_a_team_keep_their_own_wrappers():
    """A policy that learned for one pair, on a stack of frames, now plays every pair."""
    solo = gym.wrappers.FrameStackObservation(gym.make(SOLO), 2)

    def rule(frames):
        return row_rule(frames[0] + frames[1] / 2)

    env, last = d2d_gym.parallel_env(opponents={"cellular": "se"}), {}

    def act(seen):
        actions = {agent: rule([last.get(agent, row), row]) for agent, row in seen.items()}
        last.update(seen)
        return actions

    threads = threading.active_count()
    found = score(per_agent({"d2d": through(solo, rule), "cellular": "se"}))
    assert found["d2d_ee"] == pytest.approx(agents_loop(env, act, last.clear).mean())
    assert solo.unwrapped.agent == "d2d_0" and threading.active_count() <= threads + 1


@pytest.mark.parametrize(
    ("team", "message"),
    [
        ({"d2d": "se"}, "cellular_0 has no policy"),
        ({"d2d": "se", "celular": "se"}, "Did you mean 'cellular'"),
        ({"d2d": "se", "cellular": "se", "d2d_5": "se"}, "Unknown role or agent 'd2d_5'"),
        ({"d2d": "se", "D2D": "nash", "cellular": "se"}, "two policies"),
    ],
)
def test_a_team_must_cover_the_cell_once(team, message):
    with pytest.raises(InputError, match=message):
        score(per_agent(team))


def test_state_and_episode_starts_reach_every_kind_of_function():
    def counted(seen, state=None, episode_start=None):
        assert episode_start.all() == (state is None)
        return np.full((*seen.shape[:-1], 3 if seen.shape[-1] == 19 else 18), (state or 0) / 40), (
            state or 0
        ) + 1

    def named(seen, state=None, episode_start=None):
        actions, state = counted(np.stack([*seen.values()]), state, episode_start)
        return dict(zip(seen, actions, strict=True)), state

    steps = iter(np.tile(np.arange(20), 3) / 40)
    expected = agents_loop(
        d2d_gym.parallel_env(), lambda seen: dict.fromkeys(seen, np.full(3, next(steps)))
    ).sum()
    for policy in (
        counted,
        per_ue(counted),
        per_agent(named),
        per_agent({"d2d": counted, "cellular": counted}),
    ):
        assert score(policy)["sum_ee"] == pytest.approx(expected)


def test_a_solo_score_is_that_ues_own(cli):
    env = gym.make(SOLO, agent="cellular_2", opponents={"d2d": "se", "cellular": "dinkelbach"})
    found = []
    for gains in GAINS:
        seen = env.reset(options={"gains": gains})[0]
        for _ in range(20):
            seen, reward, _, _, info = env.step(row_rule(seen))
            found.append([info["ee"], info["qos_met"], reward])
    report = evaluate([row_rule, "nash"], env, gains=GAINS)
    own = report.policies["row_rule"]
    assert [own["own_ee"], own["own_qos"], own["own_reward"]] == pytest.approx(np.mean(found, axis=0))
    assert own["knows"] == "local" and "Each policy controls cellular_2" in str(report)
    assert report.nash["sum_ee"] == score("nash")["sum_ee"] != report.policies["nash"]["sum_ee"]
    code, out, _ = cli("evaluate", "se", "--env", SOLO, "--set", "agent=d2d_3", "--episodes", 2)
    assert code == 0 and "own EE" in out and "controls d2d_3. Opponents: dinkelbach" in out


@pytest.mark.parametrize("action", ["continuous", "discrete"])
def test_opponents_play_their_policy_and_are_no_agents(action):
    learners = {"opponents": {"cellular": "dinkelbach", "d2d_1": "nash"}, "action": action}
    env, whole = d2d_gym.parallel_env(**learners), d2d_gym.parallel_env(action=action)
    shared = SharedPolicyVecEnv(2, **learners)
    assert env.possible_agents == ["d2d_0", "d2d_2", "d2d_3", "d2d_4"] and shared.num_envs == 8
    mine, best, nash = make_policy("se", env), make_policy("dinkelbach", whole), make_policy("nash", whole)
    shared.seed(4)
    seen, all_seen, rows = env.reset(seed=4)[0], whole.reset(seed=4)[0], shared.reset()
    for _ in range(5):
        actions = mine.predict(seen)[0]
        others = best.predict(all_seen)[0] | {"d2d_1": nash.predict(all_seen["d2d_1"])[0]}
        all_seen, all_rewards, *_, all_infos = whole.step(others | actions)
        seen, rewards, *_, infos = env.step(actions)
        rows, row_rewards, _, row_infos = shared.step(make_policy("se", shared).predict(rows)[0])
        assert rewards == {agent: all_rewards[agent] for agent in env.agents}
        np.testing.assert_equal(infos, {agent: all_infos[agent] for agent in env.agents})
        np.testing.assert_array_equal(rows[:4], [all_seen[agent] for agent in env.agents])
        assert row_rewards[:4] == pytest.approx([*rewards.values()]) and len(row_infos) == 8
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        np.testing.assert_equal(twin.step(actions), copy.deepcopy(env).step(actions))
    parallel_api_test(env, 30)
    parallel_seed_test(lambda: d2d_gym.parallel_env(**learners), 30)
    team = per_agent({"d2d": "se"} | learners["opponents"])
    assert score("se", env)["sum_ee"] == score(team, action=action)["sum_ee"]


@pytest.mark.parametrize(
    ("opponents", "message"),
    [("dinkelbach", "assigns policies to roles"), ({"d2d": "se", "cellular": "se"}, "covers every UE")],
)
def test_bad_opponents(opponents, message):
    with pytest.raises(InputError, match=message):
        d2d_gym.parallel_env(opponents=opponents)


def test_an_opponent_behind_wrappers_in_every_cell_of_a_batch():
    def rule(frames):
        return row_rule(frames[0])

    late = through(gym.wrappers.FrameStackObservation(gym.make(SOLO, agent="cellular_0"), 2), rule)
    env = SharedPolicyVecEnv(3, opponents={"cellular": late})
    env.set_options({"gains": GAINS})
    rows, found = env.reset(), []
    for _ in range(25):
        rows, _, _, infos = env.step(row_rule(rows))
        found.append(np.mean([info["ee"] for info in infos]))
    assert score(per_ue(row_rule), env)["own_ee"] == pytest.approx(np.mean(found[:20]))


def test_rows_that_mix_are_noticed():
    norm = torch.nn.BatchNorm1d(19, track_running_stats=False)
    noise = np.random.default_rng(0)
    rules = {
        "batch norm": lambda rows: row_rule(norm(torch.tensor(rows)).detach().numpy()),
        "cell mean": lambda rows: row_rule(rows - rows.reshape(-1, 8, 19).mean(axis=1).repeat(8, axis=0)),
        "alone": row_rule,
        "noisy": lambda rows: row_rule(rows) * noise.random((len(rows), 1)),
    }
    scores = evaluate({name: per_ue(rule) for name, rule in rules.items()}, episodes=20).policies
    found = {
        name: (score["knows"], "depends on the other observations" in score["note"])
        for name, score in scores.items()
    }
    mixing, sound = ("global", True), ("local", False)
    assert found == {"batch norm": mixing, "cell mean": mixing, "alone": sound, "noisy": sound}


def test_actions_out_of_range_get_a_note():
    dbm = np.full(3, 10.0)
    stacked = gym.wrappers.FrameStackObservation(gym.make(IDS[0]), 2)
    policies = [
        lambda seen: np.tile(dbm, 6),
        per_ue(lambda rows: np.tile(dbm, (len(rows), 1))),
        per_agent(lambda seen: dict.fromkeys(seen, dbm)),
        per_agent({"d2d": lambda row: dbm, "cellular": "se"}),
        through(stacked, lambda seen: np.tile(dbm, 6)),
    ]
    assert all("100% of its action values were out of range" in score(policy)["note"] for policy in policies)
    assert score(lambda seen: np.ones(18))["note"] == ""


@pytest.mark.slow
def test_two_things_with_one_name_never_replace_each_other(cli, tiny_run):
    def random(seen):
        return np.zeros(18)

    scores = evaluate([random, "random", random, "random"], episodes=1).policies
    assert scores.keys() == {"random", "random-2", "random-3"} and scores["random"]["knows"] == "nothing"
    assert len(evaluate({1: "se", "1": "nash"}, episodes=1).policies) == 2
    shutil.copytree(tiny_run, "learned-local")
    out = cli("train", "--out", "./learned-local", "--resume")[1]
    assert shlex.split(out.split("Score it with:")[1])[2] == "./learned-local"
    scores = evaluate([Path("learned-local"), "learned-local"], episodes=5).policies
    assert (
        scores["./learned-local"]["sum_ee"]
        == evaluate(tiny_run, episodes=5).policies[str(tiny_run)]["sum_ee"]
    )
    assert "same name, pass ./learned-local" in scores["learned-local"]["note"]


def test_an_error_in_a_wrapper_reaches_the_caller_and_leaves_the_env():
    def fail(seen):
        raise KeyError("mine")

    env = gym.wrappers.TransformAction(gym.make(IDS[0]), fail, None)
    env.reset(seed=0)
    gains = env.unwrapped.gains
    with pytest.raises(KeyError, match="mine"):
        evaluate(through(env, lambda seen: np.zeros(18)))
    np.testing.assert_array_equal(env.unwrapped.gains, gains)


def test_a_function_that_reads_its_env_reads_the_scored_drop():
    env = gym.wrappers.NormalizeObservation(gym.make(IDS[0]))

    def solver(seen):
        return env.unwrapped.encode_powers(
            d2d_gym.baselines.solve_nash(CellConfig(), env.unwrapped.gains).powers
        )

    assert score(through(env, solver))["vs_nash"] == pytest.approx(1)


def test_a_baseline_refuses_what_it_cannot_undo():
    with pytest.raises(InputError, match="TransformAction change actions in a way that cannot be inverted"):
        make_policy("se", gym.wrappers.TransformAction(gym.make(IDS[0]), np.tanh, None))
    bare = gym.make(IDS[0])
    policy, later = make_policy("dinkelbach", bare), gym.wrappers.NormalizeObservation(bare)
    with pytest.raises(InputError, match="including all its wrappers"):
        policy.predict(later.reset(seed=0)[0])


def test_a_loader_makes_a_policy_of_a_file_whose_bytes_are_its_weights(cli):
    Path("level_loader.py").write_text(
        "def load(path):\n    return lambda seen: [float(path.read_text())] * 18"
    )
    Path("a").mkdir()
    for level in ("0.2", "0.20"):
        Path("a", level).write_text(level)
    assert cli("evaluate", "level_loader:load:a/0.2", "--episodes", 3, "--json", "a.json")[0] == 0
    (row,) = d2d_gym.load_report("a.json").policies.values()
    assert row["score"] == d2d_gym.evaluate({"x": lambda seen: [0.2] * 18}, episodes=3).policies["x"]["score"]
    assert cli("verify", "a.json", "level_loader:load:a/0.2")[0] == 0
    assert "different weights" in cli("verify", "a.json", "level_loader:load:a/0.20")[1]
    assert "cannot be read" in cli("evaluate", "level_loader:load:a/none")[2]
    assert "The loader json:loads failed" in cli("evaluate", "json:loads:a/0.2")[2]
