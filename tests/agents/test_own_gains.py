"""Training on a caller's gains."""

import json
import shlex
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, VIEWS, Driver, arrays_of
from scipy.io import savemat
from stable_baselines3 import PPO

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, sample_gains
from d2d_gym.agents import SharedPolicyVecEnv, train
from d2d_gym.game.drops import Drops
from d2d_gym.game.game import Game

GAINS = sample_gains(CellConfig(num_d2d=3, num_cellular=2), 10, seed=5)
SMALL = {"steps": 1200, "hyperparameters": {"parallel_ues": 20}}


def numbers_of(gains):
    return {
        int(np.flatnonzero((drop == GAINS).all(axis=(1, 2, 3)))[0]) for drop in gains.reshape(-1, 2, 4, 4)
    }


@pytest.mark.parametrize("view", VIEWS)
def test_a_view_draws_the_drops_that_are_not_held_out(view):
    for keywords, kept in (({}, 8), ({"held_out": 0}, 10)):
        driver, drawn = Driver(view, gains=GAINS, **keywords), []
        for seed in [0, *[None] * 80, 0]:
            driver.reset(seed)
            drawn.append(driver.env.unwrapped.gains)
        assert numbers_of(np.array(drawn)) == set(range(kept)) and np.array_equal(drawn[0], drawn[-1])


def test_autoreset_and_recorded_steps():
    envs = gym.make_vec(IDS[0], 4, gains=GAINS, replay=True, episode_length=2, autoreset_mode="SameStep")
    envs.reset(seed=0)
    for step in range(12):
        assert numbers_of(envs.gains) <= set(range(step % 2, 8, 2))
        envs.step(envs.action_space.sample())


def test_an_env_with_gains_is_scored_on_those_held_out():
    env = gym.make(IDS[0], gains=GAINS)
    expected = evaluate("nash", gains=GAINS[8:]).nash["sum_ee"]
    for report in (evaluate("nash", env), evaluate(d2d_gym.through(env, lambda seen: np.zeros(8)))):
        assert report.nash["sum_ee"] == expected and "an array (held out): 2 of 10 drops" in str(report)


@pytest.mark.parametrize("algo", ["ppo", "sac", "gnn", "rloo"])
def test_training_and_validation_keep_to_their_drops(tmp_path, monkeypatch, algo):
    met, step, start = {True: set(), False: set()}, Game.step, Drops.start

    def started(*args):
        (game := start(*args)).validates = True
        return game

    def stepped(game, *args, **keywords):
        met[hasattr(game, "validates")] |= numbers_of(game.state.channel.gains)
        return step(game, *args, **keywords)

    monkeypatch.setattr(Drops, "start", started)
    monkeypatch.setattr(Game, "step", stepped)
    train(tmp_path / "run", algo=algo, gains=GAINS, constrained=True, **SMALL)
    assert met[True] == {8, 9} and len(met[False]) > 4 and met[False] <= set(range(8))


def test_the_command_trains_resumes_and_leaves_training_drops_out(cli):
    savemat("g.mat", {"H": -10 * np.log10(GAINS.T)})
    flags = "--gains", "g.mat", "--axes", "rx,tx,channel,drop", "--unit", "loss-db", "--hp", "parallel_ues=20"
    code, out, _ = cli("train", "--out", "run", "--steps", 800, *flags)
    assert (
        code == 0
        and "10 drops, N = 3 pairs, K = 2" in out
        and "first 8 drops, and validating on the last 2" in out
    )
    with np.load("run/agent.npz") as agent:
        command = json.loads(agent["json"].item())["command"]
    assert cli(*shlex.split(command)[1:], "--out", "again")[0] == 0
    np.testing.assert_equal(arrays_of("run/agent.npz"), arrays_of("again/agent.npz"))

    assert cli("train", "--out", "run", "--resume", "--steps", 1200)[0] == 0
    Path("g.mat").rename("moved.mat")
    assert "Pass the same gains again" in cli("train", "--out", "run", "--resume")[2]
    savemat("other.mat", {"H": -10 * np.log10(GAINS[::-1].T)})
    assert "checksum" in cli("train", "--out", "run", "--resume", "--gains", "other.mat")[2]
    assert cli("train", "--out", "run", "--resume", "--gains", "moved.mat", "--steps", 1600)[0] == 0

    fresh = sample_gains(CellConfig(num_d2d=3, num_cellular=2), 4, seed=6)
    mixed = np.concatenate([fresh, GAINS[:4:-1]]).astype(np.float32)
    team = d2d_gym.per_agent({"d2d": "run", "cellular": "dinkelbach"})
    for policy in ("run", team):
        report = evaluate({"own": policy, "se": "se"}, gains=mixed)
        assert "validated on 2 of" in report.policies["own"]["note"]
        assert "Left out: 3 that a policy was trained on" in " ".join(str(report).split())
        unseen = evaluate("se", gains=mixed[:6])
        assert report.episodes["se"]["score"].tolist() == unseen.episodes["se"]["score"].tolist()
    with pytest.raises(InputError, match="trained on all of the first 8 drops"):
        evaluate("run", gains=GAINS, episodes=8)
    assert "of these" not in evaluate("run", gains=fresh).policies["run"]["note"]


def test_an_array_must_be_given_again(tmp_path):
    run = train(tmp_path / "run", gains=GAINS, **SMALL)
    with pytest.raises(InputError, match="trained on gains from an array"):
        train(run, resume=True)
    train(run, resume=True, gains=GAINS, steps=1600)
    assert "stopped" not in evaluate({"run": run}, gains=GAINS).policies["run"]["note"]


def test_a_live_model_knows_its_drops():
    model = PPO("MlpPolicy", SharedPolicyVecEnv(2, gains=GAINS), n_steps=4, batch_size=40).learn(40)
    assert evaluate({"it": model}, gains=GAINS).setup["episodes"] == 2


def test_a_run_that_learned_on_a_copy_of_scoring_drops_is_not_scored_on_them(tmp_path):
    evaluate("se", episodes=5, seed=3, trace=tmp_path / "trace.npz")
    with pytest.raises(InputError, match="are scoring drops"):
        train(tmp_path / "refused", gains=tmp_path / "trace.npz", **SMALL)
    run = train(tmp_path / "run", gains=np.load(tmp_path / "trace.npz")["gains"], **SMALL)
    with pytest.raises(InputError, match="trained on scoring drops of seed 3"):
        evaluate(run, episodes=5, seed=3)
    assert evaluate(run, episodes=5).setup["episodes"] == 5
