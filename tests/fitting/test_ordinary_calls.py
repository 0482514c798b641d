"""Calls that a new user makes, whatever the types, spellings and order of their data."""

import json
import pickle
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import spomlib as sp

MODEL = sp.OpenPopulation()
HELD = {"recruitment": 1.2, "survival": 0.65}


def with_covariates(survey, **covariates):
    return replace(survey, covariates=covariates)


@pytest.fixture(scope="module")
def tall(survey):
    height = survey.covariates["elevation"].round()
    counts = with_covariates(survey, height=height, wet=height % 2, zone=np.arange(60) % 3)
    formulas = {"abundance": "~ I(height**2) + wet + C(zone)", "detection": "~ visit + C(year)"}
    return MODEL.fit(counts, **formulas, **HELD)


@given(
    st.sampled_from(["int16", "uint16", "int64", "float32", "Int64", "object", "category", "str"]),
    st.sampled_from([pd.DataFrame, dict, lambda x: x.to_dict("list"), lambda x: x.to_records()]),
    st.sampled_from(["abundance", "detection"]),
    st.randoms(use_true_random=False),
)
def test_predicting_at_the_data_gives_the_fitted_values(tall, dtype, container, name, random):
    rows = tall.predict(name).drop(columns=["estimate", "se", "lower", "upper"])
    order = random.sample(range(len(rows)), len(rows) // 2)
    data = container(rows.astype(float).astype(int).astype(dtype).iloc[order, ::-1])
    assert tall.predict(name, data)["estimate"].to_numpy() == pytest.approx(
        tall.rates[name].ravel()[order]
    )


def test_one_row_needs_no_lists(tall):
    row = {"height": 500, "wet": True, "zone": 2}
    expected = np.exp(tall.coefficients["abundance"] @ [1, 500**2, 1, 0, 1])
    for data in row, pd.Series(row):
        assert tall.predict("abundance", data)["estimate"].tolist() == pytest.approx([expected])


def test_what_predict_cannot_know_is_named(fit, tall):
    with pytest.raises(ValueError, match=r"habitat has the level 'wood'.*bog, fen, heath"):
        fit.predict("abundance", {"habitat": "wood", "elevation": 1})
    with pytest.raises(ValueError, match=r"year has the level '1990'.*2001, 2002"):
        tall.predict("detection", {"visit": 1, "year": 1990})
    with pytest.raises(ValueError, match="elevation must hold numbers"):
        fit.predict("abundance", {"habitat": "fen", "elevation": "high"})


@settings(max_examples=8)
@given(
    st.lists(st.text("ab:[]. T+-", min_size=1, max_size=4), min_size=3, max_size=3, unique=True),
    st.permutations(range(60)),
)
def test_names_and_order_change_nothing(survey, levels, order):
    def rates(counts, names):
        table = MODEL.fit(counts, abundance="~ 0 + zone", detection=0.5, **HELD).summary()
        return [table.loc[("abundance", f"zone[{name}]"), "natural"] for name in names]

    plain = with_covariates(survey, zone=np.array(["x", "y", "z"] * 20))
    other = with_covariates(survey, zone=np.array(levels * 20)).select(positions=order)
    assert rates(other, levels) == pytest.approx(rates(plain, "xyz"), rel=1e-3)


def test_a_level_with_a_colon_is_a_probability(survey):
    counts = with_covariates(survey, zone=np.array(["a:b", "[T.c]"] * 30), x=np.arange(60) / 60)
    table = MODEL.fit(counts, detection="~ 0 + zone + zone:x", **HELD).summary().loc["detection"]
    link = table["estimate"].to_numpy()
    assert table["natural"].tolist() == pytest.approx([*expit(link[:2]), *np.exp(link[2:])])


@pytest.mark.parametrize(
    ("name", "formula", "plain"),
    [
        ("tree.cover", "~ scale(tree.cover)", "~ scale(x)"),
        ("area m²", "~ scale(`area m²`)", "~ scale(x)"),
        ("area m²", "~ log(area m²)", "~ log(x)"),
        ("area_m²", "~ poly(area_m², 2)", "~ poly(x, 2)"),
        ("cover (%)", "~ `cover (%)` + I(`cover (%)`^2)", "~ x + I(x**2)"),
        ("it's-x", "~ center(`it's-x`)", "~ center(x)"),
        ("class", "~ factor(class)", "~ C(x)"),
        ("scale", "~ scale(scale)", "~ scale(x)"),
        ("log", "~ log + log(log)", "~ x + log(x)"),
        ("x", "~ log(x, 10) + I(x %% 2)", "~ log10(x) + I(x != 2)"),
        ("x", "~ ifelse(x > 1 , x, 0)", "~ I(x * (x > 1))"),
        ("x", "~ scale(x, scale=F)", "~ center(x)"),
        ("x", "~ I(as.numeric(x > 1) + (x > 2))", "~ I(x - 1)"),
        ("T", "~ log( T)", "~ log(x)"),
        ("x", "~ as.factor(x) - 1", "~ 0 + C(x)"),
        ("x", "~ poly(x, 2, raw = TRUE)", "~ x + I(x**2)"),
    ],
)
def test_formulas_as_an_r_user_types_them(survey, name, formula, plain):
    x, held = np.arange(60) % 3 + 1.0, HELD | {"detection": 0.5}
    found = MODEL.fit(with_covariates(survey, **{name: x}), abundance=formula, **held)
    expected = MODEL.fit(with_covariates(survey, x=x), abundance=plain, **held)
    assert found.coefficients.to_numpy() == pytest.approx(expected.coefficients, abs=1e-4)
    assert name in found.coefficients.index[-1][1]
    assert found.predict("abundance", {name: 2})["estimate"][0] == pytest.approx(
        found.rates["abundance"][1]
    )


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("~ I(visit + 1)", r"holds labels.*as.numeric"),
        ("~ I(x > 1 & x < 3)", "brackets round each comparison"),
        ("~ I(!x)", "!x is x == 0"),
        ("~ x / 100", r"inside I\(\)"),
        ("~ .", "name its covariates"),
        ("~ I(x^2) + (x|site)", "random effect that is not supported"),
        ("~ water-depth", "`water-depth` in backticks"),
    ],
)
def test_a_formula_that_would_mislead_says_how_to_write_it(survey, formula, advice):
    x = np.arange(60.0)
    with pytest.raises(ValueError, match=advice):
        MODEL.fit(with_covariates(survey, x=x, **{"water-depth": x}), detection=formula)


