"""The public functions by which users say how their policy plays. `load_policy` reads their results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2d_gym.game.observations import Level, check_level
from d2d_gym.policies.layers import LayeredEnv
from d2d_gym.radio.arrays import real_array
from d2d_gym.support.errors import InputError, brief, check_choice
from d2d_gym.support.signatures import check_takes


@dataclass(frozen=True)
class PerUE:
    """A user's function that decides for single UEs, in a batch of rows."""

    function: Any
    level: Level | None


@dataclass(frozen=True)
class PerAgent:
    """A user's function of PettingZoo's dict of observations, or a policy for each role or name."""

    function: Any
    level: Level | None


@dataclass(frozen=True)
class Through:
    """A policy and the env that it plays in."""

    function: Any
    env: Any


class OwnLoop(Through):
    """A user's loop and the env that it plays in."""


@dataclass(frozen=True)
class FromGains:
    """A user's function from one cell's gains to its powers in watts."""

    function: Any
    deterministic: bool = False


@dataclass(frozen=True, eq=False)
class WithControls:
    """A policy for the powers, and the rule that picks the controls beside it."""

    function: Any
    controls: Any


def from_gains(function: Callable[[np.ndarray, Any], Any], deterministic: bool = False) -> FromGains:
    """Make a policy of a function that picks powers in watts from the gains.

    The function is called in every step, and meets its episodes one after another. It may therefore draw
    random numbers or keep a memory. An object with a `reset()` method is reset before each episode. A UE over
    its limit is scaled down to it, and a power that no action sends becomes the nearest that one does. The
    report counts both cases in a note.

    Args:
        function: `function(gains, config)`. It gets one cell's gains as the UEs know them, shape (K, L, L),
            indexed by channel, transmitter and receiver, and its `CellConfig`. It returns the watts of each
            link, shape (K, L).
        deterministic: your promise that equal gains always give equal powers. The function is then called
            only when the known gains, a power limit or a queue change, which is faster for a costly solver.

    Example:
        >>> def inversion(gains, config):
        ...     return np.minimum(1e-5 / gains.diagonal(axis1=1, axis2=2), 0.05)
        >>> d2d_gym.evaluate(d2d_gym.from_gains(inversion), episodes=5).policies["inversion"]["knows"]
        'global'
    """
    if not callable(function):
        raise InputError(
            f"from_gains got {brief(function)}; pass a function(gains, config) that gives watts."
        )
    check_takes("function", function, "gains", "config")
    if not isinstance(deterministic, bool | np.bool_):
        raise InputError(f"deterministic is {brief(deterministic)}; use True or False.")
    return FromGains(function, bool(deterministic))


def per_ue(function: Callable[..., Any], observation: Level | None = None) -> PerUE:
    """Make a policy of a function that decides for many UEs at once, each from its own observation.

    Args:
        function: from observations (M, F) of any M UEs to their actions, (M, K) or (M,) if discrete. A row's
            action must depend on that row alone, so put batch norm in eval mode.
        observation: what it is shown: "local", "neighbours", "global" or a function. The default is "local",
            or the scoring env's own if that is a function.

    Example:
        >>> quiet = d2d_gym.per_ue(lambda rows: np.full((len(rows), 3), 0.1))
        >>> d2d_gym.evaluate({"quiet": quiet}, episodes=5).policies["quiet"]["knows"]
        'local'
    """
    return PerUE(function, None if observation is None else check_level(observation))


