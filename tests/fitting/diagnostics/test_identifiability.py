from dataclasses import replace

import numpy as np
import pytest

import spomlib as sp
from spomlib.fitting.diagnostics.identifiability import diagnose
from spomlib.fitting.optimize.trust_region import with_curvature

model = sp.OpenPopulation()


def warned(pattern, other, counts, **rates):
    with pytest.warns(sp.FitWarning) as caught:
        fit = other.fit(counts, **rates)
    assert [str(warning.message) for warning in caught] == fit.warnings
    assert pattern in " ".join(fit.warnings)
    assert fit.summary().notna().all().all() and fit.covariance.notna().all().all()
    assert np.array_equal(np.isinf(fit.summary()["se"]), fit.summary()["note"] != "")
    return fit


def test_an_estimate_on_the_boundary_still_has_a_profile_interval():
    fit = warned(
        "recruitment is on its boundary, at 0",
        model,
        [[[5], [5], [5]]] * 4,
        survival=1,
        detection=1,
    )
    ends = fit.intervals("recruitment", method="profile").iloc[0]
    assert fit.converged and ends["natural_lower"] == 0
    assert ends["natural_upper"] == pytest.approx(3.8415 / 2 / 8, rel=5e-3)


def test_a_level_of_a_factor_on_the_boundary():
    counts = sp.Counts([[[4]], [[6]], [[0]], [[0]]], covariates={"soil": list("aabb")})
    rates = dict(abundance="~ soil", survival=0, recruitment=0, detection=1)
    fit = warned("at 0 for some values of its covariates", model, counts, **rates)
    assert fit.predict("abundance", {"soil": ["a", "b"]})["se"].tolist() == [
        pytest.approx(2.5**0.5, rel=1e-3),
        np.inf,
    ]


def test_parameters_that_the_data_cannot_separate():
    y = np.random.default_rng(0).poisson(3, (50, 1, 1))
    fit = warned("cannot separate abundance and detection", model, y, survival=0, recruitment=0)
    with pytest.warns(sp.FitWarning, match="cannot separate"):
        fit.abundance()


def test_a_covariate_given_twice(survey):
    fit = warned("cannot separate abundance (elevation, I(elevation / 2))", model, survey,
                 abundance="~ elevation + I(elevation / 2)")  # fmt: skip
    single = model.fit(survey, abundance="~ elevation")
    assert fit.aic == pytest.approx(single.aic, abs=1e-4)
    new = {"elevation": [900]}
    assert fit.predict("abundance", new)["se"][0] == pytest.approx(
        single.predict("abundance", new)["se"][0], rel=1e-2
    )


@pytest.mark.parametrize(
    ("other", "rates"),
    [
        (model, {}),
        (sp.OpenPopulation("ricker"), {"growth": 0.5}),
        (sp.StagePopulation(["all"], transition=[[0.5]], immigration=["arrivals"]), {}),
    ],
)
def test_abundance_that_runs_to_infinity(other, rates):
    """Visits that vary more than sites do are best explained by very many animals, rarely seen."""
    first = np.random.default_rng(0).poisson(2, (12, 4)).clip(max=4)
    fit = warned(
        "abundance runs to infinity", other, np.stack([first, 4 - first], axis=-1), **rates
    )
    assert not fit.converged


def test_a_search_that_stopped_short(survey):
    likelihood = (fit := model.fit(survey)).solution.likelihood
    short = likelihood.coordinates(fit.solution.mle.beta + np.array([0, 0.2, 0, 0]))
    result = diagnose(likelihood, with_curvature(likelihood, short))
    assert not result.converged and "did not converge" in result.warnings[0]


def test_counts_that_are_all_zero(survey):
    with pytest.warns(sp.FitWarning):
        fit = model.fit(replace(survey, values=0 * survey.values))
    assert np.isinf(fit.summary()["se"]).all()
