"""PPO's options for planning, and the advice that leads to them."""

import numpy as np
import pytest
from helpers import DOWNLINK, HARVEST, IDS, LONG_RUN, TRAFFIC, VEHICLES

from d2d_gym import InputError
from d2d_gym.agents import training
from d2d_gym.agents.advice import advice_after
from d2d_gym.agents.loading import build_policy
from d2d_gym.agents.networks.mlp import Mlp
from d2d_gym.agents.planning import command_for, plan

CROWDED, DISCRETE = "D2DUnderlayCrowded-v0", "D2DUnderlayDiscrete-v0"
OR_BPTT = " or, to use the model, with --algo bptt"


def planned(hyperparameters=(), view=None, algo="ppo", **settings):
    return plan({"algo": algo, "view": view}, None, None, dict(hyperparameters), settings)


def learner(env, **hyperparameters):
    return training.LEARNERS["ppo"](planned({"parallel_ues": 16} | hyperparameters, scenario=env))


def test_an_mlp_is_its_formula_also_far_from_zero():
    x = np.array([[-800.0], [-3], [0], [1e-9], [0.4], [25], [800]])
    same = {f"{name}_{i}": value for i in (0, 1) for name, value in (("weight", np.eye(1)), ("bias", x[2]))}
    assert Mlp(same, squashed=False)(x) == pytest.approx(np.tanh(x), abs=1e-15)


def test_a_return_ends_when_the_queue_is_empty():
    env = learner(TRAFFIC, empty_queue_ends=True).env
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
    played = build_policy(own.to_dict(), weights, own.config, own.rules).act(rows)
    assert played.tolist() == [[-1] * 3, [0.5] * 3]


def test_an_optional_hyperparameter_reaches_the_learner_and_the_command():
    assert learner(IDS[0]).model.gae_lambda == 0.95
    own = learner(IDS[0], gae_lambda=0.5)
    assert own.model.gae_lambda == 0.5 and "--hp gae_lambda=0.5" in command_for(own.settings)


@pytest.mark.parametrize(
    ("name", "options", "fix"),
    [
        ("empty_queue_ends", {}, "traffic=periodic"),
        ("may_wait", {"view": "joint"}, "shared view"),
        ("may_wait", {"scenario": DISCRETE}, "continuous actions"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(name, options, fix):
    with pytest.raises(InputError, match=fix):
        planned({name: True}, **options)


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({"scenario": CROWDED}, f"--steps 5e6 --set reward=harm{OR_BPTT}"),
        ({"scenario": DISCRETE}, f"--steps 3e6 --set reward=harm{OR_BPTT}"),
        ({"scenario": DOWNLINK, "algo": "sac"}, f"--set reward=harm{OR_BPTT}"),
        ({"scenario": CROWDED, "observation": "global"}, "--set reward=harm"),
        ({"scenario": CROWDED, "reward": "harm"}, ""),
        ({"scenario": CROWDED, "view": "joint"}, ""),
        ({"scenario": TRAFFIC, "hyperparameters": {"gamma": 1}}, ""),
        ({"scenario": HARVEST, "battery_j": 1}, ""),
        ({"scenario": VEHICLES}, ""),
        ({}, ""),
    ],
)
def test_advice_comes_only_where_other_flags_are_known_to_do_better(options, flags):
    assert advice_after(planned(**options)).rpartition("train with ")[2] == flags


@pytest.mark.parametrize("env", [TRAFFIC, HARVEST, LONG_RUN])
def test_where_the_future_matters_the_advice_is_the_rows_flags(env):
    assert "--hp gae_lambda=" in advice_after(planned({"steps": 1}, scenario=env))


@pytest.mark.slow
def test_the_command_prints_that_advice(cli, few_validations):
    code, out, _ = cli("train", "--env", CROWDED, "--steps", "1", "--hp", "parallel_ues=23")
    assert code == 0 and "selfish play does badly" in out and f"reward=harm{OR_BPTT}\n" in out
