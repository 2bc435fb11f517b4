"""A Matplotlib figure subclass. It is in a separate module so that Matplotlib is imported lazily."""

import hashlib
import io
import os
import re
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure


def _with_unique_font_names(postscript: bytes) -> bytes:
    """Append the file's hash to each font name.

    Each figure embeds its own subset of a font. If two subsets in one document have the same name,
    Ghostscript treats them as one font, and draws some letters as Type 3 bitmaps.
    """
    tag = hashlib.sha256(postscript).hexdigest()[:6].encode()
    for name in set(re.findall(rb"/FontName /(\S+) def", postscript)):
        postscript = postscript.replace(b"/%s " % name, b"/%s-%s " % (name, tag))
    return postscript


class ShownFigure(Figure):
    """A figure that embeds Type 42 fonts, as publishers require, and shows in notebooks without pyplot."""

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
        (Path(fname).write_bytes if is_path else fname.write)(_with_unique_font_names(drawn.getvalue()))

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()
