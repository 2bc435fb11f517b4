"""Settings as attributes of a view. They can be read, and an assignment that would be ignored is refused."""

import sys
from typing import Any, TypeVar

from d2d_gym.game.recordings import DATASET_KEYS
from d2d_gym.game.settings import SETTINGS
from d2d_gym.support.errors import InputError, brief

T = TypeVar("T", bound=type)
# Those that only some views have. Each keeps its own in `_keywords`.
_KEYWORDS = ("scenario", "agent", "opponents", "num_envs", "num_cells", "autoreset_mode", "max_episode_steps")


def _setting(name: str) -> property:
    def read(view: Any) -> Any:
        game = vars(view).get("_game")
        for values in (vars(view), *((vars(game.config), vars(game.rules), view._keywords) if game else ())):
            if name in values:
                return values[name]
        raise AttributeError(f"{type(view).__name__!r} object has no attribute {name!r}")

    def write(view: Any, value: Any) -> None:
        is_setting = name not in vars(view) and hasattr(view, name)
        if is_setting and (value is read(view) or repr(value) == repr(read(view))):
            return
        # Code often keeps the last action, observation or reward under these names.
        is_data = not (isinstance(value, str) or callable(value))
        is_last_step = is_data and name in ("action", "observation", "reward")
        # A method of a subclass may keep an attribute of its own under any name.
        if is_setting and not is_last_step and sys._getframe(1).f_locals.get("self") is not view:
            raise InputError(f"{name} is fixed in this env; make a new one with {name}={brief(value)}.")
        vars(view)[name] = value

    return property(read, write, doc=f"The setting `{name}`.")


def fix_settings(view_class: T) -> T:
    """Give a class a property for each setting that it does not define itself."""
    for name in {*SETTINGS, *DATASET_KEYS, *_KEYWORDS} - vars(view_class).keys():
        setattr(view_class, name, _setting(name))
    return view_class
