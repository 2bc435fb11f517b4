"""One step, as a user's reward function or `Dynamics` is shown it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2d_gym.game.objectives import RewardSettings
from d2d_gym.game.state import State, each_array
from d2d_gym.game.step import Info, StepResult
from d2d_gym.radio.arrays import read_only
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.measurement import consumed_powers, sent_powers
from d2d_gym.radio.network import Network


@dataclass(frozen=True)
class Outcome:
    """One step of B drops. The arrays are read-only.

    Attributes:
        gains: the true gains, under any controls. Shape (B, K, L, L).
        powers: in watts, as they were sent. Shape (B, K, L).
        sent_w: each UE's total of those, shape (B, U).
        sinr: per link, shape (B, K, L).
        rate, ee, qos_met, cost, consumed_power_w: per UE, shape (B, U).
        ee_reward: the default reward, shape (B, U).
        info: all of the step's info by name, such as `sent_bits` under traffic.
        step: the number of this step in each episode, from 0. Shape (B,).
        state: that of any `Dynamics` before the step, shape (B, U, n).
        controls, controls_state: this step's controls, shape (B, owners, size), and their state before it.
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
    sinr: np.ndarray
    consumed_power_w: np.ndarray
    controls: np.ndarray | None
    controls_state: Any


def consumed_in(config: CellConfig, network: Network, weight: np.ndarray, info: Info) -> np.ndarray:
    """Return the power that each UE consumed in a step, shape (B, U). An absent UE consumes none."""
    if "energy_j" in info:  # a queue or a battery has counted it
        return info["energy_j"] / config.step_duration_s
    return consumed_powers(network, sent_powers(network, info["powers"])) * (weight > 0)


def outcome_of(
    config: CellConfig,
    network: Network,
    settings: RewardSettings,
    before: State,
    move: StepResult,
    info: Info,
) -> Outcome:
    shown = {name: read_only(array) for name, array in info.items()}
    of_parts = each_array(read_only, before.shown())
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
        state=of_parts.get("state"),
        sinr=read_only(move.sinr),
        consumed_power_w=read_only(consumed_in(config, network, before.constraints.weight, info)),
        controls=of_parts.get("controls"),
        controls_state=of_parts.get("controls_state"),
    )
