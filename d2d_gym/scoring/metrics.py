"""Compute each episode's metrics from the steps of a batch of episodes."""

from dataclasses import dataclass, field

import numpy as np

from d2d_gym.baselines.solvers.responses import response_among, responses
from d2d_gym.game.game import Game
from d2d_gym.game.objectives import ue_rewards
from d2d_gym.game.state import State
from d2d_gym.game.step import Info
from d2d_gym.game.utility import utility_rewards
from d2d_gym.radio.arrays import ratio_or
from d2d_gym.radio.measurement import consumed_powers, excess_by_ue, transmit_powers
from d2d_gym.scoring.keys import KEYS, Kind
from d2d_gym.scoring.per_ue import UeResults, add_best_sinr
from d2d_gym.scoring.ue_means import UeMeans, counted_mean

Metrics = dict[str, np.ndarray]
# The ratio of a UE's EE to its EE under `nash` is clipped to [FAIR_FLOOR, 1 / FAIR_FLOOR].
FAIR_FLOOR = 1e-4
_WORSE_OFF = 0.99


@dataclass
class Measured:
    """The metrics of some episodes. `metrics` and `weights` hold arrays of shape (episodes,).

    Attributes:
        weights: for a mean over packets or over present UEs, the number of these in each episode.
        delays: with packet traffic, how many packets were delivered after 0, 1, 2, ... steps.
        per_ue: each UE's results, in chunks of shape (episodes in the chunk, U).
        has_qos: whether any UE had a minimum rate, a threshold or a deadline to meet.
    """

    metrics: Metrics = field(default_factory=dict)
    weights: Metrics = field(default_factory=dict)
    delays: np.ndarray | None = None
    per_ue: list[UeResults] = field(default_factory=list)
    has_qos: bool = False

    def derive(self, bandwidth_hz: float | None) -> None:
        """Add the derived metrics: outage probabilities, and values multiplied by the bandwidth in MHz."""
        for name, key in KEYS.items():
            if key.kind is Kind.RATIO or key.of not in self.metrics:
                continue
            if key.kind is Kind.SHARE:
                self.metrics[name] = 1 - self.metrics[key.of]
            elif bandwidth_hz is not None:
                self.metrics[name] = self.metrics[key.of] * bandwidth_hz / 1e6
            if name in self.metrics and key.of in self.weights:
                self.weights[name] = self.weights[key.of]

    def compare_with(self, nash: "Measured") -> None:
        """Add the metrics that compare each UE's EE with the same UE's EE under `nash`."""
        ee, nash_ee = (np.concatenate([piece.ee for piece in each.per_ue]) for each in (self, nash))
        ratio = np.where(nash_ee > 0, ratio_or(ee, nash_ee, 0.0), np.where(ee > 0, np.inf, 1.0))
        is_present = ~np.isnan(ee + nash_ee)
        logs = np.log(np.where(is_present, ratio, 1.0).clip(FAIR_FLOOR, 1 / FAIR_FLOOR))
        self.metrics["fair_vs_nash"] = np.exp(counted_mean(logs, is_present)[0])
        self.metrics["worse_off"] = counted_mean(ratio < _WORSE_OFF, is_present)[0]


class _Sums:
    """Sums over the steps of a batch. An absent UE adds nothing to them.

    Attributes:
        steps: the number of steps.
        present: the number of steps in which each UE was present, shape (B, U).
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.totals: Metrics = {}
        self.steps = 0
        self.present = np.zeros(shape)

    def add(self, values: Metrics, is_present: np.ndarray | None) -> None:
        self.steps += 1
        self.present += 1 if is_present is None else is_present
        for name, value in values.items():
            value = value if is_present is None else value * is_present
            if name in self.totals:
                self.totals[name] += value
            else:
                self.totals[name] = 0.0 + value

    def means(self) -> Metrics:
        """Return each UE's means over the steps in which it was present. The score averages all steps."""
        means = {name: ratio_or(total, self.present, 0.0) for name, total in self.totals.items()}
        return means | {"score": self.totals["score"] / self.steps}