def test_visits_as_numbers(survey):
    found = MODEL.fit(survey, detection="~ as.numeric(visit)", **HELD)
    start, slope = found.coefficients["detection"]
    predicted = found.predict("detection", {"visit": [1, 2]})["estimate"].to_numpy()
    assert predicted == pytest.approx(expit(start + slope * np.arange(1, 3)))


@pytest.mark.parametrize("power", ["x^2", "x ** 2", "scale(x)^2"])
def test_a_power_outside_brackets_draws_a_warning(survey, power):
    counts, held = with_covariates(survey, x=np.arange(60) / 60), HELD | {"detection": 0.5}
    with pytest.warns(sp.FitWarning, match="adds nothing"):
        MODEL.fit(counts, abundance=f"~ {power}", **held)
    assert "adds nothing" not in str(
        MODEL.fit(counts, abundance=f"~ I(1 + {power})", **held).warnings
    )


def test_high_powers_of_the_year_do_not_overflow(survey):
    found = MODEL.fit(survey, detection="~ 0 + I(year**6 / 1e20)", **HELD)
    eta = found.coefficients["detection"].item() * np.arange(2001.0, 2007) ** 6 / 1e20
    assert found.rates["detection"].ravel() == pytest.approx(expit(eta))


@pytest.mark.parametrize(
    "term", ["bs(x, df=100000000)", "bs(x, 100000000)", "poly(x, 99999 * 99999)", "cr(x, df=1e9)"]
)
def test_a_vast_basis_is_refused(survey, term):
    with pytest.raises(sp.LimitError, match="limit is 2,000"):
        MODEL.fit(with_covariates(survey, x=np.arange(60)), abundance=f"~ {term}")


def test_a_count_without_its_covariate_is_left_out(survey):
    wind = survey.covariates["wind"].copy()
    place = tuple(np.argwhere(~np.isnan(wind))[5])
    wind[place] = np.nan
    with pytest.warns(sp.FitWarning, match="1 of the counts was left out: detection needs wind"):
        found = MODEL.fit(with_covariates(survey, wind=wind), detection="~ wind", **HELD)
    values = survey.values.copy()
    values[place] = np.nan
    expected = MODEL.fit(replace(survey, values=values), detection="~ wind", **HELD)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood)
    with pytest.raises(ValueError, match="different data"):
        sp.compare([found, MODEL.fit(survey, **HELD)])


def test_dates_as_a_factor_draw_a_warning(shared):
    counts = sp.read_counts(shared / "faults/dates.csv")
    with pytest.warns(sp.FitWarning, match="use day"):
        MODEL.fit(counts, detection="~ date")
    assert len(MODEL.fit(counts, detection="~ day").coefficients["detection"]) == 2


