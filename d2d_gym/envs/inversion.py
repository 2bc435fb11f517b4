"""For `make_policy`: detect how wrappers change observations and actions, and invert the action change."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from d2d_gym.game.game import Game
from d2d_gym.policies.layers import LayeredEnv
from d2d_gym.policies.loops import reset_env, step_env
from d2d_gym.support.errors import InputError

# Maps M actions of the unwrapped env to M actions of the wrapped env.
Inverse = Callable[[np.ndarray], np.ndarray]
_TRIALS = 3


class _TrialOverError(BaseException):
    """Ends a trial from inside a wrapper, where no `except Exception` stops it."""


def _probe(env: LayeredEnv, choose: Callable[[Any], Any], steps: int = 1) -> list[Any]:
    """Take `steps` steps with the actions from `choose(observation)`, then restore `env`.

    Returns the actions that reached the innermost environment. The last action is not applied.
    """
    reached = []
    method = "step_async" if hasattr(env.innermost, "step_async") else "step"

    def catch(action: Any) -> Any:
        reached.append(action)
        if len(reached) == steps:
            raise _TrialOverError
        return getattr(type(env.innermost), method)(env.innermost, action)

    with env.borrowed(freeze=False), suppress(_TrialOverError):
        for base_env in env.base_envs:
            base_env._game = Game(base_env._game.scenario, base_env._game.count)
            base_env._opponents = None
            base_env._game.is_scored = True
        setattr(env.innermost, method, catch)
        observation = reset_env(env, 0)
        done = False
        # Behind an AEC wrapper, a parallel env steps only after every agent's turn.
        for _ in range(steps * env.innermost.config.num_agents):
            observation, done = (observation, True) if done else step_env(env, choose(observation))
    return reached


def _for_all(env: LayeredEnv, action: Any) -> Any:
    """Return what `step` takes if every agent or env in it has the same `action`."""
    if env.protocol == "parallel":
        return dict.fromkeys(env.innermost._names, action)
    return np.array([action] * env.env.num_envs) if env.protocol in ("vector", "sb3") else action


def _inner_action(env: LayeredEnv, action: Any) -> np.ndarray:
    """Return the flattened action that reaches the innermost env if `action` is taken first, or empty."""
    reached: Any = next(iter(_probe(env, lambda _: _for_all(env, action))), [])
    return np.ravel(list(reached.values()) if isinstance(reached, dict) else reached)


def shows_present(env: LayeredEnv, given: Any) -> bool:
    """Whether every observation in `given` is a current observation of an unwrapped env inside `env`."""
    current = [
        v._ue_observations() if v._per_ue else v._game.observation.joint(v._game.state) for v in env.base_envs
    ]
    if not isinstance(given, np.ndarray) or given.shape[-1:] != current[0].shape[-1:]:
        return False
    present = {row.tobytes() for each in current for row in each.reshape(-1, each.shape[-1])}
    return all(row.tobytes() in present for row in given.astype(np.float32).reshape(-1, given.shape[-1]))


def changes_observations(env: LayeredEnv) -> bool:
    """Whether the wrappers or a subclass changed any observation in a few random steps."""
    space = copy.deepcopy(env.space("action"))
    changed = list[bool]()
    space.seed(0)

    def choose(observation: Any) -> Any:
        observed = np.array(list(observation.values())) if env.protocol == "parallel" else observation
        changed.append(not shows_present(env, observed))
        return _for_all(env, space.sample())

    if env.space("observation") != env.innermost._game.observation.space(env.innermost._per_ue):
        return True
    if env.opaque or env.normaliser:
        _probe(env, choose, 2 * _TRIALS)
    return any(changed)


def _affine(env: LayeredEnv, space: Box, shape: tuple[int, ...]) -> Inverse | None:
    """Return the inverse of wrappers that scale and shift each entry, fitted from two trial actions."""
    low, high = np.nan_to_num([space.low, space.high], neginf=-1, posinf=1)
    probes = [(low + share * (high - low)).astype(space.dtype) for share in (0.375, 0.625)]
    first, second = (_inner_action(env, action).astype(float)[: low.size] for action in probes)
    if not np.prod(shape) == low.size == first.size == second.size or (first == second).any():
        return None
    first = first.reshape(space.shape)
    second = second.reshape(space.shape)
    slope = (probes[1].astype(float) - probes[0]) / (second - first)

    def inverse(actions: np.ndarray) -> np.ndarray:
        wanted = actions.reshape(-1, *space.shape)
        outer = probes[0] + (wanted - first) * slope
        # Silence is the end of the range, and rounding must not turn it into a faint signal.
        outer = np.where(wanted <= -1, outer - 1e-6 * slope, outer)
        return outer.clip(space.low, space.high).astype(space.dtype)

    return inverse


def _undoes(inverse: Inverse, env: LayeredEnv) -> bool:
    """Whether random actions reach the innermost env unchanged after `inverse` and the wrappers."""
    space = env.innermost._game.actions.space(env.innermost._per_ue)
    space.seed(0)
    for _ in range(_TRIALS):
        wanted = np.array([space.sample()])
        reached = _inner_action(env, inverse(wanted)[0])
        if not reached.size or reached.size % wanted.size:
            return False
        if not np.allclose(reached.reshape(-1, wanted.size), wanted.ravel(), 0, 1e-5):
            return False
    return True


def unchanged(actions: np.ndarray) -> np.ndarray:
    return actions


def inverse_of(env: LayeredEnv) -> Inverse:
    """Return the inverse of the wrappers' action transform. It is found by trial, so any library works."""
    space = env.space("action")
    inner_space = env.innermost._game.actions.space(env.innermost._per_ue)
    alike = space.shape == inner_space.shape and space.dtype.kind == inner_space.dtype.kind
    if not env.opaque or (alike and _undoes(unchanged, env)):
        return unchanged
    inverse = (
        _affine(env, space, inner_space.shape)
        if isinstance(space, Box) and isinstance(inner_space, Box)
        else None
    )
    if inverse is None or not _undoes(inverse, env):
        raise InputError(
            f"The wrappers {env.names} change actions in a way that cannot be inverted, so this policy "
            "cannot act through them. Use the policy on env.unwrapped, or score it with d2d_gym.evaluate."
        )
    return inverse
