"""The outputs of a sweep: a tidy CSV file, tables aggregated over seeds, and plots."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.reports import tables
from d2d_gym.reports.grid import lines_through
from d2d_gym.reports.labels import label_of_metric
from d2d_gym.reports.latex import setting_cell
from d2d_gym.reports.line_plots import plot_lines
from d2d_gym.scoring.intervals import Interval, interquartile_mean
from d2d_gym.scoring.keys import Kind, kind_of
from d2d_gym.support import markup
from d2d_gym.support.files import write_csv, write_text

FORMAT = 1
SUMMARY_FILES = _CSV, _MARKDOWN, _LATEX = "results.csv", "table.md", "table.tex"
_DIGITS = {"score": 2, "vs_nash": 3, "d2d_ee": 1, "cellular_ee": 2, "d2d_qos": 3, "cellular_qos": 3}
_DIGITS |= {"sum_ee": 1}


@dataclass
class Row:
    """The result of one run. `point` holds its grid values, and `seed` is None for an untrained policy.

    `changed` lists the settings that differ from the environment id `env`, as in a report's CSV file.
    """

    algo: str
    seed: int | None
    point: dict[str, Any]
    env: str
    changed: str = ""
    error: str = ""
    directory: str = ""
    objective: str | None = None
    scores: dict[str, Any] = field(default_factory=dict)


def _over_seeds(rows: Sequence[Row], metric: str) -> tuple[float | None, Interval]:
    scored = [row.scores for row in rows if row.scores.get(metric) is not None]
    if not scored:
        return None, None
    centre, interval = interquartile_mean(np.array([scores[metric] for scores in scored]))
    if interval is None or kind_of(metric) is not Kind.SHARE:
        return centre, interval
    # All seeds can give the same fraction, such as 100%, so include the uncertainty over the drops.
    low, high = np.mean([scores[f"{metric}_ci"] or interval for scores in scored], axis=0)
    return centre, (max(min(interval[0], low), 0.0), min(max(interval[1], high), 1.0))


def _plot(
    out: Path,
    groups: Sequence[list[Row]],
    metrics: Sequence[str],
    notes: Sequence[str],
    objective: str | None,
) -> None:
    """Save one figure per grid key, with one panel per metric."""
    for key in groups[0][0].point or ["algo"]:
        panels = {
            metric: lines_through(
                key, ((rows[0].algo, rows[0].point, *_over_seeds(rows, metric)) for rows in groups)
            )
            for metric in metrics
        }
        plot_lines(key, panels, out / f"by_{key}.png", objective, notes)


def _notes(rows: Sequence[Row]) -> list[str]:
    """Return each policy's notes. A note that applies to only some runs includes their count."""
    counts = Counter(
        (row.algo, note) for row in rows for note in row.scores.get("note", "").split("; ") if note
    )
    total = Counter(row.algo for row in rows)
    return [
        f"{algo}, in {n} of {total[algo]} rows: {note}." if n < total[algo] else f"{algo}: {note}."
        for (algo, note), n in counts.items()
    ]


def write_summary(out: Path, rows: Sequence[Row], more_metrics: Sequence[str] = ()) -> str:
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

    keys = list(rows[0].point)
    groups = defaultdict[tuple[str, ...], list[Row]](list)
    for row in rows:
        groups[row.algo, *map(str, row.point.values())].append(row)
    digits = _DIGITS | {metric: _DIGITS.get(metric, 4) for metric in more_metrics}
    objectives = {row.objective for row in rows if not row.error}
    objective = objectives.pop() if len(objectives) == 1 else None
    table = [["algo", *keys, "finished", "qualified", *(label_of_metric(key, objective) for key in digits)]]
    for group in groups.values():
        done = [row for row in group if not row.error]
        qualified = [row.scores["qualified"] for row in done if not tables.has_no_qos(row.scores)]
        counts = (
            f"{len(done)}/{len(group)}",
            f"{sum(qualified)}/{len(done)}" if qualified or not done else "-",
        )
        means = [tables.with_interval(*_over_seeds(done, metric), digits[metric]) for metric in digits]
        table.append([group[0].algo, *map(setting_cell, group[0].point.values()), *counts, *means])
    changes = next((row.changed for row in rows if row.changed), "").split("; ")
    fixed = [change for change in changes if change and change.partition("=")[0] not in keys]
    scenario = f"{rows[0].env} with {', '.join(fixed)}" if fixed else rows[0].env
    caption = f"{scenario}. Interquartile means over seeds, with 95% intervals."
    notes = _notes(rows)
    lines = [caption, *map(markup.printable, notes)]
    write_text(
        out / _MARKDOWN, "\n\n".join([markup.markdown(table), *map(markup.markdown_text, lines)]) + "\n"
    )
    write_text(
        out / _LATEX,
        f"% {markup.printable(caption)}\n{markup.latex(markup.with_math(table, 1 + len(keys)), notes)}\n",
    )
    _plot(out, list(groups.values()), list(digits), notes, objective)
    return "\n".join([markup.plain(table), "", *lines])
