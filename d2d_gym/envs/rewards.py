"""Per-UE rewards."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from d2d_gym.radio.arrays import real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.physics import (
    LOG2_E,
    MIN_RATE,
    NOISE,
    cell_table,
    energy_efficiency,
    interference,
    links_of,
    owner_of,
    qos_shortfall,
    sinr,
    ue_outcome,
)
from d2d_gym.support.errors import InputError, reference_to
from d2d_gym.support.jit import inline, kernel
from d2d_gym.support.threads import run_batch


@dataclass(frozen=True)
class Outcome:
    """One step of B cells, as a reward function sees it. The arrays are read-only.

    Attributes:
        gains: the true gains, shape (B, K, N+1, N+1).
        powers: in watts, shape (B, K, N+1).
        rate, ee, qos_met, cost: per UE, shape (B, N+K).
        ee_reward: the default reward, shape (B, N+K).
    """

    config: CellConfig
    reward_scale: float
    qos_penalty: float
    gains: np.ndarray
    powers: np.ndarray
    rate: np.ndarray
    ee: np.ndarray
    qos_met: np.ndarray
    cost: np.ndarray
    ee_reward: np.ndarray


@inline
def ee_reward(ee: float, shortfall: float, scale: float, penalty: float) -> float:
    return scale * ee if shortfall == 0.0 else -penalty * (1.0 + shortfall)


@kernel
def _harm_done(
    start: int,
    stop: int,
    table: np.ndarray,
    scale: float,
    penalty: float,
    gains: np.ndarray,
    powers_w: np.ndarray,
    harm: np.ndarray,
) -> None:
    """Fill zeroed `harm` (B, U) with the reward that the others would gain if a UE were silent."""
    _, channels, links = powers_w.shape
    ues, noise_w = len(table), table[0, NOISE]
    heard_w, rate, consumed_w, relief = (
        np.empty((channels, links)),
        np.empty(ues),
        np.empty(ues),
        np.empty(ues),
    )
    for b in range(start, stop):
        cell, powers = gains[b], powers_w[b]
        interference(cell, powers, noise_w, heard_w)
        for ue in range(ues):
            rate[ue], consumed_w[ue] = ue_outcome(table, cell, powers, heard_w, ue)
        for ue in range(ues):
            link, first, last = links_of(ue, channels, links)
            relief[:] = 0.0
            for k in range(first, last):
                for r in range(links):
                    if r != link and powers[k, link] > 0.0:
                        quiet_w = max(heard_w[k, r] - powers[k, link] * cell[k, link, r], noise_w)
                        now = sinr(powers[k, r], cell[k, r, r], heard_w[k, r])
                        without = sinr(powers[k, r], cell[k, r, r], quiet_w)
                        relief[owner_of(k, r, links)] += LOG2_E * np.log1p((without - now) / (1.0 + now))
            for victim in range(ues):
                for sign, victim_rate in ((1.0, rate[victim] + relief[victim]), (-1.0, rate[victim])):
                    ee = energy_efficiency(victim_rate, consumed_w[victim])
                    shortfall = qos_shortfall(victim_rate, table[victim, MIN_RATE])
                    harm[b, ue] += sign * ee_reward(ee, shortfall, scale, penalty)


def _harm(step: Outcome) -> np.ndarray:
    harm = np.zeros(step.ee.shape)
    settings = cell_table(step.config), step.reward_scale, step.qos_penalty
    run_batch(_harm_done, len(harm), 20 * step.gains[0].size, *settings, step.gains, step.powers, harm)
    return step.ee_reward - harm


def _own_ee(step: Outcome) -> np.ndarray:
    return step.ee_reward


def _own_rate(step: Outcome) -> np.ndarray:
    return np.where(step.qos_met, step.reward_scale * step.rate, step.ee_reward)


def _team(step: Outcome) -> np.ndarray:
    return np.broadcast_to(step.ee_reward.mean(axis=-1, keepdims=True), step.ee.shape)


REWARDS: dict[str, Callable[[Outcome], np.ndarray]] = {
    "ee": _own_ee,
    "se": _own_rate,
    "team": _team,
    "harm": _harm,
}


def apply_reward(reward: str | Callable[[Outcome], np.ndarray], step: Outcome) -> np.ndarray:
    """The rewards of a named or a user's function, as a new array of shape (B, U)."""
    function = REWARDS[reward] if isinstance(reward, str) else reward
    rewards = real_array("The reward", function(step))
    if rewards.shape != step.ee.shape or not np.isfinite(rewards).all():
        raise InputError(
            f"The reward {reference_to(function)} must return finite values of shape {step.ee.shape}, one "
            f"per cell and UE. It gave shape {rewards.shape}, starting {rewards.ravel()[:8]}."
        )
    return rewards.astype(float)
