"""The `d2d-gym` command. Commands import what they need when they run, so `--help` is quick."""

import io
import sys
import warnings
from typing import Annotated, Any

import typer

from d2d_gym import __version__
from d2d_gym.cli import listing, results, scoring, training
from d2d_gym.support.errors import InputError, MissingExtraError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command()(training.demo)
app.command("list")(listing.list_names)
app.command()(training.train)
app.command()(scoring.evaluate)
app.command()(scoring.render)
app.command()(training.sweep)
app.command()(scoring.paper)
app.command()(results.compare)
app.command()(results.verify)
app.command()(results.suite)
app.command()(results.leaderboard)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"d2d-gym {__version__}")
        raise typer.Exit


_Version = Annotated[
    bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
]


@app.callback()
def _root(version: _Version = False) -> None:
    """Train and evaluate policies for wireless power control, such as in a device-to-device (D2D) network.

    A UE is a transmitter that chooses its powers. A drop is one random draw of the positions and channels,
    and each episode runs on one drop.

    To get started, run `d2d-gym list` or `d2d-gym demo`. For a command's options, run
    `d2d-gym COMMAND --help`.
    """


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # Some console encodings, such as cp1252, cannot print every character of a name.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(prog_name="d2d-gym")
    except (InputError, MissingExtraError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        filename = f" ({error.filename})" if error.filename else ""
        sys.exit(
            f"error: {error.strerror or error}{filename}. Files that were saved earlier are intact. "
            "Fix the problem and run the command again."
        )
    except MemoryError:
        sys.exit("error: Out of memory. Use a smaller scenario, or fewer parallel environments.")
