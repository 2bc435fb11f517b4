"""What the UEs have to send, and so what a move earns them."""

from typing import NamedTuple, Self

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.measurement import Achieved
from d2d_gym.radio.network import Network
from d2d_gym.support.jit import inline, lean, over_cells

Info = dict[str, np.ndarray]
_BOOL = np.dtype(bool)


class Pay(NamedTuple):
    """The settings `reward_scale` and `qos_penalty`."""

    scale: float
    penalty: float


@inline
def ee_reward(pay: Pay, ee: float, shortfall: float) -> float:
    return pay.scale * ee if shortfall == 0.0 else -pay.penalty * (1.0 + shortfall)


@over_cells
@lean
def _pay_for_step(
    start: int,
    stop: int,
    pay: Pay,
    ee: np.ndarray,
    shortfall: np.ndarray,
    rewards: np.ndarray,
    met: np.ndarray,
) -> None:
    for b in range(start, stop):
        for u in range(ee.shape[1]):
            rewards[b, u], met[b, u] = ee_reward(pay, ee[b, u], shortfall[b, u]), shortfall[b, u] == 0.0


class FullBuffer:
    """Every UE always has data, so each step is judged alone, by its rate. Like a channel, it never changes."""

    has_memory = False

    def __init__(self, config: CellConfig, network: Network, pay: Pay) -> None:
        self._pay = pay

    def restarted(self, keys: np.ndarray, mask: np.ndarray | None) -> Self:
        """The traffic as new episodes begin on the drops `keys`, in every cell or in those of `mask`."""
        return self

    def sent_w(self, asked_w: np.ndarray) -> np.ndarray:
        """The powers that are sent, of those that the UEs ask for."""
        return asked_w

    def served(self, achieved: Achieved, advance: bool) -> tuple[Self, Info]:
        """The traffic after a move, and each UE's `rewards`, `ee`, `rate`, `cost` and `qos_met`, (B, U)."""
        ee, shortfall = achieved.ee, achieved.shortfall
        rewards, met = np.empty(ee.shape), np.empty(ee.shape, _BOOL)
        _pay_for_step(len(ee), 1, self._pay, ee, shortfall, rewards, met)
        return self, {
            "rewards": rewards,
            "ee": ee,
            "rate": achieved.rate.copy(),
            "cost": shortfall,
            "qos_met": met,
        }


TRAFFIC = {"full-buffer": FullBuffer}
