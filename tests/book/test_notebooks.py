import re
import sys
import threading

import pytest

from tools import notebooks
from tools.notebooks import BOOK, all_notebooks, needs_data, outputs, read
from tools.publishing import ledger
from tools.publishing.claims import read_sections


@pytest.fixture
def entries():
    pages = {p.relative_to(BOOK).with_suffix("").as_posix(): read(p) for p in all_notebooks()}
    return ledger.label_checks(pages)


@pytest.mark.parametrize("path", all_notebooks(), ids=lambda path: path.stem)
def test_a_stored_notebook_gives_nbval_something_to_compare(path):
    notebook = read(path)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    kinds = {kind for output in outputs(notebook) for kind in output.get("data", ())}
    assert ("image/png" in kinds) == needs_data(path)
    text = "".join(
        o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs(notebook)
    )
    assert re.search(r"\d{3}", text) and "ipykernel" not in text
    assert not any(output.get("name") == "stderr" for output in outputs(notebook))


def test_the_ledger_has_every_id_of_the_specification(shared):
    wanted = {
        "bridge",
        *re.findall(r"^\| `([\w-]+)`", (shared / "claims.md").read_text("utf-8"), re.M),
    }
    assert len(wanted) == 29
    assert wanted <= {name for section in read_sections() for name in section.claims}


def test_verdicts_come_from_the_runs(entries):
    page = ledger.page(read_sections(), entries)
    assert "`stability`\n\n**Corrected**" in page and "`lln`\n\n**Confirmed**" in page


def test_a_claim_without_a_check_stops_the_build(entries):
    with pytest.raises(SystemExit, match="survival has no check"):
        ledger.page(
            read_sections(), [entry for entry in entries if entry.record.claim != "survival"]
        )


def test_the_ledger_opens_with_its_totals(entries):
    sections = read_sections()
    opening = ledger.page(sections, entries).partition("\n## ")[0]
    rows = re.findall(r"^\| \[.*?\) \| (\d+) \| (\d+) \|", opening, re.M)
    assert [int(claims) for claims, _ in rows] == [len(section.claims) for section in sections]
    assert sum(int(checks) for _, checks in rows) == len(entries)
    assert "`stability`" in opening and "`lln`" not in opening


def test_one_thread_starts_with_the_kernels_and_another_without(monkeypatch):
    monkeypatch.setattr(notebooks, "cpu_count", lambda: 2)
    paths = [BOOK / name for name in ("talk/a", "notes/b", "guide/c", "talk/d")]
    both, started = threading.Barrier(2, timeout=60), []

    def work(path):
        started.append(path.name)
        both.wait()
        return path.name

    assert list(notebooks.side_by_side(work, paths).values()) == list("abcd")
    assert sorted(started[:2]) == ["b", "d"]
    with pytest.raises(SystemExit, match="failed"):
        notebooks.side_by_side(lambda path: sys.exit("failed"), paths)
