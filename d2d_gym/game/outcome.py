"""One step, as a user's reward function or `Dynamics` is shown it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from d2d_gym.game.move import Info
from d2d_gym.game.objectives import RewardSettings
from d2d_gym.game.state import State
from d2d_gym.radio.arrays import read_only
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.measurement import sent_powers
from d2d_gym.radio.network import Network


@dataclass(frozen=True)
class Outcome:
    """One step of B drops. The arrays are read-only.

    Attributes:
        gains: the true gains, shape (B, K, L, L).
        powers: in watts, as they were sent. Shape (B, K, L).
        sent_w: each UE's total of those, shape (B, U).
        rate, ee, qos_met, cost: per UE, shape (B, U).
        ee_reward: the default reward, shape (B, U).
        info: all of the step's info by name, such as `sent_bits` under traffic.
        step: the number of this step in each episode, from 0. Shape (B,).
        state: that of any `Dynamics` before the step, shape (B, U, n).
    """

    config: CellConfig
    reward_scale: float
    qos_penalty: float
    gains: np.ndarray
    powers: np.ndarray
    sent_w: np.ndarray
    rate: np.ndarray
    ee: np.ndarray
    qos_met: np.ndarray
    cost: np.ndarray
    ee_reward: np.ndarray
    info: Mapping[str, np.ndarray]
    step: np.ndarray
    state: np.ndarray | None


def outcome_of(
    config: CellConfig, network: Network, settings: RewardSettings, before: State, info: Info
) -> Outcome:
    shown = {name: read_only(array) for name, array in info.items()}
    state = before.shown().get("state")
    return Outcome(
        config,
        settings.scale,
        settings.penalty,
        gains=read_only(before.channel.gains),
        powers=shown["powers"],
        sent_w=read_only(sent_powers(network, info["powers"])),
        rate=shown["rate"],
        ee=shown["ee"],
        qos_met=shown["qos_met"],
        cost=shown["cost"],
        ee_reward=shown["rewards"],
        info=shown,
        step=read_only(before.steps),
        state=None if state is None else read_only(state),
    )
