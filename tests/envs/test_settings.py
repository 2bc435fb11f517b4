"""What a view does with assignments and seeds, and `make_policy` with observations that are not its env's."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, SOLO, TRAFFIC, VIEWS

from d2d_gym import InputError, make_policy
from d2d_gym.envs.joint import JointEnv
from d2d_gym.game.settings import SETTINGS


@pytest.mark.parametrize("view", VIEWS)
def test_assigning_any_setting_is_refused(view):
    env = VIEWS[view]("random").unwrapped
    with pytest.raises(AttributeError):
        env.layout = None
    for name in {*SETTINGS, "scenario", *["agent", "opponents"] * (view == "solo")} - {"layout"}:
        setattr(env, name, getattr(env, name))
        with pytest.raises(InputError, match=f"{name} cannot be changed"):
            setattr(env, name, "another")


def test_a_subclass_keeps_attributes_of_its_own():
    class Mine(JointEnv):
        def __init__(self, num_d2d):
            self.num_d2d = num_d2d
            super().__init__(num_d2d=num_d2d)
            self.area = "mine"

    env = Mine(4)
    assert (env.num_d2d, env.config.num_d2d, env.area, env.config.area) == (4, 4, "mine", "disc")


def test_a_batch_seeds_its_generator_as_gymnasium_does():
    envs = [gym.make_vec(name, 2, "vector_entry_point") for name in (IDS[0], "CartPole-v1")]
    for env in envs:
        env.reset(seed=7)
    assert envs[0].np_random_seed == envs[1].np_random_seed == 7


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_observation_that_is_not_finite_is_refused(value):
    env = gym.make(SOLO)
    seen = env.reset(seed=0)[0]
    seen[9] = value
    with pytest.raises(InputError, match=r"at index \[9\]"):
        make_policy("dinkelbach", env).predict(seen)


@pytest.mark.parametrize("env_id", [IDS[0], IDS[2], TRAFFIC, "D2DUnderlayDiscrete-v0"])
@pytest.mark.parametrize("name", ["learned-local", "nash", "price-local"])
def test_a_policy_answers_for_the_observation_given_or_refuses_it(env_id, name):
    env, other = gym.make(env_id), gym.make(env_id)
    env.reset(seed=0)
    seen = other.reset(seed=1)[0]
    right = make_policy(name, other).predict(seen)[0]
    try:
        np.testing.assert_array_equal(make_policy(name, env).predict(seen)[0], right)
    except InputError as error:
        assert "reads the env" in str(error) and (name, env_id) != ("learned-local", IDS[0])
