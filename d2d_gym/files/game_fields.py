"""The settings of the game. They stand in this layer because a scenario file may hold them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from d2d_gym.support.fields import Tag, setting


class FollowsObjective(float):
    """A price or scale that no one has set, and that therefore follows a change of objective."""


@dataclass(frozen=True)
class GameFields:
    """The settings of the game, unchecked. docs/environment.md explains each."""

    episode_length: int = setting(20, Tag.SCORED)
    observation: str | Callable[[Any], Any] = setting("local", Tag.TRAINING, Tag.CODE)
    reward: str | Callable[[Any], Any] = setting("ee", Tag.TRAINING, Tag.CODE)
    reward_scale: float = setting(FollowsObjective(0.01), Tag.TRAINING)
    qos_penalty: float = setting(FollowsObjective(3.0), Tag.TRAINING)
    action: str = setting("continuous", Tag.ACTION, Tag.EVERYDAY_WORD)
    num_levels: int = setting(9, Tag.ACTION)
    range_db: float = setting(40.0, Tag.ACTION)
    levels_db: tuple[float, ...] | None = setting(None, Tag.ACTION)
    traffic: str = setting("full-buffer", Tag.PART, Tag.SCORED, Tag.EVERYDAY_WORD)
    objective: str = setting("sum_ee", Tag.OBJECTIVE, Tag.EVERYDAY_WORD)
    miss_price: float = setting(FollowsObjective(300.0), Tag.OBJECTIVE)
    average: str = setting("step", Tag.PART, Tag.SCORED, Tag.EVERYDAY_WORD)
    dynamics: Any = setting(None, Tag.PART, Tag.SCORED, Tag.CODE, Tag.EVERYDAY_WORD)


GAME_KEYS = tuple(GameFields.__dataclass_fields__)
