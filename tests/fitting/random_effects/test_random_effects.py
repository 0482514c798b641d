import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import spomlib as sp
from spomlib.fitting.estimation import build_likelihood
from spomlib.fitting.random_effects.quadrature import Quadrature

TREND = sp.OpenPopulation("trend")
BOTH = {"abundance": "~ 1 + (1|site)", "growth": "~ (1 | year)"}


@pytest.fixture(scope="module")
def uneven():
    rng = np.random.default_rng(3)
    rates = {"abundance": 8 * rng.lognormal(0, 0.7, 30), "growth": rng.lognormal(0, 0.25, 6)}
    return TREND.simulate(sites=30, periods=7, visits=3, rng=rng, detection=0.5, **rates), rates


@pytest.fixture(scope="module")
def mixed(uneven):
    return TREND.fit(uneven[0].counts, **BOTH)


def natural(fit, name):
    return fit.summary().loc[(name, "Intercept"), "natural"]


@pytest.mark.parametrize("index", range(3))
def test_the_reference_cases(shared, index):
    case = json.loads((shared / "reference/richer.json").read_text())["random_effects"][index]
    fit = sp.OpenPopulation(**case["model"]).fit(case["counts"], **case["formulas"])
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=0.005)
    assert fit.summary()["natural"].iloc[-1] == pytest.approx(case["sd"], rel=1e-3)
    for name, value in case["intercepts"].items():
        assert fit.coefficients[name, "Intercept"] == pytest.approx(value, abs=1e-3)


@given(st.floats(-40, 40), st.floats(-6, 1), st.floats(-0.9, 0.9))
def test_the_nodes_find_any_normal_likelihood(centre, log_width, correlation):
    mean = np.array([centre, 1.0])
    covariance = np.exp(2 * log_width) * np.array([[1, correlation], [correlation, 1]])
    found = Quadrature(np.zeros((1, 2)), np.eye(2)[None], (9, 9)).integrate(
        lambda u, _: (stats.multivariate_normal(mean, covariance).logpdf(u)[:, None], None)
    )[0]
    exact = stats.multivariate_normal(mean, covariance + np.eye(2)).logpdf([0, 0])
    assert found == pytest.approx(exact, abs=2e-3)


@given(st.floats(1, 3), st.floats(0.35, 0.6), st.floats(0.02, 0.5))
def test_the_nodes_settle_between_two_modes(apart, width, share):
    """The second mode is wide enough for 49 nodes, whose gaps are up to 0.7, and not for 5."""

    def integrand(u, _):
        modes = stats.norm.logpdf(u, [0, apart], [0.6, width])
        return special.logsumexp(modes, b=[1 - share, share * np.exp(apart**2 / 2)], axis=2), None

    masses = stats.norm.pdf([0, apart], 0, np.hypot(1, [0.6, width]))
    exact = np.log(masses @ [1 - share, share * np.exp(apart**2 / 2)])
    coarse, fine = (
        Quadrature(np.zeros((1, 1)), np.ones((1, 1, 1)), (order,)).integrate(integrand, 0.2)[0]
        for order in (5, 49)
    )
    assert np.isfinite(coarse) and fine == pytest.approx(exact, abs=0.05)


def test_nodes_stop_below_the_rates_that_cannot_be_computed_and_say_what_lies_beyond():
    def integrand(u, _):
        if u.max() > 3:
            raise sp.LimitError("a boom")
        return np.zeros(u.shape[:2]), None

    quadrature = Quadrature(np.zeros((1, 1)), np.ones((1, 1, 1)), (9,))
    with pytest.raises(sp.LimitError, match="a boom"):
        quadrature.integrate(integrand)
    quadrature.costly[:] = 1
    total, weights, _ = quadrature.integrate(integrand)
    x, w = special.roots_hermitenorm(9)
    assert total == pytest.approx(0, abs=1e-12)
    assert quadrature.past_ceiling(weights) == pytest.approx(w[x > 3].sum() / w.sum())


