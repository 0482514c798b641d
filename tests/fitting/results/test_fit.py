from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import spomlib as sp

model = sp.OpenPopulation()
STILL = dict(survival=0, recruitment=0, detection=1)


def test_maximum_and_errors_against_a_plain_optimiser(survey):
    fit = model.fit(survey, survival="~ rain", detection=0.5)
    rain = survey.covariates["rain"].ravel()[:-1]

    def deviance(b):
        survival = special.expit(b[2] + b[3] * rain)
        rates = dict(abundance=np.exp(b[0]), recruitment=np.exp(b[1]), survival=survival)
        return -model.log_likelihood(survey, detection=0.5, **rates)

    best = optimize.minimize(deviance, [1, 0, 0, 0], method="Nelder-Mead", options={"xatol": 1e-5})
    assert fit.coefficients.to_numpy() == pytest.approx(best.x, abs=1e-3)
    h = 1e-3 * np.eye(4)
    signs = [(a, b) for a in (1, -1) for b in (1, -1)]
    hessian = [
        [sum(a * b * deviance(best.x + a * i + b * j) for a, b in signs) for i in h] for j in h
    ]
    assert fit.covariance.to_numpy() == pytest.approx(
        np.linalg.inv(hessian) * 4e-6, rel=0.01, abs=1e-6
    )
    assert fit.aic == pytest.approx(2 * best.fun + 8)
    assert model.log_likelihood(survey, **fit.rates) == pytest.approx(fit.log_likelihood)


def test_a_poisson_mean_with_an_offset_has_known_intervals():
    y, area = np.array([3, 0, 2, 7]), np.array([1, 0.5, 2, 4])
    counts = sp.Counts(y[:, None, None], covariates={"area": area})
    fit = model.fit(counts, abundance="~ offset(log(area))", **STILL)
    row = fit.summary().iloc[0]
    assert (row["natural"], row["se"]) == pytest.approx((12 / 7.5, 12**-0.5), rel=1e-3)
    profile = fit.intervals(method="profile", level=0.9).iloc[0]
    for end in (profile["natural_lower"], profile["natural_upper"]):
        drop = fit.log_likelihood - stats.poisson.logpmf(y, end * area).sum()
        assert 2 * drop == pytest.approx(stats.chi2.ppf(0.9, 1), rel=5e-3)
    assert fit.predict("abundance", {"area": [10]})["estimate"][0] == pytest.approx(16, rel=1e-3)


def test_a_profile_end_is_where_a_refit_has_dropped(survey):
    fit = model.fit(survey)
    for end in fit.intervals("detection", method="profile").iloc[0][
        ["natural_lower", "natural_upper"]
    ]:
        test = sp.likelihood_ratio_test(model.fit(survey, detection=end), fit)
        assert test["p_value"] == pytest.approx(0.05, abs=1e-3)


def test_the_units_of_a_covariate_do_not_matter(survey):
    raw = model.fit(survey, abundance="~ elevation + I(elevation**2)", recruitment="~ year")
    scaled = model.fit(survey, abundance="~ poly(elevation, 2)", recruitment="~ scale(year)")
    assert raw.log_likelihood == pytest.approx(scaled.log_likelihood, abs=1e-4)
    assert raw.converged and not raw.summary()["note"].any()
    new = {"elevation": [400, 2000], "year": [2003, 2010]}
    for name in ("abundance", "recruitment"):
        pd.testing.assert_frame_equal(raw.predict(name, new), scaled.predict(name, new), rtol=5e-3)


def test_interactions_and_names_with_spaces(survey):
    counts = replace(
        survey, covariates={"height (m)": survey.covariates["elevation"], **survey.covariates}
    )
    first = model.fit(counts, abundance="~ habitat * log(`height (m)`)")
    second = model.fit(counts, abundance="~ 0 + habitat + habitat:np.log(elevation)")
    assert first.degrees_of_freedom == second.degrees_of_freedom == 9
    assert first.log_likelihood == pytest.approx(second.log_likelihood, abs=1e-4)


def test_the_rates_of_a_fit_go_back_into_its_model(survey, fit):
    assert np.isnan(fit.rates["detection"]).any()
    assert model.log_likelihood(survey, **fit.rates) == pytest.approx(fit.log_likelihood)


def test_a_large_abundance_is_no_boundary():
    fit = model.fit([[[5000]], [[5100]]], **STILL)
    assert not fit.warnings and fit.rates["abundance"] == pytest.approx(5050)


def test_comparison(survey, fit):
    plain = model.fit(survey)
    table = sp.compare({"plain": plain, "full": fit})
    assert table.index.tolist() == ["full", "plain"]
    assert table["delta_aic"].tolist() == [0, plain.aic - fit.aic]
    assert sp.likelihood_ratio_test(plain, fit)["df"] == 5
    with pytest.raises(ValueError, match="more coefficients"):
        sp.likelihood_ratio_test(fit, plain)
    with pytest.raises(ValueError, match="different data"):
        sp.compare([plain, model.fit(survey.drop("1"))])


