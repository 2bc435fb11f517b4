"""The cell of an id or an env, for functions that judge or solve one step by itself."""

from typing import Any, NamedTuple

from d2d_gym.game.own_state import OwnState
from d2d_gym.game.parts import parts_of
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.settings import find_id
from d2d_gym.policies.layers import LayeredEnv, UnreachableError
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, brief

_DEFAULT_RULES = GameSettings()
# By each part's setting: why a step is not enough, and how to do without the part.
_CAUSES = {
    "traffic": 'a UE is paid for whole packets. Set traffic="full-buffer"',
    "battery_j": "a UE's limit depends on its charge. Set battery_j=None and harvest_w=0",
    "average": 'a UE is judged by its means over the episode. Set average="step"',
    "dynamics": "a UE's {} depends on its state. Leave dynamics out",
}


class Cell(NamedTuple):
    config: CellConfig
    rules: GameSettings


def cell_of(env: Any) -> Cell:
    """Return the cell and the rules of an id, of an env under any wrappers, or of a `CellConfig`."""
    if isinstance(env, CellConfig):
        return Cell(env, _DEFAULT_RULES)
    if isinstance(env, str):
        found = find_id(env)
        return Cell(found.config, found.rules)
    try:
        game = (vars(env).get("_game") if hasattr(env, "__dict__") else None) or LayeredEnv(env).view._game
    except UnreachableError:
        raise InputError(
            f'env is {brief(env)}; give an id such as "D2DUnderlay-v0", a d2d-gym env of this process, or a '
            "CellConfig."
        ) from None
    return Cell(game.config, game.rules)


def refuse_parts(cell: Cell, what: str, has_weights: bool, allowed: tuple[str, ...] = ()) -> None:
    """Refuse a game in which `what` takes more than gains, powers and any weights."""
    for part in parts_of(*cell):
        cause = _CAUSES[part.setting]
        if isinstance(part, OwnState):
            varied = part.terms_that_it_sets - ({"weight"} if has_weights else set())
            if not varied:
                continue
            cause = cause.format(" and ".join(sorted(varied)))
            cause += ", or pass weights" if varied == {"weight"} else ""
        if part.setting not in allowed:
            raise InputError(f"{what} does not follow from its gains here: under {part.setting}, {cause}.")