@pytest.mark.parametrize("other", [{}, {"detection": "~ (1|site)"}, {"growth": "~ (1|site)"}])
def test_one_pass_for_the_first_abundance_gives_what_a_copy_for_each_node_does(uneven, other):
    model = sp.OpenPopulation("trend", initial="negative_binomial")

    def evaluated():
        likelihood = build_likelihood(model, uneven[0].counts, {"abundance": "~ (1|site)"} | other)
        rates = dict(abundance=8, dispersion=9, growth=1.1, detection=0.5)
        z = likelihood.start(rates | {group.sd: 0.3 for group in likelihood.sds})
        return np.append(*likelihood.evaluate(z, 1e-9)), likelihood.mixing

    found, mixing = evaluated()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(model, "mixed_score", lambda *_: None)
        expected, copied = evaluated()
    assert mixing and not copied
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.filterwarnings("ignore::spomlib.FitWarning")
def test_the_crested_tits(shared):
    counts = sp.read_counts(shared / "data/crestedtit.csv")
    e, f = "((elevation - 1200) / 600)", "((forest - 35) / 30)"
    model = sp.OpenPopulation("trend", arrivals="negative_binomial")
    fit = model.fit(counts, abundance=f"~ I{e} + I({e}**2) + I{f} + (1|site)")
    assert fit.log_likelihood == pytest.approx(-7456.753, abs=0.005)
    assert fit.coefficients["abundance"].tolist() == pytest.approx(
        [4.515, 0.520, -1.019, 1.012], abs=0.01
    )
    assert natural(fit, "sd(abundance|site)") == pytest.approx(1.198, abs=0.002)
    assert natural(fit, "growth") == pytest.approx(1.02405, abs=2e-4)
    assert any("can hardly be told apart" in message for message in fit.solution.mle.warnings)


@pytest.mark.filterwarnings("ignore::spomlib.FitWarning")
def test_woodpeckers_whose_effects_on_detection_have_two_modes(shared):
    counts = sp.read_counts(shared / "data/woodpecker.csv")
    fit = sp.OpenPopulation("ricker").fit(counts, immigration="~ 1", detection="~ (1|site)")
    sd, rates = natural(fit, "sd(detection|site)"), fit.summary()["natural"].droplevel("term")
    u, step = np.linspace(-6, 6, 61, retstep=True)
    model, survey, rates = fit.model.ready(counts, rates.iloc[:-1].to_dict())
    detections = special.expit(special.logit(rates["detection"]) + sd * u[:, None, None, None])
    logs = [model.by_site(survey, rates | {"detection": p}) for p in detections]
    direct = special.logsumexp(logs + stats.norm.logpdf(u)[:, None], b=step, axis=0).sum()
    assert fit.converged and fit.log_likelihood == pytest.approx(direct, abs=0.05)


def test_site_effects_against_adaptive_integration(uneven):
    counts = uneven[0].counts.select(positions=range(8))
    fit = TREND.fit(counts, abundance="~ (1|site)", growth=1.0, detection=0.5)
    size, sd = natural(fit, "abundance"), natural(fit, "sd(abundance|site)")
    u = np.linspace(-6, 6, 241)
    total, posterior = 0.0, fit.posterior()
    for site, y in enumerate(counts.values):
        rates = {"abundance": size * np.exp(sd * u), "growth": 1.0, "detection": 0.5}
        model, survey, values = TREND.ready(np.tile(y, (len(u), 1, 1)), rates)
        density = np.exp(model.by_site(survey, values)) * stats.norm.pdf(u)
        total += np.log(mass := integrate.trapezoid(density, u))
        first = model.smooth(survey, values).mean[:, 0]
        expected = integrate.trapezoid(density * first, u) / mass
        assert posterior.mean[site, 0] == pytest.approx(expected, rel=1e-3)
        effect = integrate.trapezoid(density * sd * u, u) / mass
        assert fit.random_effects()["effect"][site] == pytest.approx(effect, abs=1e-3)
    assert fit.log_likelihood == pytest.approx(total, abs=1e-3)
    n = np.arange(posterior.pmf.shape[-1])
    assert posterior.pmf @ n**2 - (posterior.pmf @ n) ** 2 == pytest.approx(posterior.variance)


def test_sites_and_years_together_against_separate_integrals(uneven):
    """With every animal seen, the first year and each interval are integrals of their own."""
    n = uneven[0].abundance
    u = np.linspace(-7, 7, 2001)

    def deviance(x):
        size, growth, by_site, by_year = np.exp(x)
        first = stats.poisson.logpmf(n[:, :1], size * np.exp(by_site * u))
        later = stats.poisson.logpmf(n[:, 1:, None], n[:, :-1, None] * growth * np.exp(by_year * u))
        terms = np.vstack([first, later.sum(axis=0)]) + stats.norm.logpdf(u)
        return -special.logsumexp(terms, b=u[1] - u[0], axis=1).sum()

    fit = TREND.fit(n[..., None], detection=1, **BOTH)
    best = optimize.minimize(deviance, fit.coefficients + 0.05)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    assert fit.coefficients.to_numpy() == pytest.approx(best.x, abs=2e-3)


