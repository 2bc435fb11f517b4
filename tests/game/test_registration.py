"""Users' own ids, in every place that takes one of ours."""

import json
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import (
    IDS,
    NEW_IDS,
    ROAD,
    ROOT,
    SOLO,
    VEHICLES,
    arrays_of,
    on_a_road,
    python,
    rows_of,
    without_timing,
)

import d2d_gym
from d2d_gym import InputError, evaluate, register
from d2d_gym.agents import train

SMALL = {"num_d2d": 3, "cell_radius_m": 200, "episode_length": 4}
WAYS = {
    "ours": lambda name, **settings: register(name, **settings),
    "gymnasium's": lambda name, **settings: gym.register(
        name, "d2d_gym.envs.joint:JointEnv", kwargs=settings
    ),
}


def scores(*args, **settings):
    return without_timing(evaluate("dinkelbach", *args, episodes=3, **settings).policies["dinkelbach"])


@pytest.mark.parametrize("way", WAYS)
def test_an_id_is_its_settings_under_its_own_name(way):
    WAYS[way]("Mine-v0", **SMALL)
    assert scores("Mine-v0") == scores(gym.make("Mine-v0")) == scores(**SMALL)
    assert len(d2d_gym.parallel_env(scenario="Mine-v0").possible_agents) == 6
    for env in ("Mine-v0", gym.make("Mine-v0"), d2d_gym.aec_env(scenario="Mine-v0")):
        setup = evaluate("random", env, episodes=2, min_rate_d2d=1).setup
        assert (setup["env"], setup["changed"]) == ("Mine-v0", ["min_rate_d2d"])


def test_gymnasiums_time_limit_is_part_of_the_id():
    gym.register("Short-v0", "d2d_gym.envs.joint:JointEnv", max_episode_steps=4)
    assert scores("Short-v0") == scores(episode_length=4)


def test_an_id_may_build_on_any_other_and_keeps_what_it_was_given():
    rates = [1.0, 2.0, 3.0]
    register("First-v0", **SMALL, min_rate_d2d=rates, objective="fair")
    register("lab/Second-v1", "First-v0", num_cellular=2)
    rates[0] = 9
    register("First-v0", VEHICLES)
    assert scores("lab/Second-v1") == scores(
        **SMALL, min_rate_d2d=[1, 2, 3], objective="fair", num_cellular=2
    )
    assert gym.make("First-v0").action_space == gym.make(VEHICLES).action_space


def test_an_id_of_the_solo_view():
    register("Alone-v0", SOLO, agent="cellular_1", opponents="random", **SMALL)
    expected = scores(SOLO, agent="cellular_1", opponents="random", **SMALL)
    assert scores("Alone-v0") == scores(gym.make("Alone-v0")) == expected
    with pytest.raises(InputError, match="single-agent API"):
        d2d_gym.parallel_env(scenario="Alone-v0")


def test_an_id_with_gains_is_scored_on_those_held_out():
    gains = d2d_gym.sample_gains(d2d_gym.CellConfig(num_d2d=2), 15)
    register("Measured-v0", gains=gains)
    assert scores("Measured-v0")["score"] == scores(gains=gains[12:])["score"]
    env = d2d_gym.parallel_env(scenario="Measured-v0")
    env.reset(seed=0)
    assert any(np.array_equal(env.gains, drop) for drop in gains[:12])


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        (IDS[0], {}, "is taken"),
        ("CartPole-v1", {}, "is taken"),
        ("my cell", {}, "letters, digits"),
        ("a:B-v0", {}, "letters, digits"),
        ("D2DUnderlay", {}, "Gymnasium rejected"),
        ("Mine-v0", {"num_d2ds": 2}, "Did you mean 'num_d2d'"),
        ("Mine-v0", {"base": "CartPole-v1"}, "from another package"),
        ("Mine-v0", {"placement": "ring"}, "Unknown placement"),
    ],
)
def test_a_bad_registration_changes_nothing(name, settings, message):
    before = dict(gym.registry)
    with pytest.raises(InputError, match=message):
        register(name, **settings)
    assert gym.registry == before


