"""Policies that use no knowledge of the channel."""

import numpy as np

from d2d_gym.game.actions import encode_shares
from d2d_gym.game.features import Features
from d2d_gym.game.game import Game
from d2d_gym.game.rules import GameSettings
from d2d_gym.policies.policy import RowPolicy
from d2d_gym.radio.config import CellConfig


class MaxPower(RowPolicy):
    """A policy that sends the whole limit, spread evenly over the UE's channels."""

    knows = "nothing"
    decides_from_gains = True

    def act(self, rows: np.ndarray) -> np.ndarray:
        usable = Features(rows, self.config.num_channels).usable
        return encode_shares(usable / usable.sum(axis=-1, keepdims=True))


class Random(RowPolicy):
    """A policy whose total power is uniform up to the limit, and is split by normalised uniform weights."""

    knows = "nothing"

    def __init__(self, config: CellConfig, rules: GameSettings) -> None:
        super().__init__(config, rules)
        self._generator = np.random.default_rng(0)

    def _split(self, usable: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        weights = uniform[..., 1:] * usable
        return encode_shares(uniform[..., :1] * weights / weights.sum(axis=-1, keepdims=True))

    def act(self, rows: np.ndarray) -> np.ndarray:
        usable = Features(rows, self.config.num_channels).usable
        return self._split(usable, 1 - self._generator.random((len(rows), self.config.num_channels + 1)))

    def decide(self, game: Game) -> np.ndarray:
        shape = (self.config.num_ues, self.config.num_channels + 1)
        uniform = game.policy_uniforms(shape)
        return self.actions.from_ues(self._split(self.network.usable, uniform))
