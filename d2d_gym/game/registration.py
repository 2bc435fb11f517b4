"""`register`: an id for a user's own cell."""

import re
from typing import Any

import gymnasium as gym

from d2d_gym.game.ids import DEFAULT, SCENARIOS, SOLO, registered_id, tell_gymnasium
from d2d_gym.game.settings import derived_id, find_id, takes_settings
from d2d_gym.support.errors import InputError, brief

_ID = re.compile(r"([\w-]+/)?[\w.-]+")


@takes_settings
def register(id: str, base: str = DEFAULT, **settings: Any) -> None:
    """Register an id for your own cell. It then works wherever ours do.

    Call this at the top of a module. The command line and worker processes then find it as `module:Id`.

    Args:
        id: the new id, such as "Road-v0". Registering it again replaces it.
        base: the id whose settings are the defaults.
        settings: any keyword of `gym.make`, such as `placement`, `mobility` or `path_loss`.

    Example:
        >>> d2d_gym.register("SmallCell-v0", num_d2d=3, cell_radius_m=200)
        >>> gym.make("SmallCell-v0").action_space.shape
        (12,)
    """
    if not isinstance(id, str) or not _ID.fullmatch(id):
        raise InputError(f'The id is {brief(id)}; use letters, digits and a version, as in "MyCell-v0".')
    is_ours = id.lower() in (name.lower() for name in (*SCENARIOS, SOLO))
    if is_ours or (id in gym.registry and registered_id(id) is None):
        raise InputError(f"The id {id} is taken, and its scores would change their meaning; choose another.")
    shown = {"render_mode": settings.pop("render_mode")} if "render_mode" in settings else {}
    found = derived_id(id, find_id(base), settings)
    before = gym.registry.pop(id, None)
    try:
        keywords = {"scenario": found.copy_with(solo=None), **(found.solo or {}), **shown}
        tell_gymnasium(id, found.solo is not None, keywords)
    except gym.error.Error as error:
        gym.registry.update({id: before} if before else {})
        raise InputError(f"Gymnasium refuses the id {id}: {error}") from None
