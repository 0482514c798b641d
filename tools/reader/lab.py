"""Copy the reader's notebooks to a folder, sparing any that were edited, and open JupyterLab there.

Options that are not listed here go to JupyterLab.
"""

import argparse
import hashlib
import json
import os
import shutil
from pathlib import Path

from ..notebooks import ROOT
from ..publishing import site
from ..publishing.contents import pages
from . import FOLDER

#: The digest of each file as it was handed out, by which an edit is known.
HANDED_OUT = ".handed-out.json"
#: These make JupyterLab show a Markdown page rendered.
SETTINGS = Path(__file__).parent / "settings"


def hand_out(originals: Path, folder: Path) -> list[str]:
    """Bring `folder` up to date, and name the edited files whose originals have changed."""
    folder.mkdir(parents=True, exist_ok=True)
    record = folder / HANDED_OUT
    handed_out = json.loads(record.read_text("utf-8")) if record.exists() else {}
    newest = {path.name: _digest(path) for path in originals.iterdir()}
    outdated = []
    for name in sorted(newest.keys() | handed_out.keys()):
        copy = folder / name
        if copy.exists() and _digest(copy) not in (handed_out.get(name), newest.get(name)):
            outdated += [name] * (name in newest and newest[name] != handed_out.get(name))
        elif name in newest:
            shutil.copyfile(originals / name, copy)
            handed_out[name] = newest[name]
        else:  # A page was moved or renamed.
            copy.unlink(missing_ok=True)
            del handed_out[name]
    record.write_text(json.dumps(handed_out, indent=1), "utf-8")
    return outdated


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--folder", type=Path, default=ROOT / FOLDER, help=f"default: {FOLDER}")
    parser.add_argument("--copy-only", action="store_true", help="do not open JupyterLab")
    options, others = parser.parse_known_args()
    site.build()
    folder = options.folder.resolve()
    for name in hand_out(site.HTML / FOLDER, folder):
        print(f"Kept your {name}. The book has a newer one: rename yours, and run this again.")
    print(f"The notebooks are in {folder}", flush=True)
    if not options.copy_only:
        from jupyterlab.labapp import main as jupyterlab

        os.environ.pop("SPOMLIB_QUIET", None)  # A reader should be told why a cell is slow.
        jupyterlab(
            [
                f"--ServerApp.root_dir={folder}",
                f"--LabApp.default_url=/lab/tree/{pages()[0].reader_file}",
                f"--LabApp.app_settings_dir={SETTINGS}",
                *others,
            ]
        )


if __name__ == "__main__":
    main()
