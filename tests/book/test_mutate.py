"""The tool that plants mistakes, on a chapter whose checks have known gaps."""

import os
from functools import partial

import nbformat
import pytest

from tools.verification import mutate
from tools.verification.interface import targets
from tools.verification.replay import in_new_processes

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="the tool forks")

SHOWN = """
import numpy as np
import spomlib as sp
from spomlib import book, pgf

process = sp.Branching(s=0.8, m=0.7)
mean, variance = process.mean(1, 3), process.variance(1, 3)
assert process.offspring_pgf(1.0) == 1
unchecked_time = sp.NPatch(1, 0.5, sp.Linear(1)).mean_extinction_time(1)
paths = sp.NPatch(10**6, 0.5, sp.Linear(1)).simulate(10**6, 1, rng=book.rng(1))
model = sp.InfinitePatch(0.3, sp.Ricker(4), 200)
cycle = model.attractor(0.5)
model.autoregression(cycle)
F = pgf.poisson(5).observe(2, 0.5)
"""
CHECKS = """
def agree(a, b, rtol=1e-9):
    book.check("id", "what", {"a": a, "b": b}, rtol=rtol)

agree(mean, 1.36**3)
agree(variance, process.variance(1, 3))
agree(sp.NPatch(1, 0.5, sp.Linear(1)).mean_extinction_time(1), 2)
agree(paths[1], 5e5, rtol=0.005)
agree(model.f(cycle.points), cycle.points[::-1])
agree(F.mean, [4.5])
"""


def verdicts(folder, *, source=SHOWN, **options):
    cells = [
        nbformat.v4.new_code_cell(source),
        nbformat.v4.new_code_cell(CHECKS, metadata={"tags": ["check"]}),
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), folder / "chapter.ipynb")
    work = partial(mutate.experiment, mutate.Options(folder, **options))
    ((called, trials),) = in_new_processes(work, [folder / "chapter.ipynb"])
    return called, {trial.mistake: trial.verdict for trial in trials}


def test_only_a_failed_check_is_a_catch(tmp_path):
    called, found = verdicts(tmp_path)
    expected = {
        "Branching.mean × 1.02": "caught",
        "Branching.mean with steps + 1": "caught",
        "Branching.variance × 1.02": "survived",
        "Branching.offspring_pgf × 1.02": "crashed",
        "NPatch.mean_extinction_time − 1": "caught",
        "NPatch.simulate with s × 0.98": "caught",
        "NPatch.simulate with c × 0.98": "survived",
        "NPatch.simulate a step late": "caught",
        "InfinitePatch.attractor [points] × 1.02": "caught",
        "InfinitePatch.attractor [multiplier] × 1.02": "survived",
        "InfinitePatch.autoregression [noise_covariance] × 1.02": "survived",
        "pgf.poisson with a wrong mean": "caught",
        "pgf.PGF.observe with a wrong y": "caught",
        "pgf.PGF.mean × 1.02": "caught",
    }
    assert {name: found.get(name) for name in expected} == expected
    assert "NPatch.transition_matrix" not in called, "only the library calls it"


def test_a_check_of_a_second_call_does_not_vouch_for_the_one_shown(tmp_path):
    _, found = verdicts(tmp_path, functions=["*time"], shown=True)
    assert list(found.values()) == ["survived"] * 2


def test_a_chapter_that_fails_as_it_is_catches_nothing(tmp_path):
    with pytest.raises(SystemExit, match="fails as it is"):
        verdicts(tmp_path, source=SHOWN + "mean += 1")


def test_each_part_of_the_interface_is_found():
    assert {target.name for target in targets()} >= {
        "bifurcation_diagram",
        "Cycle.period",
        "Ricker.__call__",
        "pgf.forward",
        "pgf.AffineForm.a",
        "reference.truncated",
        "OpenPopulation.gradient",
        "Posterior.pmf",
    }
