"""Scores as plain text, Markdown, LaTeX and CSV rows."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rich.cells import cell_len

Scores = Mapping[str, Mapping[str, Any]]
Table = Sequence[Sequence[str]]


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:#.4g}"


def with_interval(value: float | None, interval: Sequence[float] | None, digits: int = 3) -> str:
    if value is None:
        return "-"
    return f"{value:.{digits}f}" + (
        f" [{interval[0]:.{digits}f}, {interval[1]:.{digits}f}]" if interval else ""
    )


def _duration(seconds: float) -> str:
    return f"{seconds * 1e3:.1f} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.1f} us"


COLUMNS: dict[str, Callable[[Mapping[str, Any]], str]] = {
    "knows": lambda s: s["knows"],
    "qualified": lambda s: "yes" if s["qualified"] else "no",
    "vs Nash [95%]": lambda s: with_interval(s["vs_nash"], s["vs_nash_ci"]),
    "sum EE": lambda s: number(s["sum_ee"]),
    "D2D EE": lambda s: number(s["d2d_ee"]),
    "cell. EE": lambda s: number(s["cellular_ee"]),
    "D2D QoS": lambda s: percent(s["d2d_qos"]),
    "cell. QoS": lambda s: percent(s["cellular_qos"]),
    "reward": lambda s: f"{s['reward']:.3f}",
    "sum rate": lambda s: number(s["sum_rate"]),
    "fairness": lambda s: f"{s['fairness']:.3f}",
    "exploit.": lambda s: f"{s['exploitability']:.3f}",
    "decision": lambda s: _duration(s["decision_time_s"]),
}
_OPTIONAL: dict[str, tuple[str, Callable[[float], str]]] = {
    "D2D Mbit/J": ("d2d_ee_mbit_per_j", number),
    "cell. Mbit/J": ("cellular_ee_mbit_per_j", number),
    "threshold met": ("interference_met", percent),
}


def score_table(scores: Scores, columns: Sequence[str], optional: bool = False) -> Table:
    """A header and one row per policy. `optional` adds the columns that only some cells have."""
    first = next(iter(scores.values()))
    extra = {title: cell for title, cell in _OPTIONAL.items() if optional and cell[0] in first}
    rows = [
        [
            name,
            *(COLUMNS[title](score) for title in columns),
            *(show(score[key]) for key, show in extra.values()),
        ]
        for name, score in scores.items()
    ]
    return [["policy", *columns, *extra], *rows]


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def plain(table: Table, left: int = 1) -> str:
    """Aligned text, with the first `left` columns flush left. No cell is ever cut."""
    cells = [list(map(_printable, row)) for row in table]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in [cells[0], ["-" * width for width in widths], *cells[1:]]:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        lines.append(
            "  ".join(c + p if i < left else p + c for i, (c, p) in enumerate(zip(row, pads, strict=True)))
        )
    return "\n".join(line.rstrip() for line in lines)


def markdown(table: Table) -> str:
    def escape(cell: str) -> str:
        return re.sub(r"([\\|*`<>$~&]|\](?=\()|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", _printable(cell))

    lines = ["| " + " | ".join(map(escape, row)) + " |" for row in table]
    return "\n".join([lines[0], "|" + "---|" * len(table[0]), *lines[1:]])


def latex(table: Table) -> str:
    words = {
        "\\": "textbackslash",
        "~": "textasciitilde",
        "^": "textasciicircum",
        "<": "textless",
        ">": "textgreater",
    }
    special = {char: f"\\{word}{{}}" for char, word in words.items()} | {
        char: f"\\{char}" for char in "&%$#_{}"
    }
    rows = [
        " & ".join(_printable(cell).translate(str.maketrans(special)) for cell in row) + r" \\"
        for row in table
    ]
    head = rf"\begin{{tabular}}{{{'l' * len(table[0])}}}"
    return "\n".join([head, r"\hline", rows[0], r"\hline", *rows[1:], r"\hline", r"\end{tabular}"])


def score_text(scores: Scores, nash: Mapping[str, Any], setup: Mapping[str, Any]) -> str:
    """Two tables, so that each fits a terminal, and the notes that belong to them."""
    titles = list(COLUMNS)
    source = f"of {setup['gains']}" if setup["gains"] else f"with seed {setup['seed']}"
    changed = f" ({', '.join(setup['changed'])} changed)" if setup["changed"] else ""
    cellular = "" if nash["cellular_qos"] is None else f", cellular {nash['cellular_qos']:.1%}"
    notes = [f"{name}: {s['note']}." for name, s in {"nash": nash, **scores}.items() if s["note"]]
    lines = [
        f"{setup['env']}{changed}, {setup['episodes']:,} episodes {source}. EE is in bit/Hz/J.",
        "",
        plain(score_table(scores, titles[1:8])),
        "",
        plain(score_table(scores, titles[:1] + titles[8:], optional=True)),
        "",
        f"Qualified: QoS at most one point below that of nash (D2D {nash['d2d_qos']:.1%}{cellular}).",
        *map(_printable, notes),
    ]
    return "\n".join(lines)


def score_rows(scores: Scores) -> list[dict[str, Any]]:
    rows = []
    for name, score in scores.items():
        row: dict[str, Any] = {"policy": name}
        for key, value in score.items():
            if key.endswith("_ci"):
                row[f"{key}_low"], row[f"{key}_high"] = value or (None, None)
            else:
                row[key] = value
        rows.append(row)
    return rows
