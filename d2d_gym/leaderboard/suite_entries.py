"""Convert the arguments of `d2d-gym suite` into the methods that `suite` takes."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from d2d_gym.catalog.setup import is_result_file
from d2d_gym.leaderboard import core
from d2d_gym.leaderboard.gathering import result_files
from d2d_gym.reports.loading import load_report
from d2d_gym.reports.report import Report
from d2d_gym.support.errors import InputError, brief

_EACH_ID = "{id}"


def _files_in(entry: str) -> list[Path]:
    """Return an argument's result files: the file itself, or the files in each environment's subfolder."""
    if is_result_file(entry) and _EACH_ID not in entry:
        return [Path(entry)]
    return [path for env in core.IDS for path in result_files(Path(entry) / env)]


def _of_one_method(name: str, folder: str, reports: list[Report]) -> list[Report]:
    """Return the reports that contain the policy `name`. If none does, all must hold a single policy."""
    if matching := [report for report in reports if name in report.policies]:
        return matching
    if len(rows := sorted({row for report in reports for row in report.policies})) > 1:
        raise InputError(
            f"{folder} has no results for a policy named {name}. Use one of the names {brief(rows)}."
        )
    return reports


def from_command_line(entries: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the methods, and the names of policies in a folder that lack results for some environments."""
    methods: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    asked_for = set()
    for entry in dict.fromkeys(entries):
        name, _, source = (
            ("", "", entry) if os.path.exists(entry) or "=" not in entry else entry.partition("=")
        )
        files = _files_in(source)
        reports = list(map(load_report, files))
        if name and not is_result_file(source):
            reports = _of_one_method(name, source, reports)
        for report in reports:
            for each in [name] if name else report.policies:
                methods[each][report.setup["env"]].append(report)
                asked_for |= {each} if is_result_file(source) else set()
        if not files:
            asked_for.add(name or source)
            for env in core.IDS:
                methods[name or source][env].append(source.replace(_EACH_ID, env))
    incomplete = [
        name for name, by_id in methods.items() if name not in asked_for and set(core.IDS) - by_id.keys()
    ]
    if len(incomplete) == len(methods):
        raise InputError(f"No policy has results for all environments of the suite: {', '.join(core.IDS)}.")
    return {name: by_id for name, by_id in methods.items() if name not in incomplete}, incomplete
