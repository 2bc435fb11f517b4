"""Per-UE rewards. Each starts from the default one, which the traffic has put in the info."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2d_gym.game.move import Info, Move, Pay, ee_reward
from d2d_gym.radio.arrays import read_only, real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import consumed_power, energy_efficiency, qos_shortfall, rate, sent_power, sinr
from d2d_gym.support.errors import InputError, reference_to
from d2d_gym.support.jit import at, kernel, over_cells


class Reward:
    """Each UE's own EE, or a penalty where it misses its QoS."""

    has_memory = False

    def __init__(self, config: CellConfig, network: Network, pay: Pay) -> None:
        self._config, self._network, self._pay = config, network, pay

    def paid(self, gains: np.ndarray, move: Move, info: Info) -> np.ndarray:
        """The rewards of one move on the true `gains`, shape (B, U)."""
        return info["rewards"]


class _Rate(Reward):
    def paid(self, gains: np.ndarray, move: Move, info: Info) -> np.ndarray:
        return np.where(info["qos_met"], self._pay.scale * info["rate"], info["rewards"])


class _Team(Reward):
    def paid(self, gains: np.ndarray, move: Move, info: Info) -> np.ndarray:
        return info["rewards"].mean(axis=1, keepdims=True).repeat(len(self._network.ues), axis=1)


@over_cells
@kernel
def _charge_harm(
    start: int, stop: int, network: Network, pay: Pay, all_gains: np.ndarray, move: Move, out: np.ndarray
) -> None:
    """Each UE's reward, less what the others would gain if it were silent."""
    ues, links = network.ues, network.links.shape[1]
    relief = np.empty(len(ues))  # the rate that each victim would gain
    consumed_w = np.empty(len(ues))
    for b in range(start, stop):
        gains, powers_w, heard_w = all_gains[b], move.powers_w[b], move.heard_w[b]
        for u, ue in enumerate(ues):
            consumed_w[u] = consumed_power(sent_power(powers_w, ue), ue)
        for u, ue in enumerate(ues):
            relief[:], t, harm = 0.0, at(ue.link), 0.0
            for k in range(ue.first_channel, ue.end_channel):
                for r in range(links if powers_w[k, t] > 0.0 else 0):
                    if r != ue.link:
                        quiet_w = max(heard_w[k, r] - powers_w[k, t] * gains[k, t, r], network.noise_w)
                        without = rate(sinr(powers_w[k, r], gains[k, r, r], quiet_w))
                        relief[network.links[k, r].owner] += without - move.link_rate[b, k, r]
            for v, victim in enumerate(ues):
                relieved = move.rate[b, v] + relief[v]
                ee = energy_efficiency(relieved, consumed_w[v])
                harm += ee_reward(pay, ee, qos_shortfall(relieved, victim.min_rate)) - move.rewards[b, v]
            out[b, u] = move.rewards[b, u] - harm


class _Harm(Reward):
    def paid(self, gains: np.ndarray, move: Move, info: Info) -> np.ndarray:
        out = np.empty(move.ee.shape)
        _charge_harm(len(out), 20 * gains.size // len(out), self._network, self._pay, gains, move, out)
        return out


@dataclass(frozen=True)
class Outcome:
    """One step of B cells, as a reward function sees it. The arrays are read-only.

    Attributes:
        gains: the true gains, shape (B, K, L, L).
        powers: in watts, shape (B, K, L).
        rate, ee, qos_met, cost: per UE, shape (B, U).
        ee_reward: the default reward, shape (B, U).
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


class _Custom(Reward):
    """A user's function of an `Outcome`."""

    has_memory = True  # for all that we know

    def __init__(
        self, config: CellConfig, network: Network, pay: Pay, function: Callable[[Outcome], Any]
    ) -> None:
        super().__init__(config, network, pay)
        self._function = function

    def paid(self, gains: np.ndarray, move: Move, info: Info) -> np.ndarray:
        arrays = gains, *(info[name] for name in ("powers", "rate", "ee", "qos_met", "cost", "rewards"))
        rewards = real_array(
            "The reward", self._function(Outcome(self._config, *self._pay, *map(read_only, arrays)))
        )
        if rewards.shape != move.ee.shape or not np.isfinite(rewards).all():
            raise InputError(
                f"The reward {reference_to(self._function)} must return finite values of shape "
                f"{move.ee.shape}, one per cell and UE. It gave shape {rewards.shape}, starting "
                f"{rewards.ravel()[:8]}."
            )
        return rewards.astype(float, order="C")


REWARDS = {"ee": Reward, "se": _Rate, "team": _Team, "harm": _Harm}


def reward_for(
    config: CellConfig, network: Network, pay: Pay, reward: str | Callable[[Outcome], Any]
) -> Reward:
    return (
        REWARDS[reward](config, network, pay)
        if isinstance(reward, str)
        else _Custom(config, network, pay, reward)
    )
