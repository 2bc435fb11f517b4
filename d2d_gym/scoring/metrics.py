"""From the steps of a batch of episodes to each episode's metrics."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from d2d_gym.baselines.solvers.responses import response_among, responses
from d2d_gym.game.game import Game
from d2d_gym.game.move import Info
from d2d_gym.game.objectives import LEAST_RATE, ue_rewards
from d2d_gym.game.state import State
from d2d_gym.radio.arrays import ratio_or
from d2d_gym.radio.measurement import consumed_powers, sent_powers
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
        ue_ee: each UE's settled EE, or NaN if it was absent. It is in pieces of shape (some episodes, U).
        per_ue: each UE's results over whole episodes, in the same pieces.
        has_qos: whether any UE had a minimum rate or a deadline to meet.
    """

    metrics: Metrics = field(default_factory=dict)
    weights: Metrics = field(default_factory=dict)
    delays: np.ndarray | None = None
    ue_ee: list[np.ndarray] = field(default_factory=list)
    per_ue: list[UeResults] = field(default_factory=list)
    has_qos: bool = False

    def compare_with(self, nash: "Measured") -> None:
        """Add the metrics that compare each UE with itself under `nash`."""
        own = np.concatenate(self.ue_ee)
        theirs = np.concatenate(nash.ue_ee)
        ratio = np.where(theirs > 0, ratio_or(own, theirs, 0.0), np.where(own > 0, np.inf, 1.0))
        is_present = ~np.isnan(own + theirs)
        logs = np.log(np.where(is_present, ratio, 1.0).clip(FAIR_FLOOR, 1 / FAIR_FLOOR))
        self.metrics[FAIR_VS_NASH] = np.exp(_mean(logs, is_present))
        self.metrics["worse_off"] = _mean(ratio < _WORSE_OFF, is_present)


