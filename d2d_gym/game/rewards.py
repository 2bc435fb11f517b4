"""Per-UE rewards. Each starts from the default one, which the traffic has put in the info."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from d2d_gym.game.move import Info, Move
from d2d_gym.game.objectives import RewardSettings, ue_reward, ue_rewards
from d2d_gym.game.traffic import FullBuffer
from d2d_gym.radio.arrays import read_only, real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.measurement import as_python
from d2d_gym.radio.network import Network, Ue
from d2d_gym.radio.physics import (
    capped_sinr,
    consumed_power,
    energy_efficiency,
    qos_shortfall,
    rate,
    sent_power,
)
from d2d_gym.support.errors import InputError, reference_to
from d2d_gym.support.jit import inline, kernel, no_alloc, over_batch, unsigned


class Reward:
    """The default reward: each UE's own utility, or a penalty where it misses its QoS."""

    def __init__(self, config: CellConfig, network: Network, settings: RewardSettings) -> None:
        self._config, self._network, self._settings = config, network, settings

    def compute(self, gains: np.ndarray, move: Move, info: Info, traffic: FullBuffer) -> np.ndarray:
        """Return the rewards (B, U) of one move on the true `gains`. `traffic` is as before the move."""
        return info["rewards"]


class _Rate(Reward):
    def compute(self, gains: np.ndarray, move: Move, info: Info, traffic: FullBuffer) -> np.ndarray:
        return np.where(info["qos_met"], self._settings.scale * info["rate"], info["rewards"])


@no_alloc
def mean_reward(rewards: np.ndarray, b: int) -> float:
    total = 0.0
    for u in range(rewards.shape[1]):
        total += rewards[b, u]
    return total / rewards.shape[1]


@over_batch
@no_alloc
def _share_evenly(start: int, stop: int, rewards: np.ndarray, out: np.ndarray) -> None:
    for b in range(start, stop):
        mean = mean_reward(rewards, b)
        for u in range(out.shape[1]):
            out[b, u] = mean


class _Team(Reward):
    def compute(self, gains: np.ndarray, move: Move, info: Info, traffic: FullBuffer) -> np.ndarray:
        out = np.empty(move.ee.shape)
        _share_evenly(len(out), 1, info["rewards"], out)
        return out


@inline
def _relieve(network: Network, gains: np.ndarray, move: Move, b: int, ue: Ue, relief: np.ndarray) -> None:
    """Fill `relief` (U,) with the rate that each UE in drop `b` would gain if `ue` were silent."""
    for v in range(len(relief)):
        relief[v] = 0.0
    t, powers_w = unsigned(ue.link), move.powers_w[b]
    for k in range(ue.first_channel, ue.end_channel):
        for r in range(powers_w.shape[1] if powers_w[k, t] > 0.0 else 0):
            if r != ue.link:
                quiet_w = move.interference_noise_w[b, k, r] - powers_w[k, t] * gains[b, k, t, r]
                without = rate(
                    capped_sinr(powers_w[k, r], gains[b, k, r, r], max(quiet_w, network.noise_w), ue)
                )
                relief[network.links[k, r].owner] += without - move.link_rate[b, k, r]


@kernel
def rate_relief(network: Network, gains: np.ndarray, move: Move, first: int, end: int) -> np.ndarray:
    """Return the rate that each UE gains if one of the A UEs `first` to `end` is silent: (B, A, U)."""
    relief = np.empty((len(gains), end - first, len(network.ues)))
    for b in range(len(gains)):
        for u in range(first, end):
            _relieve(network, gains, move, b, network.ues[u], relief[b, u - first])
    return relief


@over_batch
@kernel
def _charge_harm(
    start: int,
    stop: int,
    network: Network,
    settings: RewardSettings,
    gains: np.ndarray,
    move: Move,
    out: np.ndarray,
) -> None:
    """Fill `out` (B, U) with each UE's reward, less what the others would gain if it were silent."""
    ues, relief, consumed_w = network.ues, np.empty(len(network.ues)), np.empty(len(network.ues))
    for b in range(start, stop):
        for u, ue in enumerate(ues):
            consumed_w[u] = consumed_power(sent_power(move.powers_w[b], ue), ue)
        for u, ue in enumerate(ues):
            _relieve(network, gains, move, b, ue, relief)
            harm = 0.0
            for v, victim in enumerate(ues):
                relieved = move.rate[b, v] + relief[v]
                ee = energy_efficiency(relieved, consumed_w[v])
                shortfall = qos_shortfall(relieved, victim.min_rate)
                harm += ue_reward(settings, relieved, ee, shortfall) - move.rewards[b, v]
            out[b, u] = move.rewards[b, u] - harm


class _Harm(Reward):
    def compute(self, gains: np.ndarray, move: Move, info: Info, traffic: FullBuffer) -> np.ndarray:
        out = np.empty(move.ee.shape)
        if not traffic.has_queues:
            work = 20 * gains.size // len(out)
            _charge_harm(len(out), work, self._network, self._settings, gains, move, out)
            return out
        sent_w = self._network.by_ue(move.powers_w).sum(axis=-1)
        consumed_w = np.maximum(
            as_python(consumed_power)(sent_w, self._network.ues.view(np.recarray)), 1e-100
        )
        for u in range(len(self._network.ues)):  # only the queues know what a rate is worth
            relief = rate_relief(self._network, gains, move, u, u + 1)[:, 0]
            rates = move.rate + relief
            # A fixed UE has no queue, so the traffic passes its reward on as it is.
            unqueued = ue_rewards(self._network, self._settings, rates, rates / consumed_w)
            relieved = traffic.served(move._replace(rate=rates, rewards=unqueued), False)[1]["rewards"]
            out[:, u] = info["rewards"][:, u] - (relieved - info["rewards"]).sum(axis=1)
        return out


@dataclass(frozen=True)
class Outcome:
    """What a reward function is given: one step of B drops. The arrays are read-only.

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

    def __init__(self, function: Callable[[Outcome], Any], *args: Any) -> None:
        super().__init__(*args)
        self._function = function

    def compute(self, gains: np.ndarray, move: Move, info: Info, traffic: FullBuffer) -> np.ndarray:
        shown = {name: read_only(array) for name, array in info.items()}
        named = {name: shown[name] for name in ("powers", "rate", "ee", "qos_met", "cost")}
        named |= {"gains": read_only(gains), "ee_reward": shown["rewards"]}
        step = Outcome(self._config, self._settings.scale, self._settings.penalty, **named, info=shown)
        rewards = real_array("The reward", self._function(step))
        if rewards.shape != move.ee.shape or not np.isfinite(rewards).all():
            raise InputError(
                f"The reward {reference_to(self._function)} must return finite values of shape "
                f"{move.ee.shape}, one per drop and UE. It gave shape {rewards.shape}, starting "
                f"{rewards.ravel()[:8]}."
            )
        return rewards.astype(float, order="C")


REWARDS = {"ee": Reward, "se": _Rate, "team": _Team, "harm": _Harm}


def reward_for(config: CellConfig, network: Network, settings: RewardSettings, reward: Any) -> Reward:
    """Return the reward of that name, or one that calls a user's function."""
    kind: Any = REWARDS[reward] if isinstance(reward, str) else partial(_Custom, reward)
    return kind(config, network, settings)
