"""Per-UE rewards. Each starts from the default one, which the traffic has put in the info."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2d_gym.game.move import Info, Move, RewardSettings, ee_reward
from d2d_gym.game.traffic import FullBuffer
from d2d_gym.radio.arrays import read_only, real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import Network, Ue
from d2d_gym.radio.physics import consumed_power, energy_efficiency, qos_shortfall, rate, sent_power, sinr
from d2d_gym.support.errors import InputError, reference_to
from d2d_gym.support.jit import at, inline, kernel, lean, over_batch


class Reward:
    """Each UE's own EE, or a penalty where it misses its QoS."""

    has_memory = False

    def __init__(self, config: CellConfig, network: Network, reward_settings: RewardSettings) -> None:
        self._config, self._network, self._reward_settings = config, network, reward_settings

    def compute(self, gains: np.ndarray, move: Move, info: Info, traffic: FullBuffer) -> np.ndarray:
        """The rewards of one move on the true `gains`, shape (B, U). `traffic` is as before the move."""
        return info["rewards"]


class _Rate(Reward):
    def compute(self, gains: np.ndarray, move: Move, info: Info, traffic: FullBuffer) -> np.ndarray:
        return np.where(info["qos_met"], self._reward_settings.scale * info["rate"], info["rewards"])


class _Team(Reward):
    def compute(self, gains: np.ndarray, move: Move, info: Info, traffic: FullBuffer) -> np.ndarray:
        return info["rewards"].mean(axis=1, keepdims=True).repeat(len(self._network.ues), axis=1)


@inline
def _relieve(
    network: Network,
    gains: np.ndarray,
    powers_w: np.ndarray,
    interference_noise_w: np.ndarray,
    link_rate: np.ndarray,
    ue: Ue,
    relief: np.ndarray,
) -> None:
    """Fill `relief` (U,) with the rate that each UE of one cell would gain if `ue` were silent."""
    for v in range(len(relief)):
        relief[v] = 0.0
    t = at(ue.link)
    for k in range(ue.first_channel, ue.end_channel):
        for r in range(powers_w.shape[1] if powers_w[k, t] > 0.0 else 0):
            if r != ue.link:
                quiet_w = max(interference_noise_w[k, r] - powers_w[k, t] * gains[k, t, r], network.noise_w)
                without = rate(sinr(powers_w[k, r], gains[k, r, r], quiet_w))
                relief[network.links[k, r].owner] += without - link_rate[k, r]


@lean
def _relieve_batch(network: Network, gains: np.ndarray, move: Move, u: int, relief: np.ndarray) -> None:
    for b in range(len(gains)):
        _relieve(
            network,
            gains[b],
            move.powers_w[b],
            move.interference_noise_w[b],
            move.link_rate[b],
            network.ues[u],
            relief[b],
        )


@lean
def _relieve_all(network: Network, gains: np.ndarray, move: Move, relief: np.ndarray) -> None:
    for b in range(len(gains)):
        for u, ue in enumerate(network.ues):
            _relieve(
                network,
                gains[b],
                move.powers_w[b],
                move.interference_noise_w[b],
                move.link_rate[b],
                ue,
                relief[b, u],
            )


def rate_relief(network: Network, gains: np.ndarray, move: Move) -> np.ndarray:
    """Shape (B, U, U): for each UE, the rate that every UE would gain if it were silent."""
    relief = np.empty((*move.rate.shape, len(network.ues)))
    _relieve_all(network, gains, move, relief)
    return relief


@over_batch
@kernel
def _charge_harm(
    start: int,
    stop: int,
    network: Network,
    reward_settings: RewardSettings,
    all_gains: np.ndarray,
    move: Move,
    out: np.ndarray,
) -> None:
    """Each UE's reward, less what the others would gain if it were silent."""
    ues, relief = network.ues, np.empty(len(network.ues))
    consumed_w = np.empty(len(ues))
    for b in range(start, stop):
        gains, powers_w, interference_noise_w = all_gains[b], move.powers_w[b], move.interference_noise_w[b]
        for u, ue in enumerate(ues):
            consumed_w[u] = consumed_power(sent_power(powers_w, ue), ue)
        for u, ue in enumerate(ues):
            _relieve(network, gains, powers_w, interference_noise_w, move.link_rate[b], ue, relief)
            harm = 0.0
            for v, victim in enumerate(ues):
                relieved = move.rate[b, v] + relief[v]
                ee = energy_efficiency(relieved, consumed_w[v])
                harm += (
                    ee_reward(reward_settings, ee, qos_shortfall(relieved, victim.min_rate))
                    - move.rewards[b, v]
                )
            out[b, u] = move.rewards[b, u] - harm


class _Harm(Reward):
    def compute(self, gains: np.ndarray, move: Move, info: Info, traffic: FullBuffer) -> np.ndarray:
        out = np.empty(move.ee.shape)
        if not traffic.has_memory:
            _charge_harm(
                len(out), 20 * gains.size // len(out), self._network, self._reward_settings, gains, move, out
            )
            return out
        relief = np.empty(move.ee.shape)
        for u in range(len(self._network.ues)):  # only the queues know what a rate is worth
            _relieve_batch(self._network, gains, move, u, relief)
            relieved = traffic.served(move._replace(rate=move.rate + relief), False)[1]["rewards"]
            out[:, u] = info["rewards"][:, u] - (relieved - info["rewards"]).sum(axis=1)
        return out


@dataclass(frozen=True)
class Outcome:
    """One step of B cells, as a reward function sees it. The arrays are read-only.

    Attributes:
        gains: the true gains, shape (B, K, L, L).
        powers: in watts, shape (B, K, L).
        rate, ee, qos_met, cost: per UE, shape (B, U).
        ee_reward: the default reward, shape (B, U).
        info: all of the step's info by name, such as `sent_bits` under traffic.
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
    info: Mapping[str, np.ndarray]


class _Custom(Reward):
    """A user's function of an `Outcome`."""

    has_memory = True  # for all that we know

    def __init__(
        self,
        config: CellConfig,
        network: Network,
        reward_settings: RewardSettings,
        function: Callable[[Outcome], Any],
    ) -> None:
        super().__init__(config, network, reward_settings)
        self._function = function

    def compute(self, gains: np.ndarray, move: Move, info: Info, traffic: FullBuffer) -> np.ndarray:
        shown = {name: read_only(array) for name, array in info.items()}
        named = {name: shown[name] for name in ("powers", "rate", "ee", "qos_met", "cost")}
        step = Outcome(
            self._config,
            self._reward_settings.scale,
            self._reward_settings.penalty,
            read_only(gains),
            **named,
            ee_reward=shown["rewards"],
            info=shown,
        )
        rewards = real_array("The reward", self._function(step))
        if rewards.shape != move.ee.shape or not np.isfinite(rewards).all():
            raise InputError(
                f"The reward {reference_to(self._function)} must return finite values of shape "
                f"{move.ee.shape}, one per cell and UE. It gave shape {rewards.shape}, starting "
                f"{rewards.ravel()[:8]}."
            )
        return rewards.astype(float, order="C")


REWARDS = {"ee": Reward, "se": _Rate, "team": _Team, "harm": _Harm}


def reward_for(
    config: CellConfig,
    network: Network,
    reward_settings: RewardSettings,
    reward: str | Callable[[Outcome], Any],
) -> Reward:
    return (
        REWARDS[reward](config, network, reward_settings)
        if isinstance(reward, str)
        else _Custom(config, network, reward_settings, reward)
    )
