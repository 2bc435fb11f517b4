"""Matplotlib figures that need no display and leave pyplot's state alone."""

import base64
import io
from pathlib import Path
from typing import TYPE_CHECKING

from d2d_gym.support.errors import InputError
from d2d_gym.support.files import PathLike, atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width_in: float, height_in: float) -> "Figure":
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from d2d_gym.support.shown_figure import ShownFigure

    figure = ShownFigure(figsize=(width_in, height_in), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def save_figure(figure: "Figure", path: PathLike, dpi: int = 120) -> None:
    """Write a figure in the format of the path's ending. Fonts are embedded as publishers ask."""
    from matplotlib import rc_context

    kind = Path(path).suffix[1:].lower()
    known = ("pdf", "svg", "eps", "ps", "png", "jpg", "jpeg", "tif", "tiff")
    if kind not in known:
        raise InputError(f"Cannot draw to {path}; end its name in one of .{', .'.join(known)}.")
    with atomic_write(path) as file, rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(file, format=kind, dpi=dpi)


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