def per_agent(function: Any, observation: Level | None = None) -> PerAgent:
    """Make a policy of a function of PettingZoo's dicts, or a team of several policies.

    Args:
        function: from `{agent: observation (F,)}` to `{agent: action (K,)}`, for one drop at a time. Or a
            dict that gives a policy to each role ("d2d", "cellular") or agent ("d2d_0"). A name wins over
            its role, and a plain function in the dict is shown one UE's observation.
        observation: as in `per_ue`.

    Example:
        >>> team = d2d_gym.per_agent({"d2d": "price-local", "cellular": lambda row: np.zeros(3)})
        >>> report = d2d_gym.evaluate({"team": team}, episodes=5)
    """
    if not (isinstance(function, Mapping) or callable(function) or hasattr(function, "predict")):
        raise InputError(
            f"per_agent got {brief(function)}; pass a function of a dict of observations, or a dict such as "
            '{"d2d": model, "cellular": "dinkelbach"}.'
        )
    own = dict(function) if isinstance(function, Mapping) else function
    return PerAgent(own, None if observation is None else check_level(observation))


def through(env: Any, policy: Any) -> Through:
    """Make a policy that plays in `env`, by the plain loop of that kind of env.

    It is `own_loop` with the loop written for you: `policy` gets what `env` returns, and its answer goes to
    `env.step`.

    Args:
        env: a d2d-gym view under any Gymnasium, SB3, PettingZoo or SuperSuit wrappers.
        policy: a function, a model, or any other policy of `evaluate`. Baselines and d2d-gym's own agents
            play as they do without wrappers; to bind them by a limit, use `dynamics`.

    Example:
        >>> env = gym.wrappers.FrameStackObservation(gym.make("D2DUnderlay-v0"), 2)
        >>> mine = d2d_gym.through(env, lambda frames: np.tanh(frames.mean(axis=0)[:18]))
        >>> report = d2d_gym.evaluate({"mine": mine, "dinkelbach": "dinkelbach"}, episodes=5)
    """
    LayeredEnv(env)
    return Through(policy, env)


def own_loop(env: Any, play: Callable[[], Any]) -> OwnLoop:
    """Make a policy of your own loop, which is scored on the moves that it makes in `env`.

    While it is scored, each reset of `env` starts the next scoring drop, whatever its seed. `play` is called
    until all drops are played; further episodes do not count. Running statistics are frozen, recorders
    write nothing, and `env` is left as it was.

    Args:
        env: a d2d-gym view under any wrappers, or a vector of them, also in worker processes.
        play: takes no arguments, and runs one or more whole episodes on `env`, each from a reset.

    Example:
        >>> env = gym.make("D2DUnderlay-v0")
        >>> def play():
        ...     env.reset()
        ...     while not env.step(np.zeros(18))[3]:
        ...         pass
        >>> report = d2d_gym.evaluate({"mine": d2d_gym.own_loop(env, play)}, episodes=5)
    """
    LayeredEnv(env)
    if not callable(play):
        raise InputError(f"play is {brief(play)}; pass a function that runs episodes: lambda: run(env).")
    check_takes("loop", play)
    return OwnLoop(play, env)


def with_controls(policy: Any, controls: Any) -> WithControls:
    """Join a policy for the powers to a rule for your `Controls`. It sees the gains under those controls.

    Args:
        policy: any policy of `evaluate` that brings no env.
        controls: a constant that broadcasts to (owners, size); "random"; "search", for the controls that
            give the best score with this policy's powers; or `function(state, gains, config)`, which gets
            the drawn gains as the UEs know them, and returns shape (drops, owners, size).

    Example:
        >>> class Boost(d2d_gym.Controls):
        ...     def gains(self, state, controls, gains, config):
        ...         return gains * (2 + controls.mean(axis=(1, 2)))[:, None, None, None]
        >>> policies = {"low": d2d_gym.with_controls("nash", -1), "high": d2d_gym.with_controls("nash", 1)}
        >>> list(d2d_gym.evaluate(policies, episodes=5, controls=Boost()).policies)
        ['high', 'low']
    """
    if isinstance(controls, str):
        controls = check_choice("rule for the controls", controls, ("random", "search"))
    elif callable(controls):
        check_takes("function", controls, "state", "gains", "config")
    else:
        controls = real_array("controls", controls, kinds="fiub").copy()
    return WithControls(policy, controls)
