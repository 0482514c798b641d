"""A Sphinx extension that folds cells away, by their tags.

A cell tagged ``check`` shows its verdicts and hides its code. Each run of cells tagged ``solution``
becomes one dropdown: a directive cannot hold code cells, so they are gathered here.
"""

from itertools import groupby
from typing import Any

import nbformat
from sphinx.application import Sphinx

OPEN = '<details class="solution"><summary>Solution</summary>'
CLOSE = "</details>"
PROMPTS = {"code_prompt_show": "How this is checked", "code_prompt_hide": "How this is checked"}


def fold(app: Sphinx, docname: str, source: list[str]) -> None:
    if not str(app.env.doc2path(docname)).endswith(".ipynb"):
        return
    notebook = nbformat.reads(source[0], as_version=4)
    for cell in notebook.cells:
        if "check" in cell.metadata.get("tags", []):
            cell.metadata.tags = sorted({*cell.metadata.tags, "hide-input"})
            cell.metadata.mystnb = cell.metadata.get("mystnb", {}) | PROMPTS
    cells: list[nbformat.NotebookNode] = []
    for is_solution, run in groupby(
        notebook.cells, lambda cell: "solution" in cell.metadata.get("tags", [])
    ):
        cells += [*[_html(OPEN)] * is_solution, *run, *[_html(CLOSE)] * is_solution]
    notebook.cells = cells
    source[0] = nbformat.writes(notebook)


def _html(text: str) -> nbformat.NotebookNode:
    """A raw cell would be wrapped in an element of its own, which closes the dropdown early."""
    return nbformat.v4.new_markdown_cell(text)


def setup(app: Sphinx) -> dict[str, Any]:
    app.connect("source-read", fold)
    return {"parallel_read_safe": True}
