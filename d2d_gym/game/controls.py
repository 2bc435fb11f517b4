"""`Controls`: the base class for user-defined decisions other than transmit power."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.game.hooks import Draws, Hook, check_hook
from d2d_gym.game.outcome import Outcome
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, brief, check_int, reference_to

OWNERS = ("d2d", "cellular", "cell")
MAX_SIZE = 100_000
MAX_CHOICES = 100_000


class Positions(NamedTuple):
    """The positions of each link's transmitter and receiver, in metres. Both have shape (drops, K, L, 2)."""

    tx_m: np.ndarray
    rx_m: np.ndarray


class Controls(Hook):
    """Base class for decisions other than power, such as a mode or the phases of a reflecting surface.

    Subclass it, and pass an instance as `controls=`. Only `gains` is required. In each step, the controls
    first modify the channel, and then the UEs transmit over it. Each method processes a batch of drops, so
    keep all changing data in the state, and not on the object.

    Attributes:
        owner: who chooses the controls: each pair ("d2d"), each cellular UE ("cellular"), or an additional
            agent named "controller" ("cell").
        size: the number of controls that each owner has.
        choices: if set, each control is an integer from 0 to `choices - 1`. Otherwise it lies in [-1, 1].

    Example:
        >>> class Mode(d2d_gym.Controls):
        ...     owner, size, choices = "d2d", 1, 2
        ...     def gains(self, state, controls, gains, config):
        ...         to_station = np.c_[controls[..., 0] == 1, np.zeros(len(gains), bool)]
        ...         return np.where(to_station[:, None, None, :], gains[..., -1:], gains)
        >>> gym.make("D2DUnderlay-v0", controls=Mode()).action_space.shape
        (23,)
    """

    owner: str = "d2d"
    size: int = 1
    choices: int | None = None

    def start(self, positions: Positions | None, config: CellConfig, draws: Draws) -> Any:
        """Return the state at the start of an episode. By default there is no state.

        Args:
            positions: the two ends of each link in metres, as `tx_m` and `rx_m` of shape (drops, K, L, 2).
                It is None if you supply your own gains.
            config: the scenario's `CellConfig`.
            draws: the source of random numbers. `uniform(shape=s)` and `normal(shape=s)` return arrays of
                shape `(drops, *s)`.

        Returns:
            None, an array or a dict of arrays. The first axis of each array indexes the drops.
        """
        return None

    def gains(self, state: Any, controls: np.ndarray, gains: np.ndarray, config: CellConfig) -> ArrayLike:
        """Apply the controls to the channel.

        Args:
            state: the current state, from `start` or `advance`.
            controls: the controls of this step, shape (drops, owners, size).
            gains: the gains as they were drawn, unaffected by earlier controls. Shape (drops, K, L, L).
            config: the scenario's `CellConfig`.

        Returns:
            The linear power gains of this step, shape (drops, K, L, L).
        """
        raise NotImplementedError

    def advance(self, state: Any, move: Outcome, config: CellConfig, draws: Draws) -> Any:
        """Return the state after a step, with the same keys and shapes. By default it is unchanged.

        `move` is the step's `Outcome`, as passed to a reward function. `move.controls` holds the controls.
        """
        return state

    def observe(self, state: Any, config: CellConfig) -> ArrayLike:
        """Return additional observation features for each owner, shape (drops, owners, F).

        An owner observes these features, followed by its last controls. By default there are no features.
        """
        raise NotImplementedError

    def default(self, state: Any, config: CellConfig, draws: Draws) -> ArrayLike:
        """Return the controls to use for a policy that sets only powers. By default they are 0.

        The result is a single number, or an array that broadcasts to (drops, owners, size).
        """
        return 0


def check_controls(value: Any) -> Controls | None:
    usage = "(state, controls, gains, config). Add one that returns the gains, of shape (drops, K, L, L)"
    controls = check_hook("controls", value, Controls, "gains", usage)
    if controls is not None:
        name = f"In the controls {reference_to(controls)},"
        if not isinstance(controls.owner, str) or controls.owner not in OWNERS:
            raise InputError(f'{name} owner is {brief(controls.owner)}; use "d2d", "cellular" or "cell".')
        check_int(f"{name} size", controls.size, 1, MAX_SIZE)
        if controls.choices is not None:
            check_int(f"{name} choices", controls.choices, 1, MAX_CHOICES)
    return controls
