"""Register an environment id for a user's own scenario."""

import re
from typing import Any

import gymnasium as gym

from d2d_gym.game.ids import DEFAULT, SCENARIOS, SOLO, registered_id, tell_gymnasium
from d2d_gym.game.settings import derived_id, find_id, takes_settings
from d2d_gym.support.errors import InputError, brief

_ID = re.compile(r"([\w-]+/)?[\w.-]+")


@takes_settings
def register(id: str, base: str = DEFAULT, **settings: Any) -> None:
    """Register an environment id for your own scenario. The id then works wherever a built-in id does.

    Call this at the top level of a module, so that the command line and worker processes can find the
    environment as `module:Id`.

    Args:
        id: the new environment id, such as "Road-v0". Registering an id again replaces it.
        base: the id of the environment that provides the default settings.
        settings: any keyword of `gym.make`, such as `placement`, `mobility` or `path_loss`.

    Example:
        >>> d2d_gym.register("SmallCell-v0", num_d2d=3, cell_radius_m=200)
        >>> gym.make("SmallCell-v0").action_space.shape
        (12,)
    """
    if not isinstance(id, str) or not _ID.fullmatch(id):
        raise InputError(f'The id is {brief(id)}; use letters, digits and a version, as in "MyCell-v0".')
    is_built_in = id.lower() in (name.lower() for name in (*SCENARIOS, SOLO))
    if is_built_in or (id in gym.registry and registered_id(id) is None):
        raise InputError(f"The id {id} is taken by a built-in or third-party environment. Choose another id.")
    rendering = {"render_mode": settings.pop("render_mode")} if "render_mode" in settings else {}
    env_id = derived_id(id, find_id(base), settings)
    previous = gym.registry.pop(id, None)
    try:
        keywords = {"scenario": env_id.copy_with(solo=None), **(env_id.solo or {}), **rendering}
        tell_gymnasium(id, env_id.solo is not None, keywords)
    except gym.error.Error as error:
        gym.registry.update({id: previous} if previous else {})
        raise InputError(f"Gymnasium rejected the id {id}: {error}") from None
