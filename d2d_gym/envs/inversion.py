"""For `make_policy`: find what an env's wrappers do to observations and actions, and undo the latter."""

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

# From M actions of a view to M actions of the wrapped env.
Inverse = Callable[[np.ndarray], np.ndarray]
_TRIALS = 3


class _TrialOverError(BaseException):
    """Ends a trial from inside a wrapper, where no `except Exception` stops it."""


def _try_out(env: LayeredEnv, choose: Callable[[Any], Any], moves: int = 1) -> list[Any]:
    """Play a few `moves` by `choose(observation)`, and leave `env` as it was.

    Returns the actions that reached its first view. The last of them is not played.
    """
    reached = []
    method = "step_async" if hasattr(env.innermost, "step_async") else "step"

    def catch(action: Any) -> Any:
        reached.append(action)
        if len(reached) == moves:
            raise _TrialOverError
        return getattr(type(env.innermost), method)(env.innermost, action)

    with env.borrowed(freeze=False), suppress(_TrialOverError):
        for view in env.base_envs:
            view._game = Game(view._game.scenario, view._game.count)
            view._opponents = None
            view._game.is_scored = True
        setattr(env.innermost, method, catch)
        observation = reset_env(env, 0)
        done = False
        for _ in range(
            moves * env.innermost.config.num_agents
        ):  # a parallel view waits for every agent's turn
            observation, done = (observation, True) if done else step_env(env, choose(observation))
    return reached


def _for_all(env: LayeredEnv, action: Any) -> Any:
    """Return what `step` takes if every agent or env in it has the same `action`."""
    if env.protocol == "parallel":
        return dict.fromkeys(env.innermost._names, action)
    return np.array([action] * env.env.num_envs) if env.protocol in ("vector", "sb3") else action


def _reaching(env: LayeredEnv, action: Any) -> np.ndarray:
    """Return what the first view is given when `action` starts an episode, flat. It may be empty."""
    reached: Any = next(iter(_try_out(env, lambda _: _for_all(env, action))), [])
    return np.ravel(list(reached.values()) if isinstance(reached, dict) else reached)


def shows_present(env: LayeredEnv, given: Any) -> bool:
    """Whether each of the observations `given` is one that the views inside `env` give now."""
    found = [v._rows() if v._per_ue else v._game.observation.joint(v._game.state) for v in env.base_envs]
    if not isinstance(given, np.ndarray) or given.shape[-1:] != found[0].shape[-1:]:
        return False
    present = {row.tobytes() for each in found for row in each.reshape(-1, each.shape[-1])}
    return all(row.tobytes() in present for row in given.astype(np.float32).reshape(-1, given.shape[-1]))


def changes_observations(env: LayeredEnv) -> bool:
    """Whether the wrappers or a subclass changed any observation in a few random steps."""
    space = copy.deepcopy(env.space("action"))
    changed = list[bool]()
    space.seed(0)

    def choose(observation: Any) -> Any:
        seen = np.array(list(observation.values())) if env.protocol == "parallel" else observation
        changed.append(not shows_present(env, seen))
        return _for_all(env, space.sample())

    if env.space("observation") != env.innermost._game.observation.space(env.innermost._per_ue):
        return True
    if env.opaque or env.normaliser:
        _try_out(env, choose, 2 * _TRIALS)
    return any(changed)


def _affine(env: LayeredEnv, space: Box, shape: tuple[int, ...]) -> Inverse | None:
    """Return the inverse of wrappers that scale and shift each entry, from what two actions turn into."""
    low, high = np.nan_to_num([space.low, space.high], neginf=-1, posinf=1)
    sent = [(low + share * (high - low)).astype(space.dtype) for share in (0.375, 0.625)]
    first, second = (_reaching(env, action).astype(float)[: low.size] for action in sent)
    if not np.prod(shape) == low.size == first.size == second.size or (first == second).any():
        return None
    first = first.reshape(space.shape)
    second = second.reshape(space.shape)
    slope = (sent[1].astype(float) - sent[0]) / (second - first)

    def inverse(actions: np.ndarray) -> np.ndarray:
        wanted = actions.reshape(-1, *space.shape)
        outer = sent[0] + (wanted - first) * slope
        # Silence is the end of the range, and rounding must not turn it into a faint signal.
        outer = np.where(wanted <= -1, outer - 1e-6 * slope, outer)
        return outer.clip(space.low, space.high).astype(space.dtype)

    return inverse


def _undoes(inverse: Inverse, env: LayeredEnv) -> bool:
    """Whether random actions that the env can take come out of the wrappers as they were meant."""
    space = env.innermost._game.actions.space(env.innermost._per_ue)
    space.seed(0)
    for _ in range(_TRIALS):
        wanted = np.array([space.sample()])
        reached = _reaching(env, inverse(wanted)[0])
        if not reached.size or reached.size % wanted.size:
            return False
        if not np.allclose(reached.reshape(-1, wanted.size), wanted.ravel(), 0, 1e-5):
            return False
    return True


def unchanged(actions: np.ndarray) -> np.ndarray:
    return actions


def inverse_of(env: LayeredEnv) -> Inverse:
    """Return the inverse of the wrappers' change of actions. Trials find it, so any library's are served."""
    space = env.space("action")
    own = env.innermost._game.actions.space(env.innermost._per_ue)
    alike = space.shape == own.shape and space.dtype.kind == own.dtype.kind
    if not env.opaque or (alike and _undoes(unchanged, env)):
        return unchanged
    inverse = _affine(env, space, own.shape) if isinstance(space, Box) and isinstance(own, Box) else None
    if inverse is None or not _undoes(inverse, env):
        raise InputError(
            f"The wrappers {env.names} change actions in a way that cannot be undone, so this policy cannot "
            "play through them; use it on env.unwrapped, or score it with d2d_gym.evaluate."
        )
    return inverse
