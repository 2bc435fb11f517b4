"""Expose the settings as attributes of an environment. An assignment that would be ignored is an error."""

import sys
from typing import Any, TypeVar

from d2d_gym.game.recordings import DATASET_KEYS
from d2d_gym.game.settings import SETTINGS
from d2d_gym.support.errors import InputError, brief

T = TypeVar("T", bound=type)
# The settings that only some environments have. They are stored in `_keywords`.
_KEYWORDS = ("scenario", "agent", "opponents", "num_envs", "num_cells", "autoreset_mode", "max_episode_steps")


def _setting(name: str) -> property:
    def read(env: Any) -> Any:
        game = vars(env).get("_game")
        for values in (vars(env), *((vars(game.config), vars(game.rules), env._keywords) if game else ())):
            if name in values:
                return values[name]
        raise AttributeError(f"{type(env).__name__!r} object has no attribute {name!r}")

    def write(env: Any, value: Any) -> None:
        is_setting = name not in vars(env) and hasattr(env, name)
        if is_setting and (value is read(env) or repr(value) == repr(read(env))):
            return
        # Code often keeps the last action, observation or reward under these names.
        is_data = not (isinstance(value, str) or callable(value))
        is_last_step = is_data and name in ("action", "observation", "reward")
        # A method of a subclass may keep an attribute of its own under any name.
        if is_setting and not is_last_step and sys._getframe(1).f_locals.get("self") is not env:
            raise InputError(
                f"{name} cannot be changed after the environment is created. Create a new environment with "
                f"{name}={brief(value)}."
            )
        vars(env)[name] = value

    return property(read, write, doc=f"The setting `{name}`.")


def fix_settings(env_class: T) -> T:
    """Give a class a property for each setting that it does not define itself."""
    for name in {*SETTINGS, *DATASET_KEYS, *_KEYWORDS} - vars(env_class).keys():
        setattr(env_class, name, _setting(name))
    return env_class
