"""PPO's options for planning, and the recipes that `train` runs by default."""

import shlex

import numpy as np
import pytest
from helpers import DOWNLINK, HARVEST, IDS, LONG_RUN, TRAFFIC, VEHICLES

from d2d_gym import InputError, register
from d2d_gym.agents import training
from d2d_gym.agents.planning import command_for, plan, scenario_flags
from d2d_gym.learned.loading import build_policy
from d2d_gym.learned.networks.mlp import Mlp

CROWDED, DISCRETE = "D2DUnderlayCrowded-v0", "D2DUnderlayDiscrete-v0"


def planned(hyperparameters=(), view=None, algo="ppo", **settings):
    return plan({"algo": algo, "view": view}, None, None, dict(hyperparameters), settings)


def learner(env, **hyperparameters):
    return training.LEARNERS["ppo"](planned({"parallel_ues": 16} | hyperparameters, scenario=env))


def test_an_mlp_is_its_formula_also_far_from_zero():
    x = np.array([[-800.0], [-3], [0], [1e-9], [0.4], [25], [800]])
    same = {f"{name}_{i}": value for i in (0, 1) for name, value in (("weight", np.eye(1)), ("bias", x[2]))}
    assert Mlp(same, "ppo")(x) == pytest.approx(np.tanh(x), abs=1e-15)


def test_a_return_ends_when_the_queue_is_empty():
    env = learner(TRAFFIC, empty_queue_ends=True, may_wait=False).env
    env.reset()
    ended = []
    for _ in range(99):
        _, paid, done, _ = env.step(np.full((16, 3), 0.6))
        assert done[paid > 0].all()  # in this id a packet is gone before the next one comes
        ended.append(done)
    assert 0.1 < np.mean(ended) < 0.95
    _, _, done, infos = env.step(np.full((16, 3), 0.6))
    assert done.all() and {info["TimeLimit.truncated"] for info in infos} == {False, True}


def test_the_last_output_silences_a_ue_in_training_and_in_play():
    env = learner(HARVEST, may_wait=True).env
    env.reset()
    actions = np.zeros((16, 4))
    actions[::2, -1] = -0.01
    env.step(actions)
    rates = env._game.state.rate.ravel()
    assert not rates[::2].any() and rates[1::2].all()

    own = planned({"may_wait": True})
    rows = np.zeros((2, 19))
    rows[:, -1] = -0.01, 0.01
    weights = {"weight_0": np.zeros((4, 19)), "bias_0": np.array([0.5, 0.5, 0.5, 0])}
    weights["weight_0"][-1, -1] = 1
    played = build_policy(own.to_dict(), weights, own.scenario).act(rows)
    assert played.tolist() == [[-1] * 3, [0.5] * 3]


def test_an_optional_hyperparameter_reaches_the_learner_and_the_command():
    assert learner(IDS[0]).model.gae_lambda == 0.95
    own = learner(IDS[0], gae_lambda=0.5)
    assert own.model.gae_lambda == 0.5 and "--hp gae_lambda=0.5" in command_for(own.settings)


@pytest.mark.parametrize(
    ("name", "options", "fix"),
    [
        ("empty_queue_ends", {}, "traffic=periodic"),
        ("may_wait", {"view": "joint"}, "--view shared"),
        ("may_wait", {"scenario": DISCRETE}, "continuous actions"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(name, options, fix):
    with pytest.raises(InputError, match=fix):
        planned({name: True}, **options)


@pytest.mark.parametrize(
    ("options", "reward", "penalty"),
    [
        ({}, "harm", 3),
        ({"scenario": CROWDED, "num_d2d": 9}, "harm", 3),
        ({"scenario": DOWNLINK}, "harm", 10),
        ({"scenario": LONG_RUN}, "harm", 2.3),
        ({"scenario": LONG_RUN, "miss_price": 20}, "harm", 6),
        ({"scenario": LONG_RUN, "qos_penalty": 1}, "harm", 1),
        ({"scenario": LONG_RUN, "reward": "ee"}, "ee", 3),
        ({"scenario": TRAFFIC}, "ee", 3),
        ({"scenario": VEHICLES}, "harm", 3),
        ({"scenario": VEHICLES, "reward": "team"}, "team", 3),
        ({"scenario": CROWDED, "view": "joint"}, "ee", 3),
        ({"scenario": HARVEST, "view": "joint"}, "ee", 3),
        ({"scenario": HARVEST, "action": "discrete"}, "harm", 3),
        ({"hyperparameters": {"constrained": True}}, "ee", 3),
    ],
)
def test_a_run_trains_on_the_tuned_reward_unless_the_user_chooses(options, reward, penalty):
    rules = planned(**options).rules
    assert (rules.reward, rules.qos_penalty) == (reward, pytest.approx(penalty))


def test_a_return_ends_with_the_queue_only_if_each_ue_is_paid_for_itself():
    assert planned(scenario=VEHICLES).recipe.empty_queue_ends
    assert not planned(scenario=VEHICLES, reward="team").recipe.empty_queue_ends


def test_the_reward_of_a_scenario_file_or_of_a_users_id_wins(tmp_path):
    (tmp_path / "cell.toml").write_text('reward = "ee"')
    register("TestTeam-v0", reward="team")
    assert planned(config=tmp_path / "cell.toml").rules.reward == "ee"
    assert planned(scenario="TestTeam-v0").rules.reward == "team"


@pytest.mark.parametrize(
    "options",
    [
        {"scenario": LONG_RUN},
        {"scenario": LONG_RUN, "reward": "ee"},
        {"scenario": LONG_RUN, "qos_penalty": 3},
        {"scenario": IDS[2], "speed_m_s": 3, "fading_correlation": 0.9},
        {"scenario": IDS[3], "speed_m_s": 3, "frozen_shadowing": True},
    ],
)
def test_a_runs_command_plans_the_same_run(options, cli, monkeypatch):
    found = []
    monkeypatch.setattr("d2d_gym.cli.training._run", lambda _, settings, resume: found.append(settings))
    run = planned(**options)
    assert cli(*shlex.split(command_for(run))[1:])[0] == 0 and found[0].to_dict() == run.to_dict()


def test_the_command_that_scores_a_run_leaves_out_the_reward_of_its_recipe():
    assert scenario_flags(planned(scenario=LONG_RUN)) == []


@pytest.mark.slow
def test_the_command_says_which_reward_it_trains_on(cli, few_validations):
    code, out, _ = cli("train", "--env", CROWDED, "--steps", "1", "--hp", "parallel_ues=23")
    assert code == 0 and f"Training ppo on {CROWDED}, with reward=harm (" in out
