"""Policies that use no knowledge of the channel."""

import numpy as np

from d2d_gym.envs import observations
from d2d_gym.envs.actions import encode_shares, joint_from_rows
from d2d_gym.envs.game import Game
from d2d_gym.envs.policy import RowPolicy
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig


class MaxPower(RowPolicy):
    """The whole limit, spread evenly over the UE's channels."""

    knows = "nothing"

    def act(self, rows: np.ndarray) -> np.ndarray:
        usable = observations.block(rows, self.config.num_cellular, observations.USABLE).astype(float)
        return encode_shares(usable / usable.sum(axis=-1, keepdims=True))


class Random(RowPolicy):
    """A total power uniform up to the limit, split by normalised uniform weights."""

    knows = "nothing"

    def __init__(self, config: CellConfig) -> None:
        super().__init__(config)
        self._generator = np.random.default_rng(0)

    def _split(self, rows: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        weights = uniform[..., 1:] * observations.block(rows, self.config.num_cellular, observations.USABLE)
        return encode_shares(uniform[..., :1] * weights / weights.sum(axis=-1, keepdims=True))

    def act(self, rows: np.ndarray) -> np.ndarray:
        return self._split(rows, 1 - self._generator.random((len(rows), self.config.num_cellular + 1)))

    def play(self, game: Game) -> np.ndarray:
        # Drawn from each drop's own key, so that a score does not depend on how the drops are batched.
        shape = (self.config.num_ues, self.config.num_cellular + 1)
        uniform = draws.uniform(game.keys, draws.POLICY, int(game.steps[0]), shape)
        return joint_from_rows(self._split(game.rows("local"), uniform))
