"""All that a policy is made for."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from d2d_gym.game.recordings import GainDataset
from d2d_gym.game.rules import GameSettings
from d2d_gym.radio.config import CellConfig


@dataclass(frozen=True, eq=False)
class Task:
    """A cell and its rules, which hold the objective and any dynamics.

    Attributes:
        gains: the caller's episodes that a rule may be tuned on, shape (B, 1 or steps, K, L, L).
        gains_are_scored: whether those are also the episodes that it is scored on, so that a rule must be
            tuned on one half of them for the other.
    """

    config: CellConfig
    rules: GameSettings
    gains: np.ndarray | None = None
    gains_are_scored: bool = False

    @classmethod
    def of(cls, config: CellConfig, rules: GameSettings, dataset: GainDataset | None) -> Self:
        if dataset is None:
            return cls(config, rules)
        return cls(config, rules, dataset.training, not len(dataset.held_out))

    def with_rules(self, **changes: Any) -> Self:
        return replace(self, rules=replace(self.rules, **changes))
