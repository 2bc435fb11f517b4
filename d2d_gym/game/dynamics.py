"""`Dynamics`: the base class for a user-defined state of each UE."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.game.hooks import Draws, Hook, check_hook
from d2d_gym.game.outcome import Outcome
from d2d_gym.radio.config import CellConfig


class Dynamics(Hook):
    """Base class for a per-UE state that changes over time, such as a battery level.

    Subclass it, and pass an instance as `dynamics=`. Only `start` is required. The constraints that `terms`
    returns apply to every policy, including the baselines. Each method processes a batch of drops, so keep
    all changing data in the state, and not on the object.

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
        """Return the state at the start of an episode.

        Args:
            config: the scenario's `CellConfig`.
            draws: the source of random numbers. `uniform(n)` and `normal(n)` return arrays of shape
                (drops, U, n), or `(drops, *s)` if you pass `shape=s` instead. `draws.shape` is (drops, U).

        Returns:
            An array of shape (drops, U, n), where n is the size of one UE's state.
        """
        raise NotImplementedError

    def terms(self, state: np.ndarray, config: CellConfig) -> Mapping[str, ArrayLike]:
        """Return the UEs' power limits, minimum rates and weights for the next step.

        Returns:
            A dict of arrays of shape (drops, U). An omitted key keeps the scenario's value. The keys are:

            - `"max_power_w"`, the power limit in watts. It can lower the scenario's limit, but not raise it.
            - `"min_rate"`, the rate in bit/s/Hz that the UE needs to meet its QoS.
            - `"weight"`, a factor on the UE's reward and its share of the score. A UE of weight 0 is absent.
        """
        return {}

    def advance(self, state: np.ndarray, move: Outcome, config: CellConfig, draws: Draws) -> ArrayLike:
        """Return the state after a step, shape (drops, U, n). By default it is unchanged.

        `move` is the step's `Outcome`, as passed to a reward function.
        """
        return state

    def observe(self, state: np.ndarray, config: CellConfig) -> ArrayLike:
        """Return additional observation features for each UE, shape (drops, U, F).

        They follow the UE's built-in local features, and are not clipped. By default the state is observed.
        """
        return state


def check_dynamics(value: Any) -> Dynamics | None:
    usage = "(config, draws). Add one that returns the initial state, of shape (drops, UEs, n)"
    return check_hook("dynamics", value, Dynamics, "start", usage)
