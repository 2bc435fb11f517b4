"""What other libraries expect of an env."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import supersuit
from gymnasium.envs.registration import EnvSpec
from helpers import IDS, SOLO, VIEWS, Driver

import d2d_gym
from d2d_gym import CellConfig, InputError, sample_gains
from d2d_gym.agents import SharedPolicyVecEnv


def layout_of(info):
    if (isinstance(info, list | dict) and not isinstance(next(iter(info)), str)) or "d2d_0" in info:
        return [layout_of(each) for each in (info.values() if isinstance(info, dict) else info)]
    own = {key: value for key, value in info.items() if key != "TimeLimit.truncated"}
    return {key: (type(value), np.shape(value), np.asarray(value).dtype) for key, value in own.items()}


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("settings", [{}, {"max_interference_w": 1e-8}])
def test_a_reset_gives_the_keys_of_a_step(view, settings):
    driver = Driver(view, **settings)
    first = driver.reset(0)
    first = driver.env.reset_infos if view == "shared" else first[-1]
    steps = [driver.step() for _ in range(8)]
    assert layout_of(first) == layout_of(steps[-1][-1]) and layout_of(first)


def test_supersuits_autoreset_keeps_the_last_steps_info():
    env = supersuit.pettingzoo_env_to_vec_env_v1(d2d_gym.parallel_env(episode_length=2))
    env.reset(seed=0)
    infos = [env.step(np.zeros((8, 3), np.float32))[-1] for _ in range(2)]
    assert [info["ee"] for info in infos[1]] == [info["ee"] for info in infos[0]] != [0] * 8


def test_an_unknown_keyword_is_refused_in_pythons_words():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make(IDS[0], frameskip=1)


def test_a_spec_survives_json():
    layout = d2d_gym.Layout([(1, 2)], [(3, 4)], [(50, 6)])
    for config in (
        CellConfig(num_d2d=2),
        CellConfig(num_cellular=0, num_channels=2),
        CellConfig().replace(layout=layout),
    ):
        env = gym.make("D2DUrban-v1", config=config, reward="team")
        again = gym.make(EnvSpec.from_json(env.spec.to_json()))
        assert again.unwrapped.config == config
        np.testing.assert_equal(again.reset(seed=1), env.reset(seed=1))
    assert gym.make("D2DUrban-v1", config={"num_d2d": 2}).unwrapped.config.path_loss == "3gpp-d2d"


@pytest.mark.parametrize(
    "make",
    [
        lambda **limit: gym.make(IDS[0], **limit),
        lambda **limit: gym.make(SOLO, **limit),
        lambda **limit: gym.make_vec(IDS[0], 2, **limit),
        lambda **limit: gym.make_vec(IDS[0], 2, "sync", **limit),
    ],
)
def test_a_time_limit_past_the_episode_is_refused(make):
    with pytest.raises(InputError, match="episode_length=100"):
        make(max_episode_steps=100)
    make(max_episode_steps=100, episode_length=100)


@pytest.mark.parametrize("view", VIEWS)
def test_a_setting_cannot_be_assigned(view):
    env = Driver(view).env.unwrapped
    with pytest.raises(InputError, match="new environment with episode_length=5"):
        env.episode_length = 5
    assert (env.episode_length, env.num_d2d) == (20, 5)


def test_each_row_of_the_shared_view_answers_for_its_own_cell():
    env, second = SharedPolicyVecEnv(2, render_mode="ansi"), gym.make(IDS[0], render_mode="ansi").unwrapped
    env.seed(0)
    env.reset()
    second.reset(seed=2**32)
    assert env.get_attr("layout", 8) == [second.layout] != env.get_attr("layout", [7])
    np.testing.assert_array_equal(env.get_attr("gains", -1), [second.gains])
    np.testing.assert_array_equal(env.env_method("state", indices=[8, 9]), [second.state()] * 2)
    assert env.env_method("render", indices=np.array([15])) == [second.render()]
    assert env.get_attr("reward") == ["ee"] * 16 and not env.has_attr("label")
    env.set_attr("label", "mine", indices=3)
    assert env.get_attr("label", 3) == ["mine"]
    for name in ("episode_length", "reward", "config", "render_mode"):
        with pytest.raises(InputError, match="a new SharedPolicyVecEnv"):
            env.set_attr(name, 5)
    with pytest.raises(InputError, match="without indices"):
        env.env_method("reset", indices=0)
    with pytest.raises(IndexError):
        env.get_attr("layout", 16)


def test_options_by_row_reach_their_cells():
    env, gains = SharedPolicyVecEnv(2), sample_gains(CellConfig(), 2, 0)
    for given in ({"gains": gains}, [{"gains": gains[row // 8]} for row in range(16)]):
        env.set_options(given)
        env.reset()
        np.testing.assert_array_equal(env.gains, gains)
    env.set_options([{"gains": gains[row % 2]} for row in range(16)])
    with pytest.raises(InputError, match="gains for sub-environment 1 are missing"):
        env.reset()


@pytest.mark.parametrize("env_id", ["D2DUnderlay-v0", "D2DUnderlaySolo-v0"])
def test_gymnasiums_env_is_a_direct_base_as_skrl_asks(env_id):
    assert gym.Env in type(gym.make(env_id).unwrapped).__bases__


def test_a_vector_of_workers_is_scored_with_its_normaliser_frozen():
    """The layers have the attributes of Tianshou's `VectorEnvNormObs` and `DummyVectorEnv`."""
    inner = gym.make("D2DUnderlay-v0")
    vector = SimpleNamespace(venv=SimpleNamespace(workers=[SimpleNamespace(env=inner)]), update_obs_rms=True)

    def play():
        inner.reset()
        for _ in range(20):
            inner.step(np.full(18, 0.9 if vector.update_obs_rms else 0.2))

    policies = {"loop": d2d_gym.own_loop(vector, play), "plain": lambda seen: np.full(18, 0.2)}
    loop, plain = d2d_gym.evaluate(policies, episodes=3).policies.values()
    assert loop["score"] == plain["score"] and vector.update_obs_rms
