"""A right fit is not shown in a way that misleads."""

import re
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import spomlib as sp

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")

MODEL = sp.PatchOccupancy(phases="simultaneous")
RATES = dict(occupancy=0.8, survival=0.7, colonization=0.2, detection=0.6)
N_PATCH = sp.PatchPopulation(sp.NPatch(10, 0.8, sp.Saturating(2)))


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(0)
    covariates = {
        "elevation": rng.uniform(300, 2500, 90),
        "area": rng.uniform(5e4, 9e4, 90),
        "water depth": rng.uniform(100, 110, 90),
        "soil": np.array(["clay", "sand"] * 45),
        "grade": np.array([1.0, 2.0, 3.0] * 30),
        "day": rng.uniform(140, 170, (90, 5, 2)),
    }
    counts = MODEL.simulate(sites=90, periods=5, visits=2, rng=1, **RATES).counts
    return replace(counts, periods=tuple(range(2001, 2006)), covariates=covariates)


@pytest.fixture(scope="module")
def fit(records):
    return MODEL.fit(records, survival="~ center(year)", colonization="~ elevation + (1|year)")


def said(call, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments)
    assert all(warning.filename == __file__ for warning in caught)
    return " ".join(str(warning.message) for warning in caught)


def advised(text):
    name, formula = re.search(r'(\w+)="(~[^"]*)"', text).groups()
    return {name: formula}


@pytest.mark.parametrize("pair", [("survival", "recruitment"), ("recruitment", "survival")])
def test_the_gradient_has_survival_and_recruitment_in_the_callers_order(pair):
    model, counts = sp.OpenPopulation(), [[[1], [2]]]
    rates = dict(detection=0.5, survival=0.7, recruitment=1, abundance=3)
    found = model.gradient(counts, **{name: rates[name] for name in pair} | rates)
    assert list(found) == ["abundance", *pair, "detection"]
    assert found == model.gradient(counts, **rates)


@pytest.mark.parametrize(
    ("rate", "formula", "where"),
    [
        ("survival", "~ year", "year 0"),
        ("survival", "~ year + I(year^2)", "year 0"),
        ("survival", "~ 0 + soil + year", "year 0"),
        ("occupancy", "~ soil * log(area) + elevation", "log(area) = 0"),
        ("occupancy", "~ water depth", "water depth 0"),
        ("detection", "~ visit + day", "day 0"),
    ],
)
def test_a_far_intercept_is_noted_and_the_advice_centres_it(records, rate, formula, where):
    far = MODEL.fit(records, **{rate: formula})
    note = said(far.summary)
    assert note == said(far.intervals, rate) and not said(far.intervals, "colonization")
    assert where in note and where in " ".join(repr(far).split()) and where in far._repr_html_()
    near = MODEL.fit(records, **advised(note))
    assert near.log_likelihood == pytest.approx(far.log_likelihood, abs=1e-3)
    assert not said(near.summary)
    assert near.summary().loc[rate, "natural"].iloc[0] == pytest.approx(RATES[rate], abs=0.2)


@pytest.mark.parametrize("formula", ["~ soil:year", "~ year + year:grade", "~ year * grade"])
def test_the_note_says_when_centring_gives_another_model(records, formula):
    note = said((far := MODEL.fit(records, survival=formula)).summary)
    change = MODEL.fit(records, **advised(note)).log_likelihood - far.log_likelihood
    assert ("another model" in note) == (abs(change) > 1e-3) == (":" in formula)


@pytest.mark.parametrize(
    "formula",
    ["~ elevation", "~ C(year)", "~ I(year - 2000)", "~ scale(area)", "~ 0 + log(area)", "~ grade"],
)
def test_an_ordinary_intercept_has_no_note(records, formula):
    assert "Note" not in repr(MODEL.fit(records, survival=formula))


