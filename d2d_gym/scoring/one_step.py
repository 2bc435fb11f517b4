"""The scenario of an id or an env, for functions that judge or solve one step by itself."""

from typing import Any

from d2d_gym.game.dynamics_part import DynamicsPart
from d2d_gym.game.parts import parts_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.settings import find_id
from d2d_gym.policies.layers import LayeredEnv, UnreachableError
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, brief

# By each part's setting: why a step is not enough, and how to do without the part.
_CAUSES = {
    "traffic": 'a UE is paid for whole packets. Set traffic="full-buffer"',
    "battery_j": "a UE's limit depends on its charge. Set battery_j=None and harvest_w=0",
    "average": 'a UE is judged by its means over the episode. Set average="step"',
    "dynamics": "a UE's {} depends on its state. Leave dynamics out",
    "link_adaptation": 'a rate depends on the back-off. Set link="shannon"',
    "controls": "the gains depend on the controls. Leave controls out, and pass the gains under them",
}


def scenario_of(env: Any) -> Scenario:
    """Return the scenario of an id, of an env under any wrappers, or of a `CellConfig`."""
    if isinstance(env, CellConfig):
        return Scenario.of(env)
    if isinstance(env, str):
        return find_id(env).scenario
    try:
        game = (vars(env).get("_game") if hasattr(env, "__dict__") else None) or LayeredEnv(
            env
        ).innermost._game
    except UnreachableError:
        raise InputError(
            f'env is {brief(env)}; give an id such as "D2DUnderlay-v0", a d2d-gym env of this process, or a '
            "CellConfig."
        ) from None
    return game.scenario


def refuse_parts(scenario: Scenario, what: str, has_weights: bool, allowed: tuple[str, ...] = ()) -> None:
    """Refuse a game in which `what` takes more than gains, powers and any weights."""
    for part in parts_of(scenario):
        if part.setting in allowed:
            continue
        cause = _CAUSES[part.setting]
        if isinstance(part, DynamicsPart):
            varied = part.constraint_names - ({"weight"} if has_weights else set())
            if not varied:
                continue
            cause = cause.format(" and ".join(sorted(varied)))
            cause += ", or pass weights" if varied == {"weight"} else ""
        raise InputError(f"{what} does not follow from its gains here: under {part.setting}, {cause}.")
