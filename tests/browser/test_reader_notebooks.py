"""The reader's notebooks, against their sources and the built pages."""

import re
import subprocess
import sys
from functools import cache
from urllib.parse import unquote

import nbformat
import pytest
from bs4 import BeautifulSoup
from markdown_it import MarkdownIt

from tools.notebooks import read, tags
from tools.publishing.contents import pages

pytestmark = pytest.mark.browser

MARKUP = re.compile(r".{0,20}(?:\$|\\[a-zA-Z(\[]|\{[a-z:]+\}|:::|`|\S\*\*|\]\().{0,20}")
NOTEBOOKS = pytest.mark.parametrize(
    "page", [page for page in pages() if page.is_notebook], ids=lambda page: page.source.stem
)


@cache
def rendered(path):
    """The text as plain Markdown shows it, without its mathematics."""
    if path.suffix == ".ipynb":
        text = "\n\n".join(c.source for c in read(path).cells if c.cell_type == "markdown")
    else:
        text = path.read_text("utf-8")
    text = re.sub(r"(?s:```.*?```)|\$\$.+?\$\$|(?<!\\)\$.+?\$", "…", text)
    return BeautifulSoup(MarkdownIt().enable("table").render(text), "html.parser")


def test_the_files_sort_in_the_order_of_the_book(html):
    names = sorted(path.name for path in (html / "notebooks").iterdir())
    assert names == [page.reader_file for page in pages()] and names[1] == "01-n-patch.ipynb"


@pytest.mark.parametrize("page", pages(), ids=lambda page: page.source.stem)
def test_the_text_is_plain_markdown_whose_links_work(html, page):
    text = rendered(here := html / "notebooks" / page.reader_file)
    prose = "".join(part for part in text.strings if not part.find_parent("code"))
    assert not MARKUP.findall(prose)
    for link in text.select("a:not([href^=http])"):
        file, _, fragment = unquote(link["href"]).partition("#")
        headings = rendered(here.with_name(file or here.name)).select("h1, h2, h3, h4")
        assert fragment in ["", *(heading.text.replace(" ", "-") for heading in headings)], link

    built = BeautifulSoup((html / f"{page.name}.html").read_text("utf-8"), "html.parser").article
    numbers = [number.text.strip() for number in built.select(".caption-number")]
    assert [b.text for b in text.select("strong") if b.text in numbers] == numbers
    cited = {link["href"] for link in built.select(".bibtex-citation a")}
    assert len(text.select("h2:-soup-contains('Works cited') + ul > li")) == len(cited)


@NOTEBOOKS
def test_the_code_is_all_there_and_folded_as_on_the_page(html, page):
    notebook = read(html / "notebooks" / page.reader_file)
    nbformat.validate(notebook)
    setup, *cells = (c for c in notebook.cells if c.cell_type == "code" and c.source)
    assert "book.explore()" in setup.source
    sources = [cell for cell in read(page.source).cells if cell.cell_type == "code"]
    for cell, source in zip(cells, sources, strict=True):
        folded = {"check", "hide-input", "solution", "remove-cell"} & set(tags(source))
        assert cell.source.endswith(source.source)
        assert cell.metadata.get("jupyter", {}).get("source_hidden", False) == bool(folded)
        assert bool(cell.outputs) == (bool(source.outputs) and "solution" not in folded)
        texts = (o.get("data", {}).get("text/plain", "") for o in source.outputs)
        figures = sum(text.startswith(("<Figure", "Slider")) for text in texts)
        pictures = sum("image/png" in o.get("data", {}) for o in cell.outputs)
        assert pictures == figures * ("solution" not in folded)

    exercises = [n for n, cell in enumerate(notebook.cells) if "> **Exercise" in cell.source]
    assert len(exercises) == sum(":class: exercise" in c.source for c in read(page.source).cells)
    for number in exercises:
        room, solution = notebook.cells[number + 1 : number + 3]
        assert (room.cell_type, room.source) == ("code", "")
        assert solution.source.startswith("<details>") or solution.metadata.jupyter.source_hidden


def test_alone_a_notebook_says_what_to_install(html, tmp_path):
    setup = read(html / "notebooks" / "01-n-patch.ipynb").cells[1].source
    bare = [sys.executable, "-I", "-S", "-c", setup]
    done = subprocess.run(bare, cwd=tmp_path, capture_output=True, text=True)
    assert re.search(r'^ +%pip install ".*\[notebooks\].*"$', done.stderr, re.MULTILINE)
