"""Figures of a report's scores."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from d2d_gym.game.observations import IN_TURN, KNOWLEDGE
from d2d_gym.policies.origin import METHODS
from d2d_gym.reports.labels import label_of_metric
from d2d_gym.reports.tables import Scores, has_no_qos, note_lines
from d2d_gym.scoring.metrics import Metrics
from d2d_gym.support.figures import Figures, add_legend, add_notes, literal, new_figure
from d2d_gym.support.markup import wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ("score", "vs_nash", "d2d_ee", "cellular_ee", "d2d_qos", "cellular_qos")
# The width of both columns of a journal's page.
_PAGE_IN = 7.16
_ACROSS = 3
_POINTS = 8
_SHOWN_RANGE = 0.5
_MARKERS = dict(zip(METHODS, "o^D", strict=True))
# The common information levels get the first colours.
_LEVELS = sorted(KNOWLEDGE, key=lambda level: level in IN_TURN.values())


def plot_scores(scores: Scores, episodes: Mapping[str, Metrics], objective: str | None) -> Figures:
    labels = [name + (" (oracle)" if s["knows"] == "oracle" else "") for name, s in scores.items()]
    shown = (key for key in _KEYS if any(score.get(key) is not None for score in scores.values()))
    titles = {key: label_of_metric(key, objective) for key in shown}
    rows = math.ceil(len(titles) / _ACROSS)
    figure = new_figure(_PAGE_IN, 0.3 + rows * (0.6 + 0.2 * len(scores)))
    panels = [figure.add_subplot(rows, _ACROSS, index + 1) for index in range(len(titles))]
    for axes, (metric, title) in zip(panels, titles.items(), strict=True):
        for row, score in enumerate(scores.values()):
            if score[metric] is not None:
                colour = "C0" if score["qualified"] else "0.55"
                interval = score[f"{metric}_ci"] or [score[metric]] * 2
                axes.plot(interval, [row, row], "|-", color=colour, markersize=9)
                axes.plot(score[metric], row, "o", color=colour, markersize=4)
        axes.set_title(title, fontsize=_POINTS)
        axes.grid(color="0.9")
        axes.set_yticks(
            range(len(labels)), ("\n".join(map(literal, wrapped([label], 30))) for label in labels)
        )
        axes.set_ylim(len(labels) - 0.5, -0.5)
        axes.tick_params(labelsize=_POINTS, labelleft=panels.index(axes) % _ACROSS == 0)
    badge = "" if all(map(has_no_qos, scores.values())) else " Grey: not qualified."
    figure.suptitle(f"Means with 95% intervals.{badge}", fontsize=_POINTS)
    add_notes(figure, note_lines(scores))
    if not episodes:
        return Figures([figure])

    comparison = figure
    classes = [
        key
        for key in ("score", "d2d_ee", "cellular_ee")
        if all(key in metrics for metrics in episodes.values())
    ]
    figure = new_figure(_PAGE_IN, 2.4)
    panels = figure.subplots(1, len(classes), sharey=True, squeeze=False)[0]
    levels = np.linspace(0, 1, 501)
    for axes, metric in zip(panels, classes, strict=True):
        for row, (label, metrics) in enumerate(zip(labels, episodes.values(), strict=True)):
            quantiles = np.quantile(metrics[metric], levels, method="inverted_cdf")
            axes.step(quantiles, levels, "-" if row < 10 else "--", where="post", label=literal(label))
        axes.set_xlabel(f"an episode's {label_of_metric(metric, objective)}", fontsize=_POINTS)
        axes.tick_params(labelsize=_POINTS)
        axes.grid(color="0.9")
        if metric == "cellular_ee":  # it spans decades, and can be 0
            axes.set_xscale("symlog", linthresh=1)
    panels[0].set_ylabel("fraction of episodes at or below", fontsize=_POINTS)
    add_legend(figure, dict(zip(labels, panels[-1].lines, strict=True)), _POINTS)
    return Figures([comparison, figure])


def plot_ranking(scores: Scores, key: str, objective: str) -> "Figure":
    """Plot each policy's metric `key` with its interval. Policies far below the best are omitted."""
    best = max(score[key] for score in scores.values())
    near = {name: s for name, s in scores.items() if s[key] >= best - _SHOWN_RANGE * abs(best)}
    axes = (figure := new_figure(7, 1.3 + 0.22 * len(near))).subplots()
    for row, score in enumerate(near.values()):
        colour = f"C{_LEVELS.index(score['knows'])}"
        axes.plot(score[f"{key}_ci"] or [], [row] * len(score[f"{key}_ci"] or []), color=colour, lw=1)
        axes.plot(score[key], row, _MARKERS.get(score["method"], "x"), color=colour, markersize=5)
    for knows in sorted({score["knows"] for score in near.values()}, key=KNOWLEDGE.index):
        axes.plot([], [], color=f"C{_LEVELS.index(knows)}", lw=4, label=knows)
    for method in (method for method in _MARKERS if any(s["method"] == method for s in near.values())):
        axes.plot([], [], _MARKERS[method], color="0.3", label=method)
    axes.set_yticks(range(len(near)), map(literal, near), fontsize=8)
    axes.set(xlabel=f"{label_of_metric(key, objective)}, with its 95% interval", ylim=(len(near) - 0.5, -0.5))
    axes.set_title("Policies below half of the best score are not shown.", fontsize=8)
    axes.grid(color="0.9")
    figure.legend(loc="outside lower center", ncols=4, fontsize=8, frameon=False)
    return figure
