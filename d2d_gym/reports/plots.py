"""Pictures of a report."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from d2d_gym.game.observations import KNOWLEDGE
from d2d_gym.reports.labels import label_of_key
from d2d_gym.reports.tables import Scores
from d2d_gym.scoring.metrics import Metrics
from d2d_gym.support.figures import Figures, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLES = {
    key: label_of_key(key) for key in ("score", "vs_nash", "d2d_ee", "cellular_ee", "d2d_qos", "cellular_qos")
}
_SHOWN_RANGE = 0.5


def plot_scores(scores: Scores, episodes: Mapping[str, Metrics]) -> Figures:
    labels = [literal(name) + (" (oracle)" if s["knows"] == "oracle" else "") for name, s in scores.items()]
    figure = new_figure(15, 1.3 + 0.35 * len(scores))
    titles = {key: TITLES[key] for key in TITLES if any(s[key] is not None for s in scores.values())}
    panels = figure.subplots(1, len(titles), sharey=True)
    for axes, (metric, title) in zip(panels, titles.items(), strict=True):
        for row, score in enumerate(scores.values()):
            if score[metric] is not None:
                colour = "C0" if score["qualified"] else "0.55"
                interval = score[f"{metric}_ci"] or [score[metric]] * 2
                axes.plot(interval, [row, row], "|-", color=colour, markersize=9)
                axes.plot(score[metric], row, "o", color=colour, markersize=4)
        axes.set_title(title, fontsize=10)
        axes.grid(alpha=0.3)
    panels[0].set_yticks(range(len(labels)), labels)
    panels[0].set_ylim(len(labels) - 0.5, -0.5)
    figure.supxlabel("Means with 95% intervals. Grey: not qualified.", fontsize=9)

    comparison = figure
    figure = new_figure(14, 4)
    classes = [metric for metric in ("score", "d2d_ee", "cellular_ee") if metric in titles]
    panels = figure.subplots(1, len(classes), sharey=True, squeeze=False)[0]
    levels = np.linspace(0, 1, 501)
    for axes, metric in zip(panels, classes, strict=True):
        for row, (label, metrics) in enumerate(zip(labels, episodes.values(), strict=True)):
            quantiles = np.quantile(metrics[metric], levels, method="inverted_cdf")
            axes.step(quantiles, levels, "-" if row < 10 else "--", where="post", label=label)
        axes.set_xlabel(f"an episode's {TITLES[metric]}")
        axes.grid(alpha=0.3)
        if metric == "cellular_ee":  # it spans decades, and can be 0
            axes.set_xscale("symlog", linthresh=1)
    panels[0].set_ylabel("share of episodes at or below")
    panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    return Figures([comparison, figure])


def plot_ranking(scores: Scores, agents: Collection[str], key: str) -> "Figure":
    """Draw each policy's `key` with its interval. Those far below the best are left out, to leave room."""
    best = max(score[key] for score in scores.values())
    near = {name: s for name, s in scores.items() if s[key] >= best - _SHOWN_RANGE * abs(best)}
    axes = (figure := new_figure(7, 1.3 + 0.22 * len(near))).subplots()
    for row, (name, score) in enumerate(near.items()):
        colour = f"C{KNOWLEDGE.index(score['knows'])}"
        axes.plot(score[f"{key}_ci"] or [], [row] * len(score[f"{key}_ci"] or []), color=colour, lw=1)
        axes.plot(score[key], row, "D" if name in agents else "o", color=colour, markersize=5)
    for index, knows in enumerate(KNOWLEDGE):
        axes.plot([], [], "s", color=f"C{index}", label=knows)
    axes.set_yticks(range(len(near)), map(literal, near), fontsize=8)
    axes.set(xlabel=f"{key.replace('_', ' ')}, with its 95% interval", ylim=(len(near) - 0.5, -0.5))
    axes.set_title("Diamonds: agents. Below half of the best: not shown.", fontsize=8)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=len(KNOWLEDGE), fontsize=8, frameon=False)
    return figure