class Accumulator:
    """Sums the steps of a batch of episodes, and turns the sums into metrics.

    Every metric covers all steps, except exploitability, which is measured in the last step. `learner_ues` is
    `Policy.learner_ues`, and selects the UEs of the `own_*` metrics.
    """

    def __init__(self, game: Game, learner_ues: np.ndarray | None, regret: bool = False) -> None:
        self._game = game
        self._settings = game.rules.score_settings
        # A best response is known only for the powers, for the built-in objectives, and at Shannon's rates.
        is_compiled = all(part.setting not in ("objective", "controls", "link") for part in game.parts)
        self._measures_regret = regret and game.has_stepwise_rewards and is_compiled
        self._groups = game.network.roles | ({} if learner_ues is None else {"own": learner_ues})
        self._has_threshold = game.network.ues["threshold_w"] < np.inf
        shape = game.count, game.config.num_ues
        self._sinr = np.zeros((2, *shape))
        self._powers_w = np.zeros((game.count, *game.config.powers_shape))
        self._sums = _Sums(shape)
        self._part_totals = [part.totals() for part in game.state.parts]
        self._last: tuple[State, Info, np.ndarray]

    def add(self, before: State, info: Info) -> None:
        game = self._game
        after = game.state
        sinr_inputs = after.last_gains, after.powers_w, after.interference_noise_w
        add_best_sinr(game.count, after.powers_w[0].size, game.network, *sinr_inputs, self._sinr)
        self._powers_w += after.powers_w
        for totals in self._part_totals:
            totals.add(before.constraints, info)
        excess = excess_by_ue(game.network, after.interference_noise_w)
        values = {name: info[name] for name in ("ee", "rate", "qos_met", "rewards")}
        if "utility" in info:
            values["score"] = utility_rewards(self._settings, before.constraints.weight, info)
        else:
            values["score"] = ue_rewards(self._settings, before.constraints, info["rate"], info["ee"], excess)
        values["has_qos"] = (before.constraints.min_rate > 0) | self._has_threshold
        if "interference_met" in info:
            values["interference_met"] = excess == 0
        self._sums.add(values, before.constraints.weight > 0 if game.constraints_vary else None)
        self._last = before, info, excess

    def _regret(self) -> Metrics:
        """Return the reward that a UE would gain in the last step by a best response to the others."""
        game = self._game
        before, info, excess = self._last
        settings = game.reward_settings
        network = game.network._replace(ues=game.present_ues(before)) if before.parts else game.network
        method = response_among(game.actions, settings.objective)
        best = responses(network, method, before.channel.gains, info["powers"])
        now = ue_rewards(settings, before.constraints, info["rate"], info["ee"], excess)
        regret = np.maximum(ue_rewards(settings, before.constraints, best.rate, best.ee, excess) - now, 0)
        return {"regret": regret, "ends_present": before.constraints.weight > 0}

    def _ue_means(self) -> Metrics:
        """Return each UE's results over the episode, shape (B, U), as the parts count them."""
        network = self._game.network
        present = self._sums.present
        means = self._sums.means()
        means["missed"] = (1 - means["qos_met"]) * (present > 0)
        means["sent_w"] = ratio_or(transmit_powers(network, self._powers_w), present, 0.0)
        means["consumed_w"] = consumed_powers(network, means["sent_w"])
        for part, totals in zip(self._game.state.parts, self._part_totals, strict=True):
            means |= totals.per_ue(part, means, present)
        return means

    def _of_each_ue(self, means: Metrics) -> UeResults:
        with np.errstate(divide="ignore"):
            sinr_db = 10 * np.log10(ratio_or(self._sinr[0], self._sinr[1], 0.0))
        results = means["ee"], means["rate"], sinr_db, means["sent_w"], means["qos_met"]
        return UeResults(*(np.where(self._sums.present > 0, each, np.nan) for each in results))

    def result(self) -> Measured:
        means = self._ue_means() | (self._regret() if self._measures_regret else {})
        measured = Measured(per_ue=[self._of_each_ue(means)], has_qos=bool(means["has_qos"].any()))
        ues = UeMeans(means, self._sums.present, self._sums.steps, {"all": slice(None)} | self._groups)
        for name, key in KEYS.items():
            if key.measure is not None and ues.has(key.needs):
                measured.metrics[name], counts = key.measure(ues)
                if counts is not None and self._game.constraints_vary:  # else the weights are all equal
                    measured.weights[name] = counts
        for totals in self._part_totals:
            for name, (values, counts) in totals.per_episode(self._groups).items():
                measured.metrics[name] = values
                measured.weights[name] = counts
            if totals.delays is not None:
                measured.delays = totals.delays
        measured.has_qos |= measured.delays is not None
        measured.derive(self._game.config.bandwidth_hz)
        return measured
