"""Read TOML settings files: scenarios and recipes."""

import difflib
import itertools
import re
import tomllib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from d2d_gym.files.game_fields import GAME_KEYS, GameFields
from d2d_gym.support.errors import InputError, check_keywords
from d2d_gym.support.fields import Tag, defaults_of, tagged
from d2d_gym.support.files import PathLike, check_format, plain_text, read_text
from d2d_gym.support.units import parse_number

FORMAT = 1
# A title such as "Traffic study" is not read as a setting, unless one of these values follows its first word.
_EVERYDAY_VALUES = {"continuous", "discrete", "disc", "square", "full", "periodic", "poisson"}
_EVERYDAY_VALUES |= {
    "fair",
    "sum",
    "sum_ee",
    "sum_rate",
    "single",
    "log",
    "log_rate",
    "step",
    "episode",
    "uniform",
    "hex",
    "streets",
    "walk",
    "receivers",
}
_MAX_DEPTH = 32
_MAX_REPAIRED_LINES = 20_000
_DOTTED_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(f"(?:{_DOTTED_PART}){{{_MAX_DEPTH}}}")


def _check_depth(what: str, text: str) -> None:
    """Reject deep nesting before parsing, since it makes the parser slow or overflows its stack."""
    code = re.sub(r"""#.*|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?""", "", text)
    depths = itertools.accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", code))
    if max(depths, default=0) > _MAX_DEPTH or _DEEP_KEY.search(text):
        raise InputError(
            f"{what} is nested over {_MAX_DEPTH} levels deep. Write plain values or lists: name = value."
        )


def read_settings(path: PathLike, known: Collection[str], everyday: Collection[str] = ()) -> dict[str, Any]:
    """Return the settings in a TOML file, with keys in lower case and without its `format`.

    A title row may begin with one of the `everyday` keys.
    """
    settings = _flatten(_parse(read_text(path), known, everyday), known)
    if not settings:
        raise InputError(f"the file sets nothing; add lines such as {next(iter(known))} = 5.")
    check_format(settings.pop("format", FORMAT), FORMAT)
    return settings


def read_scenario(path: PathLike, cell_class: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a scenario file's `CellConfig` settings and its game settings."""
    known = [*defaults_of(cell_class), *GAME_KEYS]
    everyday = tagged(cell_class, Tag.EVERYDAY_WORD) + tagged(GameFields, Tag.EVERYDAY_WORD)
    settings = read_settings(path, known, everyday)
    check_keywords(settings, known)
    for key in tagged(cell_class, Tag.CODE) + tagged(GameFields, Tag.CODE):
        if ":" in str(settings.get(key)):
            raise InputError(f"{key} refers to code, which a file may not run. Pass it with --set instead.")
    if isinstance(settings.get("layout"), str):
        layout_path = Path(path).parent / settings["layout"]
        # `read_text` normalises special spaces and minus signs, but the layout's file name may contain them.
        matches = (each for each in layout_path.parent.glob("*") if plain_text(each.name) == layout_path.name)
        settings["layout"] = layout_path if layout_path.exists() else next(matches, layout_path)
    game = {key: settings.pop(key) for key in GAME_KEYS if key in settings}
    return settings, game


def parse_value(name: str, text: str) -> Any:
    """Return the value of `name=text` on a command line: a TOML value, `none`, or else the text itself."""
    if text.strip().lower() == "none" and name != "fading":
        return None
    _check_depth(f"The value of {name}", text)
    try:
        return tomllib.loads(_repair(f"{name} = {text}"))[name]
    except InputError:
        raise
    except (ValueError, KeyError, RecursionError):
        if re.fullmatch(r"\s*\[[^\[\]]+\]\s*", text):  # such as [20 dBm, 23 dBm]
            return [parse_value(name, item) for item in text.strip()[1:-1].split(",")]
        try:
            return float(text)  # TOML has no ".5"
        except ValueError:
            return text.strip()


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _repair(line: str) -> str:
    """Rewrite decimal commas, semicolons and curly quotes in a `key = value` line that is not yet TOML."""
    if _is_toml(line):
        return line
    line = line.translate({0x201C: '"', 0x201D: '"', 0x2018: "'", 0x2019: "'"})
    match = re.fullmatch(r"\s*+([\w-]++)\s*+=([^#]*+)(#.*)?", line)
    if match is None:
        return line
    key = match[1]
    value = match[2].strip().rstrip("; \t")
    if re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", value):
        return f"{key} = {parse_number(key, value)}"
    if value[:1] + value[-1:] == "[]" and ";" in value:
        return f"{key} = {value.replace(',', '.').replace(';', ',')}"
    return f"{key} = {value}" if match[3] is None else line


def _could_be_setting(line: str, known: Collection[str], everyday: Collection[str]) -> bool:
    """Whether a line could be a setting: it begins with something like a key, or it assigns a value."""
    words = re.findall(r"[^\s:;,=\"']+", line[:200].lower().replace("-", " "))
    could_be_title = "=" not in line and not _EVERYDAY_VALUES & set(words[1:2])
    keys = [key for key in known if not (could_be_title and key in everyday)]
    for count in range(1, min(len(words), 6) + 1):
        key = "_".join(words[:count])
        valued = "=" in line or any(word[0].isdigit() for word in words[count:][:1])
        cutoff = 0.6 if count == 1 and "_" in key else 0.85 if valued else 1
        if difflib.get_close_matches(key, keys, cutoff=cutoff):
            return True
    value = line.partition("=")[2].strip(" \t;,")
    is_value = re.fullmatch(r"[+-]?[\d.,]+(e[+-]?\d+)?\s*[a-z/]{0,6}|\S+", value, re.IGNORECASE)
    return bool(re.match(r"\s*(\[|#|\S+\s*=)", line) or is_value or _is_toml(f"key = {value}"))


def _parse(text: str, known: Collection[str], everyday: Collection[str]) -> dict[str, Any]:
    _check_depth("the file", text)
    with suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    if text.count("\n") > _MAX_REPAIRED_LINES:
        raise InputError(f"the file is not TOML, and has over {_MAX_REPAIRED_LINES:,} lines. Check the path.")
    lines = ["" if re.fullmatch(r"[\s;,]*", line) else line for line in text.split("\n")]
    first = next((number for number, line in enumerate(lines) if line), 0)
    if not _could_be_setting(lines[first], known, everyday):
        lines[first] = ""  # a title row
    repaired = "\n".join(map(_repair, lines))
    try:
        return tomllib.loads(repaired)
    except (ValueError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = lines[int(number[1]) - 1] if number else lines[-1]
        raise InputError(
            f"{error}: {line.strip()[:60]!r}. Write each key once, as key_name = value, with text in quotes: "
            'max_power_d2d_w = "23 dBm".'
        ) from None


def _flatten(table: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Return the keys in lower case. Tables such as [cell] only group keys, so they are merged."""
    settings: dict[str, Any] = {}
    for name, value in table.items():
        key = name.strip().lower()
        grouped = isinstance(value, dict) and key not in known
        for inner, item in (_flatten(value, known) if grouped else {key: value}).items():
            if inner in settings:
                raise InputError(f"{inner} is set twice; remove one.")
            settings[inner] = item
    return settings
