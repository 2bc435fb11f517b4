"""Tables as plain text, Markdown, LaTeX and HTML, in which a user's text stays text."""

import html
import re
import textwrap
from collections.abc import Sequence

from rich.cells import cell_len

from d2d_gym.support import tex

Table = Sequence[Sequence[str]]
_LEAST_NOTE_WIDTH = 60


class Math(str):
    """A cell of our own that LaTeX sets as mathematics."""


class Code(str):
    """A cell that Markdown sets as code."""


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def wrapped(notes: Sequence[str], width: int, cuts_words: bool = True) -> list[str]:
    """Return notes as lines. A note's later lines are indented, and no id is cut at its hyphen."""
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent="  ", break_on_hyphens=False, break_long_words=cuts_words
    )
    return [line for note in notes for line in wrapper.wrap(printable(note))]


def plain(table: Table, left: int = 1, width: int | None = None) -> str:
    """Return a table as aligned text, with the first `left` columns flush left. Nothing is ever cut.

    A first cell that would make the table wider than `width` stands on a line of its own.
    """
    cells = [list(map(printable, row)) for row in table]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    if width is not None:
        room = width - sum(2 + own for own in widths[1:])
        widths[0] = max((size for row in cells if (size := cell_len(row[0])) <= room), default=widths[0])
    lines = []
    for row in [cells[0], ["-" * own for own in widths], *cells[1:]]:
        if cell_len(row[0]) > widths[0]:
            lines.append(row[0])
            row[0] = ""
        pads = [" " * (own - cell_len(cell)) for cell, own in zip(row, widths, strict=True)]
        parts = (c + p if i < left else p + c for i, (c, p) in enumerate(zip(row, pads, strict=True)))
        lines.append("  ".join(parts))
    return "\n".join(line.rstrip() for line in lines)


def markdown_text(text: str) -> str:
    return re.sub(r"([\\|*`<>$~&]|\](?=\()|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))


def markdown_code(text: str) -> str:
    """Return text as code, between more backticks than it holds in a row."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    pad = " " if "`" in text else ""
    return f"{fence}{pad}{printable(text)}{pad}{fence}"


def _markdown_cell(cell: str) -> str:
    # Parsers disagree on a bar within code, if a backslash stands before it.
    return markdown_code(cell) if isinstance(cell, Code) and "|" not in cell else markdown_text(cell)


def markdown(table: Table) -> str:
    lines = ["| " + " | ".join(map(_markdown_cell, row)) + " |" for row in table]
    return "\n".join([lines[0], "|" + "---|" * len(table[0]), *lines[1:]])


def latex(table: Table, notes: Sequence[str] = ()) -> str:
    """Return a `tabular`. Any `notes` stand under its last rule, in small type."""

    def set_cell(cell: str) -> str:
        return tex.math(cell) if isinstance(cell, Math) else tex.text(printable(cell))

    rows = [" & ".join(map(set_cell, row)) + r" \\" for row in table]
    # After a line break, LaTeX would read a bracket or a star as part of that command.
    rows = ["{}" + row if row.startswith(("[", "*")) else row for row in rows]
    sides = (
        "r" if any(isinstance(cell, Math) for cell in column) else "l" for column in zip(*table, strict=True)
    )
    head = rf"\begin{{tabular}}{{{''.join(sides)}}}"
    width = max(_LEAST_NOTE_WIDTH, len(" ".join(table[0])))
    under = [
        rf"\multicolumn{{{len(table[0])}}}{{l}}{{\footnotesize {set_cell(line)}}} \\"
        for line in wrapped(notes, width)
    ]
    return "\n".join([head, r"\hline", rows[0], r"\hline", *rows[1:], r"\hline", *under, r"\end{tabular}"])


def with_math(table: Table, left: int) -> Table:
    """Return a table whose numbers, with any interval, are `Math`, but for the first `left` columns."""
    number = r"-?\d+\.?\d*(e[+-]\d+)?"
    is_number = re.compile(rf"{number}( \[{number}, {number}\])?").fullmatch
    rows = (
        [*row[:left], *(Math(cell) if is_number(cell) else cell for cell in row[left:])] for row in table[1:]
    )
    return [table[0], *rows]


def html_table(table: Table) -> str:
    rows = (
        "".join(f"<{tag}>{html_text(cell)}</{tag}>" for cell in row)
        for row, tag in zip(table, ["th"] + ["td"] * len(table), strict=False)
    )
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def html_text(text: str) -> str:
    # A notebook would typeset what stands between two dollar signs in one element.
    return html.escape(printable(text)).replace("$", "<span>$</span>")
