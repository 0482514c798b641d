from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import spomlib as sp
from spomlib.fitting.diagnostics import residuals, score_tests

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")

TREND = sp.OpenPopulation("trend")
PLAIN = {"abundance": 10, "growth": 1.0, "detection": 0.5}


def counts_with(source, sites, seed=0):
    rng = np.random.default_rng(seed)
    extra = {
        None: {},
        "years": {"growth": [1.5, 0.6, 1.4, 0.7]},
        "sites": {"abundance": 10 * rng.lognormal(0, 0.9, sites)},
        "visits": {"detection": rng.beta(2, 2, (sites, 5, 3))},
        "jumps": {"growth": rng.gamma(3, 1 / 3, (sites, 4))},
    }
    rates = PLAIN | extra[source]
    return TREND.simulate(sites=sites, periods=5, visits=3, rng=rng, **rates).counts


def failing(fit):
    return fit.checks().query("verdict == 'fails'").index.tolist()


@pytest.mark.parametrize("sites", [15, 70], ids=["by residuals", "by scores"])
@pytest.mark.parametrize(
    ("source", "option"),
    [
        ("years", 'growth="~ 1 + (1|year)"'),
        ("sites", 'abundance="~ 1 + (1|site)"'),
        ("visits", 'observation="beta_binomial"'),
        ("jumps", 'arrivals="negative_binomial"'),
    ],
)
def test_a_warning_names_the_source_and_its_option(source, option, sites):
    with pytest.warns(sp.FitWarning) as caught:
        fit = TREND.fit(counts_with(source, sites))
    assert source in failing(fit)
    assert any(source in str(w.message) and option in str(w.message) for w in caught)


def test_two_sources_are_both_named():
    rng = np.random.default_rng(1)
    rates = {"growth": [1.5, 0.6, 1.4, 0.7], "detection": rng.beta(2, 2, (80, 5, 3))}
    counts = TREND.simulate(sites=80, periods=5, visits=3, rng=rng, abundance=10, **rates).counts
    assert {"years", "visits"} <= set(failing(TREND.fit(counts)))


@pytest.mark.parametrize("sites", [10, 40], ids=["by residuals", "by scores"])
@pytest.mark.slow
def test_the_right_model_seldom_fails_though_visits_are_missed(sites):
    def fails(seed):
        counts = counts_with(None, sites, seed)
        missed = np.random.default_rng(seed).random(counts.shape) < 0.25
        missed[0] = True
        fit = TREND.fit(replace(counts, values=np.where(missed, np.nan, counts.values)))
        assert fit.checks()["p_value"].notna().all()
        return bool(failing(fit))

    assert sum(map(fails, range(50))) <= stats.binom.isf(0.01, 50, 0.08)


def test_a_source_that_the_model_has_is_not_held_against_it():
    richer = sp.OpenPopulation("trend", observation="beta_binomial")
    assert richer.fit(counts_with("visits", 30)).checks()["verdict"]["visits"] == "allowed for"
    for formula in ("~ 1 + (1|year)", "~ C(year)"):
        fit = TREND.fit(counts_with("years", 30), growth=formula, detection=0.5)
        assert fit.checks().loc["years", ["verdict", "option"]].tolist() == ["allowed for", ""]
    assert "years" in failing(TREND.fit(counts_with("years", 30), growth="~ year", detection=0.5))


def test_uneven_visits_are_seen_with_detection_held():
    assert "visits" in failing(TREND.fit(counts_with("visits", 30), detection=0.5))


def test_what_cannot_be_tested_says_why():
    one = TREND.simulate(sites=1, periods=20, rng=1, abundance=60, growth=1, detection=0.6)
    assert TREND.fit(one.counts, detection=0.6).checks()["verdict"].tolist() == [
        "not tested: there is one site",
        "not tested: there is one site",
        "not tested: no period has two visits",
        "passes",
    ]


