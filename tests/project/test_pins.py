"""What each release gave, to 1e-6, and the entry points that their saved env specs name."""

import gymnasium as gym
import numpy as np
import pinned
import pinned_later
import pinned_third
import pytest
from gymnasium.envs.registration import load_env_creator
from pinned import PINS, flattened

CASES = pinned.CASES | pinned_later.CASES | pinned_third.CASES


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_released_result_holds(name):
    # The optimum's search magnifies the last bit of a gain, and that depends on the processor.
    tolerance = 1e-3 if name == "optimum" else 1e-6
    kept = pinned_third.DEFINED.get(name, ...)
    with np.load(PINS / f"{name}.npz") as pin:
        np.testing.assert_allclose(flattened(CASES[name]())[kept], pin["values"][kept], tolerance, atol=1e-9)


@pytest.mark.parametrize("path", ["joint:JointEnv", "vector:BatchedEnv", "solo:SoloEnv"])
def test_the_entry_points_of_saved_specs_load(path):
    env = load_env_creator(f"d2d_gym.envs.{path}")(scenario="D2DUnderlayFading-v0")
    assert isinstance(env, gym.Env | gym.vector.VectorEnv) and env.reset(seed=0)[0] in env.observation_space
