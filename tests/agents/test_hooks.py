"""Training with DQN, with a user's controls and objective, and curves of any key."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, MovingControls, RandomControls, arrays_of, mixed_utility
from stable_baselines3 import PPO

import d2d_gym
from d2d_gym import InputError, evaluate, with_controls
from d2d_gym.agents import BaselineCurves, Curves, SharedPolicyVecEnv, train

pytestmark = pytest.mark.usefixtures("few_validations", "no_picture_of_a_run")
SMALL = {"num_d2d": 2, "num_cellular": 2, "episode_length": 4}
TINY = {"parallel_ues": 16, "batch_size": 16}


class Guess(d2d_gym.Controls):
    """All gains are a thousand times stronger if the controls match a number that the owner observes."""

    def __init__(self, owner):
        self.owner, self.choices = owner, 2

    def start(self, positions, config, draws):
        return np.floor(2 * draws.uniform(shape=(1, 1)))

    def gains(self, state, controls, gains, config):
        return gains * np.where(controls == state, 1e3, 1)[..., None]

    def observe(self, state, config):
        return 4 * state - 2


@pytest.mark.parametrize("owner", ["d2d", "cell"])
@pytest.mark.parametrize("algo", ["ppo", "sac", "td3", "dqn"])
def test_a_run_with_hooks_trains_resumes_and_plays(algo, owner, tmp_path):
    cell = SMALL | {"controls": MovingControls(owner, 2, 2), "objective": mixed_utility, "miss_price": 1}
    cell |= {"action": "discrete"} if algo == "dqn" else {}
    tiny = TINY | ({} if algo == "ppo" else {"random_steps": 32, "buffer_size": 256})
    run = train(tmp_path / "run", algo=algo, steps=64, hyperparameters=tiny, **cell)
    train(run, steps=128, resume=True, **cell)
    view = json.loads((run / "config.json").read_text())["view"]
    assert view == ("joint" if owner == "cell" and algo != "dqn" else "shared")
    row = evaluate({"it": run}, episodes=2, **cell).policies["it"]
    assert row["train_steps"] == 128 and ("controller uses its default" in row["note"]) == (
        owner == "cell" and algo == "dqn"
    )
    with pytest.raises(InputError, match="Use --set controls=helpers:MovingControls"):
        evaluate(run, episodes=2, **cell | {"controls": None})
    with pytest.raises(InputError, match="was trained"):
        evaluate(run, episodes=2, **cell | {"controls": MovingControls("d2d", 3, 2)})


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "owner"), [("ppo", "cell"), ("dqn", "d2d")])
def test_an_agent_learns_its_controls(algo, owner, tmp_path):
    cell = {
        "controls": Guess(owner),
        "num_d2d": 1,
        "action": "discrete",
        "num_levels": 1,
        "observation": "local",
    }
    cell |= {"episode_length": 2}
    run = train(
        tmp_path,
        algo=algo,
        env="GaussianIC-v0",
        steps=8192,
        hyperparameters={"parallel_ues": 64, "batch_size": 64},
        **cell,
    )
    policies = {"agent": run, "best": "search", "blind": with_controls(run, "random")}
    rows = evaluate(policies, "GaussianIC-v0", episodes=50, **cell).policies
    assert rows["agent"]["score"] > 0.95 * rows["best"]["score"] > 1.2 * rows["blind"]["score"]


def test_a_resumed_dqn_run_equals_an_unbroken_one(tmp_path, train_until_ctrl_c):
    tiny = TINY | {"buffer_size": 160, "n_steps": 2, "gamma": 0.5, "target_every": 3}
    settings = {"algo": "dqn", "action": "discrete", "steps": 320, "hyperparameters": tiny, **SMALL}
    whole = train(tmp_path / "whole", **settings)
    train_until_ctrl_c(tmp_path / "cut", 2, **settings)
    train(tmp_path / "cut", resume=True)
    first, second = (arrays_of(run / "agent.npz") for run in (whole, tmp_path / "cut"))
    assert all(np.array_equal(first[name], second[name]) for name in first if name.startswith("weight"))


def test_the_command_of_a_run_with_a_controller_names_the_shared_view(tmp_path):
    run = train(
        tmp_path, view="shared", controls=RandomControls("cell"), steps=1, hyperparameters=TINY, **SMALL
    )
    with np.load(run / "agent.npz") as agent:
        assert "--view shared" in json.loads(agent["json"].item())["command"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algo": "dqn"}, "action=discrete"),
        ({"algo": "dqn", "action": "discrete", "view": "joint"}, "--view shared"),
        ({"algo": "bptt", "objective": "network_ee"}, "does not support the objective network_ee"),
        ({"algo": "es", "controls": RandomControls()}, "does not support controls"),
        ({"constrained": True, "controls": RandomControls()}, "Remove --constrained"),
    ],
)
def test_a_learner_that_cannot_follow_is_refused(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train(tmp_path, **settings)


@pytest.mark.parametrize("owner", ["d2d", "cell"])
def test_an_sb3_model_is_scored_with_its_controls(owner):
    cell = SMALL | {"controls": MovingControls(owner)}
    for env in (gym.make(IDS[0], **cell), SharedPolicyVecEnv(**cell)):
        model = PPO("MlpPolicy", env, n_steps=8, batch_size=8, seed=0)
        in_its_loop = d2d_gym.through(
            env, lambda seen, model=model: model.predict(seen, deterministic=True)[0]
        )
        scores = evaluate({"batch": model, "loop": in_its_loop}, IDS[0], episodes=2, **cell).episodes
        assert scores["batch"]["score"] == pytest.approx(scores["loop"]["score"], rel=1e-4)


def test_curves_have_every_key_and_the_users_metrics(tmp_path):
    metrics = {"top": lambda episode: episode.rate.max()}
    curves = Curves(tmp_path / "own", episodes=3, metrics=metrics, bandwidth_hz=1e6, **SMALL)
    scores = curves.log(0, "se")
    row = evaluate("se", episodes=1, metrics=metrics, bandwidth_hz=1e6, **SMALL).policies["se"]
    assert scores.keys() == {key for key, value in row.items() if isinstance(value, float)} - {
        "decision_time_s"
    }
    assert len(curves.plot("top").axes[0].get_legend_handles_labels()[1]) == 5
    model = PPO(
        "MlpPolicy", gym.make(IDS[0], **SMALL), n_steps=8, batch_size=8, tensorboard_log=str(tmp_path)
    )
    model.learn(8, BaselineCurves(episodes=2, metrics=metrics))
    for folder in ("PPO_1", "PPO_1/nash"):
        events = b"".join(path.read_bytes() for path in (tmp_path / folder).glob("events*"))
        assert b"eval/top" in events and b"eval/network_ee" in events
