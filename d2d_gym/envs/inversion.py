"""From the actions that a view takes, back to those that its wrappers take."""

from collections.abc import Callable

import numpy as np
from gymnasium.spaces import Box

from d2d_gym.policies.stack import Stack
from d2d_gym.policies.wrapped import action_reaching
from d2d_gym.support.errors import InputError

# From M actions of a view, and the UE of each, to M actions of the wrapped env.
Inverse = Callable[[np.ndarray, np.ndarray], np.ndarray]
_TRIALS = 3


def _affine(stack: Stack, space: Box, shape: tuple[int, ...]) -> Inverse | None:
    """The inverse if the wrappers scale and shift each entry, from what two actions turn into."""
    low, high = np.nan_to_num([space.low, space.high], neginf=-1, posinf=1)
    sent = [(low + share * (high - low)).astype(space.dtype) for share in (0.375, 0.625)]
    reached = [action_reaching(stack, action) for action in sent]
    if np.prod(shape) != low.size or reached[0] is None or reached[1] is None:
        return None
    first, second = (each.astype(float).ravel()[: low.size].reshape(space.shape) for each in reached)  # type: ignore[union-attr]
    if (first == second).any():
        return None
    slope = (sent[1].astype(float) - sent[0]) / (second - first)

    def inverse(actions: np.ndarray, ues: np.ndarray) -> np.ndarray:
        wanted = actions.reshape(-1, *space.shape)
        outer = sent[0] + (wanted - first) * slope
        # Silence is the end of the range, and rounding must not turn it into a faint signal.
        outer = np.where(wanted <= -1, outer - 1e-6 * slope, outer)
        return outer.clip(space.low, space.high).astype(space.dtype)

    return inverse


def _nearest_choices(stack: Stack) -> Inverse:
    view, menu = stack.view, stack.menu

    def inverse(actions: np.ndarray, ues: np.ndarray) -> np.ndarray:
        if view._per_ue:
            return menu.from_rows(actions, ues)
        return menu.to_flat(actions.reshape(-1, *view.config.powers_shape))

    return inverse


def _undoes(inverse: Inverse, stack: Stack) -> bool:
    """Whether random actions that the env can take come out of the wrappers as they were meant."""
    view = stack.view
    kind, ue = stack.menu or view._game.actions, view._ues[:1]
    space = kind.space(view._per_ue)
    space.seed(0)
    for _ in range(_TRIALS):
        wanted = np.array([space.sample()])
        if stack.menu:
            wanted = kind.to_rows(wanted, ue) if view._per_ue else kind.from_flat(wanted)
        reached = action_reaching(stack, inverse(wanted, ue)[0])
        if reached is None or reached.size % wanted.size:
            return False
        # Under a menu, one choice means other powers for a cellular UE than for a pair.
        rows = reached.reshape(-1, wanted.size)[: 1 if stack.menu else None]
        if not np.allclose(rows, wanted.ravel(), 0, 1e-5):
            return False
    return True


def inverse_of(stack: Stack) -> Inverse:
    """Found by trying actions on a copy of the env, so that it serves the wrappers of any library."""
    space, own = stack.space("action"), stack.view._game.actions.space(stack.view._per_ue)
    if space.shape == own.shape and space.dtype.kind == own.dtype.kind and _undoes(unchanged, stack):
        return unchanged
    inverse = _nearest_choices(stack) if stack.menu and not isinstance(space, Box) else None
    if isinstance(space, Box) and isinstance(own, Box):
        inverse = _affine(stack, space, own.shape)
    if inverse is None or not _undoes(inverse, stack):
        raise InputError(
            f"The wrappers {stack.names()} change actions in a way that cannot be undone, so this policy "
            "cannot play through them; use it on env.unwrapped, or score it with d2d_gym.evaluate."
        )
    return inverse


def unchanged(actions: np.ndarray, ues: np.ndarray) -> np.ndarray:
    return actions
