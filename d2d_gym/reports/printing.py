"""Format a report for printing: the summary table, the detailed tables and their notes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from rich.cells import cell_len

from d2d_gym.reports.labels import SCORE_UNITS
from d2d_gym.reports.pairing import Setup
from d2d_gym.reports.tables import (
    Scores,
    estimate,
    gains_in_words,
    has_no_qos,
    note_lines,
    number,
    score_columns,
    title_of,
)
from d2d_gym.scoring.keys import KEYS
from d2d_gym.support.markup import Table, html_table, html_text, plain, printable, wrapped

Row = Mapping[str, Any]
Column = list[str]
WIDTH = 100
# Columns are never dropped to fit a policy name longer than this. Such a name may get a separate line.
_LONGEST_NAME = len("learned-neighbours")
_SCORE_COLUMNS = ("score", "score_vs_nash", "missed", "starved")
_NOT_CHECKED = (
    "the policy can read an environment or other UEs' observations, so its information level is unverified."
)


class Page(str):
    """Tables as text, which a notebook shows as HTML."""

    _html: str

    @classmethod
    def of(
        cls,
        title: str,
        tables: Sequence[Table],
        notes: Sequence[str],
        width: int | None = None,
        left: int = 1,
    ) -> Self:
        top, under = (
            wrapped(texts, width, False) if width else map(printable, texts) for texts in ([title], notes)
        )
        parts = ["\n".join(top), *(plain(table, left, width) for table in tables), "\n".join(under)]
        page = cls("\n\n".join(filter(None, parts)))
        footer = f"<p>{'<br>'.join(map(html_text, notes))}</p>" if notes else ""
        page._html = f"<p>{html_text(title)}</p>{''.join(map(html_table, tables))}{footer}"
        return page

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _title(setup: Setup, units: str) -> str:
    ranked = "" if setup["rank_by"] == "score" else f"Ranked by {setup['rank_by']}."
    return " ".join(filter(None, [title_of(setup), units, ranked]))


def _table(scores: Scores, columns: Sequence[Column]) -> Table:
    return list(zip(["policy", *scores], *columns, strict=True))


def _metric_column(scores: Scores, key: str) -> Column:
    """Return the column of a custom metric. In a merged report, some rows may lack the metric."""
    cells = (estimate(row[key], row[f"{key}_ci"]) if f"{key}_ci" in row else "-" for row in scores.values())
    return [f"{key} [95%]", *cells]


def _coverage_notes(scores: Scores, keys: Sequence[str] | None) -> Iterator[str]:
    """Yield a note on unreliable intervals, among the metrics `keys` or among all metrics."""
    listed = (key for score in scores.values() for key in score.get("doubtful_intervals", "").split())
    if doubtful := dict.fromkeys(key for key in listed if keys is None or key in keys):
        names = ", ".join(doubtful) if len(doubtful) <= 6 else f"{len(doubtful)} metrics"
        yield (
            f"The intervals of {names} may be too narrow (under 90% coverage). "
            "Use more episodes, because these results are skewed."
        )


def _notes(scores: Scores, nash: Row, setup: Setup) -> Iterator[str]:
    """Yield the notes below a table: on the gains, opponents, settings, seeds and individual policies."""
    if "gains_read" in setup:
        yield gains_in_words(setup["gains"], setup["gains_read"], setup["config"])
    if "agents" in setup:
        yield f"Each policy controls {', '.join(setup['agents'])}. Opponents: {setup['opponents']}."
    yield from setup.get("idle", [])
    for name, score in scores.items():
        if seeds := score.get("seed_scores"):
            each = ", ".join(map(number, seeds))
            yield (
                f"{name} is the mean of {len(seeds)} seeds ({each}). "
                "Its intervals include the variation between seeds."
            )
    yield from note_lines({"nash": nash, **scores})
    if "outdated" in setup:
        yield f"This report was {setup['outdated']}."
    if "unpaired" in setup:
        yield f"This report cannot be paired with other reports or verified: {setup['unpaired']}."


def details(scores: Scores, nash: Row, setup: Setup) -> Page:
    """Return all of a report's columns, in tables that each fit a wide terminal."""
    first, second, third = (
        [name for name, key in KEYS.items() if key.title and key.table == table] for table in range(3)
    )
    groups = [
        score_columns(scores, first),
        [_metric_column(scores, key) for key in setup["metrics"]],
        score_columns(scores, ["qualified", *second]),
        score_columns(scores, ["knows", *third]),
    ]

    roles = {"D2D": nash["d2d_qos"], "cellular": nash["cellular_qos"]}
    nash_qos = ", ".join(f"{role} {share:.1%}" for role, share in roles.items() if share is not None)
    notes = [
        "Qualified: QoS is met at most one percentage point less often than under nash "
        f"({nash_qos or 'none'})."
    ]
    if has_no_qos(nash):
        notes = ["This scenario has no QoS requirements."]
    if "interference_met" in nash:
        notes.append("The interference threshold must also be met in 99% of steps.")
    if any(score.get("too_close_to_call") for score in scores.values()):
        notes.append("(close): too close to call, because other drops might give the opposite result.")
    if not all(score.get("knows_checked", True) for score in scores.values()):
        notes.append(f"(not checked): {_NOT_CHECKED}")
    notes += [*_coverage_notes(scores, None), *_notes(scores, nash, setup)]
    return Page.of(
        _title(setup, "EE is in bit/Hz/J."), [_table(scores, group) for group in groups if group], notes
    )


