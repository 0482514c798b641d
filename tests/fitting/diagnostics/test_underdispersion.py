"""Totals that are wrong though the counts vary no more than the model allows."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logit

import spomlib as sp
from spomlib.fitting.diagnostics.underdispersion import underdispersion_test

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")

TREND = sp.OpenPopulation("trend")


def territories(sites, periods, visits, detection):
    rng = np.random.default_rng(1)
    hidden = 1 + (rng.random((sites, periods)) < 0.3)
    return rng.binomial(hidden[..., None], detection, (sites, periods, visits)), hidden.sum(axis=0)


@pytest.mark.parametrize(
    "survey", [(300, 6, 3, 0.4), (300, 1, 3, 0.6), (15, 6, 3, 0.7), (300, 6, 1, 0.7)]
)
def test_territorial_counts_fail_a_diagnostic(survey):
    fit = TREND.fit(territories(*survey)[0], immigration="~ 1" if survey[1] > 1 else 0)
    (row,) = fit.checks().query("underdispersed").itertuples()
    assert (row.verdict, row.option) == ("fails", "") and row.p_value < 0.005
    assert sum("underdispersion" in message for message in fit.warnings) == 1
    assert not any("more than the model allows" in message for message in fit.warnings)


def test_a_detection_from_elsewhere_mends_their_total():
    y, truth = territories(300, 6, 3, 0.4)
    plain, *advised = (
        TREND.fit(y, immigration="~ 1", **options).abundance(total=True)["mean"] / truth
        for options in (
            {},
            {"detection": 0.4},
            {"priors": {"detection": stats.norm(logit(0.4), 0.01)}},
        )
    )
    assert plain.min() > 2
    np.testing.assert_allclose(advised, 1, atol=0.12)


@pytest.mark.parametrize(("abundance", "formula"), [(0.3, "~ 1"), (3, "~ (1|site)")])
def test_a_right_model_is_seldom_called_underdispersed(abundance, formula):
    """Sparse counts give the score tests a long lower tail, and effects narrow the residuals."""
    alarms = 0
    for seed in range(40 if formula == "~ 1" else 10):
        spread = np.random.default_rng(seed).lognormal(0, 0.5 * (formula != "~ 1"), 200)
        rates = dict(abundance=abundance * spread, detection=0.3)
        counts = TREND.simulate(sites=200, periods=1, visits=3, rng=seed, **rates).counts
        alarms += TREND.fit(counts, abundance=formula).checks()["underdispersed"].any()
    assert alarms <= 1


def test_a_low_detection_is_told_even_where_its_interval_is_narrow():
    rates = dict(abundance=10, survival=0.8, recruitment=2, detection=0.06)
    counts = sp.OpenPopulation().simulate(sites=400, periods=6, visits=4, rng=1, **rates).counts
    fit = sp.OpenPopulation().fit(counts)
    lower, upper = fit.summary().loc["detection", ["natural_lower", "natural_upper"]].iloc[0]
    assert upper / lower < 3
    assert any("barely identified" in message for message in fit.warnings)
    assert any("far less affected" in message for message in fit.warnings)
    drifting = sp.OpenPopulation().fit(counts, detection="~ year")
    assert any("the trend are in doubt too" in message for message in drifting.warnings)
    known = sp.OpenPopulation().fit(counts, priors={"detection": stats.norm(logit(0.06), 0.1)})
    assert not any("barely identified" in message for message in known.warnings)


@pytest.mark.parametrize("mean", [0.3, 2, 50])
def test_under_the_model_the_p_value_is_uniform(mean):
    surveys = np.random.default_rng(0).poisson(mean, (2000, 300))
    cdf = stats.poisson.cdf(np.arange(-1, 200), mean)
    p = np.array([underdispersion_test(cdf[y], cdf[y + 1], 0) for y in surveys])
    for level in (0.05, 0.5):
        assert (p < level).mean() == pytest.approx(
            level, abs=4 * (level * (1 - level) / 2000) ** 0.5
        )
