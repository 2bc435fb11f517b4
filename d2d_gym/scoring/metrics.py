"""From the steps of a batch of episodes to each episode's metrics."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from d2d_gym.baselines.solvers.responses import response_among, responses
from d2d_gym.game.game import Game
from d2d_gym.game.move import Info, RewardSettings, ee_reward
from d2d_gym.game.traffic import Packets
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import qos_shortfall
from d2d_gym.support.jit import kernel

Metrics = dict[str, np.ndarray]
FAIR = "fair_vs_nash"
# A UE's EE counts as no less than this share of its EE under `nash`, and as no more than its inverse.
FAIR_FLOOR = 1e-4
_WORSE_OFF = 0.99


def is_share(name: str) -> bool:
    return name.endswith("_qos") or name in ("on_time", "interference_met", "worse_off", "fairness")


@dataclass
class Measured:
    """The metrics of some episodes. `metrics` and `weights` hold arrays of shape (episodes,).

    Attributes:
        weights: for a metric that is a mean over packets, each episode's number of them.
        delays: under traffic, how many packets were delivered after 0, 1, 2, ... steps.
        ue_ee: each UE's EE, in pieces of shape (some episodes, U).
    """

    metrics: Metrics = field(default_factory=dict)
    weights: Metrics = field(default_factory=dict)
    delays: np.ndarray | None = None
    ue_ee: list[np.ndarray] = field(default_factory=list)

    def compare_with(self, nash: "Measured") -> None:
        """Add the metrics that compare each UE with itself under `nash`."""
        own, theirs = np.concatenate(self.ue_ee), np.concatenate(nash.ue_ee)
        ratio = np.where(theirs > 0, _share(own, theirs, 0.0), np.where(own > 0, np.inf, 1.0))
        self.metrics[FAIR] = np.exp(np.log(ratio.clip(FAIR_FLOOR, 1 / FAIR_FLOOR)).mean(axis=1))
        self.metrics["worse_off"] = (ratio < _WORSE_OFF).mean(axis=1)


@kernel
def _ee_rewards(network: Network, settings: RewardSettings, rate: np.ndarray, ee: np.ndarray) -> np.ndarray:
    rewards = np.empty(ee.shape)
    for b in range(len(ee)):
        for u, ue in enumerate(network.ues):
            rewards[b, u] = ee_reward(settings, ee[b, u], qos_shortfall(rate[b, u], ue.min_rate))
    return rewards


def _share(part: np.ndarray, whole: np.ndarray, of_nothing: float) -> np.ndarray:
    return np.divide(part, whole, out=np.full(whole.shape, of_nothing), where=whole > 0)


class Accumulator:
    """Sums the steps of the second half of each episode, once play has settled. `own` is `Policy.own`."""

    def __init__(self, game: Game, own: np.ndarray | None, regret: bool = False) -> None:
        self._game, self.first_step, self._regret = game, game.rules.episode_length // 2, regret
        self._groups = game.network.roles | ({} if own is None else {"own": own})
        self._totals: Metrics = {}
        self._last: tuple[Any, Any, Metrics] = None, None, {}  # a solver repeats its move

    def add(self, gains: np.ndarray, info: Info) -> None:
        """Count a step from `first_step` on."""
        kept = {name: info[name] for name in ("rewards", "interference_met") if name in info}
        for name, values in (kept | self._of_step(gains, info)).items():
            self._totals[name] = self._totals.get(name, 0.0) + values

    def _of_step(self, gains: np.ndarray, info: Info) -> Metrics:
        network, settings = self._game.network, self._game.reward_settings
        found = {name: info[name] for name in ("ee", "rate", "qos_met")}
        if not self._regret:
            return found
        if gains is self._last[0] and np.array_equal(info["powers"], self._last[1]):
            return self._last[2]
        best = responses(network, response_among(self._game.actions), gains, info["powers"])
        now = _ee_rewards(network, settings, info["rate"], info["ee"])
        regret = _ee_rewards(network, settings, best.rate, best.ee) - now
        self._last = gains, info["powers"], found | {"regret": np.maximum(regret, 0)}
        return self._last[2]

    def _means(self) -> Metrics:
        """Return the means over steps: arrays (B, U), or (B, K) for the threshold."""
        steps = self._game.rules.episode_length - self.first_step
        return {name: total / steps for name, total in self._totals.items()}

    def result(self) -> Measured:
        means = self._means()
        ee = means["ee"]
        metrics = {
            "sum_ee": ee.sum(axis=1),
            "reward": means["rewards"].mean(axis=1),
            "sum_rate": means["rate"].sum(axis=1),
            "fairness": _share(ee.sum(axis=1) ** 2, (ee**2).sum(axis=1) * ee.shape[1], 1.0),
        }
        if "regret" in means:
            metrics["exploitability"] = means["regret"].mean(axis=1)
        for group, ues in self._groups.items():
            third = {"reward": "rewards"} if group == "own" else {"exploitability": "regret"}
            for name, source in ({"ee": "ee", "qos": "qos_met"} | third).items():
                if source in means:
                    metrics[f"{group}_{name}"] = means[source].take(ues, axis=1).mean(axis=1)
        if "interference_met" in means:
            metrics["interference_met"] = means["interference_met"].mean(axis=1)
        return Measured(metrics, ue_ee=[ee])


class PacketAccumulator(Accumulator):
    """Sums whole episodes under traffic, in which every packet that arrives is delivered or dropped."""

    def __init__(self, game: Game, own: np.ndarray | None, traffic: Packets) -> None:
        super().__init__(game, own)
        self.first_step, self._model = 0, traffic.model
        self._counts: list[np.ndarray] = []

    def _of_step(self, gains: np.ndarray, info: Info) -> Metrics:
        arrived = np.rint(info["arrived_bits"] / self._model.flows["packet_bits"])
        self._counts.append(np.array([arrived, info["delivered_packets"], info["dropped_packets"]], np.int16))
        return {name: info[name] for name in ("energy_j", "delivered_packets", "dropped_packets")}

    def _means(self) -> Metrics:
        means, model = super()._means(), self._model
        bits_per_hz = means["delivered_packets"] * model.flows["packet_bits"] / model.bandwidth_hz
        return means | {"ee": _share(bits_per_hz, means["energy_j"], 0.0), "rate": bits_per_hz / model.step_s}

    def _delays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the drop and the delay in steps of each delivered packet. Queues are first in, first out."""
        arrived, delivered, dropped = np.stack(self._counts, axis=-1)
        _, ues, steps = arrived.shape
        came = np.arange(arrived.size).repeat(arrived.ravel())
        # Within a step, deliveries come before drops.
        ended = np.stack([delivered, dropped], -1).ravel()
        left, late = np.divmod(np.arange(2 * arrived.size).repeat(ended), 2)
        return came[late == 0] // (ues * steps), (left - came + 1)[late == 0]

    def result(self) -> Measured:
        found, delivered = super().result(), self._totals["delivered_packets"]
        packets = delivered + self._totals["dropped_packets"]
        groups = {f"{group}_qos": ues for group, ues in self._groups.items()}
        for name, ues in (groups | {"on_time": self._game.actions.everyone}).items():
            found.weights[name] = packets[:, ues].sum(axis=1)
            found.metrics[name] = _share(delivered[:, ues].sum(axis=1), found.weights[name], 1.0)
        drops, delays = self._delays()
        found.weights["delay_mean_s"] = delivered.sum(axis=1)
        waited_s = np.bincount(drops, delays, len(packets)) * self._model.step_s
        found.metrics["delay_mean_s"] = _share(waited_s, delivered.sum(axis=1), 0.0)
        found.delays = np.bincount(delays, minlength=self._game.rules.episode_length + 1)
        return found


def accumulator_for(game: Game, own: np.ndarray | None, regret: bool) -> Accumulator:
    traffic = game.state.traffic
    if isinstance(traffic, Packets):
        return PacketAccumulator(game, own, traffic)
    return Accumulator(game, own, regret)
