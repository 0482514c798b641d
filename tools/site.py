"""Execute the chapters, write the ledger from their checks, and build the HTML."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from . import ledger
from .claims import read_sections
from .notebooks import BOOK, ROOT, all_notebooks, execute, needs_data, read, side_by_side

BUILD = ROOT / "_build"
SOURCE = BUILD / "source"


def executed(path: Path) -> NotebookNode:
    return read(path) if needs_data(path) else execute(path, static_sliders=True)


def stage() -> None:
    """Copy the book with fresh outputs, so that a build never touches the checkout's notebooks."""
    shutil.rmtree(SOURCE, ignore_errors=True)
    shutil.copytree(BOOK, SOURCE / "book", ignore=shutil.ignore_patterns(".*", "__pycache__"))
    for name in ("_config.yml", "_toc.yml"):
        shutil.copy(ROOT / name, SOURCE)
    paths = all_notebooks()
    pages = [path.relative_to(BOOK).with_suffix("").as_posix() for path in paths]
    notebooks = dict(zip(pages, side_by_side(executed, paths), strict=True))
    page = ledger.page(read_sections(), ledger.label_checks(notebooks))
    (SOURCE / "book" / "reference" / "ledger.md").write_text(page, "utf-8")
    for name, notebook in notebooks.items():
        nbformat.write(notebook, SOURCE / "book" / f"{name}.ipynb")


def render() -> bool:
    """Write ``_build/html``, and say whether Sphinx had no warning."""
    for stale in ("html", ".doctrees", "jupyter_execute"):
        shutil.rmtree(BUILD / stale, ignore_errors=True)
    command = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()", "build"]
    command += [str(SOURCE), "--path-output", str(ROOT), "--quiet", "--nitpick"]
    command += ["--warningiserror", "--keep-going"]
    # Sphinx's warnings go to stderr; stdout holds only Jupyter Book's banners.
    done = subprocess.run(
        command, cwd=ROOT, stdout=subprocess.DEVNULL, env=os.environ | {"PYTHONUTF8": "1"}
    )
    return done.returncode == 0


def main() -> None:
    stage()
    if not render():
        raise SystemExit("The book did not build cleanly.")
    print(f"The book is ready. Open {(BUILD / 'html' / 'index.html').as_uri()}")


if __name__ == "__main__":
    main()