def test_the_slope_of_the_laplace_approximation_is_that_of_its_value(uneven):
    counts = uneven[0].counts.select(positions=range(10, 18))
    likelihood = build_likelihood(TREND, counts, {"detection": "~ (1|year)"})

    def settled(z):
        likelihood.settle(z)
        likelihood.integrals.laplace.centre = None  # A short move would keep the measurement.
        likelihood.settle(z)
        return likelihood.evaluate(z, 1e-15)

    z = likelihood.coordinates(np.array([2.1, 0.05, 0.2, -1]))
    slopes = [(settled(z + h)[0] - settled(z - h)[0]) / 4e-3 for h in 2e-3 * np.eye(4)]
    assert settled(z)[1] == pytest.approx(slopes, abs=0.02)


def test_the_predicted_effects_follow_the_true_ones(mixed, uneven):
    for name, effects in mixed.random_effects().groupby("parameter"):
        truth = np.log(uneven[1][name])
        rates = mixed.predict(name)
        errors = (np.log(rates["estimate"]) - truth) * rates["estimate"] / rates["se"]
        assert np.corrcoef(effects["effect"], truth)[0, 1] > 0.85
        assert np.sqrt((errors**2).mean()) < 1.5


def test_a_year_is_known_a_little_better_than_by_a_coefficient_of_its_own(mixed):
    fixed = TREND.fit(mixed.counts, **BOTH | {"growth": "~ C(year)"})
    random, own = (fit.predict("growth").eval("se / estimate") for fit in (mixed, fixed))
    assert (random / own).between(0.85, 1).all(), random / own


def test_predictions_with_and_without_a_level(mixed):
    for name in BOTH:
        assert mixed.predict(name)["estimate"].to_numpy() == pytest.approx(
            mixed.rates[name].ravel()
        )
    typical = mixed.predict("growth", {"x": 0})
    row = mixed.summary().loc["growth", "Intercept"]
    assert typical[["estimate", "upper"]].iloc[0].tolist() == pytest.approx(
        [row["natural"], row["natural_upper"]]
    )
    assert (row["upper"] - row["estimate"]) / row["se"] == pytest.approx(stats.t.ppf(0.975, 5))
    new = mixed.predict("growth", {"year": 99}).iloc[0]
    spread = np.hypot(row["se"], natural(mixed, "sd(growth|year)"))
    assert (new["estimate"], new["se"]) == pytest.approx((row["natural"], row["natural"] * spread))


def test_forecasts_draw_new_years(mixed):
    total = mixed.forecast(1, draws=0, paths=1500, rng=1).paths.sum(axis=1)
    chance = 1 / (total[:, 0].mean() * natural(mixed, "growth"))
    expected = np.sqrt(natural(mixed, "sd(growth|year)") ** 2 + chance)
    assert np.log(total[:, 1] / total[:, 0]).std() == pytest.approx(expected, rel=0.07)
    assert total[:, 0].mean() == pytest.approx(mixed.posterior().mean[:, -1].sum(), rel=0.01)
    assert mixed.forecast(2, draws=3, paths=4, rng=1).paths.shape == (12, 30, 3)


def test_a_site_keeps_its_own_growth_in_a_forecast():
    growth = np.repeat([0.7, 1.3], 10)[:, None]
    rates = {"abundance": 60, "growth": growth, "detection": 1}
    counts = TREND.simulate(sites=20, periods=5, rng=1, **rates).counts
    paths = TREND.fit(counts, growth="~ (1|site)", detection=1).forecast(1, rng=1, draws=20).paths
    found = paths[..., 1].mean(axis=0) / paths[..., 0].mean(axis=0)
    assert found.reshape(2, 10).mean(axis=1) == pytest.approx([0.7, 1.3], abs=0.06)


def test_simulation_draws_new_sites(mixed):
    first = np.array([mixed.simulate(seed).abundance[:, 0] for seed in range(200)])
    sd = natural(mixed, "sd(abundance|site)")
    assert first.mean() == pytest.approx(natural(mixed, "abundance") * np.exp(sd**2 / 2), rel=0.04)
    assert first.mean(axis=0).std() < 0.15 * first.mean()