@pytest.mark.slow
@pytest.mark.usefixtures("few_validations")
def test_a_run_on_unnamed_functions_resumes_by_its_id(tmp_path):
    register("Mine-v0", placement=lambda rng, config: on_a_road(rng, config), num_d2d=2)
    options = {"env": "Mine-v0", "hyperparameters": {"parallel_ues": 10}}
    run = train(tmp_path / "run", steps=200, **options)
    before = arrays_of(run / "agent.npz")
    train(run, steps=400, resume=True)
    assert any(
        not np.array_equal(array, before[name]) for name, array in arrays_of(run / "agent.npz").items()
    )
    assert evaluate(run, "Mine-v0", episodes=2).policies[str(run)]["note"] == ""


@pytest.mark.slow
@pytest.mark.usefixtures("few_validations")
@pytest.mark.parametrize("name", [*NEW_IDS, ROAD])
def test_two_runs_with_one_seed_are_equal_and_leave_a_curve(name, tmp_path):
    small = {"episode_length": 4} if name != VEHICLES else {"episode_length": 4, "max_delay_d2d_s": 0.004}
    runs = [
        train(tmp_path / each, env=name, steps=1, hyperparameters={"parallel_ues": 8}, **small)
        for each in "ab"
    ]
    np.testing.assert_equal(*(arrays_of(run / "agent.npz") for run in runs))
    assert b"rollout/ep_rew_mean" in next(runs[0].glob("tensorboard/agent/events*")).read_bytes()
    first, second = evaluate(runs, name, episodes=2, **small).policies.values()
    assert without_timing(first) == without_timing(second) and first["note"] == ""


@pytest.mark.slow
@pytest.mark.usefixtures("few_validations")
def test_the_road_is_trained_scored_swept_and_drawn_by_its_id(cli, tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples/motion.py", tmp_path / "my_road.py")
    monkeypatch.delitem(sys.modules, "my_road", raising=False)
    env, short = ["--env", "my_road:Road-v0"], ["--steps", 1, "--hp", "parallel_ues=8"]
    assert "module:Id" in cli("evaluate", "random", "--env", "Road-v0")[2]
    assert "--env my_road:Road-v0" in cli("train", "--out", "run", *env, *short)[1]
    assert "--env my_road:Road-v0" in cli("train", "--out", "run", "--resume")[1]
    assert cli("evaluate", "run", *env, "--episodes", 2, "--json", "scores.json")[0] == 0
    assert json.loads((tmp_path / "scores.json").read_text())["env"] == "Road-v0"
    sweep = ["sweep", "--out", "sweep", *env, "--algo", "random", "--grid", "num_d2d=2,3", "--episodes", 2]
    assert cli(*sweep, "--jobs", 2)[0] == 0
    assert [(row["env"], row["status"]) for row in rows_of("sweep/results.csv")] == [("Road-v0", "ok")] * 2
    assert cli("render", "run", *env, "--out", "road.png")[0] == 0 and (tmp_path / "road.png").exists()
    code = "import d2d_gym, sys; print(d2d_gym.evaluate('run', episodes=2), 'my_road' in sys.modules)"
    printed = python(code, cwd=tmp_path)
    assert "trained on Road-v0" in printed and printed.endswith("False\n")


def test_a_sweep_does_not_reuse_the_runs_of_an_edited_id(cli):
    found = []
    for radius_m in (100, 200):
        register("Mine-v0", cell_radius_m=radius_m)
        cli("sweep", "--out", "sweep", "--env", "Mine-v0", "--algo", "random", "--episodes", 2, "--jobs", 1)
        found.append(rows_of("sweep/results.csv")[0]["score"])
    assert found[0] != found[1]
