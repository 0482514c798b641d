"""Turn a folder of executed pages into HTML."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import yaml

from .notebooks import BOOK, ROOT, execute, needs_data, read


def stage_settings(source: Path) -> None:
    """Start a source folder afresh, with all that a build needs but the pages."""
    shutil.rmtree(source, ignore_errors=True)
    for folder in ("_static", "bibliography"):
        shutil.copytree(BOOK / folder, source / "book" / folder)
    config = yaml.safe_load((ROOT / "_config.yml").read_text("utf-8"))
    config["bibtex_bibfiles"] = sorted(
        path.relative_to(source).as_posix() for path in source.rglob("*.bib")
    )
    (source / "_config.yml").write_text(yaml.safe_dump(config), "utf-8")


def stage_page(page: Path, target: Path) -> None:
    """Copy a page, executing it on the way unless it is prose or a field study."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if page.suffix != ".ipynb":
        shutil.copy(page, target)
    else:
        notebook = read(page) if needs_data(page) else execute(page, static_sliders=True)
        nbformat.write(notebook, target)


def render(source: Path, output: Path, *, strict: bool) -> bool:
    """Write ``output/_build/html``, and say whether Sphinx was content."""
    for stale in ("html", ".doctrees", "jupyter_execute"):
        shutil.rmtree(output / "_build" / stale, ignore_errors=True)
    command = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()", "build"]
    command += [str(source), "--path-output", str(output), "--quiet", "--nitpick"]
    command += ["--warningiserror", "--keep-going"] * strict
    # Sphinx's warnings go to stderr; stdout holds only Jupyter Book's banners.
    done = subprocess.run(
        command, cwd=ROOT, stdout=subprocess.DEVNULL, env=os.environ | {"PYTHONUTF8": "1"}
    )
    return done.returncode == 0
