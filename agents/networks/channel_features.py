"""What the channel network reads: a UE's observation, as a set of ratios for each of its channels.

A stored agent's weights fit these features in this order, so they must never change.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from d2d_gym.game.actions import DB_PER_UNIT, SILENT
from d2d_gym.game.features import GAIN, INTERFERENCE, Features
from d2d_gym.game.objectives import SUM_RATE, rate_per_utility
from d2d_gym.game.rules import GameSettings
from d2d_gym.radio.measurement import any_shape
from d2d_gym.radio.network import Network, Ue
from d2d_gym.radio.physics import LOG2_E, consumed_power

_TINY = 1e-12
# The feature that holds one step of water-filling under a price: half the log of a share of the limit.
FILLING = 11
# A step never counts for less in a running mean, so that the mean follows a UE that moves.
_LEAST_WEIGHT = 0.1


class Batch(NamedTuple):
    """M UEs of one role, each with C channels.

    Attributes:
        places, channels: each UE's number among all rows, (M,), and those of its channels, (M, C).
        inputs: shape (C, M, F).
        enough: on its most worthwhile channel, the action that would just meet its QoS. Shape (C, M).
    """

    role: str
    places: np.ndarray
    channels: np.ndarray
    inputs: np.ndarray
    enough: np.ndarray

    def rows_for(self, actions: np.ndarray, count: int) -> np.ndarray:
        """Turn actions (..., C, M) into rows on all `count` channels, shape (..., M, count)."""
        own = np.swapaxes(actions, -1, -2)
        if self.channels.shape[1] == count:
            return own
        rows = np.full((*own.shape[:-1], count), SILENT)
        rows[..., np.arange(len(self.places))[:, None], self.channels] = own
        return rows


def _bels(ratio: np.ndarray, low: float = -6, high: float = 6) -> np.ndarray:
    return np.log10(ratio + _TINY).clip(low, high)


class FeatureReader:
    """A reader of a game's rows. Nothing in it depends on the number or order of the channels."""

    def __init__(self, network: Network, rules: GameSettings, remembers: bool) -> None:
        self._count, self._remembers = len(network.links), remembers
        self._ues = {role: network.ues[ues[0]] for role, ues in network.agent_roles.items()}
        self._objective = rules.reward_settings.objective
        self._has_harm, self._has_queues = rules.observation != "local", rules.has_queues

    def recall(self, rows: np.ndarray, before: np.ndarray | None, steps: np.ndarray) -> np.ndarray | None:
        """Return each UE's memory (B, U, 3, K), if it has one, after seeing `rows` at `steps` (B,).

        It holds the running means of the gain and interference features, and the weight of the newest step.
        """
        if not self._remembers:
            return None
        seen = Features(rows, self._count)
        weight = np.maximum(1 / (1 + steps), _LEAST_WEIGHT).astype(np.float32)[:, None, None]
        now = np.stack([seen.block(GAIN), seen.block(INTERFERENCE)], axis=2)
        means = now if before is None else now + (1 - weight[..., None]) * (before[:, :, :2] - now)
        return np.concatenate([means, np.broadcast_to(weight[..., None], now[:, :, :1].shape)], axis=2)

    def batches(
        self, rows: np.ndarray, memory: np.ndarray | None, links: int = 2**62, idle_too: bool = False
    ) -> Iterator[Batch]:
        """Yield the UEs of `rows` (..., F) that have data to send, by role, about `links` at a time."""
        everyone = Features(rows.reshape(-1, rows.shape[-1]), self._count)
        memory = None if memory is None else memory.reshape(len(everyone.rows), -1, self._count)
        busy = everyone.steps_left > 0 if self._has_queues and not idle_too else True
        for role, ue in self._ues.items():
            own = np.flatnonzero((everyone.is_cellular == ue.is_cellular) & busy)
            size = max(1, links // int(ue.end_channel - ue.first_channel))
            for places in (own[first : first + size] for first in range(0, len(own), size)):
                seen = Features(everyone.rows[places], self._count)
                channels = np.nonzero(seen.usable)[1].reshape(len(places), -1)
                described = self._describe(seen, ue, channels, None if memory is None else memory[places])
                yield Batch(role, places, channels, *described)

    def _describe(
        self, seen: Features, ue: Ue, channels: np.ndarray, memory: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        def own(block: np.ndarray) -> np.ndarray:
            everywhere = channels.shape == block.shape
            return np.ascontiguousarray((block if everywhere else np.take_along_axis(block, channels, 1)).T)

        quality, shares, rate, limit_w = own(seen.quality), own(seen.shares), seen.rate, seen.limit_w
        sent, sinr, level = shares.sum(axis=0), quality * shares, _bels(quality, -3, 12)
        consumed_w = any_shape(consumed_power)(sent * limit_w, ue) + _TINY
        per_utility = any_shape(rate_per_utility)(self._objective, rate, consumed_w).astype(consumed_w.dtype)
        # In utility per whole limit of power: what sending costs the UE itself, and what it costs the others.
        cost = np.maximum(rate, 0.1) / (consumed_w * per_utility) * limit_w / ue.pa_efficiency
        cost = np.ones_like(cost) if self._objective == SUM_RATE else cost
        harm = own(seen.harm) if self._has_harm else 0.0
        # What the first watt on a channel brings, against those costs.
        worth = _bels(LOG2_E * quality / per_utility / (cost + harm), -3, 9)
        wanted = seen.backlog_rate if self._has_queues else seen.min_rate
        needed = _bels(np.expm1(np.minimum(wanted, 40) / LOG2_E) / (quality + _TINY), -9, 2)
        features = [
            level / 2,
            (level - level.max(axis=0)).clip(-2),
            _bels(own(seen.noise_rise), 0, 12) / 2,
            _bels(shares) / 2,
            shares / (sent + _TINY),
            _bels(sent) / 2,
            _bels(sinr, -2, 9) / 2,
            np.tanh(2 * (worth - np.log10(1 + sinr))),
            np.tanh(worth),
            worth / 2,
            (worth - worth.max(axis=0)).clip(-2),
            _bels((10**worth - 1).clip(0) / (quality + _TINY), -4, 0) / 2,
            _bels(rate / consumed_w, -1) / 2,
            needed / 2,
        ]
        if self._has_queues:
            left, good = np.maximum(seen.steps_left, 1), (level > level.max(axis=0) - 1).sum(axis=0)
            full_steps = wanted / (1 + 3 * good * level.max(axis=0).clip(0))
            features += [np.log1p(wanted), full_steps, 1 / left, np.log(left)]
        else:
            reached = rate / (wanted + _TINY)
            features += [np.tanh(2 * _bels(reached)), np.tanh(3 * (reached - 1))]
        if self._has_harm:
            features += [_bels(harm / cost, -3, 4) / 2, harm / (harm + cost)]
        if memory is not None:
            gain, mean_interference, weight = map(own, np.moveaxis(memory, 1, 0))
            now_gain, now_interference = own(seen.block(GAIN)), own(seen.block(INTERFERENCE))
            features += [2 * (now_gain - gain), 2 * (now_interference - mean_interference), weight]
        out = np.empty((len(features), *quality.shape), np.float32)
        for place, feature in zip(out, features, strict=True):
            place[:] = feature
        aims = (worth == worth.max(axis=0)) & (quality > 0) & (not self._has_queues)
        enough = np.where(aims, 1 + needed * 10 / DB_PER_UNIT, 2 * SILENT)
        return np.moveaxis(out, 0, -1), enough.astype(np.float32)
