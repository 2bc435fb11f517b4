"""The scores of some policies on common drops."""

import importlib.metadata
import platform
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from d2d_gym import __version__
from d2d_gym.policies.policy import Policy
from d2d_gym.reports.labels import checked_keys, label_of_key
from d2d_gym.reports.latex import latex_cell, latex_table
from d2d_gym.reports.line_plots import plot_cdfs
from d2d_gym.reports.tables import changes_in_words, score_html, score_rows, score_text, title_of
from d2d_gym.scoring.coverage import doubtful_keys
from d2d_gym.scoring.gate import conditions, is_too_close
from d2d_gym.scoring.intervals import Interval, geometric_mean, paired_ratio, paired_share_ratio, with_seeds
from d2d_gym.scoring.metrics import FAIR_VS_NASH, SHARES
from d2d_gym.scoring.per_ue import UeResults, joined
from d2d_gym.scoring.rollout import Results
from d2d_gym.scoring.setup import ScoringSetup
from d2d_gym.support.errors import InputError, check_choice, unknown
from d2d_gym.support.figures import Figures, save_figure
from d2d_gym.support.files import PathLike, write_csv, write_json
from d2d_gym.support.inputs import guarding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
PICTURES = ("comparison.png", "distributions.png")
# Pairs alone have no cellular scores, and under traffic one step's regret means nothing.
_NOT_IN_EVERY_CELL = ["cellular_ee", "cellular_qos", "cellular_sum_rate"]
_NOT_IN_EVERY_CELL += ["exploitability", "d2d_exploitability", "cellular_exploitability"]
_EE_RATIOS = {"vs_nash": "sum_ee", "d2d_vs_nash": "d2d_ee", "cellular_vs_nash": "cellular_ee"}
RATIOS = {"score_vs_nash": "score", **_EE_RATIOS}
_OF_OTHER_CELLS = ("own_score", "own_ee", "own_reward", "delay_mean_s", "delay_p95_s")
# Every number that a report can hold for a policy, and then its other keys.
NUMBERS = {
    "score",
    "network_ee",
    "worst_rate",
    "worst_ee",
    "sum_ee",
    "d2d_ee",
    "reward",
    "sum_rate",
    FAIR_VS_NASH,
}
NUMBERS |= {*SHARES, *_NOT_IN_EVERY_CELL, *_OF_OTHER_CELLS, *RATIOS, "decision_time_s"}
NUMBERS |= {f"{name}_mbit_per_j" for name in _EE_RATIOS.values()}
KEYS = NUMBERS | {"qualified", "too_close_to_call", "knows", "knows_checked", "note", "doubtful_intervals"}
KEYS |= {"seed_scores"}
KEYS -= {"starved"}  # a later key yields to a user's metric of its name
KEYS |= {"policy", "env", "episodes", "seed", "format", "changed"}  # the other columns of its CSV
_USUAL_COLUMNS = ("score", "score_vs_nash", "missed", "sum_ee")
_LESS_IS_BETTER = (
    "missed",
    "starved",
    "worse_off",
    "exploitability",
    "delay_mean_s",
    "delay_p95_s",
    "decision_time_s",
)
Score = dict[str, Any]


class Comparison(NamedTuple):
    """One policy's score over another's, and its paired 95% interval. Both are None for a divisor of 0."""

    ratio: float | None
    ci: Interval


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("gymnasium", "numpy", "numba", "scipy")}
    return {"d2d-gym": __version__, "python": platform.python_version(), **libraries}


def _ratio_over_drops(first: Results, second: Results, metric: str) -> Comparison:
    if not (first.has(metric) and second.has(metric)):
        return Comparison(None, None)
    if metric == FAIR_VS_NASH:
        return Comparison(*geometric_mean(first.metrics[metric] / second.metrics[metric]))
    # Over a negative score, the better policy would have the lower ratio.
    if metric in ("score", "own_score") and second.mean(metric) <= 0:
        return Comparison(None, None)
    paired = paired_share_ratio if first.is_share(metric) else paired_ratio
    return Comparison(*paired(first.samples(metric), second.samples(metric)))


