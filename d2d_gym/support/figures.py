"""Matplotlib figures that need no display and leave pyplot's state alone."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from d2d_gym.support.errors import InputError
from d2d_gym.support.files import PathLike, atomic_write
from d2d_gym.support.markup import wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTE_POINTS = 6
_NOTE_LINE_IN = 0.1
_NOTE_LETTERS_PER_IN = 20


def new_figure(width_in: float, height_in: float) -> "Figure":
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from d2d_gym.support.shown_figure import ShownFigure

    figure = ShownFigure(figsize=(width_in, height_in), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def figure_format(path: PathLike) -> str:
    """Return the format that a path's ending stands for, or refuse it."""
    kind = Path(path).suffix[1:].lower()
    known = ("pdf", "svg", "eps", "ps", "png", "jpg", "jpeg", "tif", "tiff")
    if kind not in known:
        raise InputError(f"Cannot draw to {path}; end its name in one of .{', .'.join(known)}.")
    return kind


def save_figure(figure: "Figure", path: PathLike, dpi: int = 120) -> None:
    """Write a figure in the format of the path's ending. Fonts are embedded as publishers ask."""
    from matplotlib import rc_context

    kind = figure_format(path)
    with atomic_write(path) as file, rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(file, format=kind, dpi=dpi)


def add_notes(figure: "Figure", notes: Sequence[str]) -> None:
    """Print notes under a figure, which grows by their height."""
    width_in, height_in = figure.get_size_inches()
    if lines := wrapped(notes, int(width_in * _NOTE_LETTERS_PER_IN)):
        figure.set_size_inches(width_in, height_in + _NOTE_LINE_IN * len(lines) + 0.05)
        figure.supxlabel("\n".join(map(literal, lines)), x=0.01, ha="left", fontsize=_NOTE_POINTS)


def png_of(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


class Figures(tuple["Figure", ...]):
    """Figures that a notebook shows as pictures."""

    def _repr_html_(self) -> str:
        encoded = (base64.b64encode(png_of(figure)).decode() for figure in self)
        return "".join(f'<img src="data:image/png;base64,{png}">' for png in encoded)


def literal(text: str) -> str:
    """Escape a user's text, so that it is neither typeset as mathematics nor hidden from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
