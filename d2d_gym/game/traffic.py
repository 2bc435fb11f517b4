"""What the UEs have to send: who may send in a move, and what the move earns them."""

from typing import Self

import numpy as np

from d2d_gym.game.move import Info, Move, Pay
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import Network


class FullBuffer:
    """Every UE always has data, so each move is judged alone. Like a channel, a traffic never changes."""

    has_memory = False

    def __init__(self, config: CellConfig, network: Network, pay: Pay) -> None:
        pass

    def restarted(self, keys: np.ndarray, mask: np.ndarray | None) -> Self:
        """The traffic as episodes begin on the drops `keys` (B,), in every cell or in those of `mask`."""
        return self

    def allowed(self, joint: np.ndarray) -> np.ndarray:
        """The joint actions, with silence for each UE that has nothing to send."""
        return joint

    def served(self, move: Move, advance: bool) -> tuple[Self, Info]:
        """The traffic after a move, and that move's info. The game keeps the powers and rates for itself."""
        return self, {
            "rewards": move.rewards,
            "ee": move.ee,
            "rate": move.rate.copy(),
            "cost": move.cost,
            "qos_met": move.qos_met,
            "powers": move.powers_w.copy(),
        }


TRAFFIC = {"full-buffer": FullBuffer}