def ratio_of(first: Results, second: Results, metric: str) -> Comparison:
    """Return the ratio of two means. Its interval covers the drops, and the seeds of either side."""
    ratio, interval = _ratio_over_drops(first, second, metric)
    sides = [(seed, second) for seed in first.seeds], [(first, seed) for seed in second.seeds]
    for pairs in sides if ratio is not None and first is not second else ():
        interval = with_seeds(
            interval, ratio or 0.0, [_ratio_over_drops(*pair, metric).ratio for pair in pairs]
        )
    return Comparison(ratio, interval)


def summarise(setup: ScoringSetup, policy: Policy, played: Results, reference: Results) -> Score:
    """Return one policy's means with their intervals, and its comparison with the equilibrium."""
    config = setup.config
    score = dict[str, Any]()
    for name in dict.fromkeys([*played.metrics, *_NOT_IN_EVERY_CELL]):
        score[name], score[f"{name}_ci"] = (
            (played.mean(name), played.interval(name)) if played.has(name) else (None, None)
        )
    if played.delays is not None:
        within = played.delays.cumsum()
        steps = np.argmax(20 * within >= 19 * within[-1])
        score["delay_p95_s"] = float(steps * config.step_duration_s) if within[-1] else None
    for part in policy.parts:
        for note in part.notes({name: played.has(name) for name in played.metrics}):
            policy.add_note(note)
    for key, name in RATIOS.items():
        score[key], score[f"{key}_ci"] = ratio_of(played, reference, name)
        if config.bandwidth_hz is not None and key in _EE_RATIOS:
            score[f"{name}_mbit_per_j"] = score[name] and score[name] * config.bandwidth_hz / 1e6
    gate = conditions(played, reference)
    if idle := [name for name, condition in gate.items() if condition.allowed >= 1]:
        policy.add_note(f"nash meets next to no {' or '.join(idle)} QoS here, so the gate says nothing of it")
    score["qualified"] = all(condition.met for condition in gate.values())
    score.update(too_close_to_call=is_too_close(played, reference), knows=policy.knows)
    score.update(knows_checked=policy.knows_checked or policy.knows in ("global", "oracle"), note=policy.note)
    score["doubtful_intervals"] = " ".join(doubtful_keys(played, reference, RATIOS))
    if played.seeds:
        score["seed_scores"] = [seed.mean("score") for seed in played.seeds]
    if policy.settings:
        score.setdefault("tuned_settings", dict(policy.settings))  # a user's metric of that name wins
    score["decision_time_s"] = float(np.median(played.decisions_s))
    return {name: list(value) if isinstance(value, tuple) else value for name, value in score.items()}


