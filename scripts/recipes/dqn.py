"""Stable-Baselines3's DQN, with one network for all UEs. It needs an id with discrete actions."""

from argparse import Namespace
from typing import Any

import numpy as np
import reference
from gymnasium.spaces import Discrete, flatdim
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize

import d2d_gym


class SharedDqn(DQN):
    """A DQN in which each UE explores by itself. In SB3's, all rows do so at once or not at all."""

    def predict(self, observation: Any, *args: Any, **keywords: Any) -> tuple[np.ndarray, None]:
        best = self.policy.predict(observation)[0]
        rng = self.action_space.np_random
        explores = rng.random(len(best)) < self.exploration_rate
        return np.where(explores, rng.integers(flatdim(self.action_space), size=len(best)), best), None


class Log(BaseCallback):
    model: DQN

    def __init__(self, run: reference.Run) -> None:
        super().__init__()
        self.run = run

    def _on_step(self) -> bool:
        self.run.log(self.num_timesteps, self.model.q_net.q_net, "values")
        return True


def train(flags: Namespace) -> None:
    env = d2d_gym.agents.SharedPolicyVecEnv(flags.cells, scenario=flags.env, reward=flags.reward)
    if not isinstance(env.action_space, Discrete):
        raise d2d_gym.InputError(f"{flags.env} has continuous actions; use D2DUnderlayDiscrete-v0.")
    run = reference.Run("dqn", flags)
    model = SharedDqn(
        "MlpPolicy", VecNormalize(env, norm_obs=False, gamma=flags.gamma),
        lambda left: flags.learning_rate * max(left, 0), gamma=flags.gamma, n_steps=flags.n_steps,
        buffer_size=flags.buffer, learning_starts=0, batch_size=flags.batch, train_freq=1,
        target_update_interval=flags.target_every * env.num_envs, exploration_fraction=0.5,
        exploration_initial_eps=flags.epsilon, exploration_final_eps=0.01, seed=flags.seed, device="cpu",
        policy_kwargs={"net_arch": [flags.width] * 2},
    )  # fmt: skip
    model.learn(flags.steps, Log(run), log_interval=None)  # type: ignore[arg-type]
    run.finish(model.num_timesteps, model.q_net.q_net, "values")


if __name__ == "__main__":
    reference.main(
        train, reward="harm", gamma=0.0, n_steps=1, learning_rate=2e-3, cells=32, batch=1024, width=64,
        buffer=200_000, epsilon=0.5, target_every=100,
    )  # fmt: skip
