"""How each view ends an episode, seeds a batch, and tells SB3 of returns."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, SOLO, Driver

import d2d_gym

GAMES = [({}, False), ({"battery_j": 0.01}, True), ({"average": "episode"}, True)]


@pytest.mark.parametrize(("settings", "is_finite"), GAMES)
@pytest.mark.parametrize("view", ["joint", "batched", "parallel", "aec", "shared", "solo"])
def test_the_last_step_is_terminated_where_ues_observe_the_steps_left(view, settings, is_finite):
    driver = Driver(view, episode_length=2, **settings)
    driver.reset(0)
    *earlier, last = (driver.step() for _ in range(16 if view == "aec" else 2))

    def flags(result):
        if view == "shared":
            return {bool(result[2][0]) and not result[3][0]["TimeLimit.truncated"]}, set(result[2])
        return [set(np.ravel([*each.values()] if view == "parallel" else each)) for each in result[2:4]]

    assert all(list(flags(result)) == [{False}, {False}] for result in earlier)
    assert list(flags(last)) == [{is_finite}, {True}]


@pytest.mark.parametrize(("settings", "is_finite"), GAMES)
def test_torchrl_is_told_the_same(settings, is_finite):
    after = d2d_gym.agents.TorchRLEnv(2, episode_length=2, **settings).rollout(2)["next"]
    assert (
        after["terminated"][..., 0].tolist() == [[False, is_finite]] * 2 and after["truncated"][:, -1].all()
    )


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_episode_that_a_time_limit_cuts_short_is_only_truncated(make):
    env = make(IDS[0], battery_j=0.01, max_episode_steps=1)
    env.reset(seed=0)
    assert np.ravel(env.step(env.action_space.sample())[2:4]).tolist() == [False, True]


@pytest.mark.parametrize(("make", "env_id"), [(gym.make, IDS[0]), (gym.make, SOLO), (gym.make_vec, IDS[0])])
def test_a_time_limit_beyond_the_episode_is_refused(make, env_id):
    with pytest.raises(d2d_gym.InputError, match="Pass episode_length=200"):
        make(env_id, max_episode_steps=200)


def test_batches_with_different_seeds_share_no_drop():
    env = gym.make_vec(IDS[0], 64)
    drops = [row.tobytes() for seed in range(3) for each in (seed, None) for row in env.reset(seed=each)[0]]
    assert len(set(drops)) == 6 * 64
    assert drops[0] == gym.make(IDS[0]).reset(seed=0)[0].tobytes()


def test_sb3s_evaluate_policy_gives_the_mean_return_of_a_cell_for_one_episode():
    from stable_baselines3.common.evaluation import evaluate_policy

    shared, joint = d2d_gym.agents.SharedPolicyVecEnv(1), gym.make(IDS[0])
    shared.seed(3)
    found = evaluate_policy(d2d_gym.make_policy("dinkelbach", shared), shared, 1)[0]
    policy, observation, total = d2d_gym.make_policy("dinkelbach", joint), joint.reset(seed=3)[0], 0
    for _ in range(20):
        observation, reward, *_ = joint.step(policy.predict(observation)[0])
        total += reward
    assert found == pytest.approx(total)
