"""From the steps of a batch of episodes to each episode's metrics."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from d2d_gym.baselines.solvers.responses import response_among, responses
from d2d_gym.game.game import Game
from d2d_gym.game.move import Info
from d2d_gym.game.objectives import LEAST_RATE, ue_rewards
from d2d_gym.game.state import State
from d2d_gym.radio.arrays import ratio_or
from d2d_gym.radio.measurement import consumed_powers, excess_by_ue, sent_powers
from d2d_gym.scoring.per_ue import UeResults, add_best_sinr

Metrics = dict[str, np.ndarray]
# Each metric's value in each episode, and the number of things that this is a mean over, if it is one.
Counted = dict[str, tuple[np.ndarray, np.ndarray | None]]
FAIR_VS_NASH = "fair_vs_nash"
# A UE's EE counts as no less than this share of its EE under `nash`, and as no more than its inverse.
FAIR_FLOOR = 1e-4
_WORSE_OFF = 0.99


SHARES = {
    "missed",
    "starved",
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
        weights: for a metric that is a mean over packets or over the UEs present, each episode's number.
        delays: under traffic, how many packets were delivered after 0, 1, 2, ... steps.
        per_ue: each UE's results, in pieces of shape (some episodes, U).
        has_qos: whether any UE had a minimum rate, a threshold or a deadline to meet.
    """

    metrics: Metrics = field(default_factory=dict)
    weights: Metrics = field(default_factory=dict)
    delays: np.ndarray | None = None
    per_ue: list[UeResults] = field(default_factory=list)
    has_qos: bool = False

    def compare_with(self, nash: "Measured") -> None:
        """Add the metrics that compare each UE with itself under `nash`."""
        own, theirs = (np.concatenate([piece.ee for piece in each.per_ue]) for each in (self, nash))
        ratio = np.where(theirs > 0, ratio_or(own, theirs, 0.0), np.where(own > 0, np.inf, 1.0))
        is_present = ~np.isnan(own + theirs)
        logs = np.log(np.where(is_present, ratio, 1.0).clip(FAIR_FLOOR, 1 / FAIR_FLOOR))
        self.metrics[FAIR_VS_NASH] = np.exp(_mean(logs, is_present))
        self.metrics["worse_off"] = _mean(ratio < _WORSE_OFF, is_present)