def test_a_fit_with_random_effects_comes_back_whole(mixed, tmp_path):
    mixed.save(tmp_path / "fit.json")
    again = sp.load_fit(tmp_path / "fit.json")
    assert repr(again) == repr(mixed)
    pd.testing.assert_frame_equal(again.random_effects(), mixed.random_effects())
    pd.testing.assert_frame_equal(again.abundance(total=True), mixed.abundance(total=True))


@pytest.mark.parametrize("name", list(BOTH))
@pytest.mark.slow
def test_profiles_and_bootstraps(uneven, name):
    counts = uneven[0].abundance[..., None]
    fit = TREND.fit(counts, detection=1, **{name: BOTH[name]})
    lower = fit.intervals(name, method="profile")["lower"].item()
    counts = replace(fit.counts, covariates={"held": np.full(30, lower)})
    formula = BOTH[name].replace("1 + ", "").replace("~", "~ 0 + offset(held) +")
    held = TREND.fit(counts, detection=1, **{name: formula})
    assert 2 * (fit.log_likelihood - held.log_likelihood) == pytest.approx(3.84, abs=0.05)
    se = fit.bootstrap(30, rng=1, progress=False).summary.loc[(name, "Intercept"), "se"]
    assert se == pytest.approx(fit.summary().loc[(name, "Intercept"), "se"], rel=0.35)
    assert len(fit.goodness_of_fit(3, rng=1, progress=False).samples) == 3


@pytest.mark.parametrize("formula", ["~ (1|site)", "~ (1|year)"])
def test_no_variation_is_a_boundary(formula):
    counts = np.tile([[5], [5], [5], [5]], (12, 1, 1))
    with pytest.warns(sp.FitWarning) as caught:
        fit = TREND.fit(counts, growth=formula, detection=1)
    assert any("is on its boundary, at 0" in str(warning.message) for warning in caught)
    exact = TREND.log_likelihood(counts, abundance=5, growth=1, detection=1)
    assert fit.converged and fit.log_likelihood == pytest.approx(exact, abs=1e-3)


def test_stages_take_random_effects():
    model, rng = sp.StagePopulation.juvenile_adult(), np.random.default_rng(2)
    rates = {p.name: 0.6 if p.link == "logit" else 1.5 for p in model.parameters if p.estimated}
    name = next(p.name for p in model.parameters if p.role == "size")
    varied = rates | {name: 2 * rng.lognormal(0, 0.8, 25)}
    counts = model.simulate(sites=25, periods=2, visits=3, rng=rng, **varied).counts
    fit = model.fit(counts, **rates | {name: "~ (1|site)"})
    row = fit.summary().iloc[-1]
    assert row["natural_lower"] < 0.8 < row["natural_upper"]
    assert fit.forecast(1, draws=2, paths=3, rng=1).paths.shape == (6, 25, 2, 2)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"abundance": "~ (1|year)"}, r"abundance cannot vary by year here"),
        ({"growth": "~ (year|site)"}, r"an intercept for one column, as in \(1\|site\)"),
        ({"growth": "~ (1|observer)"}, r"names 'observer', which is not among the covariates"),
    ],
)
def test_other_random_effects_are_refused(uneven, rates, message):
    with pytest.raises(ValueError, match=message):
        TREND.fit(uneven[0].counts, **rates)


@pytest.mark.filterwarnings("ignore::spomlib.FitWarning")
def test_no_result_depends_on_earlier_calls_or_on_saving(uneven, tmp_path):
    counts = uneven[0].counts.select(positions=range(12))
    fit = TREND.fit(counts, abundance="~ (1|site)", growth="~ (1|year)", detection=0.5)
    fit.save(tmp_path / "fit.json")
    calls = [
        lambda fit: fit.forecast(2, draws=3, paths=4, rng=1).paths,
        lambda fit: fit.intervals("abundance", method="profile"),
        lambda fit: fit.abundance(total=True),
    ]
    forwards = [call(fit) for call in calls]
    for other in (fit, sp.load_fit(tmp_path / "fit.json")):
        for call, first in zip(calls[::-1], forwards[::-1], strict=True):
            np.testing.assert_allclose(call(other), first, rtol=1e-6)
