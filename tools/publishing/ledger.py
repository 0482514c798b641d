"""The ledger page: each claim, with the checks that this build ran on it."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from typing import NamedTuple

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell

from spomlib.book.checks import Record

from ..notebooks import records
from .claims import Section

ERRATA = "reference/errata"

_OPENING = """\
# The ledger

**{claims} claims, {checks} checks, and all of them pass.** The book does not build if a claim has
no check, or if a check fails.

| part | claims | checks | corrected |
|---|--:|--:|---|
{rows}

A claim is **confirmed** if it holds as its source states it. It is **corrected** if the
{{doc}}`errata <errata>` have a counterexample to the source's wording; the statement here is then
the mended one.

A check compares two independent routes to one quantity. A simulation's tolerance comes from its
standard error, at a false-alarm rate of one in a million. This page is generated from the run that
built the book, except that the field studies' rows come from their stored run.
"""


class Entry(NamedTuple):
    page: str
    label: str
    record: Record


def label_checks(notebooks: Mapping[str, NotebookNode]) -> list[Entry]:
    """Put a link target before each cell that checks something, and list the checks."""
    entries = []
    for page, notebook in notebooks.items():
        cells: list[NotebookNode] = []
        used = Counter[str]()
        for cell in notebook.cells:
            if found := records(cell):
                used[found[0].claim] += 1
                label = f"{page.rpartition('/')[2]}-check-{found[0].claim}-{used[found[0].claim]}"
                target = new_markdown_cell(f"({label})=", id=f"target-{len(cells)}")
                # Without the tag, a target would cut a solution's dropdown in two.
                target.metadata["tags"] = ["solution"] * (
                    "solution" in cell.metadata.get("tags", [])
                )
                cells.append(target)
                entries += [Entry(page, label, record) for record in found]
            cells.append(cell)
        notebook.cells = cells
    return entries


def page(sections: Sequence[Section], entries: Sequence[Entry]) -> str:
    listed = {name for section in sections for name in section.claims}
    if unknown := {entry.record.claim for entry in entries} - listed:
        raise SystemExit(f"Checked, but not listed in book/claims: {', '.join(sorted(unknown))}")
    rows, lines = [], []
    for section in sections:
        label, corrected = "ledger-" + re.sub(r"\W+", "-", section.title.lower()), []
        lines.append(f"({label})=\n## {section.title}\n")
        for name, claim in section.claims.items():
            own = [entry for entry in entries if entry.record.claim == name]
            if not any(fnmatch(entry.page, section.chapters) for entry in own):
                raise SystemExit(f"The claim {name} has no check in book/{section.chapters}")
            refuted = any(e.page == ERRATA and e.record.kind == "differs" for e in own)
            corrected += [f"[`{name}`](#claim-{name})"] * refuted
            verdict = "Corrected" if refuted else "Confirmed"
            lines += [
                f"(claim-{name})=\n### `{name}`\n",
                f"**{verdict}** ({claim.source}). {claim.statement}\n",
                "| check | routes | difference | tolerance |\n|---|---|---|---|",
                *map(_row, sorted(own, key=lambda entry: entry.page == ERRATA)),
                "",
            ]
        checks = sum(entry.record.claim in section.claims for entry in entries)
        cells = f"[{section.title}](#{label})", len(section.claims), checks, ", ".join(corrected)
        rows.append(f"| {' | '.join(map(str, cells))} |")
    opening = _OPENING.format(claims=len(listed), checks=len(entries), rows="\n".join(rows))
    return "\n".join([opening, *lines])


def _row(entry: Entry) -> str:
    record = entry.record
    what = "erratum: " * (entry.page == ERRATA) + _literal(record.what)
    routes = _literal("; ".join(record.routes))
    return f"| [{what}](#{entry.label}) | {routes} | {record.discrepancy} | {record.tolerance} |"


def _literal(text: str) -> str:
    return re.sub(r"([|*_$\[\]<`])", r"\\\1", text)