def test_a_landscape_is_checked_for_years():
    model = sp.PatchOccupancy(np.random.default_rng(0).uniform(0, 10, (80, 2)))
    rates = dict(occupancy=0.6, beta=0.4, distance=1, detection=0.8)
    survival = [0.95, 0.4, 0.95, 0.5, 0.95]
    counts = model.simulate(sites=80, periods=6, visits=2, rng=1, survival=survival, **rates).counts
    years = model.fit(counts).checks().loc["years"]
    assert (years["verdict"], years["option"]) == ("fails", 'survival="~ 1 + (1|year)"')


def test_stages_are_checked_though_no_option_mends_their_visits():
    model, rng = sp.StagePopulation.juvenile_adult(method="saddlepoint"), np.random.default_rng(2)
    rates = dict(
        abundance_juvenile=30, abundance_adult=30, survival_juvenile=0.6, maturing=0.5,
        survival_adult=0.7, births=0.6,
    )  # fmt: skip
    uneven = rng.beta(12, 8, (25, 3, 3, 1)).repeat(2, axis=3)
    counts = model.simulate(
        sites=25, periods=3, visits=3, rng=rng, detection=uneven, **rates
    ).counts
    fit = model.fit(counts, **{name: x for name, x in rates.items() if name != "births"})
    assert any("visits" in text and "No option" in text for text in fit.warnings)


def test_the_score_of_a_census_is_that_of_poisson_overdispersion():
    """With every animal seen, the first counts are Poisson, and g² + h = (y − λ)² − λ."""
    y = TREND.simulate(sites=40, periods=3, rng=1, abundance=9, growth=1, detection=1).abundance
    solution = TREND.fit(y[..., None], detection=1).solution
    effect = score_tests.Effect("sites", TREND.parameters[:1])
    rng = np.random.default_rng(0)
    (evidence,), _ = score_tests.score_evidence(
        solution.likelihood, solution.linked(), [effect], rng
    )
    mean = y[:, 0].mean()
    assert evidence.shares == pytest.approx((y[:, 0] - mean) ** 2 - mean, abs=0.06)


def test_the_law_of_the_years_is_that_of_tossed_signs():
    rng = np.random.default_rng(3)
    shares = rng.normal(0.13 * rng.normal(size=6), [1, 1, 2, 1, 0.5, 1], (200, 6))
    p = score_tests.Evidence("years", "", shares).test(np.zeros((200, 1)))[0]
    tossed = ((rng.choice([-1, 1], (40_000, 200)) @ shares) ** 2).sum(axis=1)
    assert 0.005 < p < 0.3
    assert p == pytest.approx((tossed >= (shares.sum(axis=0) ** 2).sum()).mean(), rel=0.15)


@given(st.integers(0, 1000), st.integers(2, 4), st.integers(2, 4), st.integers(1, 3))
def test_the_sums_and_contrasts_of_each_source_are_orthonormal(seed, sites, periods, visits):
    made = np.random.default_rng(seed).random((sites, periods, visits)) < 0.8
    units = np.eye(made.size).reshape(-1, *made.shape)
    views = [residuals.by_source(np.where(made, unit, np.nan)) for unit in units]
    for source in views[0]:
        matrix = np.array([view[source] for view in views])
        matrix = matrix[:, np.isfinite(matrix[0])]
        assert matrix.T @ matrix == pytest.approx(np.eye(matrix.shape[1]))


def test_a_residual_lies_in_its_counts_range_of_quantiles_and_follows_the_seed():
    y = np.array([[[3], [5]], [[0], [np.nan]], [[7], [2]]])
    fit = TREND.fit(y, abundance=4, growth=1.2, detection=1)
    table, means = fit.quantile_residuals(), [4, 3.6, 4, 4, 8.4]
    place = special.ndtr(table["residual"])
    assert (stats.poisson.cdf(table["count"] - 1, means) < place).all()
    assert (place < stats.poisson.cdf(table["count"], means)).all()
    assert table.equals(fit.quantile_residuals()) and not table.equals(fit.quantile_residuals(1))
    drawn = fit.plot_quantile_residuals().lines[-1].get_ydata()
    assert drawn == pytest.approx(np.sort(table["residual"]))
    with pytest.raises(ValueError, match="give no contrast between visits"):
        fit.plot_quantile_residuals("visits")
    with pytest.raises(ValueError, match="source must be"):
        fit.plot_quantile_residuals("year")


