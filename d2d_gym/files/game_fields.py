"""The game settings. They are defined in this layer because a scenario file may contain them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from d2d_gym.support.fields import Tag, choice, integer, number, setting

MAX_EPISODE_LENGTH = 10**6
# Each built-in link model, and the settings that belong to it.
LINK_SETTINGS = {
    "shannon": (),
    "short-packet": ("block_symbols", "block_error"),
    "nr": ("harq_tries", "target_bler", "olla_step_db", "link_adaptation"),
}
_LINK_TAGS = Tag.LINK, Tag.SCORED


@dataclass(frozen=True)
class GameFields:
    """The game settings; see docs/environment.md. A price or scale of None is set from the objective."""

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
    link: str | Callable[[Any], Any] = setting("shannon", *_LINK_TAGS, Tag.CODE, Tag.EVERYDAY_WORD)
    block_symbols: int | None = integer(None, 1, 10**12, *_LINK_TAGS)
    block_error: float = number(1e-5, 1e-300, 0.5, *_LINK_TAGS)
    harq_tries: int = integer(4, 1, 32, *_LINK_TAGS)
    target_bler: float = number(0.1, 1e-9, 0.9, *_LINK_TAGS)
    olla_step_db: float = number(1.0, 0, 20, *_LINK_TAGS)
    link_adaptation: str = choice("olla", ("olla", "agent", "genie"), *_LINK_TAGS)


GAME_KEYS = tuple(GameFields.__dataclass_fields__)
