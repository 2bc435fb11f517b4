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
    "A policy is a name from `d2d-gym list`, a run directory, an agent.npz file, a Stable-Baselines3 zip "
    "file, a Python object given as module:attribute, or module:loader:FILE for the result of loader(FILE)."
)
Texts = list[str] | None
Env = Annotated[
    str, Option(metavar="ID", help="An environment id from `d2d-gym list`, or module:Id for your own.")
]
Config = Annotated[Path | None, Option(metavar="FILE", help="Read the scenario's settings from a TOML file.")]
Set = Annotated[
    Texts,
    Option("--set", metavar="NAME=VALUE", help="Change a scenario setting, as in num_d2d=10. Repeatable."),
]
Hp = Annotated[
    Texts, Option("--hp", metavar="NAME=VALUE", help="Change a training hyperparameter. Repeatable.")
]
Steps = Annotated[
    str | None,
    Option(
        metavar="N",
        help="The training length in UE steps, such as 500000 or 2e6. With 8 UEs, one environment step "
        "counts as 8 UE steps.",
    ),
]
ScoringSeed = Annotated[int, Option(help="The random seed of the scoring drops.")]
Gains = Annotated[
    Path | None,
    Option(metavar="FILE", help="Use your own channel gains, from a .npy, .npz, .mat, HDF5 or CSV file."),
]
Axes = Annotated[
    str | None,
    Option(
        metavar="A,B",
        help="The order of the axes in the --gains file, using the names drop, step, channel, tx and rx. "
        "MATLAB files usually have rx,tx,channel,drop. [default: drop,channel,tx,rx]",
    ),
]
Variable = Annotated[
    str | None, Option(metavar="NAME", help="The array to read, if the --gains file contains several.")
]
Unit = Annotated[
    str | None, Option(help="The unit of the --gains file: power, amplitude, db or loss-db. [default: power]")
]
Details = Annotated[bool, Option("--details", help="Print all metrics, not only the main table.")]
Replay = Annotated[
    bool, Option("--replay", help="Treat the drops in the --gains file as consecutive time steps.")
]


@contextmanager
def writing(outputs: Iterable[Path | None]) -> Iterator[None]:
    """Check that the outputs can be written, and would not overwrite each other, a run or an input."""
    taken: list[Path] = []
    for path in filter(None, outputs):
        check_output(path)
        resolved = path.resolve()
        run_files = (resolved.with_name(name) for name in ("config.json", "agent.npz", "checkpoint.npz"))
        in_run = resolved.with_name("agent.npz").exists() and any(
            same_file(resolved, file) for file in run_files
        )
        if in_run or any(same_file(path, other) for other in taken):
            raise InputError(
                f"Cannot write to {path}, because it is an input, another output or part of a training run. "
                "Choose another path."
            )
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
                f"{flag} {name}={text} is ambiguous. Use a decimal point for a number, or write a list as "
                f"{name}=[{text}]."
            )
        values[name] = parse_value(name, text)
    return values


def settings(config: Path | None, items: Sequence[str] | None, *more: str) -> dict[str, Any]:
    """Convert `--config` and `--set` to keywords of `gym.make`. `more` names further allowed keywords."""
    from d2d_gym.game.settings import SETTINGS

    values = assignments("--set", items)
    check_keywords(values, (*SETTINGS, *more))
    return values | ({} if config is None else {"config": config})


def values_of(name: str, text: str) -> list[Any]:
    """Parse the comma-separated values in `text`. Commas inside brackets belong to a list."""
    return [parse_value(name, item) for item in re.findall(r"\s*\[[^\]]*\]|[^,]+", text)]


def grid(items: Sequence[str] | None) -> dict[str, list[Any]]:
    return {name: values_of(name, text) for name, text in _split("--grid", items).items()}


def hyperparameters(items: Sequence[str] | None, steps: str | None) -> dict[str, Any]:
    return assignments("--hp", [*(items or ()), *([] if steps is None else [f"steps={steps}"])])
