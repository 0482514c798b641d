"""Show that no check leans on a lucky seed: rerun the chapters under other random streams."""

import argparse
import os
import re
from itertools import product
from pathlib import Path

from spomlib.book.monte_carlo import SEED_SHIFT

from ..notebooks import all_notebooks, checks_stored, missing_data, needs_data, read
from .replay import in_new_processes, replay


def is_random(path: Path) -> bool:
    code = (cell.source for cell in read(path).cells if cell.cell_type == "code")
    return any(re.search(r"\brng\(", source) for source in code)


def holds(job: tuple[Path, int]) -> bool:
    path, shift = job
    os.environ[SEED_SHIFT] = str(shift)
    run = replay(path)
    good = run.passed > 0 and not run.failure and not run.crash
    line = f"{'ok' if good else 'FAILED':<6} {os.path.relpath(path)}, shift {shift}"
    print(f"{line}: {run.passed} checks held\n{run.failure}{run.crash}".strip(), flush=True)
    return good


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all with random checks")
    parser.add_argument("--count", type=int, default=20, help="how many other seeds (default 20)")
    options = parser.parse_args()
    notebooks = [path.resolve() for path in options.notebooks] or [
        path for path in all_notebooks() if is_random(path) and checks_stored(path)
    ]
    if any(map(needs_data, notebooks)) and (reason := missing_data()):
        print(f"skipped the field studies: {reason}")
        notebooks = [path for path in notebooks if not needs_data(path)]
    held = list(in_new_processes(holds, product(notebooks, range(1, options.count + 1))))
    print(f"{sum(held)} of {len(held)} runs held")
    if not held or not all(held):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
