"""Pictures of a report."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from d2d_gym.policies.policy import KNOWLEDGE
from d2d_gym.scoring.metrics import Metrics
from d2d_gym.scoring.tables import Scores
from d2d_gym.support.figures import Figures, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLES = {
    "vs_nash": "sum EE / Nash",
    "d2d_ee": "D2D EE (bit/Hz/J)",
    "cellular_ee": "cellular EE (bit/Hz/J)",
    "d2d_qos": "D2D QoS met",
    "cellular_qos": "cellular QoS met",
}
_LEAST_SHOWN = 0.5


def plot_scores(scores: Scores, episodes: Mapping[str, Metrics]) -> Figures:
    labels = [literal(name) + " (oracle)" * (s["knows"] == "oracle") for name, s in scores.items()]
    figure = new_figure(13, 1.3 + 0.35 * len(scores))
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

    comparison, figure = figure, new_figure(11, 4)
    classes = [metric for metric in ("d2d_ee", "cellular_ee") if metric in titles]
    panels = figure.subplots(1, len(classes), sharey=True, squeeze=False)[0]
    levels = np.linspace(0, 1, 501)
    for axes, metric in zip(panels, classes, strict=True):
        for row, (label, metrics) in enumerate(zip(labels, episodes.values(), strict=True)):
            quantiles = np.quantile(metrics[metric], levels, method="inverted_cdf")
            axes.step(quantiles, levels, "-" if row < 10 else "--", where="post", label=label)
        axes.set_xlabel(f"an episode's mean {TITLES[metric]}")
        axes.grid(alpha=0.3)
        if metric == "cellular_ee":  # it spans decades, and can be 0
            axes.set_xscale("symlog", linthresh=1)
    panels[0].set_ylabel("share of episodes at or below")
    panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    return Figures([comparison, figure])


def plot_trade_off(scores: Scores, agents: Collection[str]) -> "Figure":
    """Sum EE against `fair_vs_nash`. Policies far below `nash` are left out, or they would crowd the rest."""
    near = {name: s for name, s in scores.items() if (s["vs_nash"] or 0) >= _LEAST_SHOWN}
    figure = new_figure(7.5, 4.4)
    axes, ranked = figure.subplots(), sorted(near, key=lambda name: near[name]["vs_nash"])
    for place, name in enumerate(ranked):
        score = near[name]
        point, colour = (score["fair_vs_nash"], score["vs_nash"]), f"C{KNOWLEDGE.index(score['knows'])}"
        face = colour if score["qualified"] else "white"
        axes.plot(*point, "D" if name in agents else "o", color=colour, markerfacecolor=face, markersize=6)
        # The names stand in a column, since points lie too close together to carry them.
        line = {"arrowstyle": "-", "color": colour, "lw": 0.4, "alpha": 0.5, "relpos": (0, 0.5)}
        style: dict[str, Any] = {
            "textcoords": "axes fraction",
            "va": "center",
            "fontsize": 8,
            "color": colour,
        }
        axes.annotate(literal(name), point, (1.03, (place + 0.5) / len(ranked)), arrowprops=line, **style)
    for index, knows in enumerate(KNOWLEDGE):
        axes.plot([], [], "s", color=f"C{index}", label=knows)
    axes.axhline(1, color="0.6", lw=0.6, zorder=0)
    axes.axvline(1, color="0.6", lw=0.6, zorder=0)
    axes.set(xlabel="geometric mean of a UE's EE / Nash", ylabel=TITLES["vs_nash"])
    axes.set_title(
        f"Diamonds: agents. Hollow: not qualified. Below {_LEAST_SHOWN} of Nash: not shown.", fontsize=8
    )
    figure.legend(loc="outside lower center", ncols=len(KNOWLEDGE), fontsize=8, frameon=False)
    return figure
