import gymnasium as gym
import pytest
import torch
from helpers import IDS, SOLO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from d2d_gym import InputError, evaluate
from d2d_gym.agents import BaselineCurves


def curve(directory, tag):
    return {event.step: event.value for event in EventAccumulator(str(directory)).Reload().Scalars(tag)}


def test_the_baselines_share_the_charts_and_training_is_unchanged(tmp_path):
    weights = []
    for callback in (BaselineCurves(every_steps=64, episodes=4), None):
        env = VecFrameStack(VecNormalize(make_vec_env(IDS[0], 2, seed=0)), 2)
        model = PPO("MlpPolicy", env, n_steps=16, batch_size=32, seed=0, tensorboard_log=str(tmp_path))
        weights.append(model.learn(160, callback).policy.state_dict())
    assert all(torch.equal(weights[0][name], weights[1][name]) for name in weights[0])
    own, nash, random = (curve(tmp_path / "PPO_1" / name, "eval/vs_nash") for name in ("", "nash", "random"))
    assert nash == dict.fromkeys([0, 64, 128, 160], 1) and own.keys() == random.keys() == nash.keys()
    assert len(set(own.values())) == 4 and max(random.values()) < 0.3
    assert curve(tmp_path / "PPO_1", "rollout/ep_rew_mean")
    scored = evaluate("nash", episodes=4).nash["sum_ee"]
    assert curve(tmp_path / "PPO_1/nash", "eval/sum_ee")[0] != pytest.approx(scored)


def test_a_solo_learner_gets_charts_of_its_own(tmp_path):
    env, small = gym.make(SOLO, action="discrete"), {"buffer_size": 100, "seed": 0}
    DQN("MlpPolicy", env, tensorboard_log=str(tmp_path), **small).learn(40, BaselineCurves(20, 8))
    own, best = (curve(tmp_path / "DQN_1" / name, "eval/own_ee") for name in ("", "dinkelbach"))
    assert list(own) == [0, 20, 40] and own[40] < best[40]
    with pytest.raises(InputError, match="tensorboard_log"):
        DQN("MlpPolicy", env, **small).learn(1, BaselineCurves())
