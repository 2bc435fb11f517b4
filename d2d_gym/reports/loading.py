"""`load_report`: read a report from its JSON file, without running any code from the file."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.game.migration import has_episodes, migrate_report
from d2d_gym.game.scenario import DEFAULT_SETTINGS
from d2d_gym.reports.merging import Entry, ReportData
from d2d_gym.reports.report import Report, csv_rows
from d2d_gym.reports.report_file import EPISODE_KEYS, read_report
from d2d_gym.reports.rows import Score
from d2d_gym.scoring.keys import KEYS
from d2d_gym.scoring.rollout import Results
from d2d_gym.scoring.seeds import mean_of_seeds
from d2d_gym.support.archives import parsing
from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.files import PathLike, reading

_NON_SETUP_KEYS = ("format", "versions", "policies", "nash", "sha256")
_COUNTS = {"format", "episodes", "seed", "train_steps", "drops", "drops_stored", "drops_trained_on", "steps"}
_COUNTS |= {"num_channels", *(name for name, value in DEFAULT_SETTINGS.items() if type(value) is int)}


def _check_mean(row: Score, results: Results, metric: str) -> None:
    computed = results.mean(metric), *(results.interval(metric) or ())
    stated = row[metric], *(row[f"{metric}_ci"] or ())
    size = abs(results.metrics[metric]).mean()
    if not all(math.isclose(*pair, abs_tol=1e-9 * size) for pair in zip(computed, stated, strict=True)):
        raise ValueError(f"a policy's {metric} is not the mean of its episodes")


def _entry(stored: Score, setup: dict[str, Any]) -> Entry:
    row = dict(stored)
    source = row.pop("source")
    if not all(isinstance(text, str) for text in (*source["policy"], row["knows"], row["note"])):
        raise ValueError("a policy's name, information level or note is not a string")
    shape = len(source["policy"]), setup["episodes"]
    values = {metric: np.array(row.pop(key), float) for metric, key in EPISODE_KEYS.items() if metric in row}
    if len(source["weights_sha256"]) != shape[0] or any(each.shape != shape for each in values.values()):
        raise ValueError("a policy lacks some of its seeds or episodes")
    results = mean_of_seeds([Results({key: values[key][seed] for key in values}) for seed in range(shape[0])])
    for metric in {"score", *values}:
        _check_mean(row, results, metric)
    return Entry(row, results, source)


def _typed(data: Any, name: str = "") -> Any:
    """Return JSON values in which counts are integers and scores are floats, however they were written."""
    if isinstance(data, dict):
        return {key: _typed(value, key) for key, value in data.items()}
    if type(data) is float and data.is_integer() and name in _COUNTS:
        return int(data)
    return float(data) if type(data) is int and name in KEYS else data


def _report_of(stored: dict[str, Any], inputs: frozenset[Path]) -> Report:
    data = migrate_report(_typed(stored))
    setup = {key: value for key, value in data.items() if key not in _NON_SETUP_KEYS}
    if not data["policies"]:
        raise ValueError("it contains no policies")
    if has_episodes(data):
        entries = {name: _entry(row, setup) for name, row in data["policies"].items()}
        report = Report._of(ReportData(setup, entries, _entry(data["nash"], setup), dict(data["versions"])))
    else:
        report = Report(data["policies"], data["nash"], setup, {})
    return replace(report, _stored=stored, _inputs=inputs)


def load_report(path: PathLike) -> Report:
    """Load a report from a result file. No code from the file is run.

    You can print, plot, merge and compare the report like one from `evaluate`, but the score is the only
    metric that is stored per episode. If the report cannot be paired with others, its printed notes say why.

    Args:
        path: a JSON file written by `Report.to_json` or `d2d-gym evaluate --json`.

    Returns:
        The stored `Report`.

    Example:
        >>> d2d_gym.evaluate("dinkelbach", episodes=20).to_json("theirs.json")
        >>> both = d2d_gym.evaluate("price-local", episodes=20).merge(d2d_gym.load_report("theirs.json"))
        >>> both.compare("price-local", "dinkelbach", "score").difference > 0
        True
    """
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise InputError(f"load_report got {brief(path)}; give the path of a report's JSON.")
    with reading(path), parsing("a d2d-gym report"):
        report = _report_of(read_report(path), frozenset([Path(path).absolute()]))
        # Format the report once, so that a malformed file fails here and not when it is printed.
        repr(report)
        csv_rows(report)
    return report
