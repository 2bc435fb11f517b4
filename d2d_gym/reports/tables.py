"""Scores as tables and CSV rows."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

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
    bounds = f" [{interval[0]:z.{digits}f}, {interval[1]:z.{digits}f}]" if interval else ""
    return f"{value:z.{digits}f}{bounds}"


def estimate(value: float | None, interval: Sequence[float] | None) -> str:
    """Return a value and its interval, to four digits."""
    return number(value) + (f" [{number(interval[0])}, {number(interval[1])}]" if interval else "")


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{seconds * 1e3:.1f} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.1f} us"


def has_no_qos(score: Mapping[str, Any]) -> bool:
    """Whether the row's cell has no QoS to meet, so that `qualified` says nothing."""
    return score.get("qos_required") is False


def _badge(score: Mapping[str, Any]) -> str:
    if has_no_qos(score):
        return "-"
    return ("yes" if score["qualified"] else "no") + (" (close)" if score.get("too_close_to_call") else "")


COLUMNS: dict[str, Callable[[Mapping[str, Any]], str]] = {
    "score [95%]": lambda s: estimate(s["score"], s["score_ci"]),
    "own score [95%]": lambda s: estimate(s.get("own_score"), s.get("own_score_ci")),
    "of Nash": lambda s: with_interval(s["score_vs_nash"], None),
    "missed": lambda s: "-" if has_no_qos(s) else percent(s["missed"]),
    "starved": lambda s: percent(s["starved"]),
    "network EE": lambda s: number(s["network_ee"]),
    "worst EE": lambda s: number(s["worst_ee"]),
    "worst rate": lambda s: number(s["worst_rate"]),
    "knows": lambda s: s["knows"] if s.get("knows_checked", True) else f"{s['knows']} (not checked)",
    "qualified": _badge,
    "vs Nash [95%]": lambda s: with_interval(s["vs_nash"], s["vs_nash_ci"]),
    "sum EE": lambda s: number(s["sum_ee"]),
    "D2D EE": lambda s: number(s["d2d_ee"]),
    "cell. EE": lambda s: number(s["cellular_ee"]),
    "D2D QoS": lambda s: "-" if has_no_qos(s) else percent(s["d2d_qos"]),
    "cell. QoS": lambda s: "-" if has_no_qos(s) else percent(s["cellular_qos"]),
    "fair": lambda s: f"{s['fair_vs_nash']:.3f}",
    "worse off": lambda s: percent(s["worse_off"]),
    "reward": lambda s: f"{s['reward']:.3f}",
    "sum rate": lambda s: number(s["sum_rate"]),
    "cell. rate": lambda s: number(s["cellular_sum_rate"]),
    "fairness": lambda s: f"{s['fairness']:.3f}",
    "exploit.": lambda s: with_interval(s["exploitability"], None),
    "decision": lambda s: _duration(s["decision_time_s"]),
}
OPTIONAL: dict[str, tuple[str, Callable[[float | None], str]]] = {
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


def _cells_under(title: str, scores: Scores) -> list[str]:
    """Return a column's cells, or none if the rows lack its keys, as those of a stored file may."""
    if title in OPTIONAL:
        key, show = OPTIONAL[title]
        rows = scores.values()
        return [show(row.get(key)) for row in rows] if any(key in row for row in rows) else []
    try:
        return [COLUMNS[title](row) for row in scores.values()]
    except KeyError:
        return []


def score_columns(scores: Scores, titles: Sequence[str]) -> list[list[str]]:
    """Return the columns that these rows have, each with its title first."""
    return [[title, *cells] for title in titles if (cells := _cells_under(title, scores))]


def changes_in_words(setup: Mapping[str, Any]) -> str:
    """Return how a report's `setup` differs from its id. It is empty if its scores are the benchmark's."""
    values = setup["config"] | setup["game"]
    changes = {name: "given" if name == "layout" else values[name] for name in setup["changed"]}
    changes |= {name: setup[name] for name in ("gains", "agents", "opponents") if setup.get(name)}
    return "; ".join(f"{name}={v if isinstance(v, str) else json.dumps(v)}" for name, v in changes.items())


def note_lines(scores: Scores) -> list[str]:
    """Return a line for each policy with a note. What all of them say stands once."""
    parts = {name: score["note"].split("; ") for name, score in scores.items() if score["note"]}
    first: list[str] = next(iter(parts.values()), [])
    everywhere = [part for part in first if all(part in own for own in parts.values())]
    shared = everywhere if len(parts) == len(scores) > 1 else []
    rest = {name: [part for part in own if part not in shared] for name, own in parts.items()}
    return [f"{name}: {'; '.join(own)}." for name, own in ({"all": shared} | rest).items() if own]


def gains_in_words(name: str, read: Mapping[str, Any]) -> str:
    """Return the `Recording.summary` of the gains of that name as a sentence."""
    drops = f"{read['drops']:,}"
    if read["drops"] < read["drops_stored"]:
        drops += f" of {read['drops_stored']:,}"
    drops += " drops" if read["drops_stored"] > 1 else " drop"
    if read["steps"] > 1:
        drops += f" of {read['steps']:,} steps"
    direct, cross = (
        "none" if level_db is None else f"{level_db:.1f} dB"
        for level_db in (read["median_direct_db"], read["median_cross_db"])
    )
    others = "each with a cellular UE" if read["num_cellular"] else "no cellular UE"
    trained_on = read.get("drops_trained_on")
    return (
        f"Read {name if read['variable'] is None else read['variable'] + ' in ' + name}: {drops}, "
        f"N = {read['num_d2d']} pairs, K = {read['num_channels']} channels ({others}); "
        f"median direct gain {direct}, cross gain {cross}."
    ) + (f" Left out: {trained_on:,} that a policy was trained on." if trained_on else "")


def title_of(setup: Mapping[str, Any]) -> str:
    source = f"of {setup['gains']}" if setup["gains"] else f"with seed {setup['seed']}"
    changed = f" ({', '.join(setup['changed'])} changed)" if setup["changed"] else ""
    return f"{setup['env']}{changed}, {setup['episodes']:,} episodes {source}."


def score_rows(scores: Scores) -> list[dict[str, Any]]:
    rows = []
    for name, score in scores.items():
        row: dict[str, Any] = {"policy": name}
        for key, value in score.items():
            if key.endswith("_ci"):
                row[f"{key}_low"], row[f"{key}_high"] = value or (None, None)
            else:
                row[key] = json.dumps(value) if isinstance(value, list | dict) else value
        rows.append(row)
    return rows
