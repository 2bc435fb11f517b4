"""The libraries' own conformance checks. Warnings are errors throughout the suite."""

import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import IDS, LATER_IDS, SOLO, own_and_heard
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test, seed_test
from pettingzoo.test.state_test import state_test
from stable_baselines3.common.env_checker import check_env as check_sb3

import d2d_gym

PARTS = [{"num_cellular": 0, "num_channels": 2}, {"action": "discrete"}, {"observation": own_and_heard}]


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [*IDS, *LATER_IDS, SOLO])
def test_both_check_envs(env_id):
    check_env(gym.make(env_id).unwrapped)
    check_sb3(gym.make(env_id))


@pytest.mark.parametrize("env_id", [IDS[0], SOLO])
@pytest.mark.parametrize(
    "settings",
    [
        {"observation": "global", "reward": "harm"},
        {"num_d2d": 1, "num_cellular": 1, "max_interference_w": 1e-7},
    ],
)
def test_other_settings_pass_too(env_id, settings):
    check_env(gym.make(env_id, **settings).unwrapped, skip_render_check=True)
    check_sb3(gym.make(env_id, action="discrete", **settings))


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [IDS[0], SOLO])
@pytest.mark.parametrize("settings", PARTS, ids=lambda settings: next(iter(settings)))
def test_both_check_envs_with_other_parts(env_id, settings):
    check_env(gym.make(env_id, **settings).unwrapped)
    check_sb3(gym.make(env_id, **settings))


@pytest.mark.parametrize("cell", [*({"scenario": scenario} for scenario in IDS + LATER_IDS), *PARTS])
def test_pettingzoo(cell):
    settings = cell | {"episode_length": 3}
    parallel_api_test(d2d_gym.parallel_env(**settings), num_cycles=10)
    if "action" not in cell and "Discrete" not in cell.get("scenario", ""):
        parallel_api_test(d2d_gym.parallel_env(action="discrete", **settings), num_cycles=10)
    parallel_seed_test(lambda: d2d_gym.parallel_env(**settings))
    # The naming advice allows no digit before the underscore, so it objects to d2d_0. Others still fail.
    with pytest.warns(UserWarning, match="We recommend agents to be named"):
        api_test(d2d_gym.aec_env(**settings), num_cycles=10)
    seed_test(lambda: d2d_gym.aec_env(**settings), num_cycles=10)
    state_test(d2d_gym.aec_env(**settings), d2d_gym.parallel_env(**settings))