def ranked(scores: Mapping[str, Score], rank_by: str, users: Collection[str] = ()) -> list[str]:
    """Return the names, best first. Among opponents, the two usual keys stand for the learners' own."""
    among_opponents = all("own_score" in score for score in scores.values())
    key = {"score": "own_score", "sum_ee": "own_reward"}.get(rank_by, rank_by) if among_opponents else rank_by
    if all(score.get(key) is None for score in scores.values()):
        raise InputError(f"No policy has a value of {rank_by} here; rank by another key, such as score.")
    sign = 1 if key.endswith(_LESS_IS_BETTER) and key in NUMBERS and key not in users else -1

    def place(name: str) -> tuple[bool, float]:
        value = scores[name].get(key)
        return rank_by == "sum_ee" and not scores[name][
            "qualified"
        ], np.inf if value is None else sign * value

    return sorted(scores, key=place)


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `evaluate`. Printing it gives the table, as does a notebook.

    Attributes:
        policies: each policy's scores by name, best first.
        nash: the scores of the reference on the same drops.
        setup: the env id, config, game settings, seed and number of episodes.
        episodes: for each policy, each metric's value per episode.
    """

    policies: dict[str, Score]
    nash: Score
    setup: dict[str, Any]
    episodes: dict[str, dict[str, np.ndarray]]
    _played: dict[str, Results] = field(default_factory=dict, compare=False)
    _as_given: tuple[str, ...] = field(default=(), compare=False)  # so a policy looks alike in all figures
    _inputs: frozenset[Path] = field(default=frozenset(), compare=False)

    def __repr__(self) -> str:
        return score_text(self.policies, self.nash, self.setup)

    def _repr_html_(self) -> str:
        return score_html(self.policies, self.nash, self.setup)

    def _results(self, name: str) -> Results:
        if not isinstance(name, str) or name not in self._played:
            raise InputError(unknown("policy", str(name), self._played))
        return self._played[name]

    def compare(self, a: str, b: str, metric: str = "sum_ee") -> Comparison:
        """Return the `metric` of policy `a` over that of `b`, paired drop by drop. Either may be "nash"."""
        first = self._results(a)
        second = self._results(b)
        known = [name for name in first.metrics if name in second.metrics]
        if metric not in known:
            metric = check_choice(
                "metric", metric, [*known, *(key for key in RATIOS if RATIOS[key] in known)]
            )
        return ratio_of(first, second, RATIOS.get(metric, metric))

    def per_ue(self, name: str) -> UeResults:
        """Return a policy's `ee`, `rate`, `sinr_db`, `power_w` and `qos_met`, each of shape (episodes, U).

        Each is a mean over an episode's steps. For a list of seeds, one seed's episodes follow another's.
        """
        return joined(self._results(name).per_ue)

    def plot_cdf(self, quantity: str, role: str | None = None, path: PathLike | None = None) -> "Figure":
        """Draw each policy's distribution of one quantity of `per_ue`, and return the figure.

        Args:
            role: "d2d" or "cellular", for those UEs alone.
            path: a file to write it to, such as a .pdf, .svg or .png.
        """
        quantity = check_choice("quantity", quantity, UeResults.__dataclass_fields__)
        pairs, cellular = (self.setup["config"][name] for name in ("num_d2d", "num_cellular"))
        roles = {"d2d": slice(pairs)} | ({"cellular": slice(pairs, None)} if cellular else {})
        role = None if role is None else check_choice("role", role, roles)
        ues = roles[role] if role else slice(None)
        values = {name: getattr(self.per_ue(name), quantity)[:, ues] for name in self._as_given}
        with guarding(inputs=self._inputs):
            return plot_cdfs(values, label_of_key(quantity, role), quantity == "power_w", path)

    def to_latex(self, path: PathLike | None = None, columns: Sequence[str] | None = None) -> str:
        """Return a LaTeX `tabular` with a row per policy, and write it to any `path`. It needs no package.

        Args:
            columns: keys of the scores. By default the score, its ratio to Nash, the QoS missed and sum EE.
        """
        usual = [key for key in _USUAL_COLUMNS if any(row[key] is not None for row in self.policies.values())]
        keys = checked_keys(usual if columns is None else columns, self.policies.values())
        rows = [[name, *(latex_cell(row, key) for key in keys)] for name, row in self.policies.items()]
        with guarding(inputs=self._inputs):
            return latex_table([["policy", *map(label_of_key, keys)], *rows], title_of(self.setup), path)

    def to_dict(self) -> dict[str, Any]:
        """Return the setup, the library versions and all scores, as JSON values."""
        scores = {"policies": self.policies, "nash": self.nash}
        return {"format": FORMAT, **self.setup, "versions": versions(), **scores}

    def to_json(self, path: PathLike) -> None:
        """Write `to_dict()` as JSON."""
        with guarding(inputs=self._inputs):
            write_json(path, self.to_dict())

    def to_csv(self, path: PathLike) -> None:
        """Write one row per policy. An interval becomes two columns."""
        with guarding(inputs=self._inputs):
            write_csv(path, csv_rows(self))

    def plot(self, directory: PathLike | None = None) -> Figures | None:
        """Write `comparison.png` and `distributions.png`; with no `directory`, return those two figures."""
        from d2d_gym.reports.plots import plot_scores

        figures = plot_scores(self.policies, self.episodes)
        if directory is None:
            return figures
        with guarding(inputs=self._inputs):
            for figure, name in zip(figures, PICTURES, strict=True):
                save_figure(figure, Path(directory) / name)
        return None


def csv_rows(report: Report) -> list[dict[str, Any]]:
    shared = {name: report.setup[name] for name in ("env", "episodes", "seed")} | {"format": FORMAT}
    shared["changed"] = changes_in_words(report.setup)
    return [row | shared for row in score_rows(report.policies)]
