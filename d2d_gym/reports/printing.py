"""A report as it is printed: one table, and the details behind it."""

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
# No column is left out for the sake of a longer name. Such a name may get a line of its own.
_LONGEST_NAME = len("learned-neighbours")
_SCORE_COLUMNS = ("score", "score_vs_nash", "missed", "starved")
_NOT_CHECKED = "your code holds an env or sees several UEs' rows, and is trusted to use only its level."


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
    """Return a user's metric. In a merged report, not every row need have it."""
    cells = (estimate(row[key], row[f"{key}_ci"]) if f"{key}_ci" in row else "-" for row in scores.values())
    return [f"{key} [95%]", *cells]


def _doubts(scores: Scores, keys: Sequence[str] | None) -> Iterator[str]:
    """Say which intervals are doubtful, among those of `keys` or of all."""
    listed = (key for score in scores.values() for key in score.get("doubtful_intervals", "").split())
    if doubtful := dict.fromkeys(key for key in listed if keys is None or key in keys):
        some = ", ".join(doubtful) if len(doubtful) <= 6 else f"{len(doubtful)} keys (see doubtful_intervals)"
        yield f"Episodes are too few for their skew, so the intervals of {some} may cover less than 90%."


def _notes(scores: Scores, nash: Row, setup: Setup) -> Iterator[str]:
    """Say what sets this report, or one of its rows, apart from others."""
    if "gains_read" in setup:
        yield gains_in_words(setup["gains"], setup["gains_read"])
    if "agents" in setup:
        yield f"Each policy plays {', '.join(setup['agents'])}. Opponents: {setup['opponents']}."
    yield from setup.get("idle", [])
    for name, score in scores.items():
        if seeds := score.get("seed_scores"):
            each = ", ".join(map(number, seeds))
            yield f"{name} is the mean of {len(seeds)} seeds ({each}). Its intervals cover them too."
    yield from note_lines({"nash": nash, **scores})
    if "outdated" in setup:
        yield f"This report was {setup['outdated']}."
    if "unpaired" in setup:
        yield f"This report cannot be paired with others, or verified: {setup['unpaired']}."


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
    bars = ", ".join(f"{role} {share:.1%}" for role, share in roles.items() if share is not None)
    notes = [f"Qualified: QoS at most one point below that of nash ({bars or 'none'})."]
    if has_no_qos(nash):
        notes = ["This cell has no QoS to meet."]
    if "interference_met" in nash:
        notes.append("The interference threshold must also be met in 99% of steps.")
    if any(score.get("too_close_to_call") for score in scores.values()):
        notes.append("(close): too close to call, as other drops might give the other verdict.")
    if not all(score.get("knows_checked", True) for score in scores.values()):
        notes.append(f"(not checked): {_NOT_CHECKED}")
    notes += [*_doubts(scores, None), *_notes(scores, nash, setup)]
    return Page.of(
        _title(setup, "EE is in bit/Hz/J."), [_table(scores, group) for group in groups if group], notes
    )


def _headlines(setup: Setup) -> list[str]:
    """Return the figures that papers on this kind of game report."""
    has_cellular = setup["config"]["num_cellular"] > 0
    if setup["game"]["objective"] == "network_ee":
        figures = ["network_ee_mbit_per_j" if setup["config"]["bandwidth_hz"] else "network_ee", "sum_rate"]
    elif setup["game"]["objective"] in ("sum_ee", "fair"):
        figures = ["d2d_ee", "cellular_ee"] if has_cellular else ["sum_ee", "worst_ee"]
    else:
        figures = ["cellular_sum_rate"] if setup["config"]["fixed_cellular"] else ["sum_rate", "worst_rate"]
    figures = ["own_ee", "own_qos"] if "agents" in setup else figures
    has_traffic = setup["game"]["traffic"] != "full-buffer"
    return ["interference_met", *(["on_time", figures[0]] if has_traffic else figures)]


def _further_columns(scores: Scores, setup: Setup) -> Iterator[Column]:
    """Yield the columns that the one table shows as far as they fit, the most wanted first."""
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
    columns = score_columns(scores, _SCORE_COLUMNS)
    room = WIDTH - min(_width([names]) - 2, _LONGEST_NAME) - _width([knows])
    for column in _further_columns(scores, setup):
        if _width([*columns, column]) <= room:
            columns.append(column)

    user_metrics = setup["metrics"]
    notes = [f"* not checked: {_NOT_CHECKED}"] if any(marks) else []
    if hidden := [key for key in user_metrics if all(column[0] != f"{key} [95%]" for column in columns)]:
        notes.append(f"report.details() also shows {', '.join(hidden)}.")
    notes += [*_doubts(scores, ["score", "own_score", *user_metrics]), *_notes(scores, nash, setup)]
    unit = SCORE_UNITS.get(setup["game"]["objective"], "")
    title = _title(setup, unit and f"The score is in {unit}.")
    return Page.of(title, [_table(scores, [*columns, knows])], notes, WIDTH)
