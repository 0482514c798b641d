"""The guide, with a reader's file in place of its example."""

import ast
import io
import re
import warnings

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest

import spomlib as sp
from spomlib import book
from tools.notebooks import BOOK, read, tags
from tools.verification.replay import run_cells


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a copy of the guide alone in a folder, with another path, and give what it prints."""
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    monkeypatch.setattr(book, "slider", lambda *_, **__: None)

    def run(path=None, *, only_reading=False):
        guide, printed = read(BOOK / "guide" / "your-counts.ipynb"), io.StringIO()
        (cell,) = (cell for cell in guide.cells if "parameters" in tags(cell))
        if path:
            cell.source = re.sub('^path = "[^"]+"', f"path = {path!r}", cell.source)
        if only_reading:
            last = ["sp.read_counts(file" in cell.source for cell in guide.cells].index(True)
            del guide.cells[last + 1 :]
        nbformat.write(guide, tmp_path / "guide.ipynb")
        with plt.rc_context():
            run_cells(tmp_path / "guide.ipynb", {}, printed)
        return printed.getvalue()

    return run


@pytest.fixture
def counts():
    rates = dict(abundance=4, survival=0.7, recruitment=1, detection=0.6)
    drawn = sp.OpenPopulation("constant").simulate(sites=15, periods=4, visits=2, rng=1, **rates)
    covariates = {"tree cover": np.arange(15), "habitat": ["bog", "fen", "moor"] * 5}
    return sp.Counts(drawn.counts.values, periods=(1991, 1992, 1993, 1994), covariates=covariates)


def test_the_guide_fits_another_file(run, counts, tmp_path):
    counts.to_csv(tmp_path / "mine.csv")
    printed = run("mine.csv")
    fit = sp.OpenPopulation("constant").fit(counts, abundance="~ `tree cover`")
    assert f"\n{fit.log_likelihood:.2f}\n" in printed
    assert "up to 2004" in printed
    assert "only the simulated example has a known truth" in printed


def test_the_example_says_what_it_is_and_leaves_no_file(run, tmp_path):
    assert "This is the simulated example" in run(only_reading=True)
    assert [path.name for path in tmp_path.iterdir()] == ["guide.ipynb"]


def test_a_file_with_the_name_of_the_example_is_read_and_kept(run, counts, tmp_path):
    counts.to_csv(path := tmp_path / "example-survey.csv")
    before = path.read_bytes()
    assert "15 sites" in run(only_reading=True)
    assert path.read_bytes() == before


def test_a_mistyped_path_is_an_error(run):
    with pytest.raises(FileNotFoundError, match=r"survey\.csv"):
        run("survey.csv")


def test_a_file_of_one_year_is_told_of_a_fit_that_works(run, counts, tmp_path):
    one_year = sp.Counts(counts.values[:, :1])
    one_year.to_csv(tmp_path / "mine.csv")
    with pytest.raises(ValueError, match="closed N-mixture model") as error:
        run("mine.csv")
    advice = str(error.value).splitlines()[-1]
    with warnings.catch_warnings(action="ignore", category=sp.FitWarning):
        assert eval(advice, {"sp": sp, "counts": one_year}).degrees_of_freedom == 2


def test_a_file_with_stages_is_told_how_to_keep_one(run, counts, tmp_path):
    staged = np.stack([counts.values + 1, counts.values], axis=-1)
    sp.Counts(staged, classes=("young", "adult")).to_csv(path := tmp_path / "mine.csv")
    with pytest.raises(ValueError, match="StagePopulation") as error:
        run("mine.csv")
    options = ast.literal_eval(re.search("^options = (.*)", str(error.value), re.M)[1])
    assert sp.read_counts(path, **options).shape == counts.shape
