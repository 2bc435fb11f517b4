"""Dinkelbach's method for network EE. It wraps any solver that maximises a sum rate with prices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from d2d_gym.game.objectives import SUM_RATE, RewardSettings, default_constraints, ue_rewards
from d2d_gym.radio.measurement import achieve, consumed_powers, excess_by_ue, transmit_powers
from d2d_gym.radio.network import Network

_MAX_ROUNDS = 8


class Prices(NamedTuple):
    """Each drop's price of a missed QoS, and its price per consumed watt. Both have shape (B,)."""

    miss: np.ndarray
    per_w: np.ndarray


def default_prices(miss_price: float, count: int) -> Prices:
    return Prices(np.full(count, miss_price), np.zeros(count))


def _score_and_prices(
    network: Network, miss_price: float, gains: np.ndarray, powers_w: np.ndarray
) -> tuple[np.ndarray, Prices]:
    """Return the score (B,) of `powers_w`, and the prices that give the sum rate the same slopes there."""
    result = achieve(network, gains, powers_w)
    step = (
        default_constraints(network, len(gains)),
        result.rate,
        result.ee,
        excess_by_ue(network, result.interference_noise_w),
    )
    served_rate = ue_rewards(RewardSettings(1.0, 0.0, SUM_RATE), *step).sum(axis=1)
    penalties = ue_rewards(RewardSettings(0.0, miss_price, SUM_RATE), *step).sum(axis=1)
    consumed_w = consumed_powers(network, transmit_powers(network, powers_w)) @ (network.ues["weight"] > 0)
    ee = served_rate / np.maximum(consumed_w, 1e-300)
    return ee + penalties, Prices(miss_price * consumed_w, ee)


def for_network_ee(
    solve: Callable[[np.ndarray, Prices], np.ndarray], network: Network, miss_price: float, gains: np.ndarray
) -> np.ndarray:
    """Return the best powers (B, K, L) from calls of `solve(gains, prices)` with updated prices."""
    low_w = network.even_split_w * np.where(network.links["is_fixed"], 1, 0.01)
    best_w = np.tile(low_w, (len(gains), 1, 1))
    prices = _score_and_prices(network, miss_price, gains, best_w)[1]
    best = np.full(len(gains), -np.inf)
    drops = np.arange(len(gains))
    for _ in range(_MAX_ROUNDS):
        powers_w = solve(gains[drops], prices)
        score, prices = _score_and_prices(network, miss_price, gains[drops], powers_w)
        improved = score > best[drops]
        drops = drops[improved]
        best[drops] = score[improved]
        best_w[drops] = powers_w[improved]
        prices = Prices(*(each[improved] for each in prices))
        if not len(drops):
            break
    return best_w
