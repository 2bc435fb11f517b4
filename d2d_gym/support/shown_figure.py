"""Our Matplotlib figure. It has a module of its own, so that Matplotlib loads only on use."""

import hashlib
import io
import os
import re
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure


def _with_own_font_names(postscript: bytes) -> bytes:
    """Tag each font's name with the file's hash.

    Each figure embeds its own subset of a font. Where two in one paper share a name, Ghostscript takes them
    for one font, and draws some letters as Type 3 bitmaps.
    """
    tag = hashlib.sha256(postscript).hexdigest()[:6].encode()
    for name in set(re.findall(rb"/FontName /(\S+) def", postscript)):
        postscript = postscript.replace(b"/%s " % name, b"/%s-%s " % (name, tag))
    return postscript


class ShownFigure(Figure):
    """A figure that embeds its fonts as publishers ask, and that a notebook shows even without pyplot."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # `PdfPages` embeds its fonts when it closes, under the caller's settings, which the text must match.
        fonts: Any = {} if isinstance(fname, PdfPages) else {"pdf.fonttype": 42, "ps.fonttype": 42}
        is_path = isinstance(fname, str | os.PathLike)
        kind = str(options.get("format") or (Path(fname).suffix[1:] if is_path else "")).lower()
        with rc_context(fonts):
            if kind not in ("eps", "ps") or isinstance(fname, io.TextIOBase):
                super().savefig(fname, **options)
                return
            options["format"] = kind
            super().savefig(drawn := io.BytesIO(), **options)
        (Path(fname).write_bytes if is_path else fname.write)(_with_own_font_names(drawn.getvalue()))

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()
