"""From the steps of a batch of episodes to each episode's metrics."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from d2d_gym.baselines.solvers.responses import response_among, responses
from d2d_gym.game.game import Game
from d2d_gym.game.move import Info
from d2d_gym.game.objectives import ue_rewards
from d2d_gym.game.traffic import Packets
from d2d_gym.radio.measurement import as_python
from d2d_gym.radio.physics import consumed_power
from d2d_gym.scoring.per_ue import UeResults, add_best_sinr

Metrics = dict[str, np.ndarray]
FAIR_VS_NASH = "fair_vs_nash"
# A UE's EE counts as no less than this share of its EE under `nash`, and as no more than its inverse.
FAIR_FLOOR = 1e-4
_WORSE_OFF = 0.99


SHARES = {
    "missed",
    "on_time",
    "interference_met",
    "worse_off",
    "fairness",
    "d2d_qos",
    "cellular_qos",
    "own_qos",
}


@dataclass
class Measured:
    """The metrics of some episodes. `metrics` and `weights` hold arrays of shape (episodes,).

    Attributes:
        weights: for a metric that is a mean over packets, each episode's number of them.
        delays: under traffic, how many packets were delivered after 0, 1, 2, ... steps.
        ue_ee: each UE's settled EE, in pieces of shape (some episodes, U).
        per_ue: each UE's results over whole episodes, in the same pieces.
    """

    metrics: Metrics = field(default_factory=dict)
    weights: Metrics = field(default_factory=dict)
    delays: np.ndarray | None = None
    ue_ee: list[np.ndarray] = field(default_factory=list)
    per_ue: list[UeResults] = field(default_factory=list)

    def compare_with(self, nash: "Measured") -> None:
        """Add the metrics that compare each UE with itself under `nash`."""
        own, theirs = np.concatenate(self.ue_ee), np.concatenate(nash.ue_ee)
        ratio = np.where(theirs > 0, _share(own, theirs, 0.0), np.where(own > 0, np.inf, 1.0))
        self.metrics[FAIR_VS_NASH] = np.exp(np.log(ratio.clip(FAIR_FLOOR, 1 / FAIR_FLOOR)).mean(axis=1))
        self.metrics["worse_off"] = (ratio < _WORSE_OFF).mean(axis=1)


def _share(part: np.ndarray, whole: np.ndarray, of_nothing: float) -> np.ndarray:
    return np.divide(part, whole, out=np.full(whole.shape, of_nothing), where=whole > 0)


def _add_to(totals: Metrics, values: Metrics) -> None:
    for name, value in values.items():
        if name in totals:
            totals[name] += value
        else:
            totals[name] = 0.0 + value


class Accumulator:
    """Sums the steps of a batch of episodes, and turns the sums into metrics. `own` is `Policy.own`.

    The score and the metrics beside it cover all steps. The others cover the second half of an episode, once
    play has settled.
    """

    def __init__(self, game: Game, own: np.ndarray | None, regret: bool = False) -> None:
        self._game, self._settled_from, self._regret = game, game.rules.episode_length // 2, regret
        self._groups = game.network.roles | ({} if own is None else {"own": own})
        self._sinr = np.zeros((2, game.count, game.config.num_ues))
        self._whole: Metrics = {}
        self._settled: Metrics = {}
        self._last: tuple[Any, Any, Metrics] = None, None, {}  # a solver repeats its move

    def add(self, step: int, gains: np.ndarray, info: Info) -> None:
        found, state = self._of_step(info), self._game.state
        move = gains, state.powers_w, state.interference_noise_w
        add_best_sinr(len(gains), state.powers_w[0].size, self._game.network, *move, self._sinr)
        _add_to(self._whole, found)
        if step >= self._settled_from:
            kept = {name: info[name] for name in ("rewards", "interference_met") if name in info}
            _add_to(self._settled, kept | found | (self._regret_of(gains, info) if self._regret else {}))

    def _of_step(self, info: Info) -> Metrics:
        score = ue_rewards(self._game.network, self._game.rules.score_settings, info["rate"], info["ee"])
        return {name: info[name] for name in ("ee", "rate", "qos_met", "powers")} | {"score": score}

    def _regret_of(self, gains: np.ndarray, info: Info) -> Metrics:
        """Return what each UE would gain in the EE game by a best response, whatever the objective."""
        if gains is not self._last[0] or not np.array_equal(info["powers"], self._last[1]):
            network, rules = self._game.network, replace(self._game.rules, objective="sum_ee")
            best = responses(network, response_among(self._game.actions), gains, info["powers"])
            now = ue_rewards(network, rules.reward_settings, info["rate"], info["ee"])
            regret = ue_rewards(network, rules.reward_settings, best.rate, best.ee) - now
            self._last = gains, info["powers"], {"regret": np.maximum(regret, 0)}
        return self._last[2]

    def _means(self, totals: Metrics, steps: int) -> Metrics:
        """Return the means over steps: arrays (B, U), or (B, K) for the threshold."""
        means, network = {name: total / steps for name, total in totals.items()}, self._game.network
        sent_w = network.by_ue(means["powers"]).sum(axis=-1)
        return means | {
            "sent_w": sent_w,
            "consumed_w": as_python(consumed_power)(sent_w, network.ues.view(np.recarray)),
        }

    def _of_each_ue(self, means: Metrics) -> UeResults:
        with np.errstate(divide="ignore"):
            sinr_db = 10 * np.log10(_share(self._sinr[0], self._sinr[1], 0.0))
        return UeResults(means["ee"], means["rate"], sinr_db, means["sent_w"], means["qos_met"])

    def _of_whole_episodes(self, means: Metrics) -> Metrics:
        rate, metrics = means["rate"], {"score": means["score"].sum(axis=1)}
        if "own" in self._groups:
            metrics["own_score"] = means["score"][:, self._groups["own"]].sum(axis=1)
        metrics["missed"] = 1 - means["qos_met"].mean(axis=1)
        metrics["network_ee"] = _share(rate.sum(axis=1), means["consumed_w"].sum(axis=1), 0.0)
        if "cellular" in self._groups:
            metrics["cellular_sum_rate"] = rate[:, self._groups["cellular"]].sum(axis=1)
        return metrics | {"worst_rate": rate.min(axis=1), "worst_ee": means["ee"].min(axis=1)}

    def result(self) -> Measured:
        means = self._means(self._settled, self._game.rules.episode_length - self._settled_from)
        ee, whole = means["ee"], self._means(self._whole, self._game.rules.episode_length)
        metrics = self._of_whole_episodes(whole) | {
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
        return Measured(metrics, ue_ee=[ee], per_ue=[self._of_each_ue(whole)])


class PacketAccumulator(Accumulator):
    """Sums whole episodes under traffic, in which every packet that arrives is delivered or dropped."""

    def __init__(self, game: Game, own: np.ndarray | None, traffic: Packets) -> None:
        super().__init__(game, own)
        self._settled_from, self._model = 0, traffic.model
        self._counts: list[np.ndarray] = []
        self._is_fixed = game.network.ues["is_fixed"]

    def _of_step(self, info: Info) -> Metrics:
        arrived = np.rint(info["arrived_bits"] / self._model.flows["packet_bits"])
        self._counts.append(np.array([arrived, info["delivered_packets"], info["dropped_packets"]], np.int16))
        found = {
            name: info[name]
            for name in ("energy_j", "delivered_packets", "dropped_packets", "cost", "powers")
        }
        return found | (super()._of_step(info) if self._is_fixed.any() else {})

    def _means(self, totals: Metrics, steps: int) -> Metrics:
        means, model, game = {name: total / steps for name, total in totals.items()}, self._model, self._game
        bits_per_hz = means["delivered_packets"] * model.flows["packet_bits"] / model.bandwidth_hz
        means |= {"ee": _share(bits_per_hz, means["energy_j"], 0.0), "rate": bits_per_hz / model.step_s}
        traffic: Any = game.state.traffic
        late, packets = totals["dropped_packets"], totals["delivered_packets"] + totals["dropped_packets"]
        earned = traffic.queues["utility"] - game.rules.miss_price * (late + totals["cost"])
        means |= {"score": _share(earned, packets, 0.0), "qos_met": 1 - _share(late, packets, 0.0)}
        means["sent_w"] = game.network.by_ue(means["powers"]).sum(axis=-1)
        means["consumed_w"] = means["energy_j"] / model.step_s
        without_queue = super()._means(totals, steps) if self._is_fixed.any() else {}
        for name in without_queue.keys() & {"ee", "rate", "score", "qos_met"}:
            means[name] = np.where(self._is_fixed, without_queue[name], means[name])
        return means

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
        found, delivered = super().result(), self._whole["delivered_packets"]
        packets = delivered + self._whole["dropped_packets"]
        groups = {f"{group}_qos": ues for group, ues in self._groups.items() if not self._is_fixed[ues[0]]}
        for name, ues in (groups | {"on_time": self._game.actions.everyone}).items():
            found.weights[name] = packets[:, ues].sum(axis=1)
            found.metrics[name] = _share(delivered[:, ues].sum(axis=1), found.weights[name], 1.0)
        found.metrics["missed"], found.weights["missed"] = (
            1 - found.metrics["on_time"],
            found.weights["on_time"],
        )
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
