"""Find and check the scenario for functions that score or solve a single step in isolation."""

from typing import Any

from d2d_gym.game.dynamics_part import DynamicsPart
from d2d_gym.game.parts import parts_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.settings import find_id
from d2d_gym.policies.layers import LayeredEnv, UnreachableError
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, brief

# For each part's setting: why a single step is not enough, and how to switch the part off.
_CAUSES = {
    "traffic": 'a UE is rewarded for whole packets. Set traffic="full-buffer"',
    "battery_j": "a UE's power limit depends on its battery charge. Set battery_j=None and harvest_w=0",
    "average": 'a UE is scored on its means over the episode. Set average="step"',
    "dynamics": "a UE's {} depends on its state. Remove dynamics",
    "link_adaptation": 'the rates depend on the link adaptation back-off. Set link="shannon"',
    "controls": "the gains depend on the controls. Remove controls, and pass the gains that they produce",
}


def scenario_of(env: Any) -> Scenario:
    """Return the scenario of an environment id, a possibly wrapped environment, or a `CellConfig`."""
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
            f'env is {brief(env)}; give an environment id such as "D2DUnderlay-v0", a d2d-gym environment '
            "that runs in this process, or a CellConfig."
        ) from None
    return game.scenario


def refuse_parts(scenario: Scenario, what: str, has_weights: bool, allowed: tuple[str, ...] = ()) -> None:
    """Raise an error if `what` depends on more than the gains, the powers and any given weights."""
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
        raise InputError(
            f"{what} cannot be computed from the gains alone. With the setting {part.setting}, {cause}."
        )
