"""A report as JSON text, with a checksum that shows any later edit."""

import hashlib
import json
import re
import warnings
from collections.abc import Mapping
from typing import Any

from d2d_gym.game.migration import has_episodes
from d2d_gym.reports.pairing import canonical
from d2d_gym.support.errors import InputError
from d2d_gym.support.files import PathLike, check_format, read_text, write_text

FORMAT = 1
MAX_BYTES = 2**28
# The metrics whose value in each episode is stored, and their keys. Each holds a list for each seed.
EPISODE_KEYS = {"score": "episode_scores", "own_score": "episode_own_scores"}
# JSON escapes line breaks within strings, so this pattern never matches inside a string.
_LIST_OF_NUMBERS = re.compile(r"\[\n[-+.e\d,\s]+\]")


def _checksum(data: Mapping[str, Any]) -> str:
    return hashlib.sha256(canonical({key: data[key] for key in data if key != "sha256"})).hexdigest()


def with_checksum(data: Mapping[str, Any]) -> dict[str, Any]:
    return {**data, "sha256": _checksum(data)}


def write_report(path: PathLike, data: Mapping[str, Any]) -> None:
    """Write indented JSON, with each list of numbers on one line."""
    text = json.dumps(data, indent=2, allow_nan=False)
    text = _LIST_OF_NUMBERS.sub(lambda match: "".join(match[0].split()), text) + "\n"
    write_text(path, text)
    if len(text) > MAX_BYTES:
        warnings.warn(
            f"{path} is over {MAX_BYTES:,} bytes, so load_report will refuse it; save fewer policies.",
            stacklevel=3,
        )


def _refuse_constant(name: str) -> None:
    raise ValueError(f"it contains {name}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(pairs)
    if len(values) < len(pairs):
        raise ValueError("a key appears twice")
    return values


def read_report(path: PathLike) -> dict[str, Any]:
    """Return a file's values, after checking its kind, its format and any checksum."""
    text = read_text(path, MAX_BYTES)
    data = json.loads(text, parse_constant=_refuse_constant, object_pairs_hook=_without_repeats)
    if isinstance(data, dict) and "format" in data:
        check_format(data["format"], FORMAT)
    if not isinstance(data, dict) or not {"format", "policies", "nash"} <= data.keys():
        raise InputError(
            "the file is not a report. Give a file written by `d2d-gym evaluate --json` or `report.to_json`."
        )
    if has_episodes(data) and data.get("sha256") != _checksum(data):
        raise InputError("the file was edited: its checksum does not match. Restore it, or score again.")
    return data
