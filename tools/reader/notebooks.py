"""Write the reader's copy of each page: the text of the built HTML, between the executed cells."""

import shutil
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import nbformat
from bs4 import BeautifulSoup, Tag
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from ..notebooks import METADATA, executed, needs_data, parameters, tags
from ..publishing.contents import Page, address
from . import FOLDER
from .markdown import HEADINGS, PageConverter, Site

# Jupyter shows the first line of a folded cell, so that line says what is inside.
FOLDED = {
    "check": "# How this is checked: click to open",
    "solution": "# Solution: click to open, then run it",
    "hide-input": "# Folded code: click to open",
    "remove-cell": "# Imports: click to open",
}

HOW_TO_RUN = """\
*To run this notebook, choose Run → Run All Cells.{changing}{data}*

*Outside the project's own environment, first run* `{install}` *in a new cell{where}, and restart \
the kernel. That needs Python 3.11 or later.*"""
CHANGING = (
    " Then change a value in a cell of parameters, where each line gives its range, and run all "
    "cells again. The figures and checks follow your values, but the text describes the first ones."
)
DATA = " The first run downloads the field data."
SETUP = """\
# Setup: click to open
from importlib.util import find_spec

if not all(map(find_spec, ["spomlib", "ipywidgets", "sympy"])):
    raise ModuleNotFoundError(
        "This notebook needs spomlib. Run this in a new cell{where}, and restart the kernel:\\n"
        '    {install}'
    )

from spomlib import book

book.explore()  # a check that fails shows its two values, and the notebook carries on"""


def write_notebooks(html: Path) -> None:
    """Write them into the built site. A page with no code becomes a Markdown file."""
    site, folder = Site(html), html / FOLDER
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for page in site.pages.values():
        converter, article = PageConverter(site, page), site.article(page.name)
        if page.is_notebook:
            nbformat.write(_notebook(converter, article), folder / page.reader_file)
        else:
            text = f"{converter.markdown(article)}\n\n{converter.works_cited()}"
            (folder / page.reader_file).write_text(text.strip() + "\n", "utf-8")


def _notebook(converter: PageConverter, article: Tag) -> NotebookNode:
    page = converter.page
    code = [cell for cell in executed(page.source).cells if cell.cell_type == "code"]
    title, *blocks = _blocks(article)
    cells = [*_opening(page, converter.markdown(title)), *_cells(converter, blocks, code)]
    if code:
        raise SystemExit(f"{page.name} has code that its built page does not show")
    cells += map(new_markdown_cell, filter(None, [converter.works_cited()]))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    return new_notebook(cells=cells, metadata=METADATA)


def _opening(page: Page, title: str) -> Iterator[NotebookNode]:
    if published := address():
        source, where = f"spomlib[notebooks] @ {published.repository}/archive/main.zip", ""
    else:
        source, where = "FOLDER[notebooks]", ", where FOLDER is your copy of the project"
    words = dict(
        install=f'%pip install "{source}"',
        where=where,
        changing=CHANGING * bool(parameters(page.source)),
        data=DATA * needs_data(page.source),
    )
    yield new_markdown_cell(f"{title}\n\n{HOW_TO_RUN.format(**words)}")
    yield new_code_cell(SETUP.format(**words), metadata={"jupyter": {"source_hidden": True}})


def _blocks(parent: Tag) -> Iterator[Tag]:
    """The paragraphs, headings, boxes and cells of a page, whatever sections they are in."""
    for child in parent.find_all(recursive=False):
        if child.name in ("article", "section"):
            yield from _blocks(child)
        elif child.name != "summary" and (child.text.strip() or child.find("img")):
            yield child


def _cells(
    converter: PageConverter, blocks: list[Tag], code: list[NotebookNode], closed: bool = False
) -> Iterator[NotebookNode]:
    """The cells for some blocks. Each block of code takes the next of the cells in `code`."""
    for is_text, run in groupby(blocks, lambda block: not block.css.match(".cell, .solution")):
        if is_text:
            yield from _text(converter, list(run), closed)
            continue
        for block in run:
            if block.name == "details":
                yield new_code_cell()
                yield from _cells(converter, list(_blocks(block)), code, closed=True)
                continue
            while "remove-cell" in tags(code[0]):
                yield _code(code.pop(0))
            yield _code(code.pop(0))
            yield from _text(converter, [*block.select("figcaption")], closed)


def _text(converter: PageConverter, blocks: list[Tag], closed: bool) -> Iterator[NotebookNode]:
    """Each heading starts a cell, so that Jupyter can fold its section and scroll to it."""
    texts: list[str] = []
    for block in blocks:
        if block.name in HEADINGS or not texts:
            texts.append(converter.markdown(block))
        else:
            texts[-1] += "\n\n" + converter.markdown(block)
    for text in texts:
        yield new_markdown_cell(
            f"<details><summary>Solution</summary>\n\n{text}\n\n</details>" if closed else text
        )


def _code(source: NotebookNode) -> NotebookNode:
    cell = new_code_cell(source.source)
    if kept := [tag for tag in tags(source) if tag in ("parameters", "check", "solution")]:
        cell.metadata.tags = kept
    if heading := next((FOLDED[tag] for tag in FOLDED if tag in tags(source)), None):
        cell.source = f"{heading}\n{cell.source}"
        cell.metadata.jupyter = {"source_hidden": True}
    if "solution" not in kept:
        cell.execution_count = source.execution_count
        cell.outputs = [shown for output in source.outputs for shown in _outputs(output)]
    return cell


def _outputs(output: NotebookNode) -> Iterator[NotebookNode]:
    """Jupyter strips the page's slider of its script, so a notebook stores its first frame."""
    html = output.get("data", {}).get("text/html", "")
    if not html.startswith('<div class="spom-slider">'):
        yield output
        return
    (picture,) = BeautifulSoup(html, "html.parser").select(".spom-frame:not([hidden]) img")
    data = {"image/png": str(picture["src"]).partition(",")[2], "text/plain": picture["alt"]}
    size = {"image/png": {"width": int(str(picture["width"]))}}
    yield nbformat.v4.new_output("display_data", data, metadata=size)
    note = f"{output.data['text/plain']}\nRun the notebook to move the slider.\n"
    yield nbformat.v4.new_output("stream", text=note)
