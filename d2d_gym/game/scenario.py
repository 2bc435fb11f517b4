"""A scenario: a `CellConfig` together with the rules of the game."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from d2d_gym.game.recordings import GainDataset
from d2d_gym.game.rules import GameSettings
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.fields import Tag, tagged

# The settings whose value may be a user's own function or object.
CODE_KEYS = tagged(CellConfig, Tag.CODE) + tagged(GameSettings, Tag.CODE)
_DEFAULT_RULES = GameSettings()


def rules_of(config: CellConfig) -> GameSettings:
    """Return the rules of the scenario that a config came from, or the default ones."""
    return vars(config)["_game"] or _DEFAULT_RULES


@dataclass(frozen=True, eq=False)
class Scenario:
    """The resolved settings from which games and policies are built.

    Attributes:
        config: the network and channel settings. It refers to the rules, so that `Scenario.of` can find them.
        gains: the user's episodes on which classical rules may be tuned, shape (B, 1 or steps, K, L, L).
        gains_are_scored: whether `gains` are also the evaluation episodes. A rule is then tuned on one half
            of them and evaluated on the other.
        chooser: chooses the controls for this scenario's policies, in place of the default controls.
    """

    config: CellConfig
    rules: GameSettings
    gains: np.ndarray | None = None
    gains_are_scored: bool = False
    chooser: Any = None

    def __post_init__(self) -> None:
        config = copy.copy(self.config)
        vars(config)["_game"] = self.rules.with_defaults(Tag.TRAINING)
        object.__setattr__(self, "config", config)

    @classmethod
    def of(cls, config: CellConfig) -> Self:
        """Return the scenario that a config came from. A config made by a user has the default rules."""
        return cls(config, rules_of(config))

    def with_rules(self, **changes: Any) -> Self:
        rules = self.rules.changed(**changes)
        return self if rules is self.rules else replace(self, rules=rules)

    def with_dataset(self, dataset: GainDataset | None) -> Self:
        """Return the scenario in which rules are tuned on the training part of a dataset, if there is one."""
        if dataset is None:
            return self
        return replace(self, gains=dataset.training, gains_are_scored=not len(dataset.held_out))

    def without_training_settings(self) -> Self:
        """Return the scenario with the default observation and reward, which change no policy's score."""
        return replace(self, rules=self.rules.with_defaults(Tag.TRAINING))

    def to_dict(self) -> dict[str, Any]:
        """Return all settings as JSON values."""
        return self.config.to_dict() | self.rules.to_dict()

    @property
    def users_code(self) -> dict[str, Any]:
        """The settings whose values are a user's own functions or objects, by name."""
        values = vars(self.config) | vars(self.rules)
        return {name: values[name] for name in CODE_KEYS if not isinstance(values[name], str | None)}


DEFAULT_SCENARIO = Scenario(CellConfig(), _DEFAULT_RULES)
DEFAULT_SETTINGS = DEFAULT_SCENARIO.to_dict()
