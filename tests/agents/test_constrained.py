import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, LATER_IDS, TRAFFIC, arrays_of, paper_model, python
from hypothesis import given
from hypothesis import strategies as st

from d2d_gym import CellConfig, InputError, evaluate, make_policy, sample_gains
from d2d_gym.agents import train, training
from d2d_gym.agents.planning import plan
from d2d_gym.catalog.loading import load_policy
from d2d_gym.game.game import Game
from d2d_gym.support.archives import read_checksummed

SMALL = {"parallel_ues": 64, "layers": 1, "width": 8}


@pytest.fixture
def short_checks(monkeypatch):
    """For tests that hold however precisely the QoS is measured."""
    monkeypatch.setattr("d2d_gym.agents.learners.constraint.MOST_EPISODES", 20)


def learner_of(algo="rloo", hyperparameters=(), **settings):
    changes = SMALL | {"constrained": True} | dict(hyperparameters)
    return training.LEARNERS[algo](plan({"algo": algo}, None, None, changes, settings))


def logged(run, tag):
    history = read_checksummed(run / "checkpoint.npz", "checkpoint", 1)[0]["history"]
    return [scalars["agent"][tag] for _, _, scalars in history if tag in scalars["agent"]]


def test_a_multiplier_rises_while_its_class_misses_the_gate():
    learner = learner_of(max_interference_w=1e-6)
    constraint, settings = learner.constraint, learner.settings
    constraint.adjust(load_policy("fixed", settings.scenario), 0, 0.5)
    found = constraint.multipliers
    assert found["d2d"] < settings.recipe.first_multiplier < min(found["cellular"], found["threshold"])


@pytest.mark.parametrize("objective", ["sum_ee", "fair"])
def test_the_priced_harm_is_the_welfare_that_a_ue_adds(objective):
    learner = learner_of(objective=objective, reward="harm", min_rate_cellular=1)
    config, recipe, constraint = learner.settings.config, learner.recipe, learner.constraint
    constraint.values[:] = 2, 5
    game = Game(learner.settings.scenario)
    game.reward = learner.reward
    game.reset({0: 0})
    info = game.step(np.random.default_rng(0).uniform(-0.5, 0.5, (1, 3, 6)).astype(np.float32))

    def worth(powers_w):
        rate, ee = paper_model(config, game.state.channel.gains[0], powers_w)
        deficit = 1 - np.minimum(rate / config.min_rates / recipe.qos_margin, 1) ** recipe.qos_steepness
        ee = ee / constraint.typical_ee
        return (np.log(ee + 1 / constraint.typical_ee) if objective == "fair" else ee) - np.repeat(
            [2, 5], [5, 3]
        ) * deficit

    assert not info["qos_met"].all()
    for ue in range(8):
        without = worth(info["powers"][0] * (game.network.links["owner"] != ue))
        expected = worth(info["powers"][0]).sum() - np.delete(without, ue).sum()
        assert info["rewards"][0, ue] == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "steps", "changes"),
    [
        ("rloo", 1.2e6, {"parallel_ues": 256, "width": 24}),
        ("gnn", 2.5e5, {"parallel_ues": 256, "layers": 2, "width": 16}),
    ],
)
def test_a_short_run_qualifies_with_no_penalty_set(
    tmp_path, few_validations, monkeypatch, algo, steps, changes
):
    monkeypatch.setattr(training, "CHECKS", 20)  # in so short a run, they would take most of the time
    settings = {"reward": "harm"} if algo == "rloo" else {}
    run = train(
        tmp_path, algo=algo, steps=steps, hyperparameters=changes, constrained=True, qos_penalty=0, **settings
    )
    score = evaluate({"run": run}).policies["run"]
    assert score["qualified"] and score["vs_nash"] > 1.08
    assert len(set(logged(run, "constraint/cellular_multiplier"))) > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"algo": "ppo", "reward": "harm", "objective": "fair"},
        {"algo": "ppo", "view": "joint", "max_interference_w": 1e-8},
        {"algo": "gnn", "max_interference_w": 1e-8, "objective": "fair"},
        {"algo": "rloo", "reward": "team", "action": "discrete"},
        {"algo": "rloo", "reward": "harm", "env": TRAFFIC, "episode_length": 12},
    ],
)
def test_resuming_keeps_the_multipliers(tmp_path, train_until_ctrl_c, short_checks, options):
    options = {"hyperparameters": SMALL, "episode_length": 4, "constrained": True} | options
    options["steps"] = {"ppo": 768, "gnn": 3840, "rloo": 15_000 if "action" in options else 30_000}[
        options["algo"]
    ]
    whole = train(tmp_path / "whole", **options)
    train_until_ctrl_c(tmp_path / "cut", 2, **options)
    runs = whole, train(tmp_path / "cut", resume=True)
    np.testing.assert_equal(*(arrays_of(run / "checkpoint.npz") for run in runs))
    assert len(logged(whole, "constraint/cellular_multiplier")) == 3


