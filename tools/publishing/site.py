"""Build the book as `jupyter-book build .` does, but afresh, and with warnings as errors."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from ..notebooks import BOOK, BUILD, ROOT, digest, library_digest, run_all
from .contents import address

HTML = BUILD / "html"
#: The digest of all that the last clean build was made from.
STAMP = HTML / ".built-from"


def build() -> None:
    """Build the book, unless it is up to date."""
    files = [*BOOK.rglob("*"), *(ROOT / "tools").rglob("*.py"), *ROOT.glob("_*.yml")]
    sources = (path for path in sorted(files) if path.is_file() and not _is_cache(path))
    stamp = digest(library_digest(), str(address()), *(path.read_bytes() for path in sources))
    if STAMP.exists() and STAMP.read_text() == stamp + _last_written():
        return
    print("Building the book. The first time, this takes a few minutes.", flush=True)
    run_all()  # The build would run them too, but with their progress out of sight.
    for stale in ("html", ".doctrees", "jupyter_execute"):
        shutil.rmtree(BUILD / stale, ignore_errors=True)
    command = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()"]
    command += ["build", ".", "--quiet", "--nitpick"]
    # Sphinx's warnings go to stderr; stdout holds only Jupyter Book's banners.
    environment = os.environ | {"PYTHONUTF8": "1", "NO_COLOR": "1"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, encoding="utf-8")
    if done.returncode or done.stderr.strip():
        raise SystemExit(f"{done.stderr}\nThe book did not build cleanly.")
    STAMP.write_text(stamp + _last_written())


def _is_cache(path: Path) -> bool:
    """Ruff, pytest and Jupyter leave their own folders among the chapters."""
    return any(part.startswith((".", "__")) for part in path.parent.relative_to(ROOT).parts)


def _last_written() -> str:
    """This changes if Jupyter Book's own command has built over our pages."""
    return f" {(HTML / 'searchindex.js').stat().st_mtime_ns}"


if __name__ == "__main__":
    build()
    print(f"The book is ready. Open {(HTML / 'index.html').as_uri()}")
