"""`Outcome`: the results of one step, as passed to a user's reward function, objective or hook."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2d_gym.game.objectives import RewardSettings
from d2d_gym.game.state import State, each_array
from d2d_gym.game.step import Info, StepResult
from d2d_gym.radio.arrays import read_only
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.measurement import consumed_powers, transmit_powers
from d2d_gym.radio.network import Network


@dataclass(frozen=True)
class Outcome:
    """The results of one step of B drops. The arrays are read-only.

    Reward and objective functions receive it, and so does `advance` of a `Dynamics` or of `Controls`.

    Attributes:
        gains: the true gains, with any controls applied. Shape (B, K, L, L).
        powers: the transmitted powers in watts, shape (B, K, L).
        sent_w: each UE's total transmit power in watts, shape (B, U).
        sinr: each link's linear SINR, shape (B, K, L).
        rate, ee: each UE's rate in bit/s/Hz and energy efficiency in bit/Hz/J, shape (B, U).
        qos_met, cost: whether each UE meets its QoS, and its shortfall. Shape (B, U).
        consumed_power_w: the power that each UE consumes in watts, shape (B, U).
        ee_reward: the default reward, shape (B, U).
        info: all arrays of the step's info by name, such as `sent_bits` with packet traffic.
        step: the index of this step in each episode, starting at 0. Shape (B,).
        state: the state of the `Dynamics` before the step, shape (B, U, n), or None.
        controls: this step's controls, shape (B, owners, size), or None.
        controls_state: the state of the `Controls` before the step, or None.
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
    if "energy_j" in info:  # a queue or a battery has already computed the energy
        return info["energy_j"] / config.step_duration_s
    return consumed_powers(network, transmit_powers(network, info["powers"])) * (weight > 0)


def outcome_of(
    config: CellConfig,
    network: Network,
    settings: RewardSettings,
    before: State,
    result: StepResult,
    info: Info,
) -> Outcome:
    arrays = {name: read_only(array) for name, array in info.items()}
    part_arrays = each_array(read_only, before.user_arrays())
    return Outcome(
        config,
        settings.scale,
        settings.penalty,
        gains=read_only(before.channel.gains),
        powers=arrays["powers"],
        sent_w=read_only(transmit_powers(network, info["powers"])),
        rate=arrays["rate"],
        ee=arrays["ee"],
        qos_met=arrays["qos_met"],
        cost=arrays["cost"],
        ee_reward=arrays["rewards"],
        info=arrays,
        step=read_only(before.steps),
        state=part_arrays.get("state"),
        sinr=read_only(result.sinr),
        consumed_power_w=read_only(consumed_in(config, network, before.constraints.weight, info)),
        controls=part_arrays.get("controls"),
        controls_state=part_arrays.get("controls_state"),
    )
