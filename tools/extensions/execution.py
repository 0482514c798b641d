"""A Sphinx extension that builds from freshly executed chapters, and writes the ledger from them.

Jupyter Book would execute them one at a time, and too late for the ledger. The sources stay as
they are.
"""

from typing import Any

import nbformat
from sphinx.application import Sphinx

from ..notebooks import BOOK, run_all
from ..publishing import ledger
from ..publishing.claims import read_sections

LEDGER = "book/reference/ledger"


def setup(app: Sphinx) -> dict[str, Any]:
    generated: dict[str, str] = {}

    def run_chapters(app: Sphinx) -> None:
        runs = {
            path.relative_to(BOOK).with_suffix("").as_posix(): notebook
            for path, notebook in run_all().items()
        }
        generated[LEDGER] = ledger.page(read_sections(), ledger.label_checks(runs))
        generated.update({f"book/{name}": nbformat.writes(run) for name, run in runs.items()})

    def substitute(app: Sphinx, docname: str, source: list[str]) -> None:
        source[0] = generated.get(docname, source[0])

    app.connect("builder-inited", run_chapters)
    # A change to the library changes these pages, and leaves their sources' dates alone.
    app.connect("env-get-outdated", lambda *_: list(generated))
    app.connect("source-read", substitute)
    return {"parallel_read_safe": True}
