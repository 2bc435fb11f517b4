"""The settings of the game. They stand in this layer because a scenario file may hold them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from d2d_gym.support.fields import Tag, choice, integer, number, setting

MAX_EPISODE_LENGTH = 10**6


@dataclass(frozen=True)
class GameFields:
    """The settings of the game; see docs/environment.md. A price or scale of None follows the objective."""

    episode_length: int = integer(20, 1, MAX_EPISODE_LENGTH, Tag.SCORED)
    observation: str | Callable[[Any], Any] = setting("local", Tag.TRAINING, Tag.CODE)
    reward: str | Callable[[Any], Any] = setting("ee", Tag.TRAINING, Tag.CODE)
    reward_scale: float = number(None, 1e-12, 1e12, Tag.TRAINING)
    qos_penalty: float = number(None, 0, 1e12, Tag.TRAINING)
    action: str = choice("continuous", ("continuous", "discrete"), Tag.ACTION, Tag.EVERYDAY_WORD)
    num_levels: int = setting(9, Tag.ACTION)
    range_db: float = setting(40.0, Tag.ACTION)
    levels_db: tuple[float, ...] | None = setting(None, Tag.ACTION)
    traffic: str = setting("full-buffer", Tag.PART, Tag.SCORED, Tag.EVERYDAY_WORD)
    objective: str | Callable[[Any], Any] = setting("sum_ee", Tag.OBJECTIVE, Tag.CODE, Tag.EVERYDAY_WORD)
    miss_price: float = number(None, 0, 1e12, Tag.OBJECTIVE)
    average: str = choice("step", ("step", "episode"), Tag.PART, Tag.SCORED, Tag.EVERYDAY_WORD)
    dynamics: Any = setting(None, Tag.PART, Tag.SCORED, Tag.CODE, Tag.EVERYDAY_WORD)
    controls: Any = setting(None, Tag.PART, Tag.SCORED, Tag.CODE, Tag.EVERYDAY_WORD)


GAME_KEYS = tuple(GameFields.__dataclass_fields__)
