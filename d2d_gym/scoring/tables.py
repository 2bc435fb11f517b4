"""Scores as tables and CSV rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from d2d_gym.support.markup import Table, html_table, html_text, plain, printable

Scores = Mapping[str, Mapping[str, Any]]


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


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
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
    "exploit.": lambda s: with_interval(s["exploitability"], None),
    "decision": lambda s: _duration(s["decision_time_s"]),
}
_OPTIONAL: dict[str, tuple[str, Callable[[float | None], str]]] = {
    "own EE": ("own_ee", number),
    "own QoS": ("own_qos", percent),
    "own reward": ("own_reward", lambda reward: with_interval(reward, None)),
    "on time": ("on_time", percent),
    "delay": ("delay_mean_s", _duration),
    "95% within": ("delay_p95_s", _duration),
    "D2D Mbit/J": ("d2d_ee_mbit_per_j", number),
    "cell. Mbit/J": ("cellular_ee_mbit_per_j", number),
    "threshold met": ("interference_met", percent),
}


def score_table(scores: Scores, columns: Sequence[str], optional: bool = False) -> Table:
    """A header and one row per policy. `optional` adds the columns that only some cells have."""
    keys = {key for score in scores.values() for key in score} if optional else ()
    extra = {title: cell for title, cell in _OPTIONAL.items() if cell[0] in keys}
    rows = [
        [
            name,
            *(COLUMNS[title](score) for title in columns),
            *(show(score.get(key)) for key, show in extra.values()),
        ]
        for name, score in scores.items()
    ]
    return [["policy", *columns, *extra], *rows]


def _score_page(
    scores: Scores, nash: Mapping[str, Any], setup: Mapping[str, Any]
) -> tuple[str, list[Table], list[str]]:
    """A title, two tables so that each fits a terminal, and the notes that belong to them."""
    titles = list(COLUMNS)
    source = f"of {setup['gains']}" if setup["gains"] else f"with seed {setup['seed']}"
    changed = f" ({', '.join(setup['changed'])} changed)" if setup["changed"] else ""
    cellular = "" if nash["cellular_qos"] is None else f", cellular {nash['cellular_qos']:.1%}"
    notes = [f"Qualified: QoS at most one point below that of nash (D2D {nash['d2d_qos']:.1%}{cellular})."]
    if "agents" in setup:
        notes.append(f"Each policy plays {', '.join(setup['agents'])}. Opponents: {setup['opponents']}.")
    notes += [f"{name}: {s['note']}." for name, s in {"nash": nash, **scores}.items() if s["note"]]
    return (
        f"{setup['env']}{changed}, {setup['episodes']:,} episodes {source}. EE is in bit/Hz/J.",
        [score_table(scores, titles[1:8]), score_table(scores, titles[:1] + titles[8:], optional=True)],
        notes,
    )


def score_text(scores: Scores, nash: Mapping[str, Any], setup: Mapping[str, Any]) -> str:
    title, tables, notes = _score_page(scores, nash, setup)
    return "\n\n".join([title, *map(plain, tables), "\n".join(map(printable, notes))])


def score_html(scores: Scores, nash: Mapping[str, Any], setup: Mapping[str, Any]) -> str:
    title, tables, notes = _score_page(scores, nash, setup)
    footer = "<br>".join(map(html_text, notes))
    return f"<p>{html_text(title)}</p>{''.join(map(html_table, tables))}<p>{footer}</p>"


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
