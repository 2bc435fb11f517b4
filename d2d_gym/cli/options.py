"""Options that several commands take, and the parsing of their values."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from d2d_gym.files.settings import parse_value
from d2d_gym.support.errors import InputError, brief, check_keywords
from d2d_gym.support.files import check_output
from d2d_gym.support.inputs import guarding, same_file

POLICY = (
    "A name from `d2d-gym list`, a run, an agent file, an SB3 zip, module:attribute or module:loader:FILE."
)
Texts = list[str] | None
Env = Annotated[str, Option(metavar="ID", help="The environment id, or module:Id for your own.")]
Config = Annotated[Path | None, Option(metavar="FILE", help="A TOML scenario file.")]
Set = Annotated[Texts, Option("--set", metavar="NAME=VALUE", help="Change a setting. Repeatable.")]
Hp = Annotated[Texts, Option("--hp", metavar="NAME=VALUE", help="Change a hyperparameter. Repeatable.")]
Steps = Annotated[str | None, Option(metavar="N", help="UE steps to train for, such as 500000 or 2e6.")]
ScoringSeed = Annotated[int, Option(help="Picks the scoring drops.")]
Gains = Annotated[
    Path | None, Option(metavar="FILE", help="Use the drops of a .npy, .npz, .mat, HDF5 or CSV file.")
]
_AXES = "From drop, step, channel, tx and rx. MATLAB's usual is rx,tx,channel,drop."
Axes = Annotated[
    str | None, Option(metavar="A,B", help=f"The axes of --gains. {_AXES} [default: drop,channel,tx,rx]")
]
Variable = Annotated[str | None, Option(metavar="NAME", help="Which array of --gains to read.")]
Unit = Annotated[str | None, Option(help="Of --gains: power, amplitude, db or loss-db. [default: power]")]
Details = Annotated[bool, Option("--details", help="Print all figures, and not only the main table.")]
Replay = Annotated[bool, Option("--replay", help="Read the drops of --gains as consecutive steps.")]


@contextmanager
def writing(outputs: Iterable[Path | None]) -> Iterator[None]:
    """Refuse outputs that cannot be written, or that would replace each other, a run or an input."""
    taken: list[Path] = []
    for path in filter(None, outputs):
        check_output(path)
        place = path.resolve()
        parts = (place.with_name(name) for name in ("config.json", "agent.npz", "checkpoint.npz"))
        in_run = place.with_name("agent.npz").exists() and any(same_file(place, part) for part in parts)
        if in_run or any(same_file(path, other) for other in taken):
            raise InputError(f"{path} is an input, another output or part of a run; choose another path.")
        taken.append(path)
    with guarding(taken):
        yield


def _split(flag: str, items: Sequence[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items or ():
        match = re.fullmatch(r"\s*([\w-]+)\s*=(.*)", item)
        if match is None or not match[2].strip():
            raise InputError(f"{flag} got {brief(item)}; write NAME=VALUE, such as num_d2d=10.")
        pairs[match[1].lower().replace("-", "_")] = match[2]
    return pairs


def assignments(flag: str, items: Sequence[str] | None) -> dict[str, Any]:
    values = {}
    for name, text in _split(flag, items).items():
        if re.fullmatch(r"[\d\s.eE+-]*(,[\d\s.eE+-]*)+", text):
            raise InputError(
                f"{flag} {name}={text} is ambiguous; write a decimal point, or a list as {name}=[{text}]."
            )
        values[name] = parse_value(name, text)
    return values


def settings(config: Path | None, items: Sequence[str] | None, *more: str) -> dict[str, Any]:
    """Return the keywords of `gym.make` for `--config` and `--set`, which may also give those in `more`."""
    from d2d_gym.game.settings import SETTINGS

    values = assignments("--set", items)
    check_keywords(values, (*SETTINGS, *more))
    return values | ({} if config is None else {"config": config})


def values_of(name: str, text: str) -> list[Any]:
    """Return the values in `a,b,c`. Commas inside brackets belong to a list."""
    return [parse_value(name, item) for item in re.findall(r"\s*\[[^\]]*\]|[^,]+", text)]


def grid(items: Sequence[str] | None) -> dict[str, list[Any]]:
    return {name: values_of(name, text) for name, text in _split("--grid", items).items()}


def hyperparameters(items: Sequence[str] | None, steps: str | None) -> dict[str, Any]:
    return assignments("--hp", [*(items or ()), *([] if steps is None else [f"steps={steps}"])])
