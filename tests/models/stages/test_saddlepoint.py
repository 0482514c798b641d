import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import spomlib as sp

seeds = st.integers(0, 2**32 - 1)
TWO = dict(survival_juvenile=0.5, maturing=0.4, survival_adult=0.8, births=0.3)
TWO |= dict(detection_juvenile=0.3, detection_adult=0.5)


def life_cycle(rng, size, scale):
    return {
        "abundance": scale * rng.uniform(0.5, 2, size),
        "transition": rng.dirichlet(np.ones(size + 1), size)[:, :size],
        "fecundity": rng.uniform(0.05, 0.4, (size, size)) / size,
        "immigration": scale * rng.uniform(0.1, 0.3, size),
        "detection": rng.uniform(0.2, 0.7, size),
    }


def by_the_formula(y, breeders, abundance, transition, fecundity, immigration, detection):
    """One site, with a dense Hessian by complex steps and differences."""
    made = y > 0

    def K(theta):
        z, u, total = np.where(np.isnan(y), 1, 0).astype(complex), np.ones(len(abundance)), 0
        z[made] = np.exp(theta)
        for t in reversed(range(len(y))):
            dead, young = 1 - transition.sum(axis=1), np.exp(fecundity @ (u - 1))
            u = dead * (young if breeders == "all" else 1) + transition @ u * young
            u = u * (1 - detection + detection * z[t]).prod(axis=0)
            total += (immigration if t else abundance) @ (u - 1)
        return total

    n, unit = y[made], np.eye(made.sum())

    def slope(theta):
        return np.array([K(theta + 1e-20j * e).imag / 1e-20 for e in unit])

    theta = optimize.root(lambda theta: np.log(slope(theta) / n), 0 * n, tol=1e-13).x
    hessian = np.array([slope(theta + 1e-5 * e) - slope(theta - 1e-5 * e) for e in unit]) / 2e-5
    stirling = special.gammaln(n + 1) - np.log(2 * np.pi * n) / 2 - n * np.log(n) + n
    volume = np.linalg.slogdet(2 * np.pi * hessian)[1]
    return K(theta).real - theta @ n - volume / 2 - stirling.sum()


@pytest.mark.parametrize("breeders", ["all", "survivors"])
@settings(max_examples=12)
@given(seeds, st.integers(1, 7), st.sampled_from([8, 300]))
def test_against_the_formula(breeders, seed, size, scale):
    rng = np.random.default_rng(seed)
    model = sp.StagePopulation(list("abcdefg"[:size]), method="saddlepoint", breeders=breeders)
    rates = life_cycle(rng, size, scale)
    y = model.simulate(sites=1, periods=3, visits=2, rng=rng, **rates).counts.values.copy()
    y[0, 1, 0, 0], y[0, 2, 1, -1] = np.nan, 0
    expected = by_the_formula(y[0], breeders, **rates)
    assert model.log_likelihood(y, **rates) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("make", [sp.StagePopulation.juvenile_adult, sp.StagePopulation.salamander])
@pytest.mark.parametrize("method", ["exact", "saddlepoint"])
@pytest.mark.parametrize("breeders", ["all", "survivors"])
def test_gradient_with_unaged_animals(check_gradient, make, method, breeders):
    model = make(method=method, unclassified="unknown", breeders=breeders)
    rng = np.random.default_rng(2)
    rates = {p.name: rng.uniform(0.3, 0.8, p.shape((2, 3, 2))) for p in model.parameters}
    y = model.simulate(sites=2, periods=3, visits=2, rng=1, **rates).counts.values + 1
    y[0, 1, 0, 0] = y[1, 1, 1, 2] = np.nan
    y[0, 0, 0, 2], rates["classified"][0, 0, 0] = 0, 1
    check_gradient(model, y, rates, 0)


def test_gradient_at_the_ends_of_the_ranges(check_gradient):
    model = sp.StagePopulation.juvenile_adult(method="saddlepoint")
    rates = TWO | dict(abundance_juvenile=30, abundance_adult=20, survival_adult=1)
    rates |= dict(immigration_adult=0, detection_adult=1)
    check_gradient(model, model.simulate(sites=2, periods=3, rng=1, **rates).counts, rates, 0)


