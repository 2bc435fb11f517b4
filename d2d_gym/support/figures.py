"""Matplotlib figures that need no display and leave pyplot's state alone."""

import base64
import io
from pathlib import Path
from typing import TYPE_CHECKING

from d2d_gym.support.files import PathLike, atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width_in: float, height_in: float) -> "Figure":
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width_in, height_in), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def save_figure(figure: "Figure", path: PathLike) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)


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
