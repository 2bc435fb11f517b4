"""Tables as plain text, Markdown, LaTeX and HTML, in which a user's text stays text."""

import html
import re
from collections.abc import Sequence

from rich.cells import cell_len

Table = Sequence[Sequence[str]]


class Math(str):
    """A cell of our own that LaTeX sets as mathematics."""


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def plain(table: Table, left: int = 1) -> str:
    """Return a table as aligned text, with the first `left` columns flush left. Nothing is ever cut."""
    cells = [list(map(printable, row)) for row in table]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in [cells[0], ["-" * width for width in widths], *cells[1:]]:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        parts = (c + p if i < left else p + c for i, (c, p) in enumerate(zip(row, pads, strict=True)))
        lines.append("  ".join(parts))
    return "\n".join(line.rstrip() for line in lines)


def markdown_text(text: str) -> str:
    return re.sub(r"([\\|*`<>$~&]|\](?=\()|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))


def markdown(table: Table) -> str:
    lines = ["| " + " | ".join(map(markdown_text, row)) + " |" for row in table]
    return "\n".join([lines[0], "|" + "---|" * len(table[0]), *lines[1:]])


def latex(table: Table) -> str:
    words = ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar")
    special = {ord(char): f"\\text{word}{{}}" for char, word in zip("\\~^<>|", words, strict=True)}
    special |= {ord(char): f"\\{char}" for char in "&%$#_{}"}

    def set_cell(cell: str) -> str:
        return f"${cell}$" if isinstance(cell, Math) else printable(cell).translate(special)

    rows = [" & ".join(map(set_cell, row)) + r" \\" for row in table]
    # After a line break, LaTeX would read a bracket or a star as part of that command.
    rows = ["{}" + row if row.startswith(("[", "*")) else row for row in rows]
    sides = (
        "r" if any(isinstance(cell, Math) for cell in column) else "l" for column in zip(*table, strict=True)
    )
    head = rf"\begin{{tabular}}{{{''.join(sides)}}}"
    return "\n".join([head, r"\hline", rows[0], r"\hline", *rows[1:], r"\hline", r"\end{tabular}"])


def html_table(table: Table) -> str:
    rows = (
        "".join(f"<{tag}>{html_text(cell)}</{tag}>" for cell in row)
        for row, tag in zip(table, ["th"] + ["td"] * len(table), strict=False)
    )
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def html_text(text: str) -> str:
    # A notebook would typeset what stands between two dollar signs in one element.
    return html.escape(printable(text)).replace("$", "<span>$</span>")
