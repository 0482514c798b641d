"""A Sphinx extension that folds each run of cells tagged ``solution`` into one dropdown.

A directive cannot hold code cells, so a solution that runs has to be gathered after parsing.
"""

from itertools import groupby
from typing import Any

import nbformat
from sphinx.application import Sphinx

OPEN = '<details class="solution"><summary>Solution</summary>'
CLOSE = "</details>"


def fold(app: Sphinx, docname: str, source: list[str]) -> None:
    if not str(app.env.doc2path(docname)).endswith(".ipynb"):
        return
    notebook = nbformat.reads(source[0], as_version=4)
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
