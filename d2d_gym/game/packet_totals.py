"""The score under traffic, in episodes where every packet that arrives is delivered or dropped."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from d2d_gym.game.objectives import Constraints
from d2d_gym.game.queues import TrafficModel
from d2d_gym.game.state import Totals
from d2d_gym.game.step import Info
from d2d_gym.radio.arrays import ratio_or
from d2d_gym.radio.measurement import excess_of
from d2d_gym.radio.network import Network


class PacketTotals(Totals):
    """Counts each UE's packets and energy. A fixed UE has no queue, and is scored by its per-step means."""

    def __init__(self, network: Network, model: TrafficModel, miss_price: float) -> None:
        self._network = network
        self._model = model
        self._miss_price = miss_price
        self._counts: list[np.ndarray] = []
        self._energy_j: Any = 0.0
        self._delivered: Any = 0
        self._late: Any = 0
        self._steps_over: Any = 0
        self._excess: Any = 0.0

    def add(self, constraints: Constraints, info: Info) -> None:
        arrived = np.rint(info["arrived_bits"] / self._model.flows["packet_bits"])
        self._counts.append(np.array([arrived, info["delivered_packets"], info["dropped_packets"]], np.int16))
        self._energy_j += info["energy_j"]
        self._delivered += info["delivered_packets"]
        self._late += info["dropped_packets"] * (constraints.weight > 0)
        if "interference_w" in info:
            pairs = constraints.weight.shape[1] - info["interference_w"].shape[1]
            interference_w = np.pad(info["interference_w"], ((0, 0), (pairs, 0)))
            excess = excess_of(self._network.ues["threshold_w"], interference_w) * (constraints.weight > 0)
            self._steps_over += excess > 0
            self._excess += constraints.weight * (1 + excess) * (excess > 0)

    def per_ue(self, part: Any, means: Info, steps: np.ndarray) -> Info:
        model = self._model
        bits_per_hz = self._delivered * model.flows["packet_bits"] / model.bandwidth_hz
        earned = part.queues["utility"] - self._miss_price * part.queues["lateness"]
        # A packet that expires while its UE is absent has a weight of 0, and still counts in the divisor.
        ended = np.sum(self._counts, axis=0)[1:].sum(axis=0)
        # On-time packets meet the QoS, scaled by the fraction of steps within the interference threshold.
        self._met = self._delivered * (1 - ratio_or(self._steps_over, steps, 0.0))
        self._means = means
        queued = {
            "ee": ratio_or(bits_per_hz, self._energy_j, 0.0),
            "rate": ratio_or(bits_per_hz, steps * model.step_s, 0.0),
            "score": ratio_or(earned, ended, 0.0) - self._miss_price * self._excess / len(self._counts),
            "qos_met": ratio_or(self._met, self._delivered + self._late, 1.0),
        }
        results = {
            name: np.where(self._network.ues["is_fixed"], means[name], values)
            for name, values in queued.items()
        }
        return results | {"consumed_w": ratio_or(self._energy_j, steps * model.step_s, 0.0)}

    def _delays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the drop index and the delay in steps of each delivered packet. Queues are FIFO."""
        arrived, delivered, dropped = np.stack(self._counts, axis=-1)
        _, ues, steps = arrived.shape
        arrival = np.arange(arrived.size).repeat(arrived.ravel())
        # Within a step, packets are delivered before late ones are dropped.
        ended = np.stack([delivered, dropped], -1).ravel()
        departure, late = np.divmod(np.arange(2 * arrived.size).repeat(ended), 2)
        return arrival[late == 0] // (ues * steps), (departure - arrival + 1)[late == 0]

    def _share(self, good: np.ndarray, ues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fraction of the packets of `ues` that `good` (B, U) counts, and the total number."""
        packets = (self._delivered + self._late)[:, ues].sum(axis=1)
        return ratio_or(good[:, ues].sum(axis=1), packets, 1.0), packets

    def per_episode(self, groups: Mapping[str, np.ndarray]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        is_fixed = self._network.ues["is_fixed"]
        agents = self._network.agents
        metrics = {
            f"{group}_qos": self._share(self._met, ues)
            for group, ues in groups.items()
            if not is_fixed[ues[0]]
        }
        metrics["on_time"] = self._share(self._delivered, agents)
        met, packets = self._share(self._met, agents)
        # A fixed UE that has a QoS counts as much as a UE with packets.
        missed = (1 - met) * len(agents) + self._means["missed"][:, is_fixed].sum(axis=1)
        metrics["missed"] = missed / (len(agents) + self._means["has_qos"][:, is_fixed].sum(axis=1)), packets
        drops, delays = self._delays()
        delivered = self._delivered.sum(axis=1)
        waited_s = np.bincount(drops, delays, len(packets)) * self._model.step_s
        metrics["delay_mean_s"] = ratio_or(waited_s, delivered, 0.0), delivered
        self.delays = np.bincount(delays, minlength=len(self._counts) + 1)
        return metrics
