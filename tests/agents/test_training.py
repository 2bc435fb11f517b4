import json
import pickle
import resource
import shutil
import signal
import time

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import (
    IDS,
    LATER_IDS,
    MULTI_CELL,
    PLANNING_IDS,
    TINY,
    TRAFFIC,
    VEHICLES,
    Forked,
    arrays_of,
    own_and_heard,
    python,
    wait_until,
)
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from d2d_gym import InputError, evaluate
from d2d_gym.agents import SharedPolicyVecEnv, train, training
from d2d_gym.agents.curves import plot_learning_curve
from d2d_gym.agents.learners.training_env import TrainingEnv
from d2d_gym.agents.planning import plan
from d2d_gym.cli import main
from d2d_gym.learned.loading import build_policy
from d2d_gym.support.archives import read_checksummed

SMALL = {
    "ppo": {"parallel_ues": 64},
    "sac": {
        "parallel_ues": 64,
        "batch_size": 16,
        "gradient_steps": 1,
        "random_steps": 2000,
        "buffer_size": 3000,
    },
    "gnn": {"parallel_ues": 64, "layers": 1, "width": 4},
}
SMALL["td3"] = SMALL["sac"]
LONG = ["--steps", "64000", "--hp", "parallel_ues=64"]


def curve(directory, tag):
    """Every (step, value) in the event files, with nothing purged."""
    events = [
        e for path in sorted(directory.glob("events.*")) for e in LegacyEventFileLoader(str(path)).Load()
    ]
    return [(e.step, value.simple_value) for e in events for value in e.summary.value if value.tag == tag]


def saved_steps(directory):
    path = directory / "checkpoint.npz"
    return read_checksummed(path, "checkpoint", 1)[0]["steps"] if path.exists() else -1


@pytest.mark.slow
def test_ppo_learns_on_the_joint_env_with_no_wrapper():
    model = PPO("MlpPolicy", gym.make(IDS[0]), seed=0)
    before = evaluate(model, episodes=200).policies["PPO"]["reward"]
    assert evaluate(model.learn(16_000), episodes=200).policies["PPO"]["reward"] > before + 0.1


def test_plain_ppo_on_the_shared_view_logs_its_reward(tmp_path):
    model = PPO("MlpPolicy", SharedPolicyVecEnv(2), n_steps=20, tensorboard_log=str(tmp_path)).learn(640)
    model.logger.close()
    assert [step for step, _ in curve(tmp_path / "PPO_1", "rollout/ep_rew_mean")] == [320, 640]


@pytest.mark.slow
def test_a_short_run_nears_the_equilibrium(tmp_path, few_validations):
    report = evaluate({"run": train(tmp_path, steps=400_000)}, episodes=300)
    # An untrained network already has the sum EE, by starving the cellular UEs. The reward shows learning.
    assert (
        report.policies["run"]["qualified"]
        and report.policies["run"]["reward"] > 0.95 * report.nash["reward"]
    )


def test_the_agent_and_the_baselines_share_their_charts(tiny_run):
    for tag in ("reward", "vs_nash", "d2d_ee", "cellular_ee", "d2d_qos", "cellular_qos"):
        steps = [step for step, _ in curve(tiny_run / "tensorboard/agent", f"eval/{tag}")]
        assert steps == [0, 1280, 2560, 3840, 5120]
        for name in ("nash", "dinkelbach", "se", "random"):
            line = curve(tiny_run / "tensorboard" / name, f"eval/{tag}")
            assert [step for step, _ in line] == steps and len({value for _, value in line}) == 1
    assert len(curve(tiny_run / "tensorboard/agent", "rollout/ep_rew_mean")) == 4


