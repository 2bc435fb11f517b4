"""`Controls`: the class by which users add decisions other than transmit power."""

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
    """Where the transmitter and the receiver of each link are, in metres. Both are (drops, K, L, 2)."""

    tx_m: np.ndarray
    rx_m: np.ndarray


class Controls(Hook):
    """Decisions other than power, such as a mode or the phases of a surface. Pass an instance as `controls=`.

    In each step, the controls first set the channel, and then the powers are sent. Only `gains` is required.
    Each method serves a batch of drops, so keep everything that changes in the state, and not in the object.

    Attributes:
        owner: who decides. "d2d" is each pair, "cellular" is each cellular UE, and "cell" is one more agent,
            which is named "controller".
        size: the number of controls that each owner has.
        choices: if it is set, each control is a whole number below it. Otherwise, each is in [-1, 1].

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
        """Return the state at the start of an episode: None, an array or a dict of arrays, with drops first.

        Args:
            positions: `tx_m` and `rx_m`, each of shape (drops, K, L, 2). It is None with your own gains.
            draws: `uniform(shape=s)` and `normal(shape=s)` give random numbers of shape `(drops, *s)`.
        """
        return None

    def gains(self, state: Any, controls: np.ndarray, gains: np.ndarray, config: CellConfig) -> ArrayLike:
        """Return the power gains of this step, shape (drops, K, L, L).

        Args:
            controls: shape (drops, owners, size).
            gains: the channel as it was drawn, without the effect of any earlier controls.
        """
        raise NotImplementedError

    def advance(self, state: Any, move: Outcome, config: CellConfig, draws: Draws) -> Any:
        """Return the state after a step. `move` is what a reward function gets, and has `controls`."""
        return state

    def observe(self, state: Any, config: CellConfig) -> ArrayLike:
        """Return the features that each owner observes before its last controls, shape (drops, owners, F)."""
        raise NotImplementedError

    def default(self, state: Any, config: CellConfig, draws: Draws) -> ArrayLike:
        """Return the controls of a policy that sets only powers. They broadcast to (drops, owners, size)."""
        return 0


def check_controls(value: Any) -> Controls | None:
    usage = "(state, controls, gains, config); write one that returns the gains, shape (drops, K, L, L)"
    controls = check_hook("controls", value, Controls, "gains", usage)
    if controls is not None:
        name = f"In the controls {reference_to(controls)},"
        if not isinstance(controls.owner, str) or controls.owner not in OWNERS:
            raise InputError(f'{name} owner is {brief(controls.owner)}; use "d2d", "cellular" or "cell".')
        check_int(f"{name} size", controls.size, 1, MAX_SIZE)
        if controls.choices is not None:
            check_int(f"{name} choices", controls.choices, 1, MAX_CHOICES)
    return controls
