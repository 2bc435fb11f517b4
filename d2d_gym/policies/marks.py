"""The public functions that declare how a user's policy is called. `load_policy` reads their results."""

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
    """A user's function from a batch of UE observations to their actions."""

    function: Any
    level: Level | None


@dataclass(frozen=True)
class PerAgent:
    """A user's function of PettingZoo's dict of observations, or a policy for each role or name."""

    function: Any
    level: Level | None


@dataclass(frozen=True)
class Through:
    """A policy and the environment that it runs in."""

    function: Any
    env: Any


class OwnLoop(Through):
    """A user's loop and the environment that it steps."""


@dataclass(frozen=True)
class FromGains:
    """A user's function from the gains of one drop to powers in watts."""

    function: Any
    deterministic: bool = False


@dataclass(frozen=True, eq=False)
class WithControls:
    """A policy for the powers, and the rule that chooses the controls."""

    function: Any
    controls: Any


def from_gains(function: Callable[[np.ndarray, Any], Any], deterministic: bool = False) -> FromGains:
    """Create a policy from a function that maps channel gains to transmit powers in watts.

    The function is called in every step, one episode after another, so it may draw random numbers or keep
    state. An object with a `reset()` method is reset before each episode. If a UE's total power exceeds its
    limit, its powers are scaled down to the limit. A power that no action can produce is replaced by the
    nearest one that can be. A note in the report counts both kinds of adjustment.

    Args:
        function: `function(gains, config)`. `gains` holds the gains of one drop as the UEs know them, with
            shape (K, L, L), indexed by channel, transmitter and receiver. `config` is the `CellConfig`. The
            function returns the power of each link in watts, with shape (K, L).
        deterministic: set this to True if equal gains always give equal powers. The function is then called
            only when the known gains, a power limit or a queue change, which is faster for a costly solver.

    Returns:
        A policy to pass to `evaluate` or `make_policy`.

    Example:
        >>> def inversion(gains, config):
        ...     return np.minimum(1e-5 / gains.diagonal(axis1=1, axis2=2), 0.05)
        >>> d2d_gym.evaluate(d2d_gym.from_gains(inversion), episodes=5).policies["inversion"]["knows"]
        'global'
    """
    if not callable(function):
        raise InputError(
            f"from_gains got {brief(function)}. Pass a function(gains, config) that returns powers in watts."
        )
    check_takes("function", function, "gains", "config")
    if not isinstance(deterministic, bool | np.bool_):
        raise InputError(f"deterministic is {brief(deterministic)}; use True or False.")
    return FromGains(function, bool(deterministic))


def per_ue(function: Callable[..., Any], observation: Level | None = None) -> PerUE:
    """Create a policy from a function that maps a batch of UE observations to their actions.

    Args:
        function: takes the observations of any M UEs, with shape (M, F). It returns their actions, with shape
            (M, K), or (M,) if they are discrete. Each action must depend only on that UE's observation, so
            put batch normalisation in eval mode.
        observation: the observation that the function receives: "local", "neighbours", "global" or an
            observation function. The default is the scenario's observation function, if any, or else "local".

    Returns:
        A policy to pass to `evaluate` or `make_policy`.

    Example:
        >>> quiet = d2d_gym.per_ue(lambda rows: np.full((len(rows), 3), 0.1))
        >>> d2d_gym.evaluate({"quiet": quiet}, episodes=5).policies["quiet"]["knows"]
        'local'
    """
    return PerUE(function, None if observation is None else check_level(observation))


def per_agent(function: Any, observation: Level | None = None) -> PerAgent:
    """Create a policy from a function of PettingZoo-style dicts, or a team from several policies.

    Args:
        function: a function from `{agent: observation (F,)}` to `{agent: action (K,)}`, which is called for
            one drop at a time. For a team, pass a dict that assigns a policy to each role ("d2d", "cellular")
            or agent ("d2d_0"). An agent's name takes precedence over its role. A plain function in the dict
            receives one UE's observation.
        observation: the observation that each agent receives, as in `per_ue`.

    Returns:
        A policy to pass to `evaluate` or `make_policy`.

    Example:
        >>> team = d2d_gym.per_agent({"d2d": "price-local", "cellular": lambda row: np.zeros(3)})
        >>> report = d2d_gym.evaluate({"team": team}, episodes=5)
    """
    if not (isinstance(function, Mapping) or callable(function) or hasattr(function, "predict")):
        raise InputError(
            f"per_agent got {brief(function)}; pass a function of a dict of observations, or a dict such as "
            '{"d2d": model, "cellular": "dinkelbach"}.'
        )
    source = dict(function) if isinstance(function, Mapping) else function
    return PerAgent(source, None if observation is None else check_level(observation))


def through(env: Any, policy: Any) -> Through:
    """Create a policy that runs through the wrappers of `env`.

    This works like `own_loop`, but uses the standard loop for the environment's API. `policy` receives the
    observations that `env` returns, and its actions are passed to `env.step`.

    Args:
        env: a d2d-gym environment, with any Gymnasium, SB3, PettingZoo or SuperSuit wrappers.
        policy: a function, a model, or any other policy that `evaluate` accepts. Baselines and d2d-gym's
            agents ignore the wrappers. To impose a limit on them too, use `dynamics`.

    Returns:
        A policy to pass to `evaluate` or `make_policy`.

    Example:
        >>> env = gym.wrappers.FrameStackObservation(gym.make("D2DUnderlay-v0"), 2)
        >>> mine = d2d_gym.through(env, lambda frames: np.tanh(frames.mean(axis=0)[:18]))
        >>> report = d2d_gym.evaluate({"mine": mine, "dinkelbach": "dinkelbach"}, episodes=5)
    """
    LayeredEnv(env)
    return Through(policy, env)


def own_loop(env: Any, play: Callable[[], Any]) -> OwnLoop:
    """Create a policy from your own evaluation loop. The actions that the loop takes in `env` are scored.

    During scoring, each reset of `env` starts the next scoring drop, regardless of the seed. `play` is called
    until every drop has been run, and any further episodes are ignored. Running statistics are frozen and
    recorders write nothing. Afterwards, `env` is restored to its previous state.

    Args:
        env: a d2d-gym environment with any wrappers, or a vector of them, which may use worker processes.
        play: a function without arguments that runs one or more whole episodes on `env`, each from a reset.

    Returns:
        A policy to pass to `evaluate`.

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
    """Combine a policy that chooses the powers with a rule that chooses your `Controls`.

    The controls are chosen first, and the policy sees the gains that result from them.

    Args:
        policy: any policy that `evaluate` accepts, except one that has its own environment.
        controls: a constant that broadcasts to (owners, size), "random", "search", or a function. "search"
            looks for the controls that give the best score with this policy's powers. The function is called
            as `function(state, gains, config)` with the gains before any controls, as the UEs know them. It
            returns an array with shape (drops, owners, size).

    Returns:
        A policy to pass to `evaluate` or `make_policy`.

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