def _mean(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the mean (B,) of `values` (B, U), which each stand for `counts` things. Of none, it is 0."""
    return ratio_or((values * counts).sum(axis=1), counts.sum(axis=1), 0.0)


def _counted(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _mean(values, counts), counts.sum(axis=1)


class _Sums:
    """Sums over the steps of a batch. An absent UE adds nothing to them.

    Attributes:
        steps: how many steps there were.
        present: in how many of them each UE was present, shape (B, U).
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
        """Return each UE's means over the steps in which it was present. Its score is that of all steps."""
        means = {name: ratio_or(total, self.present, 0.0) for name, total in self.totals.items()}
        return means | {"score": self.totals["score"] / self.steps}


class Accumulator:
    """Sums the steps of a batch of episodes, and turns the sums into metrics. `own` is `Policy.own`.

    Every metric covers all steps, except that exploitability is that of the last step.
    """

    def __init__(self, game: Game, own: np.ndarray | None, regret: bool = False) -> None:
        self._game = game
        self._settings = game.rules.score_settings
        self._measures_regret = regret and game.pays_by_move
        self._groups = game.network.roles | ({} if own is None else {"own": own})
        self._has_threshold = game.network.ues["threshold_w"] < np.inf
        shape = game.count, game.config.num_ues
        self._sinr = np.zeros((2, *shape))
        self._powers_w = np.zeros((game.count, *game.config.powers_shape))
        self._sums = _Sums(shape)
        self._of_parts = [part.totals() for part in game.state.parts]
        self._last: tuple[State, Info, np.ndarray]

    def add(self, before: State, info: Info) -> None:
        game = self._game
        after = game.state
        move = before.channel.gains, after.powers_w, after.interference_noise_w
        add_best_sinr(game.count, after.powers_w[0].size, game.network, *move, self._sinr)
        self._powers_w += after.powers_w
        for totals in self._of_parts:
            totals.add(before.terms, info)
        excess = excess_by_ue(game.network, after.interference_noise_w)
        found = {name: info[name] for name in ("ee", "rate", "qos_met", "rewards")}
        found["score"] = ue_rewards(self._settings, before.terms, info["rate"], info["ee"], excess)
        found["has_qos"] = (before.terms.min_rate > 0) | self._has_threshold
        if "interference_met" in info:
            found["interference_met"] = excess == 0
        self._sums.add(found, before.terms.weight > 0 if game.terms_vary else None)
        self._last = before, info, excess

    def _exploitability(self) -> Counted:
        """Return the reward that a UE would gain in the last step by a best response to the others."""
        game = self._game
        before, info, excess = self._last
        settings = game.reward_settings
        network = game.network._replace(ues=game.present_ues(before)) if before.parts else game.network
        method = response_among(game.actions, settings.objective)
        best = responses(network, method, before.channel.gains, info["powers"])
        now = ue_rewards(settings, before.terms, info["rate"], info["ee"], excess)
        regret = np.maximum(ue_rewards(settings, before.terms, best.rate, best.ee, excess) - now, 0)
        is_present = before.terms.weight > 0
        groups: dict[str, Any] = {f"{role}_": ues for role, ues in game.network.roles.items()}
        return {
            f"{prefix}exploitability": _counted(regret[:, ues], is_present[:, ues])
            for prefix, ues in ({"": slice(None)} | groups).items()
        }

    def _ue_means(self) -> Metrics:
        """Return each UE's results over the episode, shape (B, U), as the parts count them."""
        network = self._game.network
        present = self._sums.present
        means = self._sums.means()
        means["missed"] = (1 - means["qos_met"]) * (present > 0)
        means["sent_w"] = ratio_or(sent_powers(network, self._powers_w), present, 0.0)
        means["consumed_w"] = consumed_powers(network, means["sent_w"])
        for part, totals in zip(self._game.state.parts, self._of_parts, strict=True):
            means |= totals.per_ue(part, means, present)
        return means

    def _of_each_ue(self, means: Metrics) -> UeResults:
        with np.errstate(divide="ignore"):
            sinr_db = 10 * np.log10(ratio_or(self._sinr[0], self._sinr[1], 0.0))
        results = means["ee"], means["rate"], sinr_db, means["sent_w"], means["qos_met"]
        return UeResults(*(np.where(self._sums.present > 0, each, np.nan) for each in results))

    def _missed(self, means: Metrics, ues: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return the share that was missed of the steps in which `ues` had a QoS, and their number."""
        present = self._sums.present[:, ues]
        required = (means["has_qos"][:, ues] * present).sum(axis=1)
        missed = ((1 - means["qos_met"][:, ues]) * present).sum(axis=1)
        # An episode without any QoS has next to no weight, so it counts only if all episodes are such.
        return ratio_or(missed, required, 0.0).clip(0, 1), required + 1e-12 * present.sum(axis=1)

    def _of_all_ues(self, means: Metrics) -> Counted:
        present = self._sums.present
        is_present = present > 0
        has_ues = present.sum(axis=1) > 0
        rate, ee, consumed_w = (
            means[name] * present / self._sums.steps for name in ("rate", "ee", "consumed_w")
        )
        found: Counted = {"score": (means["score"].sum(axis=1), None)}
        if "own" in self._groups:
            found["own_score"] = means["score"][:, self._groups["own"]].sum(axis=1), None
        found["missed"] = self._missed(means)
        found["starved"] = _counted(means["rate"] < LEAST_RATE, is_present)
        found["network_ee"] = ratio_or(rate.sum(axis=1), consumed_w.sum(axis=1), 0.0), has_ues
        if "cellular" in self._groups:
            found["cellular_sum_rate"] = rate[:, self._groups["cellular"]].sum(axis=1), None
        for name in ("rate", "ee"):
            least = np.where(is_present, means[name], np.inf).min(axis=1)
            found[f"worst_{name}"] = np.where(has_ues, least, 0.0), has_ues
        squares = (means["ee"] ** 2).sum(axis=1) * is_present.sum(axis=1)
        return found | {
            "sum_ee": (ee.sum(axis=1), None),
            "reward": _counted(means["rewards"], present),
            "sum_rate": (rate.sum(axis=1), None),
            "fairness": (ratio_or(means["ee"].sum(axis=1) ** 2, squares, 1.0), has_ues),
        }

    def _of_groups(self, means: Metrics) -> Counted:
        def mean_of(name: str, ues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return _counted(means[name][:, ues], self._sums.present[:, ues])

        found: Counted = {}
        for group, ues in self._groups.items():
            missed, required = self._missed(means, ues)
            found |= {f"{group}_ee": mean_of("ee", ues), f"{group}_qos": (1 - missed, required)}
        if "own" in self._groups:
            found["own_reward"] = mean_of("rewards", self._groups["own"])
        if "interference_met" in means:
            found["interference_met"] = mean_of("interference_met", self._groups["cellular"])
        return found

    def result(self) -> Measured:
        means = self._ue_means()
        per_ue = self._of_each_ue(means)
        measured = Measured(per_ue=[per_ue], has_qos=bool(means["has_qos"].any()))
        found = self._of_all_ues(means) | self._of_groups(means)
        for name, (values, counts) in (
            found | (self._exploitability() if self._measures_regret else {})
        ).items():
            measured.metrics[name] = values
            if counts is not None and self._game.terms_vary:  # else all episodes count alike
                measured.weights[name] = counts
        for totals in self._of_parts:
            for name, (values, counts) in totals.per_episode(self._groups).items():
                measured.metrics[name] = values
                measured.weights[name] = counts
            if totals.delays is not None:
                measured.delays = totals.delays
        measured.has_qos |= measured.delays is not None
        return measured