def test_the_error_falls_like_one_over_abundance():
    errors = []
    for scale in (10, 40):
        rates = TWO | dict(abundance=[scale, scale])
        y = np.multiply([[[[3, 5]], [[2, 4]], [[2, 5]]]], scale // 10)
        models = (sp.StagePopulation.juvenile_adult(method=m) for m in ("exact", "saddlepoint"))
        errors.append(np.subtract(*(model.log_likelihood(y, **rates) for model in models)))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def test_hidden_abundance_is_close_to_the_exact():
    rates = TWO | dict(abundance=[15, 25])
    models = [sp.StagePopulation.juvenile_adult(method=m) for m in ("exact", "saddlepoint")]
    counts = models[0].simulate(sites=2, periods=4, visits=2, rng=1, **rates).counts
    for filtered in (False, True):
        both = [model.posterior(counts, filtered=filtered, **rates) for model in models]
        views = both, [p.sum_stages() for p in both], [p.sum_stages().sum_sites() for p in both]
        for exact, near in views:
            assert near.mean == pytest.approx(exact.mean, abs=0.05)
            assert near.variance == pytest.approx(exact.variance, rel=0.08)
            assert np.abs(np.subtract(near.interval(), exact.interval())).max() <= 1
            assert near.pmf @ np.arange(near.pmf.shape[-1]) == pytest.approx(near.mean)


@pytest.mark.parametrize("scale", [1e3, 1e6, 1e9, 1e12])
def test_intervals_hold_the_hidden_numbers_of_six_stages(scale):
    model = sp.StagePopulation(list("abcdef"), method="saddlepoint")
    rates = life_cycle(np.random.default_rng(1), 6, scale)
    counts, hidden = model.simulate(sites=60, periods=5, visits=2, rng=2, **rates)
    posterior = model.posterior(counts, **rates)
    for law, truth in (posterior, hidden), (posterior.sum_stages(), hidden.sum(axis=-1)):
        lower, upper = law.interval(0.8)
        assert np.mean((lower <= truth) & (truth <= upper)) == pytest.approx(0.8, abs=0.07)


def test_a_large_survey_is_recovered_saved_and_forecast(tmp_path):
    model = sp.StagePopulation.juvenile_adult(method="saddlepoint")
    rates = dict(abundance_juvenile=400, abundance_adult=900) | TWO
    counts, hidden = model.simulate(sites=30, periods=8, visits=3, rng=3, **rates)
    fit = model.fit(counts)
    table = fit.summary().droplevel("term")
    for name, rate in rates.items():
        truth = np.log(rate) if name.startswith(("abundance", "births")) else special.logit(rate)
        assert abs(table.estimate[name] - truth) < 3 * table.se[name], name
    fit.save(tmp_path / "fit.json")
    total = sp.load_fit(tmp_path / "fit.json").abundance(total=True, level=0.999)
    assert (
        (total.lower < hidden.sum(axis=0).ravel()) & (hidden.sum(0).ravel() < total.upper)
    ).all()

    paths, last = fit.forecast(1, draws=0, paths=2000, rng=1).paths[:, :, 0], fit.posterior()
    assert paths.mean(axis=0) == pytest.approx(last.mean[:, -1], rel=0.01)
    for drawn, law in (paths, last), (paths.sum(axis=-1), last.sum_stages()):
        assert drawn.var(axis=0).mean() == pytest.approx(law.variance[:, -1].mean(), rel=0.02)


def test_a_forecast_draws_its_rates_along_a_narrow_ridge():
    model = sp.StagePopulation.juvenile_adult(method="saddlepoint")
    counts = model.simulate(sites=10, periods=3, visits=3, rng=1, abundance=1e5, **TWO).counts
    fit = model.fit(counts, maturing=0.4, survival_juvenile=0.5)
    drawn = fit.forecast(1, draws=100, paths=1, rng=1).paths[:, :, 0, 1].sum(axis=1)
    assert drawn.std() == pytest.approx(fit.abundance(total=True).sd.iloc[-1], rel=0.3)


def test_impossible_counts_have_no_likelihood():
    model = sp.StagePopulation.juvenile_adult(method="saddlepoint")
    rates = TWO | dict(abundance=[0, 5])
    assert model.log_likelihood([[[[1, 2]], [[1, 2]]]], **rates) == -np.inf


def test_many_small_counts_get_a_caution():
    model = sp.StagePopulation.juvenile_adult(method="saddlepoint")
    for size, cautions in (4, 1), (400, 0):
        counts = model.simulate(sites=30, periods=8, visits=3, rng=1, abundance=size, **TWO).counts
        assert len(model.cautions(model.prepare(counts), {})) == cautions


def test_the_exact_method_names_this_one():
    with pytest.raises(sp.LimitError, match="method='saddlepoint'"):
        sp.StagePopulation.juvenile_adult().log_likelihood(
            np.full((1, 3, 1, 2), 1e4), abundance=2e4, **TWO
        )
    with pytest.raises(ValueError, match="'exact' or 'saddlepoint', not 'fast'"):
        sp.StagePopulation.salamander(method="fast")


def test_unaged_animals_against_every_way_to_age_them():
    """Given its age, each unaged animal is a plain count that lost its label."""
    y, share = np.array([[[[1, 2, 2], [0, 3, 1]], [[2, 1, 0], [1, 1, 2]]]]), 0.7
    rates, total = TWO | dict(abundance=[4, 5]), 0.0
    for young in itertools.product(*(range(n + 1) for n in y[..., 2].flat)):
        young = np.reshape(young, y.shape[:3])
        seen = y[..., :2] + np.stack([young, y[..., 2] - young], axis=-1)
        chance = np.exp(sp.StagePopulation.juvenile_adult().log_likelihood(seen, **rates))
        total += chance * stats.binom.pmf(y[..., :2], seen, share).prod()
    for method, error in ("exact", 1e-10), ("saddlepoint", 0.05):
        model = sp.StagePopulation.juvenile_adult(method=method, unclassified="unknown")
        found = model.log_likelihood(y, classified=share, **rates)
        assert found == pytest.approx(np.log(total), abs=error)


@pytest.mark.parametrize(("scale", "seen"), [(1, 0.3), (1, 0.95), (300, 0.6)])
@pytest.mark.parametrize("make", [sp.StagePopulation.juvenile_adult, sp.StagePopulation.salamander])
@pytest.mark.slow
def test_quantile_residuals_are_independent_normals(make, scale, seen):
    model, rng = make(unclassified="unknown"), np.random.default_rng(1)
    rates = {p.name: 0.6 for p in model.parameters if p.level == "interval"}
    rates |= {"abundance": 3 * scale, "detection": seen, "classified": 0.97}
    counts = model.simulate(sites=2000, periods=5, visits=2, rng=rng, **rates).counts
    model, survey, values = model.ready(counts, rates)
    below, up_to = (end[..., :2] for end in model.cumulative(survey, values))
    residuals = special.ndtri(rng.uniform(below, up_to)).reshape(2000, -1)
    assert abs(residuals.mean()) < 0.02
    assert residuals.std() == pytest.approx(1, abs=0.015)
    assert np.abs(np.cov(residuals.T) - np.eye(20)).max() < 0.11


@pytest.mark.parametrize("given", [{"births": "~ (1|year)"}, {"staying": 0.88}])
def test_a_fit_starts_from_ways_out_of_a_stage_that_sum_to_at_most_one(given):
    model = sp.StagePopulation(
        ["egg", "young", "adult"],
        transition=[[0, "growing", 0], [0, "staying", "growing"], [0, 0, "living"]],
        fecundity=[[0, 0, 0], [0, 0, 0], ["births", 0, 0]],
        detection=["seen"] * 3,
        method="saddlepoint",
    )
    rates = dict(growing=0.1, staying=0.88, living=0.7, births=2, seen=0.6)
    counts, _ = model.simulate(sites=6, periods=5, visits=2, rng=1, abundance=300, **rates)
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(counts, **given)
    assert fit.converged
    assert fit.log_likelihood > model.log_likelihood(counts, abundance=300, **rates)


def test_the_exact_method_refuses_a_huge_lattice_before_it_compiles(monkeypatch):
    monkeypatch.delattr("spomlib.engine.stages.lattice.forward_backward")
    rates = TWO | dict(abundance_juvenile=4000, abundance_adult=9000)
    with pytest.raises(sp.LimitError, match="saddlepoint"):
        sp.StagePopulation.juvenile_adult().log_likelihood([[[[1200, 4500]]] * 3], **rates)


@pytest.mark.parametrize("detection", [0.995, 0.8])
def test_a_fit_warns_where_nearly_perfect_visits_bias_the_saddlepoint(detection):
    exact = sp.OpenPopulation("constant")
    rates = dict(abundance=40, survival=0.6, recruitment=16, detection=detection)
    y = exact.simulate(sites=20, periods=5, visits=3, rng=3, **rates).counts.values.copy()
    y[0, :, 1:] = y[1, 2] = np.nan
    near = sp.StagePopulation(
        ["all"], transition=[["survival"]], immigration=["recruitment"], method="saddlepoint"
    )
    with warnings.catch_warnings(action="ignore"):
        right, fit = exact.fit(y).summary().iloc[-1], near.fit(y[..., None], recruitment="~ 1")
    biased = abs(fit.coefficients.iloc[-1] - right["estimate"]) > right["se"]
    assert biased == (detection > 0.9) == any("hardly differ" in text for text in fit.warnings)
