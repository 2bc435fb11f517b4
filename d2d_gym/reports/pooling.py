"""Combine the rows of several result files into one row, treating them as seeds of one policy."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from d2d_gym.catalog.setup import is_result_file, label_of
from d2d_gym.game.observations import KNOWLEDGE
from d2d_gym.reports.comparison import ratio_of
from d2d_gym.reports.loading import load_report
from d2d_gym.reports.merging import Entry, ReportData, why_not_paired
from d2d_gym.reports.rows import Score
from d2d_gym.scoring.coverage import doubtful_keys
from d2d_gym.scoring.keys import KEYS, Kind, kind_of
from d2d_gym.scoring.seeds import mean_of_seeds
from d2d_gym.support.errors import InputError, brief


def row_named(name: str, stored: ReportData, label: str) -> Entry:
    """Return the row of a report that has this name, or else its only row."""
    entries = stored.entries
    if name not in entries and len(entries) > 1:
        raise InputError(f"{label} has no policy named {name}. Use one of the names {brief(list(entries))}.")
    return entries.get(name) or next(iter(entries.values()))


def distinct(entries: Iterable[Entry]) -> list[Entry]:
    """Return the entries without duplicates, such as those from a copy of a result file."""
    unique: dict[str, Entry] = {}
    for entry in entries:
        unique.setdefault(repr((entry.row, entry.source)), entry)
    return list(unique.values())


def _pooled_row(rows: Sequence[Score]) -> Score:
    """Average rows, given one per seed. The intervals are None, because they need the episode scores."""
    pooled = Score()
    for name, first in rows[0].items():
        values: list[Any] = [row.get(name) for row in rows]
        if name.endswith("_ci") or None in values or name == "delay_p95_s":
            pooled[name] = None
        elif name in KEYS or f"{name}_ci" in rows[0]:
            is_geometric = kind_of(name) is Kind.GEOMETRIC
            pooled[name] = float(np.exp(np.log(values).mean()) if is_geometric else np.mean(values))
        else:
            pooled[name] = first if all(value == first for value in values) else None
    verdicts = {row["qualified"] for row in rows}
    if pooled.get("tuned_settings") is None:
        pooled.pop("tuned_settings", None)
    return pooled | {
        "qualified": all(verdicts),
        "too_close_to_call": len(verdicts) > 1 or any(row["too_close_to_call"] for row in rows),
        "knows": max((row["knows"] for row in rows), key=KNOWLEDGE.index),
        "knows_checked": all(row["knows_checked"] for row in rows),
        "note": "; ".join(dict.fromkeys(note for row in rows for note in row["note"].split("; ") if note)),
    }


def entry_of_files(name: str, paths: Sequence[Any], scored: ReportData) -> Entry:
    """Return one row for the result files of a policy's seeds, which must pair with the `scored` report."""
    entries = []
    for path in paths:
        label = label_of(path)
        if not is_result_file(path):
            raise InputError(
                f"The seeds of {name} mix result files with the policy {label}. "
                "Give either only result files or only policies."
            )
        stored = load_report(path)._paired(label)
        if cause := why_not_paired(scored, stored):
            raise InputError(
                f"{label} was scored on different drops or with different settings: {cause}. "
                "Call evaluate with the same settings as the file."
            )
        entry = row_named(name, stored, label)
        if "outdated" in entry.source:
            raise InputError(f"{label} was {entry.source['outdated']}; score its policy again.")
        entries.append(entry)
    first, *others = entries = distinct(entries)
    if not others:
        return first
    results = mean_of_seeds([seed for entry in entries for seed in entry.results.seeds or [entry.results]])
    row = _pooled_row([entry.row for entry in entries for _ in entry.source["policy"]])
    for metric in results.metrics:
        row |= {metric: results.mean(metric), f"{metric}_ci": list(results.interval(metric) or ()) or None}
    if row["score_vs_nash"] is not None:
        row["score_vs_nash"], interval = ratio_of(results, scored.nash.results, "score")
        row["score_vs_nash_ci"] = interval and list(interval)
    row["doubtful_intervals"] = " ".join(doubtful_keys(results, scored.nash.results, {}))
    row["seed_scores"] = [seed.mean("score") for seed in results.seeds]
    source = {
        key: [each for entry in entries for each in entry.source[key]] for key in ("policy", "weights_sha256")
    }
    return Entry(row, results, source | {"load": all(entry.source["load"] for entry in entries)})
