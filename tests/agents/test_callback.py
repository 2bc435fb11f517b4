import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import IDS, SOLO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from d2d_gym import InputError, evaluate
from d2d_gym.agents import BaselineCurves, SharedPolicyVecEnv


def curve(directory, tag):
    return {event.step: event.value for event in EventAccumulator(str(directory)).Reload().Scalars(tag)}


@pytest.mark.slow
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


class Jitter(gym.ObservationWrapper):
    """Draws from NumPy's global generator, which training uses too."""

    def observation(self, seen):
        return seen + np.random.normal(0, 0.1, seen.shape).astype(np.float32)  # noqa: NPY002


class LastTwoRates:
    before = 0.0

    def __call__(self, known):
        now, before = np.log1p(known.rate), self.before
        self.before = now
        return np.dstack([now, now - before if np.shape(before) == now.shape else now])


ENVS = {
    "global generator": lambda: Jitter(gym.make(IDS[0])),
    "observation with a memory": lambda: gym.make(IDS[0], observation=LastTwoRates()),
    "running statistics": lambda: gym.wrappers.NormalizeObservation(gym.make(IDS[0])),
    "time limit": lambda: gym.make(IDS[0], max_episode_steps=7),
    "shared": lambda: SharedPolicyVecEnv(1),
    "workers": lambda: SubprocVecEnv(
        [lambda: gym.wrappers.NormalizeObservation(gym.make(IDS[0]))] * 2, "fork"
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("make", ENVS.values(), ids=ENVS)
def test_the_weights_are_the_same_without_it(tmp_path, make):
    weights = []
    for callback in (BaselineCurves(every_steps=1, episodes=2), None):
        model = PPO("MlpPolicy", make(), n_steps=12, batch_size=12, seed=0, tensorboard_log=str(tmp_path))
        weights.append(model.learn(36 * model.n_envs, callback).policy.state_dict())
        model.env.close()
    assert len(curve(tmp_path / "PPO_1", "eval/sum_ee")) == 4
    assert all(torch.equal(weights[0][name], weights[1][name]) for name in weights[0])
