"""How users say what their policy is shown, and whom it plays. `load_policy` reads these marks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2d_gym.game.observations import Level, check_level
from d2d_gym.policies.stack import Stack
from d2d_gym.support.errors import InputError, brief


@dataclass(frozen=True)
class PerUE:
    """A user's function, marked as deciding for single UEs."""

    function: Any
    level: Level | None


@dataclass(frozen=True)
class PerAgent:
    """A function of PettingZoo's dict of observations, or a policy for each role or name."""

    function: Any
    level: Level | None


@dataclass(frozen=True)
class Through:
    """A policy, and the environment that it plays in."""

    function: Any
    env: Any


def per_ue(function: Callable[[np.ndarray], Any], observation: Level | None = None) -> PerUE:
    """Make a policy of a function from the observations (M, F) of any M UEs to their actions.

    Rows must not mix: a row's action may depend on that row alone, so put batch norm in eval mode. It is
    shown `observation`: by default "local", or the scoring env's own if that is a function.
    """
    return PerUE(function, None if observation is None else check_level(observation))


def per_agent(function: Any, observation: Level | None = None) -> PerAgent:
    """Make a policy of a function from `{agent: observation}` to `{agent: action}`, or of several policies.

    The function is called for one cell at a time. A mapping gives a policy to each role ("d2d", "cellular")
    or agent ("d2d_0"), and a name wins over its role. A plain function in it is shown one UE's observation.
    `observation` is as in `per_ue`.
    """
    if not (isinstance(function, Mapping) or callable(function) or hasattr(function, "predict")):
        raise InputError(
            f"per_agent got {brief(function)}; pass a function of a dict of observations, or a dict such as "
            '{"d2d": model, "cellular": "dinkelbach"}.'
        )
    own = dict(function) if isinstance(function, Mapping) else function
    return PerAgent(own, None if observation is None else check_level(observation))


def through(env: Any, policy: Any) -> Through:
    """`policy` as it plays in `env`, a d2d-gym view under any Gymnasium, SB3 or PettingZoo wrappers.

    It is given what `env` returns, and its answer goes to `env.step`. Running statistics stay frozen, and
    `env` is left as it was. Baselines and d2d-gym's own agents play as they do without wrappers.
    """
    Stack(env)
    return Through(policy, env)