@pytest.mark.slow
def test_one_seed_gives_one_agent_and_leaves_global_generators_alone(tiny_run, tmp_path):
    def state():
        return pickle.dumps((np.random.get_state(), torch.get_rng_state().numpy()))  # noqa: NPY002

    before, weights = state(), arrays_of(tiny_run / "agent.npz")
    np.testing.assert_equal(arrays_of(train(tmp_path / "a", **TINY) / "agent.npz"), weights)
    assert not np.allclose(
        arrays_of(train(tmp_path / "b", seed=1, **TINY) / "agent.npz")["weight_0"], weights["weight_0"]
    )
    assert state() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"num_cellular": 0}, {"action": "discrete"}, {"observation": own_and_heard}]
)
def test_training_with_other_parts_repeats_and_logs_its_reward(tmp_path, settings):
    runs = [train(tmp_path / name, **TINY, **settings) for name in "ab"]
    np.testing.assert_equal(*(arrays_of(run / "agent.npz") for run in runs))
    assert curve(runs[0] / "tensorboard/agent", "rollout/ep_rew_mean")
    history = read_checksummed(runs[0] / "checkpoint.npz", "checkpoint", 1)[0]["history"]
    plot_learning_curve(history, tmp_path / "curve.png", "sum_ee")


def test_an_agent_scores_the_same_in_a_new_process_without_torch(tiny_run):
    call = f"d2d_gym.evaluate({{'a': {str(tiny_run)!r}}}, episodes=20).policies['a']['sum_ee']"
    out = python(f"import d2d_gym, sys; print({call}, 'torch' in sys.modules)")
    assert out.split() == [str(evaluate({"a": tiny_run}, episodes=20).policies["a"]["sum_ee"]), "False"]


@pytest.mark.parametrize("view", ["shared", "joint"])
@pytest.mark.parametrize(
    ("algo", "action"),
    [("ppo", "continuous"), ("ppo", "discrete"), ("sac", "continuous"), ("td3", "continuous")],
)
def test_the_saved_network_acts_as_the_sb3_model(algo, action, view):
    settings = plan(
        {"algo": algo, "view": view},
        None,
        None,
        SMALL[algo] | {"gamma": 0.5},
        {"observation": "neighbours", "action": action},
    )
    learner = training.LEARNERS[algo](settings)
    for number in range(2):
        learner.train_round(number, 2)
    env = learner.env
    expected = env._joint_action(learner.model.predict(env.reset(), deterministic=True)[0])
    found = build_policy(settings.to_dict(), learner.weights(), settings.scenario).joint_action(env._game)
    np.testing.assert_allclose(found.ravel(), expected.ravel(), atol=1e-5)


