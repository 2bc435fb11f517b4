"""What a sweep leaves for the paper: a tidy CSV, tables over seeds, and plots."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.scoring import tables
from d2d_gym.scoring.intervals import Interval, interquartile_mean
from d2d_gym.scoring.metrics import SHARES
from d2d_gym.scoring.plots import TITLES
from d2d_gym.support import markup
from d2d_gym.support.figures import literal, new_figure, save_figure
from d2d_gym.support.files import write_csv, write_text

FORMAT = 1
SUMMARY_FILES = _CSV, _MARKDOWN, _LATEX = "results.csv", "table.md", "table.tex"
_DIGITS = {"score": 2, "vs_nash": 3, "d2d_ee": 1, "cellular_ee": 2, "d2d_qos": 3, "cellular_qos": 3}


@dataclass
class Row:
    """One run. `seed` is None for a policy that is not trained; `point` holds its grid values.

    `changed` holds all that differs from the id `env`, as a report's CSV has it.
    """

    algo: str
    seed: int | None
    point: dict[str, Any]
    env: str
    changed: str = ""
    error: str = ""
    directory: str = ""
    scores: dict[str, Any] = field(default_factory=dict)


def _over_seeds(rows: Sequence[Row], metric: str) -> tuple[float | None, Interval]:
    scored = [row.scores for row in rows if row.scores.get(metric) is not None]
    if not scored:
        return None, None
    centre, interval = interquartile_mean(np.array([scores[metric] for scores in scored]))
    if interval is None or metric not in SHARES:
        return centre, interval
    # Seeds can agree exactly on a share, such as 100%, that the drops leave uncertain.
    low, high = np.mean([scores[f"{metric}_ci"] or interval for scores in scored], axis=0)
    return centre, (max(min(interval[0], low), 0.0), min(max(interval[1], high), 1.0))


def _plot(out: Path, groups: dict[tuple[str, ...], list[Row]], keys: list[str]) -> None:
    """Draw one picture per grid key, with a line for each algorithm and value of the other keys."""
    for position, key in enumerate(keys) if keys else [(-1, "algo")]:
        ticks = list(dict.fromkeys(labels[position + 1] for labels in groups))
        lines: dict[str, list[tuple[int, list[Row]]]] = defaultdict(list)
        for labels, rows in groups.items():
            others = [f"{name}={value}" for name, value in zip(keys, labels[1:], strict=True) if name != key]
            lines[", ".join([labels[0], *others])].append((ticks.index(labels[position + 1]), rows))
        figure = new_figure(15, 3.4)
        for axes, (metric, title) in zip(figure.subplots(1, len(TITLES)), TITLES.items(), strict=True):
            for number, (label, points) in enumerate(lines.items()):
                found = [(x, *_over_seeds(rows, metric)) for x, rows in points]
                means = [np.nan if mean is None else mean for _, mean, _ in found]
                places = [x for x, _, _ in found]
                axes.plot(places, means, "o-", color=f"C{number}", markersize=4, label=literal(label))
                for x, _, interval in found:
                    axes.plot([x, x] if interval else [], interval or [], "_-", color=f"C{number}")
            axes.set_xticks(range(len(ticks)), map(literal, ticks))
            axes.set(xlabel=key, title=title)
            axes.grid(alpha=0.3)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
        save_figure(figure, out / f"by_{key}.png")


def write_summary(out: Path, rows: Sequence[Row]) -> str:
    """Write results.csv, table.md, table.tex and the plots; return the table as text."""
    records = []
    for row in rows:
        scores = tables.score_rows({row.algo: row.scores})[0]
        del scores["policy"]
        # `reward` can be a grid key as well as a score.
        point = {f"{key}_setting" if key == "reward" else key: value for key, value in row.point.items()}
        status = {"status": "failed" if row.error else "ok", "error": row.error, "run": row.directory}
        record = {"algo": row.algo, "seed": row.seed, **point, **status, "format": FORMAT, **scores}
        records.append(record | {"env": row.env, "changed": row.changed})
    write_csv(out / _CSV, records)

    keys, groups = list(rows[0].point), defaultdict[tuple[str, ...], list[Row]](list)
    for row in rows:
        groups[row.algo, *map(str, row.point.values())].append(row)
    table = [["algo", *keys, "finished", "qualified", *TITLES.values()]]
    for labels, group in groups.items():
        done = [row for row in group if not row.error]
        counts = f"{len(done)}/{len(group)}", f"{sum(row.scores['qualified'] for row in done)}/{len(done)}"
        means = [tables.with_interval(*_over_seeds(done, metric), _DIGITS[metric]) for metric in TITLES]
        table.append([*labels, *counts, *means])
    changes = next(row.changed for row in rows if row.changed or row is rows[-1]).split("; ")
    fixed = [change for change in changes if change and change.partition("=")[0] not in keys]
    cell = rows[0].env + f" with {', '.join(fixed)}" * bool(fixed)
    caption = f"{cell}. Interquartile means over seeds, with 95% intervals."
    write_text(out / _MARKDOWN, f"{markup.markdown(table)}\n\n{markup.markdown_text(caption)}\n")
    write_text(out / _LATEX, f"% {caption}\n{markup.latex(table)}\n")
    _plot(out, groups, keys)
    return f"{markup.plain(table)}\n\n{caption}"
