"""Scores as tables and CSV rows."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from d2d_gym.scoring.keys import KEYS
from d2d_gym.support.units import w_to_dbm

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
    """Whether the row's scenario has no QoS requirements, so that `qualified` is not meaningful."""
    return score.get("qos_required") is False


def _badge(score: Mapping[str, Any]) -> str:
    if has_no_qos(score):
        return "-"
    return ("yes" if score["qualified"] else "no") + (" (close)" if score.get("too_close_to_call") else "")


# The formats of `Key.style`, as functions of a row and the key's name.
_STYLES: dict[str, Callable[[Mapping[str, Any], str], str]] = {
    "number": lambda row, name: number(row.get(name)),
    "decimals": lambda row, name: with_interval(row.get(name), None),
    "percent": lambda row, name: percent(row.get(name)),
    "qos": lambda row, name: "-" if has_no_qos(row) else percent(row.get(name)),
    "duration": lambda row, name: _duration(row.get(name)),
    "estimate": lambda row, name: estimate(row.get(name), row.get(f"{name}_ci")),
    "interval": lambda row, name: with_interval(row.get(name), row.get(f"{name}_ci")),
}


def cell_of(row: Mapping[str, Any], name: str) -> str:
    """Return a row's value of one of `KEYS`, of "qualified" or of "knows", as a table shows it."""
    if name == "knows":
        return row["knows"] if row.get("knows_checked", True) else f"{row['knows']} (not checked)"
    return _badge(row) if name == "qualified" else _STYLES[KEYS[name].style](row, name)


def score_columns(scores: Scores, names: Sequence[str]) -> list[list[str]]:
    """Return a column, with its title first, for each of these keys that any row has."""
    rows = scores.values()
    return [
        [KEYS[name].title if name in KEYS else name, *(cell_of(row, name) for row in rows)]
        for name in names
        if any(name in row for row in rows)
    ]


def changes_in_words(setup: Mapping[str, Any]) -> str:
    """Describe how a report's `setup` differs from its registered environment. Return "" if it does not."""
    values = setup["config"] | setup["game"]
    changes = {name: "given" if name == "layout" else values[name] for name in setup["changed"]}
    changes |= {name: setup[name] for name in ("gains", "agents", "opponents") if setup.get(name)}
    return "; ".join(f"{name}={v if isinstance(v, str) else json.dumps(v)}" for name, v in changes.items())


def note_lines(scores: Scores) -> list[str]:
    """Return a line for each policy with a note. A note that all policies share is printed only once."""
    parts = {name: score["note"].split("; ") for name, score in scores.items() if score["note"]}
    first: list[str] = next(iter(parts.values()), [])
    everywhere = [part for part in first if all(part in notes for notes in parts.values())]
    shared = everywhere if len(parts) == len(scores) > 1 else []
    rest = {name: [part for part in notes if part not in shared] for name, notes in parts.items()}
    return [
        f"{name}: {'; '.join(notes)}." for name, notes in ({"all policies": shared} | rest).items() if notes
    ]


def _noise_in_words(direct_db: float | None, config: Mapping[str, Any]) -> str:
    """Describe the noise power. The default is far too high for measured gains, which is easy to miss."""
    noise_w = config["noise_power_w"]
    text = f"The noise power is {w_to_dbm(noise_w):z.1f} dBm."
    if direct_db is not None and 10 ** (direct_db / 10) * np.max(config["max_power_d2d_w"]) < noise_w:
        text += (
            " That is more than the median link receives at full power. To use thermal noise, set "
            "bandwidth_hz and noise_figure_db."
        )
    return text


def gains_in_words(name: str, read: Mapping[str, Any], config: Mapping[str, Any]) -> str:
    """Describe the gains of that name, from their `Recording.summary` and the `CellConfig` as a dict."""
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
        f"median direct gain {direct}, cross gain {cross}. "
        f"{_noise_in_words(read['median_direct_db'], config)}"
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