@pytest.mark.parametrize("env_id", IDS[1:])
@pytest.mark.parametrize("algo", ["ppo", "gnn"])
def test_every_id_trains(tmp_path, env_id, algo):
    run = train(tmp_path, algo=algo, env=env_id, steps=1, hyperparameters=SMALL[algo], episode_length=4)
    assert evaluate({"run": run}, env_id, episodes=2).policies["run"]["sum_ee"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("algo", SMALL)
def test_ctrl_c_saves_and_resuming_changes_nothing(tmp_path, train_until_ctrl_c, algo):
    options = {"algo": algo, "steps": 5120, "hyperparameters": SMALL[algo]}
    whole = arrays_of(train(tmp_path / "whole", **options) / "agent.npz")
    for number, slow, kept in (1, False, 1), (3, False, 3), (3, True, 2):
        train_until_ctrl_c(cut := tmp_path / f"cut{kept}", number, slow, **options)
        assert saved_steps(cut) == 1280 * kept
        assert "training stopped at" in str(evaluate(cut, episodes=2))
        np.testing.assert_equal(arrays_of(train(cut, resume=True) / "agent.npz"), whole)


def test_ctrl_c_in_the_last_round_keeps_the_run_and_stops_the_caller(tmp_path, train_until_ctrl_c, tiny_run):
    handler = signal.getsignal(signal.SIGINT)
    train_until_ctrl_c(tmp_path, 4, algo="ppo", **TINY)
    assert signal.getsignal(signal.SIGINT) is handler and saved_steps(tmp_path) == 5120
    np.testing.assert_equal(
        *(arrays_of(run / "agent.npz") for run in (train(tmp_path, resume=True), tiny_run))
    )


@pytest.mark.slow
def test_kill_9_and_a_second_writer(tmp_path):
    killed, args = tmp_path / "killed", LONG
    for reached, delay_s in ((0, 0.0), (10_000, 0.03), (20_000, 0.11)):
        with Forked(main, "train", "--out", killed, *args) as process:
            wait_until(lambda reached=reached: saved_steps(killed) >= reached, process)
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(InputError, match="in use"):
                train(killed, resume=True)
            process.send_signal(signal.SIGCONT)
            time.sleep(delay_s)
        assert reached <= saved_steps(killed) < 64_000
        args = ["--resume"]
    runs = (
        train(killed, resume=True),
        train(tmp_path / "whole", steps=64_000, hyperparameters={"parallel_ues": 64}),
    )
    np.testing.assert_equal(*(arrays_of(run / "agent.npz") for run in runs))
    for tag in ("eval/vs_nash", "rollout/ep_rew_mean"):
        assert curve(killed / "tensorboard/agent", tag) == curve(runs[1] / "tensorboard/agent", tag) != []


def test_an_open_tensorboard_follows_a_resumed_run(tiny_run, tmp_path):
    """This reader is the one behind --load_fast=false."""
    run = shutil.copytree(tiny_run, tmp_path / "run")
    reader = EventAccumulator(str(run / "tensorboard/agent")).Reload()
    before = len(reader.Scalars("eval/reward"))
    train(run, resume=True, steps=7000)
    followed = [(event.step, event.value) for event in reader.Reload().Scalars("eval/reward")]
    assert len(followed) > before and followed == curve(run / "tensorboard/agent", "eval/reward")


@pytest.mark.slow
def test_a_full_disk_leaves_the_checkpoint_whole(tiny_run, tmp_path):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    before = (run / "checkpoint.npz").read_bytes()

    def capped():  # a cap on file size fails a write halfway, as a full disk does
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2,) * 2)
        main()

    with Forked(capped, "train", "--out", run, "--resume", "--steps", 7000) as process:
        code, printed = process.finish()
    assert code == 1 and "checkpoint.npz" in printed and "Traceback" not in printed
    assert (run / "checkpoint.npz").read_bytes() == before and not list(run.glob("*.partial"))
    train(run, resume=True, steps=7000)
    assert [step for step, _ in curve(run / "tensorboard/agent", "eval/reward")] == list(range(0, 7681, 1280))


def rewrite(path, **changes):
    with np.load(path) as file:
        members = dict(file)
    np.savez(path, **members | {name: change(members[name]) for name, change in changes.items()})


def edit_config(path):
    stored = json.loads(path.read_text())
    stored["config"]["path_loss"] = "planted:model"
    path.write_text(json.dumps(stored))


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("a file ran code",)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("agent.npz", lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        ("agent.npz", lambda path: path.unlink(), "cannot be read"),
        ("agent.npz", lambda path: rewrite(path, bias_0=lambda bias: bias + 1), "altered"),
        ("agent.npz", lambda path: rewrite(path, bias_0=lambda _: np.array([Bomb()])), "pickled"),
        (
            "agent.npz",
            lambda path: rewrite(path, json=lambda j: j.item().replace(b'"format": 1', b'"format": 2')),
            "Upgrade",
        ),
        ("config.json", lambda path: path.write_text(path.read_text()[:50]), "damaged"),
        ("config.json", edit_config, "does not match"),
        ("checkpoint.npz", lambda path: path.write_bytes(b""), "damaged"),
    ],
)
def test_damaged_runs_are_named(tiny_run, tmp_path, name, damage, message):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    damage(run / name)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        train(run, resume=True) if name == "checkpoint.npz" else evaluate(run, episodes=1)


@pytest.mark.slow
def test_scoring_a_run_imports_nothing_that_it_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "planted.py").write_text("def reward(step):\n    return step.ee")
    train("run", reward="planted:reward", **TINY)
    out = python("import d2d_gym, sys; d2d_gym.evaluate('run', episodes=1); print('planted' in sys.modules)")
    assert out == "False\n" and "planted:reward" in (tmp_path / "run/config.json").read_text()


