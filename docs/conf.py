"""The settings of the documentation site, which scripts/docs.sh builds."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

import d2d_gym

project, release, author = "d2d-gym", d2d_gym.__version__, "The d2d-gym contributors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"{project} {release}", False
html_static_path, html_css_files, html_math_renderer = ["style"], ["wide.css"], "mathml"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
myst_dmath_allow_digits = False
nb_execution_mode = "off"  # the tutorial is saved with its outputs
smartquotes = False  # it would turn the dashes of a flag into one
default_role = "literal"  # docstrings mark code as Markdown does
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
_FROM_ROOT = {"index": "README.md", "contributing": "CONTRIBUTING.md", "changelog": "CHANGELOG.md"}


def _include_from_root(app: Sphinx, name: str, source: list[str]) -> None:
    """Begin a page with its file from the folder above, and mend that file's links."""
    if file := _FROM_ROOT.get(name):
        text = (Path(app.srcdir).parent / file).read_text(encoding="utf-8")
        text = re.sub(r"\]\((CONTRIBUTING|CHANGELOG)", lambda link: f"](docs/{link[1].lower()}", text)
        moved = re.sub(r"\]\((?!http|#)(docs/)?", lambda link: "](" if link[1] else "](../", text)
        source[0] = f"{moved}\n{source[0]}"


def _as_mathml(writer: Any, node: nodes.Element) -> None:
    """Write an equation as MathML, which a browser draws with no script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", _include_from_root)
    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
