"""What each release gave, to 1e-6, and the entry points that their saved env specs name."""

import gymnasium as gym
import pinned
import pytest
from gymnasium.envs.registration import load_env_creator

from d2d_gym.leaderboard.tables import ENVS


@pytest.mark.slow
@pytest.mark.parametrize("name", pinned.CASES)
def test_a_released_result_holds(name):
    pinned.check(name)


def test_every_pin_is_played_and_every_id_has_a_trajectory():
    assert {path.stem for path in pinned.PINS.iterdir()} == pinned.CASES.keys()
    assert {play.args[0] for play in pinned.TRAJECTORIES.values() if hasattr(play, "args")} == set(ENVS)


@pytest.mark.parametrize("path", ["joint:JointEnv", "vector:BatchedEnv", "solo:SoloEnv"])
def test_the_entry_points_of_saved_specs_load(path):
    env = load_env_creator(f"d2d_gym.envs.{path}")(scenario="D2DUnderlayFading-v0")
    assert isinstance(env, gym.Env | gym.vector.VectorEnv) and env.reset(seed=0)[0] in env.observation_space