def test_a_bootstrap_sample_that_loses_a_year_is_counted(survey):
    values = survey.values.copy()
    values[2:, 3] = np.nan
    found = MODEL.fit(replace(survey, values=values), detection="~ C(year)", **HELD)
    with pytest.warns(sp.FitWarning, match=r"lack a level of a factor in detection ~ C\(year\)"):
        result = found.bootstrap(30, rng=1, progress=False)
    assert result.failures > 0 and result.failures + len(result.samples) == 30


def test_the_mean_after_zero_inflation():
    model, rates = sp.OpenPopulation(initial="zero_inflated"), HELD | {"detection": 1}
    survey = model.simulate(sites=80, periods=2, rng=1, abundance=6, zero_inflation=0.4, **rates)
    found = model.fit(survey.counts, **rates).predict("abundance")
    assert found["mean_with_zeros"][0] == pytest.approx(survey.abundance[:, 0].mean(), rel=1e-3)


def test_a_posterior_can_be_pickled(fit):
    posterior = fit.posterior().sum_sites()
    again = pickle.loads(pickle.dumps(posterior))
    assert np.array_equal(again.pmf, posterior.pmf) and np.array_equal(again.mean, posterior.mean)


def scaled(path, key):
    document = json.loads(path.read_text())
    document[key] = (1.1 * np.array(document[key])).tolist()
    path.write_text(json.dumps(document, indent=1))


@pytest.mark.parametrize("key", ["coefficients", "covariance", "log_likelihood"])
def test_an_edited_fit_is_noticed(fit, tmp_path, key):
    fit.save(path := tmp_path / "fit.json")
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True))
    assert sp.load_fit(path).aic == fit.aic
    scaled(path, key)
    with pytest.raises(ValueError, match="edited after it was saved"):
        sp.load_fit(path)
    shutil.copy(next((Path(__file__).parent / "saved").glob("*1*open.json")), path)
    scaled(path, key)
    with pytest.warns(sp.FitWarning, match="the file was edited"):
        sp.load_fit(path)


@pytest.mark.parametrize("formula", ["~ 1", "~ (1|site)"])
def test_impossible_counts_are_placed(formula):
    counts = sp.Counts([[[2], [1], [1]], [[3], [0], [4]]], ("bog", "fen"), (2001, 2002, 2003))
    with pytest.raises(ValueError, match="site fen in period 2003 are impossible"):
        sp.OpenPopulation("trend").fit(counts, abundance=formula, detection=1)


def test_a_missing_pass_removes_nothing():
    model, rates = sp.OpenPopulation(observation="removal"), {"abundance": 40, "detection": 0.5}
    found = model.fit(np.tile([np.nan, 20, 10], (100, 1, 1)), **rates, **HELD)
    assert found.fitted()["fitted"][:2].tolist() == pytest.approx([20, 10])
    assert found.simulate(1).counts.values[:, 0, 1:].mean(axis=0) == pytest.approx(
        [20, 10], rel=0.1
    )


def test_the_total_of_a_stage_is_never_below_its_counts():
    model = sp.StagePopulation.juvenile_adult()
    rates = {p.name: 0.6 if p.link == "logit" else 1.5 for p in model.parameters if p.estimated}
    counts = model.simulate(sites=6, periods=3, visits=2, rng=4, **rates).counts
    lower = model.fit(counts).abundance(total=True)["lower"]
    assert (lower >= counts.values.max(axis=2).sum(axis=0).ravel()).all()


def test_fits_by_different_methods_are_compared_with_a_warning():
    models = [sp.StagePopulation.juvenile_adult(method=x) for x in ("exact", "saddlepoint")]
    rates = {p.name: 0.6 if p.link == "logit" else 3 for p in models[0].parameters if p.estimated}
    counts = models[0].simulate(sites=3, periods=2, rng=1, **rates).counts
    with pytest.warns(sp.FitWarning, match="different methods, exact and saddlepoint"):
        sp.compare([model.fit(counts, **rates) for model in models])


def test_intervals_by_site_say_when_they_leave_out_most_of_the_error():
    model, rates = sp.OpenPopulation("trend"), {"abundance": 3000, "growth": 1, "detection": 0.6}
    counts = model.simulate(sites=4, periods=3, visits=3, rng=1, **rates).counts
    with pytest.warns(sp.FitWarning, match="take the estimates as known"):
        model.fit(counts).abundance()
    known = model.fit(counts, detection=0.6)
    with warnings.catch_warnings(action="error"):
        known.abundance()
