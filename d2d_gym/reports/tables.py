"""Scores as tables and CSV rows."""

import json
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
    bounds = f" [{interval[0]:.{digits}f}, {interval[1]:.{digits}f}]" if interval else ""
    return f"{value:.{digits}f}{bounds}"


def estimate(value: float | None, interval: Sequence[float] | None) -> str:
    """Return a value and its interval, to four digits."""
    return number(value) + (f" [{number(interval[0])}, {number(interval[1])}]" if interval else "")


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{seconds * 1e3:.1f} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.1f} us"


COLUMNS: dict[str, Callable[[Mapping[str, Any]], str]] = {
    "score [95%]": lambda s: estimate(s["score"], s["score_ci"]),
    "own score [95%]": lambda s: estimate(s.get("own_score"), s.get("own_score_ci")),
    "score / Nash": lambda s: with_interval(s["score_vs_nash"], None),
    "missed": lambda s: percent(s["missed"]),
    "starved": lambda s: percent(s["starved"]),
    "network EE": lambda s: number(s["network_ee"]),
    "worst EE": lambda s: number(s["worst_ee"]),
    "worst rate": lambda s: number(s["worst_rate"]),
    "knows": lambda s: s["knows"] if s["knows_checked"] else f"{s['knows']} (not checked)",
    "qualified": lambda s: (
        ("yes" if s["qualified"] else "no") + (" (close)" if s["too_close_to_call"] else "")
    ),
    "vs Nash [95%]": lambda s: with_interval(s["vs_nash"], s["vs_nash_ci"]),
    "sum EE / Nash": lambda s: with_interval(s["vs_nash"], None),
    "sum EE": lambda s: number(s["sum_ee"]),
    "D2D EE": lambda s: number(s["d2d_ee"]),
    "cell. EE": lambda s: number(s["cellular_ee"]),
    "D2D QoS": lambda s: percent(s["d2d_qos"]),
    "cell. QoS": lambda s: percent(s["cellular_qos"]),
    "fair": lambda s: f"{s['fair_vs_nash']:.3f}",
    "worse off": lambda s: percent(s["worse_off"]),
    "reward": lambda s: f"{s['reward']:.3f}",
    "sum rate": lambda s: number(s["sum_rate"]),
    "fairness": lambda s: f"{s['fairness']:.3f}",
    "exploit.": lambda s: with_interval(s["exploitability"], None),
    "decision": lambda s: _duration(s["decision_time_s"]),
}
_UTILITIES = {"sum_ee": "EE", "sum_rate": "rate", "fair": "ln(1 + EE)", "log_rate": "ln(0.01 + rate)"}
_SCORE_COLUMNS = ("score [95%]", "score / Nash", "missed", "starved", "network EE", "worst EE", "worst rate")
_EE_COLUMNS = ("qualified", "vs Nash [95%]", "sum EE", "D2D EE", "cell. EE", "D2D QoS", "cell. QoS")
_OTHER_COLUMNS = ("knows", "fair", "worse off", "reward", "sum rate", "fairness", "exploit.", "decision")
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
    """Return a header and one row per policy. `optional` adds the columns that only some cells have."""
    keys = {key for score in scores.values() for key in score} if optional else ()
    extra = {title: cell for title, cell in _OPTIONAL.items() if cell[0] in keys}
    rows = [[name, *(COLUMNS[title](score) for title in columns)] for name, score in scores.items()]
    for row, score in zip(rows, scores.values(), strict=True):
        row += [show(score.get(key)) for key, show in extra.values()]
    return [["policy", *columns, *extra], *rows]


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
    return (
        f"Read {name if read['variable'] is None else read['variable'] + ' in ' + name}: {drops}, "
        f"N = {read['num_d2d']} pairs, K = {read['num_channels']} channels ({others}); "
        f"median direct gain {direct}, cross gain {cross}."
    )


def _caveats(scores: Scores) -> list[str]:
    """Return what a reader should know of the marks in the tables, and of the intervals."""
    notes = []
    rows = scores.values()
    for name, score in scores.items():
        if seeds := score.get("seed_scores"):
            each = ", ".join(map(number, seeds))
            notes.append(f"{name} is the mean of {len(seeds)} seeds ({each}). Its intervals cover them too.")
    if any(score["too_close_to_call"] for score in rows):
        notes.append("(close): too close to call, as other drops might give the other verdict.")
    if not all(score["knows_checked"] for score in rows):
        notes.append("(not checked): your code sees several UEs' rows, and is trusted not to pool them.")
    if doubtful := dict.fromkeys(key for score in rows for key in score["doubtful_intervals"].split()):
        some = ", ".join(doubtful) if len(doubtful) <= 6 else f"{len(doubtful)} keys (see doubtful_intervals)"
        notes.append(
            f"Episodes are too few for their skew, so the intervals of {some} may cover less than 90%."
        )
    return notes


def title_of(setup: Mapping[str, Any]) -> str:
    source = f"of {setup['gains']}" if setup["gains"] else f"with seed {setup['seed']}"
    changed = f" ({', '.join(setup['changed'])} changed)" if setup["changed"] else ""
    return f"{setup['env']}{changed}, {setup['episodes']:,} episodes {source}."


def _score_page(
    scores: Scores, nash: Mapping[str, Any], setup: Mapping[str, Any]
) -> tuple[str, list[Table], list[str]]:
    """Return a title, tables that each fit a terminal, and the notes that belong to them."""
    bars = [
        f"{role} {nash[key]:.1%}"
        for role, key in (("D2D", "d2d_qos"), ("cellular", "cellular_qos"))
        if nash[key] is not None
    ]
    utility = _UTILITIES[setup["game"]["objective"]]
    price = setup["game"]["miss_price"]
    if setup["game"]["average"] == "episode":
        judged = utility
        covered = "A UE's rate, EE and QoS are those of its means over the episode."
    else:
        judged = f"mean {utility}"
        covered = "Without traffic, the last two tables cover only the second half of each episode."
    notes = [
        f"Score: the sum over UEs of their {judged}, or of -{price:g} (1 + shortfall) without QoS.",
        covered,
        f"Qualified: QoS at most one point below that of nash ({', '.join(bars) or 'none'}).",
    ]
    if "interference_met" in nash:
        notes.append("The interference threshold must also be met in 99% of steps.")
    if "agents" in setup:
        notes.append(f"Each policy plays {', '.join(setup['agents'])}. Opponents: {setup['opponents']}.")
    if "gains_read" in setup:
        notes.insert(0, gains_in_words(setup["gains"], setup["gains_read"]))
    notes += setup.get("idle", []) + _caveats(scores) + note_lines({"nash": nash, **scores})
    title = f"{title_of(setup)} EE is in bit/Hz/J."
    own_score = ["own score [95%]"] if any("own_score" in score for score in scores.values()) else []
    columns = [title for title in _SCORE_COLUMNS if title != "starved" or title not in setup["metrics"]]
    tables = [score_table(scores, [*own_score, *columns]), score_table(scores, _EE_COLUMNS)]
    tables.append(score_table(scores, _OTHER_COLUMNS, optional=True))
    if own := setup["metrics"]:
        rows = ([name, *(estimate(s[key], s[f"{key}_ci"]) for key in own)] for name, s in scores.items())
        tables.insert(1, [["policy", *(f"{key} [95%]" for key in own)], *rows])
    if setup["rank_by"] != "score":
        title += f" Ranked by {setup['rank_by']}."
    return title, tables, notes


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
                row[key] = json.dumps(value) if isinstance(value, list | dict) else value
        rows.append(row)
    return rows
