"""`Dynamics`: the class by which users give each UE a state of their own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.game.hooks import Draws, Hook, check_hook
from d2d_gym.game.outcome import Outcome
from d2d_gym.radio.config import CellConfig


class Dynamics(Hook):
    """A state of your own for each UE, such as a battery. Subclass it, and pass an instance as `dynamics=`.

    Its terms bind every policy, the baselines included. Only `start` is required. Each method serves a batch
    of drops at once, so keep nothing in the object: all that changes is in the state that it returns.

    Example:
        >>> class Targets(d2d_gym.Dynamics):
        ...     def start(self, config, draws):
        ...         return 2 * draws.uniform(1)
        ...     def terms(self, state, config):
        ...         return {"min_rate": state[..., 0]}
        >>> env = gym.make("D2DUnderlay-v0", dynamics=Targets())
        >>> observation, info = env.reset(seed=0)
        >>> env.step(np.zeros(18))[4]["state"].shape
        (8, 1)
    """

    def start(self, config: CellConfig, draws: Draws) -> ArrayLike:
        """Return the state as an episode begins, shape (drops, U, n).

        Args:
            draws: gives `uniform(n)` and `normal(n)` of shape (drops, U, n). Its `shape` is (drops, U).
                With `shape=s` in place of `n`, the numbers have shape `(drops, *s)`.
        """
        raise NotImplementedError

    def terms(self, state: np.ndarray, config: CellConfig) -> Mapping[str, ArrayLike]:
        """Return what holds in the next step, each of shape (drops, U). What is left out stays the cell's.

        `"max_power_w"` can only lower a UE's limit. `"min_rate"` is its QoS. `"weight"` multiplies its reward
        and its term of the score, and a UE of weight 0 is absent.
        """
        return {}

    def advance(self, state: np.ndarray, move: Outcome, config: CellConfig, draws: Draws) -> ArrayLike:
        """Return the state after a step. `move` is what a reward function gets."""
        return state

    def observe(self, state: np.ndarray, config: CellConfig) -> ArrayLike:
        """Return the last local features of each UE, shape (drops, U, F). They are not clipped."""
        return state


def check_dynamics(value: Any) -> Dynamics | None:
    usage = "(config, draws); write one that returns the first state, shape (drops, UEs, n)"
    return check_hook("dynamics", value, Dynamics, "start", usage)
