"""Log the `eval/` charts of `d2d-gym train` from any Stable-Baselines3 script."""

import time
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat

from d2d_gym.agents.curves import VALIDATIONS, EventFile, Validation
from d2d_gym.agents.own_curves import preserve_rng_and_env
from d2d_gym.catalog.setup import scoring_setup
from d2d_gym.game.meter import EarlyEndError
from d2d_gym.policies.marks import through
from d2d_gym.reports.evaluation import MAX_EPISODES
from d2d_gym.reports.rows import RESERVED
from d2d_gym.scoring.user_metrics import Functions, check_metrics
from d2d_gym.support.errors import InputError, check_int


class BaselineCurves(BaseCallback):
    """An SB3 callback that scores the model during training, and logs the baselines to the same charts.

    The model must be created with `tensorboard_log`. It is scored through the wrappers of its environment,
    and scoring does not affect training.

    Args:
        every_steps: The minimum number of timesteps between two evaluations. The default is 1/30 of the
            timesteps passed to `learn`.
        episodes: The number of validation episodes. The default is 400, or fewer in a large scenario.
        env: The environment in which to score the model. The default is the training environment.
        metrics: Custom metrics, as in `evaluate`. Each gets a curve, like the built-in report keys.

    Example:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", gym.make("D2DUnderlay-v0"), n_steps=64, tensorboard_log="runs")
        >>> model = model.learn(64, callback=d2d_gym.agents.BaselineCurves(episodes=10))
    """

    def __init__(
        self,
        every_steps: int | None = None,
        episodes: int | None = None,
        env: Any = None,
        metrics: Functions | None = None,
    ) -> None:
        super().__init__()
        self._every = None if every_steps is None else check_int("every_steps", every_steps, 1, 10**12)
        self._episodes = None if episodes is None else check_int("episodes", episodes, 1, MAX_EPISODES)
        self._env = env
        self._metrics = check_metrics(metrics, RESERVED)

    def _on_training_start(self) -> None:
        boards = [each for each in self.logger.output_formats if isinstance(each, TensorBoardOutputFormat)]
        if not boards:
            raise InputError('BaselineCurves writes to TensorBoard; give the model tensorboard_log="runs".')
        self._writer = boards[0].writer
        self._eval_env = self.training_env if self._env is None else self._env
        try:
            self._begin()
        except EarlyEndError as error:  # A time limit shortens the episodes, so validate at that length.
            self._begin(episode_length=error.steps)

    def _begin(self, **settings: Any) -> None:
        self._setup = scoring_setup(self._eval_env, [], settings)
        with preserve_rng_and_env(self._eval_env):
            self._validation = Validation(self._setup, self._episodes, self._metrics)
        steps = self.model._total_timesteps - self.model.num_timesteps
        self._period = self._every or max(1, steps // VALIDATIONS)
        self._scored_at = self.model.num_timesteps
        self._score()

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps - self._scored_at >= self._period:
            self._score()

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        if self.model.num_timesteps > self._scored_at:
            self._score()

    def _score(self) -> None:
        self._scored_at = steps = self.model.num_timesteps
        with preserve_rng_and_env(self._eval_env):
            scores = self._validation.score(self._setup.load(through(self._eval_env, self.model)))
        for tag, value in scores.items():
            self._writer.add_scalar(tag, value, steps)
            self.logger.record(tag, value, exclude="tensorboard")
        self._writer.flush()
        for name, baseline in self._validation.baselines.items():
            EventFile(Path(self._writer.get_logdir(), name)).append([(steps, time.time(), baseline)])