def test_sandwich_errors_are_those_of_a_poisson_regression():
    rng = np.random.default_rng(4)
    x = rng.uniform(500, 900, 50)
    y = rng.poisson(np.exp(x / 400 + rng.normal(0, 0.5, 50)))
    counts = sp.Counts(y.reshape(-1, 1, 1), covariates={"x": x})
    fit = TREND.fit(counts, abundance="~ x", growth=1, detection=1)
    design = np.column_stack([np.ones(50), x])
    mean = np.exp(design @ fit.coefficients.to_numpy())
    pull = np.linalg.solve(design.T * mean @ design, design.T * (y - mean))
    wanted = np.sqrt((pull**2).sum(axis=1) * 50 / 49)
    assert fit.sandwich()["se"].to_numpy() == pytest.approx(wanted, rel=1e-3)
    with pytest.raises(ValueError, match="more sites than coefficients"):
        TREND.fit(counts_with(None, 3)).sandwich()


def test_detection_that_is_barely_determined_is_warned_of():
    rates = dict(abundance=20, growth=1, detection=0.12)
    fit = TREND.fit(TREND.simulate(sites=15, periods=4, visits=2, rng=3, **rates).counts)
    row = fit.summary().loc["detection", "Intercept"]
    assert fit.converged and row["natural_upper"] > 3 * row["natural_lower"]
    assert any("hardly be told apart" in text for text in fit.warnings)
    assert not any("hardly" in text for text in TREND.fit(counts_with(None, 30)).warnings)


def test_the_refits_keep_the_formulas_and_match_fits_made_by_hand(tmp_path):
    counts = replace(counts_with("jumps", 24), covariates={"x": np.arange(24.0)})
    rates = {"abundance": "~ x", "detection": 0.5}
    (fit := TREND.fit(counts, **rates)).save(tmp_path / "fit.json")
    again = sp.load_fit(tmp_path / "fit.json")
    assert again.checks()["verdict"].equals(fit.checks()["verdict"])
    table = again.sensitivity()
    assert table.index.tolist() == ["as fitted", "years", "sites", "visits", "jumps"]
    by_hand = sp.OpenPopulation("trend", arrivals="negative_binomial").fit(counts, **rates)
    growth = by_hand.summary().loc["growth", "Intercept"]
    total = by_hand.abundance(total=True).iloc[-1]
    row = table.loc["jumps", ["aic", "delta_aic", "growth", "growth_upper", "total", "total_lower"]]
    wanted = [by_hand.aic, 0, *growth[["natural", "natural_upper"]], *total[["mean", "lower"]]]
    assert row.tolist() == pytest.approx(wanted)
    assert "jumps" in table["note"]["as fitted"]


@pytest.mark.parametrize("sizes", [[50, 120, 300, 700, 1500, 4000], [3, 80, 2000, 5000]])
def test_a_few_unequal_colonies_never_pass_for_equal_ones(sizes):
    model, rates = sp.OpenPopulation("trend"), {"abundance": sizes, "growth": 1, "detection": 0.6}
    counts = model.simulate(sites=len(sizes), periods=6, visits=2, rng=1, **rates).counts
    with pytest.warns(sp.FitWarning):
        fit = model.fit(counts)
    verdicts = fit.checks()["verdict"]
    assert verdicts["sites"] in ("fails", "explained by jumps")
    assert verdicts["sites"] != "fails" or verdicts["visits"] != "fails"
