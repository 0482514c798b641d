"""Execute notebooks and store their outputs: text alone, but figures too in the field studies."""

import argparse
import base64
import subprocess
import sys
from pathlib import Path

import nbformat

from spomlib.book.checks import RECORD_KEY

from .notebooks import BOOK, METADATA, all_notebooks, execute, needs_data, outputs, side_by_side

TEXT = ("text/plain",)


def refresh(path: Path) -> None:
    subprocess.run([sys.executable, "-m", "ruff", "format", "--quiet", path], check=True)
    notebook = execute(path, static_sliders=needs_data(path))
    notebook.metadata = nbformat.from_dict(METADATA)
    notebook.nbformat_minor = 5
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
    if path == BOOK / "intro.ipynb":  # The README shows the same picture.
        (picture,) = (o.data["image/png"] for o in outputs(notebook) if "data" in o)
        (BOOK / "cover.png").write_bytes(base64.b64decode(picture))
    if not needs_data(path):
        for output in outputs(notebook):
            if "data" in output:
                output.data = {kind: v for kind, v in output.data.items() if kind in TEXT}
                output.metadata = {k: v for k, v in output.metadata.items() if k == RECORD_KEY}
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all that need no data")
    parser.add_argument("--field", action="store_true", help="the field studies instead")
    options = parser.parse_args()
    default = [path for path in all_notebooks() if needs_data(path) == options.field]
    side_by_side(refresh, [path.resolve() for path in options.notebooks] or default)


if __name__ == "__main__":
    main()
