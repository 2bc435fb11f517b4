"""Drops to train on, and their labels."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import DOWNLINK, HARVEST, IDS, LONG_RUN, SOLO, TRAFFIC, arrays_of

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, sample_gains, solve
from d2d_gym.catalog import solving

AD_HOC = "D2DAdHoc-v1"


class FixedWeights(d2d_gym.Dynamics):
    def start(self, config, draws):
        return np.broadcast_to(np.arange(8.0)[:, None], (*draws.shape, 1))

    def terms(self, state, config):
        return {"weight": state[..., 0]}


def traced(tmp_path, names, env, episodes=3, **settings):
    """Return the gains and each policy's powers in the first step."""
    evaluate(names, env, episodes=episodes, trace=tmp_path / "trace.npz", **settings)
    arrays = arrays_of(tmp_path / "trace.npz")
    return {name: each[:, 0] if name != "gains" or each.ndim == 5 else each for name, each in arrays.items()}


@pytest.mark.parametrize(
    ("env", "names"),
    [
        (IDS[0], ["nash", "wmmse", "optimum", "optimum-score", "greedy", "learned-global", "max-power"]),
        ("D2DUnderlayDiscrete-v0", ["nash", "matching", "optimum-score", "max-power"]),
        (AD_HOC, ["flashlinq", "itlinq", "fplinq"]),
        (DOWNLINK, ["wmmse"]),
        (LONG_RUN, ["wmmse"]),
    ],
)
def test_solve_gives_what_a_policy_plays(env, names, tmp_path, monkeypatch):
    monkeypatch.setattr(solving, "_CHUNK_GAINS", 250)
    played = traced(tmp_path, names, env)
    for name in names:
        assert np.array_equal(solve(name, env, played["gains"]), played[name]), name


def test_solve_follows_weights_as_a_policy_does_under_dynamics(tmp_path):
    names = ["wmmse", "optimum-score", "nash", "max-power"]
    played = traced(tmp_path, names, IDS[0], dynamics=FixedWeights())
    for env in (IDS[0], gym.make(IDS[0], dynamics=FixedWeights())):
        for name in names:
            found = solve(name, env, torch.tensor(played["gains"]), np.arange(8))
            assert np.array_equal(found, played[name]) and not found[..., 0].any(), name


def test_each_drop_has_its_own_weights(monkeypatch):
    monkeypatch.setattr(solving, "_CHUNK_GAINS", 250)
    gains, weights = sample_gains(IDS[0], 1)[0], np.random.default_rng(0).random((5, 8))
    apart = [solve("wmmse", IDS[0], gains, own) for own in weights]
    assert np.array_equal(solve("wmmse", IDS[0], gains, weights), apart) and np.ptp(apart, axis=0).any()


def test_given_gains_are_known_exactly_and_all_ues_are_solved_for():
    gains = sample_gains(IDS[0], 3)
    expected = solve("greedy", CellConfig(), gains)
    for env in (gym.make(IDS[2], csi_error_db=6), SOLO):
        assert np.array_equal(solve("greedy", env, gains), expected)


@pytest.mark.parametrize(
    ("name", "env", "cause"),
    [
        ("dinkelbach", IDS[0], "gains alone. Choose"),
        ("random", IDS[0], "gains alone. Choose"),
        ("dual-wmmse", LONG_RUN, "gains alone. Choose"),
        ("nash", TRAFFIC, "whole packets"),
        ("wmmse", HARVEST, "its battery charge"),
    ],
)
def test_a_move_that_takes_more_than_gains_is_refused(name, env, cause):
    with pytest.raises(InputError, match=cause):
        solve(name, env, sample_gains(env, 1))


def test_sample_gains_takes_an_id_an_env_or_a_config():
    env = gym.make(IDS[2])
    env.reset(seed=4)
    config = env.unwrapped.config
    drops = [sample_gains(each, 2, 4) for each in (IDS[2], gym.wrappers.ClipAction(env), config)]
    drops += [sample_gains(env=IDS[2], count=2, seed=4)]
    assert all(np.array_equal(each, drops[0]) for each in drops)
    assert np.array_equal(drops[0][0], env.unwrapped.gains)
    for wrong in ("an-id", None, {"num_d2d": 3}):
        with pytest.raises(InputError):
            sample_gains(wrong, 3)


def test_sample_gains_gives_no_scoring_drop(tmp_path):
    scored = traced(tmp_path, "max-power", IDS[0], 1000)["gains"]
    assert not np.isin(scored, sample_gains(IDS[0], 5000)).any()

    own = sample_gains(IDS[0], 10)
    drawn = sample_gains(gym.make(IDS[0], gains=own), 200)
    assert np.array_equal(np.unique(drawn), np.unique(own[:8]))
    with pytest.raises(InputError, match="all of them are scoring drops"):
        sample_gains(gym.make(IDS[0], gains=own, held_out=0), 1)


def test_training_on_scoring_drops_is_refused_with_a_message_that_names_solve(tmp_path):
    scored = traced(tmp_path, "max-power", IDS[0], 20)["gains"]
    mixed = np.concatenate([sample_gains(IDS[0], 30), scored[::-3].astype(np.float32)])
    traced(tmp_path, "max-power", IDS[0], 20, seed=5)
    for gains in (tmp_path / "trace.npz", mixed):
        with pytest.raises(InputError, match=r"scoring drops.*d2d_gym\.solve"):
            d2d_gym.parallel_env(gains=gains, held_out=0)
