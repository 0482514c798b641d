"""The process that `replay` starts: it runs the cells given on standard input, as a script."""

import json
import sys
import traceback
from pathlib import Path
from typing import Any
from unittest.mock import patch

import matplotlib.pyplot as plt

from spomlib.book import checks


def run(cells: list[str], claim: str) -> dict[str, Any]:
    passed, failures, crash = 0, [], ""

    def report(record: checks.Record, text: str) -> None:
        nonlocal passed
        if claim not in ("", record.claim):
            return
        if record.passed:
            passed += 1
            return
        failures.append(text)
        if claim:
            raise checks.CheckFailed(text)

    namespace = {"__name__": "__main__", "display": print}
    with (
        patch.object(checks, "_publish", report),
        patch("spomlib.book.slider"),
        patch.object(plt, "show", lambda: plt.close("all")),
    ):
        try:
            for number, cell in enumerate(cells, start=1):
                exec(compile(cell, f"<code cell {number}>", "exec"), namespace)
        except Exception:
            crash = traceback.format_exc(limit=-3)
    return {"passed": passed, "failures": failures, "crash": crash}


if __name__ == "__main__":
    job = json.load(sys.stdin)
    Path(job["result"]).write_text(json.dumps(run(job["cells"], job["claim"])), "utf-8")
