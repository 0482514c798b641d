"""Priors: against closed forms and an exact posterior, in saved fits, and when they are wrong."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit

import spomlib as sp

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")

TREND, OCCUPANCY = sp.OpenPopulation("trend"), sp.PatchOccupancy(phases="simultaneous")
PRIORS = {"detection": stats.norm(0.5, 0.4), ("abundance", "Intercept"): stats.t(4, loc=1, scale=2)}


@pytest.fixture(scope="module")
def counts():
    return TREND.simulate(sites=40, periods=1, visits=3, abundance=4, detection=0.4, rng=1).counts


def log_likelihood(counts, a, b):
    """Of one season, by a plain sum over abundance. The two coefficients broadcast."""
    n, (rows, times) = np.arange(60), np.unique(counts.values[:, 0], axis=0, return_counts=True)
    seen = stats.binom.pmf(rows[..., None], n, expit(b)[..., None, None, None]).prod(axis=-2)
    first = stats.poisson.pmf(n, np.exp(a)[..., None])
    return np.log(np.einsum("...n,...sn->...s", first, seen)) @ times


def log_posterior(counts, a, b):
    detection, abundance = PRIORS.values()
    return log_likelihood(counts, a, b) + abundance.logpdf(a) + detection.logpdf(b)


def test_the_fit_is_the_mode_and_its_intervals_are_near_the_exact_posterior(counts):
    fit = TREND.fit(counts, priors=PRIORS)
    mode = optimize.minimize(lambda x: -log_posterior(counts, *x), [1, 0]).x
    np.testing.assert_allclose(fit.coefficients, mode, atol=1e-3)
    assert fit.log_likelihood == pytest.approx(log_likelihood(counts, *fit.coefficients.to_numpy()))
    axes = mode[:, None] + np.linspace(-1.3, 1.3, 201)
    density = np.exp(log_posterior(counts, axes[0][:, None], axes[1]))
    wald, profile = fit.summary(), fit.intervals(method="profile")
    for i, axis in enumerate(axes):
        pmf = density.sum(axis=1 - i) / density.sum()
        exact = np.interp([0.025, 0.975], pmf.cumsum() - pmf / 2, axis)
        for table, share in (wald, 0.3), (profile, 0.15):
            ends = table[["lower", "upper"]].iloc[i]
            np.testing.assert_allclose(ends, exact, atol=share * wald["se"].iloc[i])


def test_a_prior_on_a_slope_is_in_the_covariates_own_units(survey):
    fit = sp.OpenPopulation().fit(survey, abundance="~ elevation")
    slope, error = fit.summary().loc[("abundance", "elevation"), ["estimate", "se"]]
    priors = {("abundance", "elevation"): stats.norm(slope + error, error)}
    both = fit.model.fit(survey, abundance="~ elevation", priors=priors)
    found = both.summary().loc[("abundance", "elevation")]
    assert found["estimate"] == pytest.approx(slope + error / 2, abs=0.03 * error)
    assert found["se"] == pytest.approx(error / 2**0.5, rel=0.03)


@settings(max_examples=12)
@given(st.integers(0, 500), st.sampled_from([1e-4, 1e5]), st.sampled_from([0, 2000]))
def test_weak_priors_keep_off_the_boundary_in_any_units(seed, unit, origin):
    x = np.random.default_rng(seed).normal(size=25)
    rates = dict(occupancy=1.0 * (x > 0), survival=1, colonization=0, detection=0.6)
    counts = OCCUPANCY.simulate(sites=25, periods=3, visits=2, rng=seed, **rates).counts
    plain, scaled = (
        OCCUPANCY.fit(replace(counts, covariates={"x": own}), occupancy="~ x", priors="weak")
        for own in (x, unit * (x + origin))
    )
    assert plain.converged and not plain.summary()["note"].any()
    assert not scaled.summary()["note"].any()
    for name, rate in plain.rates.items():
        np.testing.assert_allclose(scaled.rates[name], rate, atol=2e-3)


def test_weak_priors_hardly_move_a_good_fit(fit, survey):
    formulas = dict(abundance="~ elevation + habitat", survival="~ rain", detection="~ wind")
    weak = fit.model.fit(survey, priors="weak", **formulas)
    assert (abs(weak.coefficients - fit.coefficients) < 0.15 * fit.summary()["se"]).all()
    assert "priors: weak" in repr(weak) and "credible interval" in repr(weak)


@pytest.mark.parametrize("group", ["site", "year"])
def test_a_standard_deviation_takes_a_prior_too(group):
    rates = dict(abundance=3, growth=1, detection=0.5)
    counts = TREND.simulate(sites=25, periods=4, visits=2, rng=3, **rates).counts
    name, formula = f"sd(detection|{group})", f"~ (1|{group})"
    assert not TREND.fit(counts, detection=formula, priors="weak").summary()["note"].any()
    fit = TREND.fit(counts, detection=formula, priors={name: stats.norm(np.log(0.7), 0.01)})
    assert fit.summary().loc[name, "natural"].item() == pytest.approx(0.7, rel=0.01)


@pytest.mark.parametrize("priors", ["weak", PRIORS])
def test_a_saved_fit_keeps_its_priors(counts, priors, tmp_path):
    fit = TREND.fit(counts, priors=priors)
    fit.save(path := tmp_path / "fit.json")
    again = sp.load_fit(path)
    assert json.loads(path.read_text())["version"] == 3  # No older release would see the priors.
    assert repr(again) == repr(fit)
    np.testing.assert_allclose(*(x.intervals(method="profile") for x in (fit, again)), atol=1e-6)


def test_a_distribution_of_ones_own_fits_but_is_not_saved(counts, tmp_path):
    class Mine(stats.rv_continuous):
        def _pdf(self, x):
            return stats.norm.pdf(x)

        def _cdf(self, x):
            return stats.norm.cdf(x)

    fit = TREND.fit(counts, priors={"detection": Mine(name="logistic")()})
    normal = TREND.fit(counts, priors={"detection": stats.norm()})
    np.testing.assert_allclose(fit.coefficients, normal.coefficients, atol=1e-4)
    with pytest.raises(ValueError, match="cannot be saved"):
        fit.save(tmp_path / "fit.json")


def test_what_presumes_maximum_likelihood_says_so(counts):
    fit, held = TREND.fit(counts, priors="weak"), TREND.fit(counts, detection=0.5)
    for call in (
        lambda: sp.compare([fit, held]),
        lambda: sp.compare([fit, held], criterion="aicc"),
        lambda: sp.likelihood_ratio_test(held, fit),
        fit.sensitivity,
        lambda: fit.bootstrap(2, rng=1),
    ):
        with pytest.warns(sp.FitWarning, match="priors"):
            call()
    with pytest.raises(ValueError, match="priors"):
        fit.sandwich()


def test_a_forecast_draws_from_the_posterior():
    rates = dict(abundance=5, growth=1, detection=0.5)
    counts = TREND.simulate(sites=30, periods=5, visits=2, rng=1, **rates).counts
    fit = TREND.fit(counts, priors={"growth": stats.norm(np.log(1.3), 0.003)})
    totals = fit.forecast(1, draws=20, rng=1).abundance(total=True)["mean"]
    assert totals[1] / totals[0] == pytest.approx(1.3, rel=0.02)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ("flat", 'must be "weak", or a dict'),
        (stats.norm(), 'must be "weak", or a dict'),
        ({"detect": stats.norm()}, "not estimated. The fit estimates abundance, detection"),
        ({("detection", "x"): stats.norm()}, r"write \('detection', 'Intercept'\)"),
        ({"detection": stats.norm}, "with its parameters given"),
        ({"detection": (0, 1)}, "with its parameters given"),
        ({"detection": stats.poisson(1)}, "continuous"),
        ({"detection": stats.norm(0, -1)}, "scale above 0"),
        ({"detection": stats.norm([0, 1], 1)}, "one finite number"),
        ({"detection": stats.norm(), ("detection", "Intercept"): stats.norm()}, "two priors"),
        ({"detection": stats.uniform(1, 2)}, "a corner or an end"),
        ({"detection": stats.halfnorm(1, 2)}, "a corner or an end"),
        ({"detection": stats.laplace(0, 0.05)}, "a corner or an end"),
    ],
)
def test_a_bad_prior_is_named(counts, priors, message):
    with pytest.raises(ValueError, match=message):
        TREND.fit(counts, priors=priors)


def test_a_prior_meant_for_the_natural_scale_is_questioned(counts):
    with pytest.warns(sp.FitWarning, match="lets detection run only from 0.5 to 0.731"):
        TREND.fit(counts, priors={"detection": stats.beta(4, 6)})
    with warnings.catch_warnings(action="error"):
        wide = TREND.fit(counts, priors={"detection": stats.uniform(-5, 10)})
    np.testing.assert_allclose(wide.coefficients, TREND.fit(counts).coefficients, atol=1e-3)


def test_rates_and_stages_named_start_and_priors_keep_working():
    class Named(sp.Dynamics):
        parameters = tuple(sp.Parameter(name, "log", "interval") for name in ("start", "priors"))

        def arrivals(self, n, start, priors):
            return start * n + priors

    model, rates = sp.OpenPopulation(Named()), dict(abundance=4, detection=0.5)
    counts = model.simulate(sites=20, periods=4, rng=1, start=0.5, priors=2, **rates).counts
    fit = model.fit(counts, start="~ 1", priors=2, **rates)
    same = TREND.fit(counts, immigration=2, **rates)
    assert fit.rates["start"] == pytest.approx(same.rates["growth"], rel=1e-3)
    assert "priors: weak" in repr(model.fit(counts, start=fit, priors="weak", **rates))
    stages = sp.StagePopulation(["start"], transition=[["start"]], fecundity=[["priors"]])
    assert stages.fit(counts, start=0.3, priors="~ 1", detection_start=0.5).rates["start"] == 0.3


def test_a_prior_on_an_intercept_far_from_the_data_is_questioned(survey):
    priors, model = {"detection": stats.norm(0, 0.5)}, sp.OpenPopulation()
    with pytest.warns(sp.FitWarning, match=r"where year is 0.*write center\(year\) for year"):
        model.fit(survey, detection="~ year", priors=priors)
    centred = model.fit(survey, detection="~ center(year)", priors=priors)
    assert not any("prior" in message for message in centred.warnings)