@pytest.mark.parametrize(
    ("other", "truth", "sites", "periods"),
    [
        (
            sp.OpenPopulation("notrend", "zero_inflated"),
            dict(abundance=6, zero_inflation=0.3, survival=0.6),
            150,
            5,
        ),
        (sp.OpenPopulation("gompertz"), dict(abundance=3, growth=0.8, capacity=15), 60, 8),
        (
            sp.PatchPopulation(sp.InfinitePatch(0.5, sp.Ricker(1), 60)),
            dict(abundance=30, survival=0.3, r=4),
            2,
            40,
        ),
        (
            sp.PatchPopulation(sp.NPatch(40, 0.5, sp.Saturating(1))),
            dict(occupancy=0.1, survival=0.8, beta=2),
            20,
            10,
        ),
        (
            sp.StagePopulation.juvenile_adult(),
            dict(
                abundance_juvenile=4,
                abundance_adult=3,
                survival_juvenile=0.6,
                maturing=0.5,
                survival_adult=0.7,
                births=0.6,
            ),
            40,
            6,
        ),
    ],
)
@pytest.mark.slow
def test_every_kind_of_model_recovers_its_rates(other, truth, sites, periods, tmp_path):
    counts = other.simulate(
        sites=sites, periods=periods, visits=2, rng=4, detection=0.6, **truth
    ).counts
    fit = other.fit(counts)
    # A check of misfit raises a false alarm now and then.
    assert fit.converged and len(fit.warnings) == (fit.checks()["verdict"] == "fails").sum() <= 1
    table = fit.summary(level=0.9999).droplevel("term")
    for name, value in truth.items():
        assert table.loc[name, "natural_lower"] < value < table.loc[name, "natural_upper"], name
    fit.save(tmp_path / "fit.json")
    again = sp.load_fit(tmp_path / "fit.json")
    assert again.abundance(total=True)["mean"].to_numpy() == pytest.approx(
        fit.abundance(total=True)["mean"]
    )
    assert again.forecast(2, draws=2, paths=3, rng=1).paths.shape[:3] == (6, sites, 3)
    assert len(again.goodness_of_fit(2, rng=1, progress=False).samples) == 2


def test_display_and_plots(fit):
    assert "habitat[T.fen]" in repr(fit) and "<table" in fit._repr_html_()
    total = fit.abundance(total=True)
    assert fit.plot_abundance().lines[0].get_ydata() == pytest.approx(total["mean"])
    x, y = fit.plot_effect("abundance", "elevation").lines[0].get_data()
    assert np.log(y[-1] / y[0]) / (x[-1] - x[0]) == pytest.approx(
        fit.coefficients["abundance", "elevation"]
    )
    assert len(fit.plot_effect("abundance", "habitat").lines[0].get_xdata()) == 3
    assert fit.plot_residuals().lines[0].get_ydata() == pytest.approx(fit.residuals()["pearson"])


def test_the_total_includes_the_error_of_the_estimates(survey, fit):
    known = model.fit(survey, abundance=5, recruitment=1.2, survival=0.7, detection=0.5)
    exact = known.posterior().sum_sites()
    table = known.abundance(total=True)
    assert np.array_equal(table[["lower", "upper"]].T, np.concatenate(exact.interval()))
    assert np.all(
        fit.abundance(total=True)["sd"] ** 2 > 1.3 * fit.posterior().sum_sites().variance[0]
    )


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"abundance": "~ height"}, "names 'height', which is not among"),
        ({"abundance": "~ rain"}, "cannot depend on rain, which varies by year"),
        ({"survival": "~ wind"}, "cannot depend on wind, which varies by visit"),
        ({"abundance": "elevation"}, "a formula starts with ~"),
        ({"abundance": "~ elevation +* 2"}, "is not a formula"),
        ({"abundance": "~ (elevation | site)"}, "random effect that is not supported"),
        ({"survival": "~ log(rain)"}, "is not finite at year 200"),
        ({"abundance": "~ habitat:offset(elevation)"}, "a term of its own"),
        ({"detection": 1.5}, "must be a probability"),
        ({"detection": 0}, "impossible"),
    ],
)
def test_bad_formulas(survey, rates, message):
    with pytest.raises(ValueError, match=message):
        model.fit(survey, **rates)


def test_a_missing_covariate_is_named(survey):
    rain = survey.covariates["rain"].copy()
    rain[0, 2] = np.nan
    with pytest.raises(ValueError, match="survival needs rain, which is missing at year 2003"):
        model.fit(replace(survey, covariates={"rain": rain}), survival="~ rain")
