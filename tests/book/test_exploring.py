"""What a reader sees after typing a value, in range or out of it."""

import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

from spomlib import book
from spomlib.book import checks
from spomlib.book.parameters import ranges
from tools.verification.replay import with_values

CELL = """\
s = 0.8  # 0.3 to 0.95: survival
N = 100  # 20 to 1_000: the number of patches
form = "Ricker"  # "Ricker", "Hassell" or "Logistic": the form, as in "the talk": see there
a = -1.0  # -2.5 to 1e-3: a slope"""


def test_the_ranges_are_read():
    assert [p.ends for p in ranges(CELL)] == [
        (0.3, 0.95),
        (20, 1000),
        ("Ricker", "Hassell", "Logistic"),
        (-2.5, 0.001),
    ]
    assert not ranges("x = 1  # a remark: no range")


def test_only_the_values_are_replaced():
    changed = with_values(CELL, {"N": 30, "form": "Hassell"})
    assert changed == CELL.replace("100", "30").replace('= "Ricker"', "= 'Hassell'")


@pytest.mark.parametrize(
    ("line", "value", "complaint"),
    [
        (0, 0.95, ""),
        (0, 1, "s = 1 is outside 0.3 to 0.95"),
        (0, float("nan"), "s = nan is outside 0.3 to 0.95"),
        (0, (0, 8), "s = (0, 8) is not a number from 0.3 to 0.95"),
        (1, 50.5, "N = 50.5 is not a whole number from 20 to 1_000"),
        (2, "ricker", """form = 'ricker' is not "Ricker", "Hassell" or "Logistic\""""),
        (3, -2, ""),
    ],
)
def test_a_complaint_names_the_cause(line, value, complaint):
    assert ranges(CELL)[line].complaint(value) == complaint


def test_a_failed_check_shows_both_values(monkeypatch, capsys):
    monkeypatch.setattr(checks.settings, "raises", True)
    book.explore()
    book.check("id", "the mean", {"formula": 1.5, "simulation": 2.5})
    heading, first, second, _ = capsys.readouterr().out.splitlines()
    assert heading.startswith("✗") and "1.5" in first and "2.5" in second


def test_a_notebook_carries_on_outside_a_range_and_only_there():
    setting = "s = {}  # 0.3 to 0.95: survival".format
    model, use = "chain = sp.NPatch(5, s, sp.Linear(1))", "print(chain.s)"
    sources = [
        "import spomlib as sp\nsp.book.explore()\nsp.book.explore()",
        *(setting(0.8), model, use),
        *(setting(0.99), model, use),
        *(setting(1.5), model, use),
        *(setting("1 / 2"), model, use),
        "1 / 0",
    ]
    notebook = new_notebook(cells=[new_code_cell(source) for source in sources])
    NotebookClient(notebook, kernel_name="python3", allow_errors=True).execute()
    _, *shown, last = ([o.get("text") or o.ename for o in c.outputs] for c in notebook.cells)
    inside, beyond, impossible, back = (
        ["".join(texts) for texts in shown[start : start + 3]] for start in range(0, 12, 3)
    )
    assert inside == ["", "", "0.8\n"] and back == ["", "", "0.5\n"]
    assert beyond[0].count("s = 0.99 is outside 0.3 to 0.95") == 1 and beyond[2] == "0.99\n"
    assert "stopped: s must" in impossible[1] and "s = 1.5 is outside" in impossible[1]
    assert "it needs chain" in impossible[2], "the chain of s = 0.99 must not stand in"
    assert last == ["ZeroDivisionError"]
