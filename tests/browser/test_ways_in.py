"""The book on paper, and from Jupyter Book's own command."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from bs4 import BeautifulSoup
from pypdf import PdfReader

from tools.notebooks import ROOT
from tools.publishing import contents
from tools.publishing.browser import find_chromium
from tools.publishing.pdf import write_pdf

pytestmark = pytest.mark.browser


@pytest.mark.skipif(not find_chromium(), reason="no Chromium")
def test_the_pdf_has_contents_page_numbers_and_solutions(html, tmp_path):
    write_pdf(html, contents.pages()[:3], tmp_path / "book.pdf")
    pdf = PdfReader(tmp_path / "book.pdf")
    texts = [" ".join(page.extract_text().split()) for page in pdf.pages]
    assert all(text.endswith(str(number)) for number, text in enumerate(texts, start=1))
    for title in ("The N-patch model", "The branching limit"):
        start = next(n for n, text in enumerate(texts, start=1) if text.startswith(title))
        assert f"{title} {start}" in texts[1]
    assert "Solution" in "".join(texts) and "lifetime is geometric" in "".join(texts)
    assert "So the mean is" in "".join(texts), "that is from the exercise's solution"
    assert sum(len(page.images) for page in pdf.pages) > 5


@pytest.mark.slow
def test_a_plain_build_is_whole_and_has_buttons_once_it_has_an_address(html, tmp_path):
    command = [Path(sys.executable).with_name("jupyter-book"), "build", ".", "-W"]
    environment = os.environ | {contents.ADDRESS: "Owner/name"}
    subprocess.run([*command, "--path-output", tmp_path], cwd=ROOT, env=environment, check=True)
    built = tmp_path / "_build" / "html"
    assert "**Confirmed**" in next(built.glob("notebooks/*-ledger.md")).read_text("utf-8")
    page = BeautifulSoup((built / "book/talk/n-patch.html").read_text("utf-8"), "html.parser")
    assert page.select("article figure img") and page.select(".spom-slider")
    assert {link["href"] for link in page.select(".article-header-buttons a")} >= {
        "https://github.com/Owner/name",
        "https://mybinder.org/v2/gh/Owner/name/main?urlpath=lab/tree/notebooks/01-n-patch.ipynb",
    }
    notebook = (built / "notebooks" / "01-n-patch.ipynb").read_text("utf-8")
    assert "https://owner.github.io/name/book/talk/branching.html" in notebook
    assert "spomlib[notebooks] @ https://github.com/Owner/name/" in notebook


def test_a_malformed_address_is_refused(monkeypatch):
    monkeypatch.setenv(contents.ADDRESS, "https://github.com/owner/name")
    with pytest.raises(SystemExit, match="owner/name"):
        contents.address()
