"""Builds the manual as a site: ./with-env sphinx-build -W -q docs build/manual"""

import re

from sphinx.application import Sphinx

project = html_title = "fracrd"
extensions = ["myst_parser"]
myst_heading_anchors = 3
highlight_language = "text"
nitpicky = True
smartquotes = False  # they would turn the two hyphens of an option into a dash
html_show_copyright = False
html_theme_options = {"description": "Reaction-diffusion with memory", "page_width": "1150px"}


def _add_navigation(_: Sphinx, page: str, source: list[str]) -> None:
    """The sidebar follows the index's sections, so that the index stays plain Markdown for a Git host."""
    for section in source[0].split("\n## ")[1:] if page == "index" else ():
        caption, pages = section.splitlines()[0], re.findall(r"\]\(([\w/-]+)\.md\)", section)
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