def test_a_recipe_file_and_overrides(tmp_path):
    (tmp_path / "mine.toml").write_text("Width = 8\nlayers = 3\nsteps = 1", encoding="utf-16")
    run = train(
        tmp_path / "run", recipe=tmp_path / "mine.toml", hyperparameters={"layers": 1, "parallel_ues": 8}
    )
    assert [a.shape for a in arrays_of(run / "agent.npz").values()] == [(8, 19), (8,), (3, 8), (3,)]


def test_a_recipes_first_line_is_no_title(tmp_path):
    (tmp_path / "mine.toml").write_text("learning rate = 1e-4\nepochs = 2\n")
    with pytest.raises(InputError, match="learning rate"):
        train(tmp_path / "run", recipe=tmp_path / "mine.toml")


def test_a_global_agent_does_not_care_how_channels_are_numbered(tmp_path):
    meta, weights = read_checksummed(train(tmp_path, observation="global", **TINY) / "agent.npz", "agent", 1)
    env, order, gaps = SharedPolicyVecEnv(2, observation="global"), [2, 0, 1], []
    env.reset()
    env.set_options({"gains": np.stack([env.gains[0], env.gains[0][order]])})
    rows = env.reset()
    unsorted = meta["settings"] | {"sorts_gains": False}
    for settings in (meta["settings"], unsorted):
        actions = build_policy(settings, weights, env._game.scenario).act(rows)
        gaps.append(abs(actions[:5, order] - actions[8:13]).max())
    assert gaps[0] < 1e-6 < 1e-3 < gaps[1]


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [*LATER_IDS, MULTI_CELL, VEHICLES, *PLANNING_IDS])
def test_every_later_id_trains_with_no_other_flag(cli, env_id):
    code, out, _ = cli("train", "--env", env_id, "--steps", 1, "--out", "run")
    assert code == 0 and cli(*out.split("d2d-gym")[-1].split(), "--episodes", 2)[0] == 0
    with open("run/config.json") as file:
        assert (json.load(file)["recipe"]["gamma"] > 0) == (env_id in (TRAFFIC, VEHICLES, *PLANNING_IDS))


@pytest.mark.parametrize("env_id", [TRAFFIC, *PLANNING_IDS])
def test_nothing_follows_an_episode_whose_ues_read_the_clock(env_id):
    run = plan({"env": env_id}, None, None, {"empty_queue_ends": False}, {})
    env = TrainingEnv(1, run, run.recipe, None)
    env.reset()
    for _ in range(run.rules.episode_length):
        _, _, done, infos = env.step(np.zeros((env.num_envs, *env.action_space.shape), np.float32))
    assert done.all() and infos[0].get("TimeLimit.truncated", False) == (env_id == TRAFFIC)


def test_other_algorithms_under_traffic(tmp_path):
    for algo in ("sac", "td3"):
        assert plan({"algo": algo, "env": TRAFFIC}, None, None, {}, {}).recipe.gamma > 0
    with pytest.raises(InputError, match="Use --algo ppo"):
        train(tmp_path, algo="gnn", env=TRAFFIC)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "rloo", "gnn"])
def test_a_learner_follows_the_objective(tmp_path, algo, few_validations, monkeypatch):
    monkeypatch.setattr(training, "CHECKS", 10)
    sizes = {"ppo": 60_000, "rloo": 400_000, "gnn": 20_000}
    cell = {"num_d2d": 2, "num_cellular": 1, "hyperparameters": {"parallel_ues": 96}}
    runs = {
        aim: train(tmp_path / aim, algo=algo, steps=sizes[algo], objective=aim, **cell)
        for aim in ("sum_ee", "sum_rate")
    }
    for aim in runs:
        assert (
            next(iter(evaluate(runs, episodes=100, num_d2d=2, num_cellular=1, objective=aim).policies)) == aim
        )
    with pytest.raises(InputError, match="objective is sum_ee, not fair"):
        train(runs["sum_ee"], resume=True, objective="fair")
