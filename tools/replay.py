"""Rerun a notebook for its checks alone: in a new process, with no kernel and no drawing."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from spomlib.book.monte_carlo import SEED_SHIFT

from .notebooks import ONE_THREAD, ROOT, read, records

TIMEOUT = 900


class Run(NamedTuple):
    """How many checks passed, what the failed ones printed, and any other error's traceback."""

    passed: int
    failures: list[str]
    crash: str


def replay(path: Path, *, claim: str = "", library: Path = ROOT, seed_shift: int = 0) -> Run:
    """Rerun a notebook on the package in `library`.

    Given a `claim`, only its checks count, and the run ends once one has failed or all have run.
    """
    cells = [cell for cell in read(path).cells if cell.cell_type == "code"]
    while cells and not any(claim in ("", record.claim) for record in records(cells[-1])):
        cells.pop()
    environment = os.environ | ONE_THREAD
    environment |= {"PYTHONPATH": str(library), SEED_SHIFT: str(seed_shift), "MPLBACKEND": "Agg"}
    environment.pop("NUMBA_CACHE_DIR", None)
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "run.json"
        job = {"cells": [cell.source for cell in cells], "claim": claim, "result": str(result)}
        try:
            done = subprocess.run(
                [sys.executable, "-P", Path(__file__).with_name("replay_cells.py")],
                input=json.dumps(job),
                cwd=path.parent,
                env=environment,
                capture_output=True,
                encoding="utf-8",
                timeout=TIMEOUT,
            )
        except subprocess.TimeoutExpired:
            return Run(0, [], f"no answer in {TIMEOUT} s")
        if not result.exists():
            return Run(0, [], done.stderr or f"exit status {done.returncode}")
        return Run(**json.loads(result.read_text("utf-8")))