def _headlines(setup: Setup) -> list[str]:
    """Return the metrics that papers usually report for this kind of scenario."""
    has_cellular = setup["config"]["num_cellular"] > 0
    if setup["game"]["objective"] == "network_ee":
        keys = ["network_ee_mbit_per_j" if setup["config"]["bandwidth_hz"] else "network_ee", "sum_rate"]
    elif setup["game"]["objective"] in ("sum_ee", "fair"):
        keys = ["d2d_ee", "cellular_ee"] if has_cellular else ["sum_ee", "worst_ee"]
    else:
        keys = ["cellular_sum_rate"] if setup["config"]["fixed_cellular"] else ["sum_rate", "worst_rate"]
    keys = ["own_ee", "own_qos"] if "agents" in setup else keys
    has_traffic = setup["game"]["traffic"] != "full-buffer"
    return ["interference_met", "bler", *(["on_time", keys[0]] if has_traffic else keys)]


def _optional_columns(scores: Scores, setup: Setup) -> Iterator[Column]:
    """Yield the optional columns of the summary table, in order of priority."""
    user_metrics = setup["metrics"]
    rank_by = setup["rank_by"]
    yield from score_columns(scores, ["own_score"])
    if rank_by not in (*user_metrics, "own_score", *_SCORE_COLUMNS):
        yield [rank_by, *(number(row.get(rank_by)) for row in scores.values())]
    for key in sorted(user_metrics, key=lambda key: key != rank_by):
        yield _metric_column(scores, key)
    yield from score_columns(scores, _headlines(setup))


def _width(columns: Sequence[Sequence[str]]) -> int:
    return sum(2 + max(cell_len(printable(cell)) for cell in column) for column in columns)


def summary(scores: Scores, nash: Row, setup: Setup) -> Page:
    """Return a report as one table within `WIDTH`."""
    if "score" not in nash:  # the table would have nothing to rank by
        return details(scores, nash, setup)
    names = ["policy", *scores]
    marks = ["" if row.get("knows_checked", True) else "*" for row in scores.values()]
    knows = ["knows", *(row["knows"] + mark for row, mark in zip(scores.values(), marks, strict=True))]
    has_ratio = any(row.get("score_vs_nash") is not None for row in scores.values())
    columns = score_columns(scores, [key for key in _SCORE_COLUMNS if has_ratio or key != "score_vs_nash"])
    room = WIDTH - min(_width([names]) - 2, _LONGEST_NAME) - _width([knows])
    for column in _optional_columns(scores, setup):
        if _width([*columns, column]) <= room:
            columns.append(column)

    user_metrics = setup["metrics"]
    notes = [f"* not checked: {_NOT_CHECKED}"] if any(marks) else []
    if hidden := [key for key in user_metrics if all(column[0] != f"{key} [95%]" for column in columns)]:
        notes.append(f"report.details() also shows {', '.join(hidden)}.")
    notes += [*_coverage_notes(scores, ["score", "own_score", *user_metrics]), *_notes(scores, nash, setup)]
    unit = SCORE_UNITS.get(setup["game"]["objective"], "")
    title = _title(setup, unit and f"The score is in {unit}.")
    return Page.of(title, [_table(scores, [*columns, knows])], notes, WIDTH)