def _mean(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the mean (B,) of `values` (B, U), which each stand for `counts` things. Of none, it is 0."""
    return ratio_or((values * counts).sum(axis=1), counts.sum(axis=1), 0.0)


class _Sums:
    """Sums over some steps of a batch. An absent UE adds nothing to them.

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

    The score and the metrics beside it cover all steps. Where each move is paid by itself, the others cover
    the second half of an episode, once play has settled.
    """

    def __init__(self, game: Game, own: np.ndarray | None, regret: bool = False) -> None:
        self._game = game
        self._settings = game.rules.score_settings
        self._settled_from = game.rules.episode_length // 2 if game.pays_by_move else 0
        self._regret = regret and game.pays_by_move
        self._groups = game.network.roles | ({} if own is None else {"own": own})
        shape = game.count, game.config.num_ues
        self._sinr = np.zeros((2, *shape))
        self._powers_w = np.zeros((game.count, *game.config.powers_shape))
        self._whole = _Sums(shape)
        self._settled = _Sums(shape)
        self._of_parts = [part.totals() for part in game.state.parts]
        self._has_min_rates = False
        self._last_regret: tuple[Any, ...] = None, None, None, None  # a solver repeats its move

    def add(self, step: int, before: State, info: Info) -> None:
        game = self._game
        after = game.state
        move = before.channel.gains, after.powers_w, after.interference_noise_w
        add_best_sinr(game.count, after.powers_w[0].size, game.network, *move, self._sinr)
        self._powers_w += after.powers_w
        for totals in self._of_parts:
            totals.add(before.terms, info)
        self._has_min_rates = self._has_min_rates or bool(before.terms.min_rate.any())
        is_present = before.terms.weight > 0 if game.terms_vary else None
        found = {name: info[name] for name in ("ee", "rate", "qos_met")}
        found["score"] = ue_rewards(self._settings, before.terms, info["rate"], info["ee"])
        self._whole.add(found, is_present)
        if step >= self._settled_from:
            found["rewards"] = info["rewards"]
            if "interference_met" in info:  # it is told for the cellular UEs alone
                found["interference_met"] = np.pad(
                    info["interference_met"], ((0, 0), (game.config.num_d2d, 0))
                )
            if self._regret:
                found["regret"] = self._regret_of(before, info)
            self._settled.add(found, is_present)

    def _regret_of(self, before: State, info: Info) -> np.ndarray:
        """Return what each UE would gain in the EE game by a best response, whatever the objective."""
        game = self._game
        gains = before.channel.gains
        last_gains, last_terms, last_powers_w, regret = self._last_regret
        if (
            gains is last_gains
            and before.terms is last_terms
            and np.array_equal(info["powers"], last_powers_w)
        ):
            return regret
        network = game.network._replace(ues=game.present_ues(before)) if before.parts else game.network
        best = responses(network, response_among(game.actions), gains, info["powers"])
        settings = replace(game.rules, objective="sum_ee").reward_settings
        now = ue_rewards(settings, before.terms, info["rate"], info["ee"])
        regret = np.maximum(ue_rewards(settings, before.terms, best.rate, best.ee) - now, 0)
        self._last_regret = gains, before.terms, info["powers"], regret
        return regret

    def _whole_means(self) -> Metrics:
        """Return each UE's results over the episode, shape (B, U), as the parts count them."""
        network = self._game.network
        present = self._whole.present
        means = self._whole.means()
        means["sent_w"] = ratio_or(sent_powers(network, self._powers_w), present, 0.0)
        means["consumed_w"] = consumed_powers(network, means["sent_w"])
        for part, totals in zip(self._game.state.parts, self._of_parts, strict=True):
            means |= totals.per_ue(part, means, present)
        return means

    def _of_each_ue(self, means: Metrics) -> UeResults:
        with np.errstate(divide="ignore"):
            sinr_db = 10 * np.log10(ratio_or(self._sinr[0], self._sinr[1], 0.0))
        results = means["ee"], means["rate"], sinr_db, means["sent_w"], means["qos_met"]
        return UeResults(*(np.where(self._whole.present > 0, each, np.nan) for each in results))

    def _of_whole_episodes(self, means: Metrics) -> Counted:
        present = self._whole.present
        in_steps = present / self._whole.steps
        rate = means["rate"] * in_steps
        found: Counted = {"score": (means["score"].sum(axis=1), None)}
        if "own" in self._groups:
            found["own_score"] = means["score"][:, self._groups["own"]].sum(axis=1), None
        found["missed"] = _mean(1 - means["qos_met"], present), present.sum(axis=1)
        is_present = present > 0
        found["starved"] = _mean(means["rate"] < LEAST_RATE, is_present), is_present.sum(axis=1)
        has_ues = present.sum(axis=1) > 0
        consumed_w = (means["consumed_w"] * in_steps).sum(axis=1)
        found["network_ee"] = ratio_or(rate.sum(axis=1), consumed_w, 0.0), has_ues
        if "cellular" in self._groups:
            found["cellular_sum_rate"] = rate[:, self._groups["cellular"]].sum(axis=1), None
        for name in ("rate", "ee"):
            least = np.where(present > 0, means[name], np.inf).min(axis=1)
            found[f"worst_{name}"] = np.where(has_ues, least, 0.0), has_ues
        return found

    def _of_settled_play(self, means: Metrics) -> Counted:
        present = self._settled.present
        in_steps = present / self._settled.steps

        def mean_of(name: str, ues: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
            return _mean(means[name][:, ues], present[:, ues]), present[:, ues].sum(axis=1)

        ee = means["ee"]
        squares = (ee**2).sum(axis=1) * (present > 0).sum(axis=1)
        found: Counted = {
            "sum_ee": ((ee * in_steps).sum(axis=1), None),
            "reward": mean_of("rewards"),
            "sum_rate": ((means["rate"] * in_steps).sum(axis=1), None),
            "fairness": (ratio_or(ee.sum(axis=1) ** 2, squares, 1.0), present.sum(axis=1) > 0),
        }
        if "regret" in means:
            found["exploitability"] = mean_of("regret")
        for group, ues in self._groups.items():
            third = {"reward": "rewards"} if group == "own" else {"exploitability": "regret"}
            for name, source in ({"ee": "ee", "qos": "qos_met"} | third).items():
                if source in means:
                    found[f"{group}_{name}"] = mean_of(source, ues)
        if "interference_met" in means:
            found["interference_met"] = mean_of("interference_met", self._groups["cellular"])
        return found

    def result(self) -> Measured:
        whole = self._whole_means()
        settled = self._settled.means() | ({} if self._game.pays_by_move else whole)
        ue_ee = np.where(self._settled.present > 0, settled["ee"], np.nan)
        measured = Measured(ue_ee=[ue_ee], per_ue=[self._of_each_ue(whole)])
        for name, (values, counts) in (
            self._of_whole_episodes(whole) | self._of_settled_play(settled)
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
        measured.has_qos = self._has_min_rates or measured.delays is not None
        return measured
