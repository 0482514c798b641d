"""Faults that users of other tools have reported."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import spomlib as sp

model = sp.OpenPopulation()


def test_a_covariate_that_varies_by_year_alone(survey):
    forward = model.fit(survey, survival="~ rain")
    backward = model.fit(survey.select(positions=np.arange(60)[::-1]), survival="~ rain")
    assert backward.coefficients.to_numpy() == pytest.approx(forward.coefficients, abs=1e-6)
    assert forward.coefficients["survival", "rain"] == pytest.approx(0.6, abs=0.35)


def test_a_site_first_visited_late():
    fit = model.fit([[[None], [None], [9]]], survival=0.5, recruitment=2, detection=1)
    assert fit.rates["abundance"] / 4 + 1 + 2 == pytest.approx(9, rel=1e-3)


def test_long_uneven_intervals(tmp_path):
    (tmp_path / "a.csv").write_text("site,year,count\na,1990,7\na,1991,6\na,2016,3\n")
    rates = dict(abundance=7, survival=0.9, recruitment=0.3, detection=1)

    def step(before, after, years):
        k, s = np.arange(after + 1), 0.9**years
        return stats.binom.pmf(k, before, s) @ stats.poisson.pmf(after - k, 3 * (1 - s))

    expected = np.log(stats.poisson.pmf(7, 7) * step(7, 6, 1) * step(6, 3, 25))
    assert model.log_likelihood(sp.read_counts(tmp_path / "a.csv"), **rates) == pytest.approx(
        expected
    )


def test_a_missing_value_in_the_abundance_estimates(survey, fit):
    table = fit.abundance()
    assert len(table) == 60 * 6 and table.notna().all().all()
    assert np.all(table["lower"] >= np.nan_to_num(survey.values).max(axis=2).ravel())


def test_simulating_from_a_fit_with_a_fixed_parameter(survey):
    counts, abundance = model.fit(survey, survival=0, detection=0.25).simulate(rng=1)
    assert np.array_equal(np.isnan(counts.values), np.isnan(survey.values))
    assert np.nanmean(counts.values) / abundance.mean() == pytest.approx(0.25, abs=0.02)


def test_predicting_with_only_some_levels_of_a_factor(fit):
    beta = fit.coefficients["abundance"]
    found = fit.predict("abundance", {"habitat": ["heath"], "elevation": [1000]})["estimate"][0]
    assert np.log(found) == pytest.approx(
        beta["Intercept"] + beta["habitat[T.heath]"] + 1000 * beta["elevation"]
    )
    with pytest.raises(ValueError, match="moor"):
        fit.predict("abundance", {"habitat": ["moor"], "elevation": [1000]})
    with pytest.raises(ValueError, match="needs a value of elevation"):
        fit.predict("abundance", {"habitat": ["bog"]})


def test_the_mean_of_a_zero_inflated_model(survey):
    inflated = sp.OpenPopulation(initial="zero_inflated")
    fit = inflated.fit(
        replace(survey, covariates={}), zero_inflation=0.4, survival=0.5, detection=0.5
    )
    first, by_year = 0.6 * fit.rates["abundance"], fit.fitted().groupby("year")["fitted"].mean()
    assert by_year[2001] == pytest.approx(0.5 * first)
    assert by_year[2002] == pytest.approx(0.5 * (0.5 * first + fit.rates["recruitment"]))


@pytest.mark.parametrize("option", [{"K": 100}, {"immigration": "~ 1"}, {"dispersion": 2}])
def test_an_unsupported_option_is_refused(survey, option):
    with pytest.raises(ValueError, match=f"has no parameter '{next(iter(option))}'"):
        model.fit(survey, **option)
