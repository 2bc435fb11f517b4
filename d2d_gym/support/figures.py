"""Matplotlib figures that need no display and do not change pyplot's state."""

import base64
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from d2d_gym.support.errors import InputError
from d2d_gym.support.files import PathLike, atomic_write
from d2d_gym.support.markup import wrapped

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_NOTE_POINTS = 6
_MARGIN_IN = 0.05
_NOTE_LETTERS_PER_IN = 20


def new_figure(width_in: float, height_in: float) -> "Figure":
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from d2d_gym.support.shown_figure import ShownFigure

    figure = ShownFigure(figsize=(width_in, height_in), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def figure_format(path: PathLike) -> str:
    """Return the image format for a path's extension, or raise an `InputError` if it is unsupported."""
    kind = Path(path).suffix[1:].lower()
    known = ("pdf", "svg", "eps", "ps", "png", "jpg", "jpeg", "tif", "tiff")
    if kind not in known:
        raise InputError(f"Cannot save a figure as {path}. Use one of the extensions .{', .'.join(known)}.")
    return kind


def save_figure(figure: "Figure", path: PathLike, dpi: int = 120) -> None:
    """Save a figure in the format given by the path's extension."""
    kind = figure_format(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=dpi)


def _fits(figure: "Figure", artist: "Artist") -> bool:
    return artist.get_window_extent().width <= figure.bbox.width - 2 * _MARGIN_IN * figure.dpi


def _grow_by(figure: "Figure", artist: "Artist") -> None:
    figure.set_figheight(figure.get_figheight() + artist.get_window_extent().height / figure.dpi + _MARGIN_IN)


def _wrapped_text(texts: Sequence[str], letters: int) -> str:
    return "\n".join(map(literal, wrapped(texts, letters)))


def add_notes(figure: "Figure", notes: Sequence[str]) -> None:
    """Add notes below a figure, and increase the figure's height to fit them."""
    if not notes:
        return
    letters = int(figure.get_figwidth() * _NOTE_LETTERS_PER_IN)
    text = figure.supxlabel(_wrapped_text(notes, letters), x=0.01, ha="left", fontsize=_NOTE_POINTS)
    while not _fits(figure, text):
        letters = letters * 9 // 10
        text.set_text(_wrapped_text(notes, letters))
    _grow_by(figure, text)


def add_legend(figure: "Figure", handles: Mapping[str, "Artist"], points: float) -> None:
    """Add a legend with as many columns as fit above a figure, and increase the figure's height."""
    style: Any = {"fontsize": points, "frameon": False, "columnspacing": 1, "handlelength": 2.6}
    columns = min(len(handles), int(2 * figure.get_figwidth()))
    letters = max(map(len, handles), default=0) + 1
    while handles:
        names = [_wrapped_text([name], letters) for name in handles]
        legend = figure.legend([*handles.values()], names, loc="outside upper center", ncols=columns, **style)
        if _fits(figure, legend):
            _grow_by(figure, legend)
            return
        legend.remove()
        if columns > 1:
            columns -= 1
        else:
            letters = letters * 9 // 10


def tint(colour: str, strength: float) -> tuple[float, ...]:
    """Return a colour mixed with white. EPS has no transparency, so our figures use none."""
    from matplotlib.colors import to_rgb

    return tuple(1 - strength * (1 - part) for part in to_rgb(colour))


def png_of(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


class Figures(tuple["Figure", ...]):
    """A tuple of figures that a notebook displays as images."""

    def _repr_html_(self) -> str:
        encoded = (base64.b64encode(png_of(figure)).decode() for figure in self)
        return "".join(f'<img src="data:image/png;base64,{png}">' for png in encoded)


def literal(text: str) -> str:
    """Escape a user's text, so that it is neither typeset as mathematics nor hidden from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
