"""Each chapter at one draw of its parameters, and the sweep on chapters with known faults."""

import random

import nbformat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nbformat.v4 import new_code_cell, new_notebook

from spomlib.book.parameters import ranges
from tools.notebooks import all_notebooks, parameters
from tools.verification import sweep
from tools.verification.replay import in_new_processes

SETTINGS = 's = 0.5  # 0.1 to 1.0: survival\nform = "a"  # "a" or "b": the form'
IMPORTS = "import matplotlib.pyplot as plt, numpy as np\nfrom spomlib import book\n"
HOLDS = 'book.check("id", "s", {"a": s, "b": s})\n'


@pytest.mark.parametrize("path", list(filter(parameters, all_notebooks())), ids=lambda p: p.stem)
def test_a_chapter_holds_at_one_draw(path):
    ((title, values),) = sweep.plan(path, draws=1, corners=0, ends=False, seed=1)
    assert sweep.sweep([sweep.Job(path, title, values)])


def chapter(folder, code):
    cells = [new_code_cell(SETTINGS, metadata={"tags": ["parameters"]}), new_code_cell(code)]
    nbformat.write(new_notebook(cells=cells), folder / "chapter.ipynb")
    return folder / "chapter.ipynb"


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        ('book.check("id", "typed again", {"a": s, "b": 0.5})', "✗ id: typed again"),
        ("1 / (1 - s)", "ZeroDivisionError"),
        ("np.log(1 - s)", "divide by zero"),
        ('s < 1 or book.not_applicable("s", "it is 1")', "half of the checks"),
        ('plt.title("$s$" if s < 1 else "$s^^$"); plt.show()', "ValueError"),
        ('book.slider(lambda _: plt.plot(), [s, 1], label="s", alt="")', "all different"),
        ('book.slider(lambda v: 1 / (v - s), [0, 1], label="s", alt="")', "ZeroDivisionError"),
    ],
)
def test_a_fault_at_one_end_is_found(tmp_path, code, fault):
    path = chapter(tmp_path, IMPORTS + HOLDS + code)
    default, end = in_new_processes(sweep.run, [sweep.Job(path, "", v) for v in ({}, {"s": 1.0})])
    assert not default.faults and fault in "".join(end.faults)


def test_the_plan_has_every_end(tmp_path):
    runs = dict(sweep.plan(chapter(tmp_path, ""), draws=0, corners=0, ends=True, seed=1))
    assert list(runs.values()) == [
        {"s": 0.1, "form": "a"},
        {"s": 1.0, "form": "b"},
        {"s": 0.1},
        {"s": 1.0},
        {"form": "b"},
    ]


@given(st.integers(), st.sampled_from(["1 to 9999", "0.001 to 0.999", "-3.0 to 2.0"]))
def test_a_draw_is_in_range(seed, span):
    (parameter,) = ranges(f"x = 1  # {span}: a number")
    assert not parameter.complaint(sweep.draw(parameter, random.Random(seed)))