@pytest.mark.parametrize(
    ("rate", "data", "message"),
    [
        ("occupancy", {"year": [2001, 2005]}, "first year, 2001.*abundance\\(total=True\\)"),
        ("occupancy", pd.DataFrame({"year": [2003]}), "first year"),
        ("survival", {"year": 2002, "elevation": 900}, "predict\\('colonization'"),
        ("survival", pd.DataFrame({"year": 2002, "soil": ["clay", "sand"]}), "not depend on soil"),
        ("survival", {"year": range(2001, 2006)}, "the step after the survey"),
        ("survival", {"year": [1, 2]}, "far outside the survey's values, 2001 to 2005"),
        ("colonization", pd.DataFrame({"elevation": [900], "Year": 2002}), "Did you mean year"),
        ("detection", {"dya": 150}, "Did you mean day"),
    ],
)
def test_a_prediction_that_is_not_what_it_seems_warns(fit, rate, data, message):
    assert re.search(message, said(fit.predict, rate, data))


def test_ordinary_predictions_do_not_warn(fit):
    assert not said(fit.predict, "occupancy", {"year": 2001})
    assert not said(fit.predict, "survival", {"year": range(2001, 2016)})
    assert not said(fit.predict, "colonization", fit.patches.reset_index())
    assert not said(fit.predict, "colonization", fit.predict("colonization"))
    notes = pd.DataFrame({"year": 2002, "count": [1, 0], "observers": [["A"], ["A", "B"]]})
    assert not said(fit.predict, "survival", notes)


def test_idle_columns_share_one_warning(fit):
    note = said(fit.predict, "detection", fit.patches)
    assert note.count("no effect") == 1 and "elevation or area" in note


def test_a_forecast_at_values_in_other_units_warns(fit):
    assert not said(partial(fit.forecast, covariates={"elevation": 2600}, draws=0), 1)
    in_other_units = partial(fit.forecast, covariates={"year": [5, 6]}, draws=0)
    with pytest.warns(sp.FitWarning, match="year 5 is far outside"):
        in_other_units(2)


@pytest.mark.parametrize("data", [{"year": [2001, 2002]}, {"water depth": [101, 109]}])
def test_the_formula_that_a_prediction_advises_makes_the_column_count(records, fit, data):
    again = MODEL.fit(records, **advised(said(fit.predict, "detection", data)))
    assert not said(again.predict, "detection", data)
    assert again.predict("detection", data)["estimate"].nunique() == 2


def test_a_numeric_factor_is_plotted_at_its_levels(records):
    ax = MODEL.fit(records, occupancy="~ factor(grade)").plot_effect("occupancy", "grade")
    assert ax.lines[0].get_xdata().tolist() == [1, 2, 3]


def test_counts_of_patches_are_not_called_abundance():
    rng, rates = np.random.default_rng(0), dict(occupancy=0.5, detection=1)
    counts = N_PATCH.simulate(sites=6, periods=8, rng=rng, **rates).counts
    jumping = replace(counts, values=rng.choice([2, 10], counts.shape))
    fits = [N_PATCH.fit(y, detection=1) for y in (jumping, counts.values.clip(max=1))]
    assert "occupancy jumps" in " ".join(fits[0].warnings) and "0 or 1" in fits[1].warnings[0]
    assert not re.search("abundance|Detection", " ".join(fits[0].warnings + fits[1].warnings))
    assert fits[0].plot_abundance().get_ylabel() == "occupied patches"


def test_a_model_of_equal_patches_does_not_offer_covariates_of_patches():
    rates = RATES | dict(survival=np.tile([[0.3], [0.95]], (100, 1)))
    histories = MODEL.simulate(sites=200, periods=8, rng=1, **rates).abundance
    assert "a model that lets sites differ" in " ".join(sp.fit_patch_histories(histories).warnings)


@pytest.mark.parametrize("quiet", ["", "1"])
def test_the_bootstrap_has_a_bar_unless_quiet(records, monkeypatch, capsys, quiet):
    monkeypatch.setenv("SPOMLIB_QUIET", quiet)
    MODEL.fit(records).bootstrap(2, rng=1)
    assert bool(capsys.readouterr().err) != bool(quiet)
