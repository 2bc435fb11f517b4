"""The scores of some policies on common drops."""

import importlib.metadata
import platform
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from d2d_gym import __version__
from d2d_gym.policies.policy import Policy
from d2d_gym.radio.config import CellConfig
from d2d_gym.scoring.gate import conditions
from d2d_gym.scoring.intervals import Interval, geometric_mean, paired_ratio
from d2d_gym.scoring.metrics import FAIR
from d2d_gym.scoring.rollout import Results
from d2d_gym.scoring.tables import changes_in_words, score_html, score_rows, score_text
from d2d_gym.support.errors import InputError, check_choice, unknown
from d2d_gym.support.figures import Figures, save_figure
from d2d_gym.support.files import PathLike, write_csv, write_json
from d2d_gym.support.inputs import guarding

FORMAT = 1
PICTURES = ("comparison.png", "distributions.png")
# Pairs alone have no cellular scores, and under traffic one step's regret means nothing.
_NOT_IN_EVERY_CELL = ["cellular_ee", "cellular_qos"]
_NOT_IN_EVERY_CELL += ["exploitability", "d2d_exploitability", "cellular_exploitability"]
_RATIOS = {"vs_nash": "sum_ee", "d2d_vs_nash": "d2d_ee", "cellular_vs_nash": "cellular_ee"}
Score = dict[str, Any]


class Comparison(NamedTuple):
    """One policy's score over another's, and its paired 95% interval. Both are None for a divisor of 0."""

    ratio: float | None
    ci: Interval


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("gymnasium", "numpy", "numba", "scipy")}
    return {"d2d-gym": __version__, "python": platform.python_version(), **libraries}


def summarise(config: CellConfig, policy: Policy, played: Results, reference: Results) -> Score:
    """Return one policy's means with their intervals, and its comparison with the equilibrium."""
    metrics, nash, score = played.metrics, reference.metrics, dict[str, Any]()
    for name in metrics:
        score[name], score[f"{name}_ci"] = played.estimate(name)
    if played.delays is not None:
        within = played.delays.cumsum()
        score["delay_p95_s"] = float(np.argmax(20 * within >= 19 * within[-1]) * config.step_duration_s)
        if not within[-1]:
            score.update(delay_mean_s=None, delay_mean_s_ci=None, delay_p95_s=None)
        if not played.weights["on_time"].any():
            policy.add_note("no packet arrived; raise episode_length well above the deadline")
    for name in _NOT_IN_EVERY_CELL:
        score.setdefault(name, None)
        score.setdefault(f"{name}_ci", None)
    for key, name in _RATIOS.items():
        ratio = paired_ratio(metrics[name], nash[name]) if name in metrics else (None, None)
        score[key], score[f"{key}_ci"] = ratio
        if config.bandwidth_hz is not None:
            score[f"{name}_mbit_per_j"] = score[name] and score[name] * config.bandwidth_hz / 1e6
    gate = conditions(played, reference)
    if idle := [name for name, condition in gate.items() if condition.allowed >= 1]:
        policy.add_note(f"nash meets next to no {' or '.join(idle)} QoS here, so the gate says nothing of it")
    qualified = all(condition.met for condition in gate.values())
    score.update(qualified=qualified, knows=policy.knows, note=policy.note)
    score["decision_time_s"] = float(np.median(played.decisions_s))
    return {name: list(value) if isinstance(value, tuple) else value for name, value in score.items()}


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `evaluate`. Printing it gives the table, as does a notebook.

    Attributes:
        policies: each policy's scores by name, qualified policies first and then by sum EE.
        nash: the scores of the reference on the same drops.
        setup: the env id, config, game settings, seed and number of episodes.
        episodes: for each policy, each metric's value per episode.
    """

    policies: dict[str, Score]
    nash: Score
    setup: dict[str, Any]
    episodes: dict[str, dict[str, np.ndarray]]
    _played: dict[str, Results] = field(default_factory=dict, compare=False)
    _inputs: frozenset[Path] = field(default=frozenset(), compare=False)

    def __repr__(self) -> str:
        return score_text(self.policies, self.nash, self.setup)

    def _repr_html_(self) -> str:
        return score_html(self.policies, self.nash, self.setup)

    def compare(self, a: str, b: str, metric: str = "sum_ee") -> Comparison:
        """The `metric` of policy `a` over that of `b`, drop by drop. Either may be "nash"."""
        for name in (a, b):
            if not isinstance(name, str) or name not in self._played:
                raise InputError(unknown("policy", str(name), self._played))
        first, second = self._played[a], self._played[b]
        known = [name for name in first.metrics if name in second.metrics]
        metric = check_choice("metric", metric, [*known, *(key for key in _RATIOS if _RATIOS[key] in known)])
        if metric == FAIR:
            return Comparison(*geometric_mean(first.metrics[FAIR] / second.metrics[FAIR]))
        metric = _RATIOS.get(metric, metric)
        return Comparison(*paired_ratio(first.samples(metric), second.samples(metric)))

    def to_dict(self) -> dict[str, Any]:
        scores = {"policies": self.policies, "nash": self.nash}
        return {"format": FORMAT, **self.setup, "versions": versions(), **scores}

    def to_json(self, path: PathLike) -> None:
        with guarding(inputs=self._inputs):
            write_json(path, self.to_dict())

    def to_csv(self, path: PathLike) -> None:
        """One row per policy. An interval becomes two columns."""
        shared = {name: self.setup[name] for name in ("env", "episodes", "seed")} | {"format": FORMAT}
        shared["changed"] = changes_in_words(self.setup)
        with guarding(inputs=self._inputs):
            write_csv(path, [row | shared for row in score_rows(self.policies)])

    def plot(self, directory: PathLike | None = None) -> Figures | None:
        """Write `comparison.png` and `distributions.png`; with no `directory`, return those two figures."""
        from d2d_gym.scoring.plots import plot_scores

        figures = plot_scores(self.policies, self.episodes)
        if directory is None:
            return figures
        with guarding(inputs=self._inputs):
            for figure, name in zip(figures, PICTURES, strict=True):
                save_figure(figure, Path(directory) / name)
        return None