@pytest.mark.slow
def test_the_flag_is_stored_and_cannot_be_added_to_a_run(cli, tiny_run):
    assert cli("train", "--constrained", "--steps", 1, "--out", "run")[0] == 0
    assert "--constrained" in read_checksummed("run/agent.npz", "agent", 1)[0]["command"]
    assert "constrained" not in json.loads((tiny_run / "config.json").read_text())["recipe"]
    code, _, error = cli("train", "--constrained", "--resume", "--out", tiny_run)
    assert code == 2 and "constrained is False" in error


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"algo": "rloo", "view": "joint"}, "--view shared"),
        ({"algo": "rloo", "observation": "global"}, "local or neighbours"),
        ({"constrained": True, "reward": "se"}, "ee, harm or team"),
        ({"hyperparameters": {"qos_room": 3}}, "--constrained"),
        ({"algo": "rloo", "hyperparameters": {"constrained": "yes"}}, "true or false"),
    ],
)
def test_what_cannot_be_trained_is_refused(tmp_path, options, fix):
    with pytest.raises(InputError, match=fix):
        train(tmp_path, **options)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [*IDS, *LATER_IDS])
def test_rloo_trains_on_every_id_also_without_the_constraint(tmp_path, env_id):
    changes = SMALL | {"constrained": False}
    run = train(tmp_path, algo="rloo", env=env_id, steps=1, hyperparameters=changes, episode_length=12)
    assert evaluate({"run": run}, env_id, episodes=2).policies["run"]["sum_ee"] > 0


@given(st.integers(1, 5), st.integers(1, 7), st.integers(0, 1000), st.sampled_from(["local", "neighbours"]))
def test_the_channel_network_is_equivariant_at_any_size(pairs, channels, seed, level):
    gains = sample_gains(CellConfig(num_d2d=pairs, num_cellular=channels), 1, seed)[0]
    order, env = (
        np.random.default_rng(seed).permutation(channels),
        gym.make(IDS[0], num_d2d=pairs, num_cellular=channels, observation=level),
    )
    policy, found = make_policy(f"learned-{level}", env), []
    for each in (gains, gains[order]):
        observation = env.reset(options={"gains": each})[0]
        for _ in range(3):
            observation, _, _, _, info = env.step(policy.predict(observation)[0])
        found.append(info["powers"])
    np.testing.assert_allclose(found[1], found[0][order], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"action": "discrete"}, {"scenario": TRAFFIC}])
def test_the_network_plays_in_numpy_as_it_learns_in_torch(settings, short_checks):
    learner = learner_of(observation="neighbours", **settings)
    learner.train_round(0, 2)
    game, policy, memory = (
        learner.new_game(learner.settings.config, 3),
        training.Learner.policy(learner),
        None,
    )
    learner._optimiser.param_groups[0]["lr"] = 0
    for _ in range(6):
        may_send = game.state.constraints.max_power_w[:, game.network.links["owner"]] > 0
        expected = policy.joint_action(game)
        memory = learner._update(game, memory, 0.5)[0]
        np.testing.assert_allclose(game.state.joint[may_send], expected[may_send], atol=1e-4)


def test_the_distributed_agents_play_without_torch():
    ids = [env for env in IDS + LATER_IDS if env != TRAFFIC]
    calls = "[d2d_gym.evaluate(['learned-local', 'learned-neighbours'], env, episodes=1) for env in ids]"
    assert python(f"import d2d_gym, sys; ids = {ids}; {calls}; print('torch' in sys.modules)") == "False\n"
