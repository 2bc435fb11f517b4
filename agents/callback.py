"""The `eval/` charts of `d2d-gym train`, for any SB3 script."""

import time
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat

from d2d_gym.agents.curves import VALIDATIONS, EventFile, Validation
from d2d_gym.policies.marks import through
from d2d_gym.scoring.evaluation import MAX_EPISODES
from d2d_gym.scoring.setup import scoring_setup
from d2d_gym.support.errors import InputError, check_int


class BaselineCurves(BaseCallback):
    """Scores the model on validation drops as it learns, and draws the baselines in the same charts.

    The model needs `tensorboard_log`. It plays through its env's wrappers, and its training is unchanged.

    Args:
        every_steps: the least `num_timesteps` between two scores; by default a thirtieth of `learn`'s.
        episodes: by default 400, or fewer in a large cell.
        env: an env to score in, in place of the model's own.
    """

    def __init__(self, every_steps: int | None = None, episodes: int | None = None, env: Any = None) -> None:
        super().__init__()
        self._every = None if every_steps is None else check_int("every_steps", every_steps, 1, 10**12)
        self._episodes = None if episodes is None else check_int("episodes", episodes, 1, MAX_EPISODES)
        self._env = env

    def _on_training_start(self) -> None:
        boards = [each for each in self.logger.output_formats if isinstance(each, TensorBoardOutputFormat)]
        if not boards:
            raise InputError('BaselineCurves writes to TensorBoard; give the model tensorboard_log="runs".')
        self._writer, env = boards[0].writer, self.training_env if self._env is None else self._env
        self._setup, self._played = scoring_setup(env, [], {}), through(env, self.model)
        self._validation = Validation(self._setup, self._episodes)
        directory = Path(self._writer.get_logdir())
        self._files = {name: EventFile(directory / name) for name in self._validation.baselines}
        steps = self.model._total_timesteps - self.model.num_timesteps
        self._period, self._scored_at = self._every or max(1, steps // VALIDATIONS), self.model.num_timesteps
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
        for tag, value in self._validation.score(self._setup.load(self._played)).items():
            self._writer.add_scalar(tag, value, steps)
            self.logger.record(tag, value, exclude="tensorboard")
        self._writer.flush()
        for name, file in self._files.items():
            file.append([(steps, time.time(), self._validation.baselines[name])])
