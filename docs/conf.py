"""Sphinx's settings. The README is the first page, and its section "Manual" orders the others."""

import re

from pygments.lexers import TextLexer
from sphinx.application import Sphinx

from bayes_sf import __version__

project, release, copyright = "bayes_sf", __version__, "The bayes_sf developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "models/README.md"]
html_theme, html_title = "furo", "bayes_sf"
myst_heading_anchors = 4
# Options must keep their straight quotes and double hyphens.
smartquotes = False
default_role = "literal"
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar = True


def _add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """Make the sidebar from the README's tables, so that the pages need no directive."""
    if name != root_doc:
        return
    for caption, table in re.findall(
        r"(?s)\n### (.*?)\n(.*?)(?=\n#|$)", source[0].split("## Manual")[1]
    ):
        pages = re.findall(r"\[([^]]+)\]\(([\w/-]+)\.(?:md|rst)\)", table)
        entries = "\n".join(f"{title} <{page}>" for title, page in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _add_contents)
