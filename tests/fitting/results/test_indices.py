"""The index and the trend, against sums over whole paths and against backward sampling."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import spomlib as sp

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")

Z, N = stats.norm.ppf(0.975), np.arange(70)
TREND = sp.OpenPopulation("trend")


def moments(first, step, evidence, size):
    """One site's posterior mean and covariance of `size`, with dense matrices."""

    def expectation(*years):
        alpha = first
        for t, weight in enumerate(evidence):
            alpha = (alpha @ step if t else alpha) * weight * size ** years.count(t)
        return alpha.sum()

    years, whole = range(len(evidence)), expectation()
    mean = np.array([expectation(t) for t in years]) / whole
    squares = np.array([[expectation(s, t) for t in years] for s in years]) / whole
    return mean, squares - np.outer(mean, mean)


def require_index(fit, by_site, tolerance=3e-3):
    mean, covariance = (sum(site[i] for site in by_site) for i in (0, 1))
    contrasts = np.eye(len(mean)) - np.eye(len(mean))[0]
    error = np.sqrt(np.diag(contrasts / mean @ covariance @ (contrasts / mean).T))
    found = fit.index()
    np.testing.assert_allclose(found["estimate"], mean / mean[0], rtol=tolerance / 10)
    np.testing.assert_allclose(np.log(found["upper"] / found["estimate"]), Z * error, tolerance)
    np.testing.assert_allclose(np.log(found["estimate"] / found["lower"]), Z * error, tolerance)


class Calls(sp.Observation):
    parameters = (sp.Parameter("calls", "log", "visit", role="detection"),)

    def log_pmf(self, y, n, calls):
        return stats.poisson.logpmf(y, calls * n)

    def draw(self, n, rng, calls):
        return rng.poisson(calls * n)


#: The rates of each observation, and P(a year's records y | N).
VISITS = {
    "binomial": (dict(detection=0.4), lambda y: stats.binom.pmf(y, N, 0.4)),
    "removal": (
        dict(detection=0.4),
        lambda y: stats.binom.pmf(y, (N - (y.cumsum(axis=0) - y)).clip(min=0), 0.4),
    ),
    "beta_binomial": (
        dict(detection=0.4, detection_dispersion=5),
        lambda y: stats.betabinom.pmf(y, N, 2, 3),
    ),
    "presence": (dict(detection=0.1), lambda y: stats.bernoulli.pmf(y, 1 - 0.9**N)),
    Calls(): (dict(calls=0.7), lambda y: stats.poisson.pmf(y, 0.7 * N)),
}
DYNAMICS = {
    "constant": (
        dict(survival=0.7, recruitment=1),
        sp.reference.transition_matrix(N[-1], 0.7, lambda n: stats.poisson.pmf(N, 1)),
    ),
    "ricker": (
        dict(growth=0.5, capacity=6),
        stats.poisson.pmf(N, (N * np.exp(0.5 * (1 - N / 6)))[:, None]),
    ),
}


@given(st.sampled_from(list(VISITS)), st.sampled_from(list(DYNAMICS)), st.integers(0, 1000))
def test_at_known_rates_the_index_has_the_moments_of_the_paths(observation, dynamics, seed):
    (seeing, probability), (changing, step) = VISITS[observation], DYNAMICS[dynamics]
    model, rng = sp.OpenPopulation(dynamics, observation=observation), np.random.default_rng(seed)
    rates = dict(abundance=5, **changing, **seeing)
    y = model.simulate(sites=5, periods=4, visits=2, rng=rng, **rates).counts.values.copy()
    y[:, rng.integers(4)] = np.nan  # A year with no survey has an index too.
    evidence = [[probability(x[x >= 0, None]).prod(axis=0) for x in site] for site in y]
    by_site = [moments(stats.poisson.pmf(N, 5), step, site, N) for site in evidence]
    require_index(model.fit(y, **rates), by_site)


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 3e-3), ("saddlepoint", 0.1)])
def test_the_total_is_of_all_stages_even_one_that_is_never_counted(method, tolerance):
    model = sp.StagePopulation(["young", "adult"], {"adult": ["adult"]}, method=method)
    rates = dict(abundance=[3, 4], transition=[[0, 0.5], [0, 0.6]], detection=[0.6])
    rates["fecundity"] = [[0, 0], [0.7, 0]]
    y = model.simulate(sites=3, periods=3, visits=2, rng=1, **rates).counts.values
    n = np.arange(26)
    young, adult = (x.ravel() for x in np.meshgrid(n, n, indexing="ij"))
    grown = [
        np.convolve(stats.binom.pmf(n, j, 0.5), stats.binom.pmf(n, a, 0.6))[n]
        for j, a in zip(young, adult, strict=True)
    ]
    step = stats.poisson.pmf(young, 0.7 * adult[:, None]) * np.array(grown)[:, adult]
    first = stats.poisson.pmf(young, 3) * stats.poisson.pmf(adult, 4)
    evidence = stats.binom.pmf(y, adult, 0.6).prod(axis=2)
    by_site = [moments(first, step, site, young + adult) for site in evidence]
    require_index(model.fit(y, **rates), by_site, tolerance)


def test_patches_on_a_map_are_summed_with_their_covariances():
    places = np.array([[0, 0], [1, 0], [0, 1.5], [2, 1]])
    rates = dict(occupancy=0.6, survival=0.8, beta=1.5, distance=1, colonization=0, detection=0.4)
    y = np.array([[1, 0, 0, 1], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
    z = np.array(list(itertools.product([0, 1], repeat=4)))
    kernel = np.exp(-np.linalg.norm(places - places[:, None], axis=2)) - np.eye(4)
    later = 0.8 * (1 - (1 - z) * np.exp(-1.5 * z @ kernel))
    step = stats.bernoulli.pmf(z, later[:, None]).prod(axis=2)
    evidence = stats.bernoulli.pmf(y.T[:, None], 0.4 * z).prod(axis=2)
    whole = moments(stats.bernoulli.pmf(z, 0.6).prod(axis=1), step, evidence, z.sum(axis=1))
    require_index(sp.PatchOccupancy(places, degrees=False).fit(y[..., None], **rates), [whole])


@pytest.mark.parametrize("observation", ["binomial", "beta_binomial"])
def test_at_a_million_animals_the_index_is_that_of_a_kalman_smoother(observation):
    rates = dict(abundance=1e6, growth=1.0, detection=0.5)
    spread = {"detection_dispersion": 1e5} if observation == "beta_binomial" else {}
    model = sp.OpenPopulation("trend", observation=observation)
    counts = model.simulate(sites=1, periods=4, rng=1, **rates, **spread).counts
    fit = model.fit(counts, **rates, **spread)
    prior = 1e6 * np.minimum.outer(np.arange(1, 5), np.arange(1, 5))
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(4) / (1e6 * (11 if spread else 1)))
    require_index(fit, [(fit.posterior().mean[0], covariance)], 0.01)


def sampled_totals(y, fit, draws, rng):
    """Draw the coefficients, any effects of the sites, and then each path backwards."""
    u, totals = np.linspace(-4, 4, 41), np.zeros((draws, y.shape[1]))
    for total, beta in zip(
        totals, rng.multivariate_normal(fit.coefficients, fit.covariance, draws), strict=True
    ):
        sd = np.exp(beta[3]) if len(beta) > 3 else 0
        first = stats.norm.pdf(u) @ stats.poisson.pmf(N, np.exp(beta[0] + sd * u[:, None]))
        step = stats.poisson.pmf(N, np.exp(beta[1]) * N[:, None])
        seen = stats.binom.pmf(np.arange(y.max() + 1)[:, None], N, expit(beta[2]))[y].prod(axis=2)
        alphas = [first * seen[:, 0]]
        for t in range(1, y.shape[1]):
            alphas.append(alphas[-1] @ step * seen[:, t])
        ahead = 1.0
        for t in reversed(range(y.shape[1])):
            weight = (alphas[t] * ahead).cumsum(axis=1)
            n = (weight < rng.random((len(y), 1)) * weight[:, -1:]).sum(axis=1)
            total[t], ahead = n.sum(), step[:, n].T
    return totals


@pytest.mark.parametrize("abundance", ["~ 1", "~ (1|site)"])
def test_the_intervals_are_those_of_backward_sampling(abundance):
    rng = np.random.default_rng(2)
    mean = 4 * rng.lognormal(0, 0.6 * (abundance != "~ 1"), 40)
    rates = dict(abundance=mean, growth=0.9, detection=0.4)
    counts = TREND.simulate(sites=40, periods=5, visits=2, rng=rng, **rates).counts
    fit = TREND.fit(counts, abundance=abundance)
    totals = sampled_totals(counts.values.astype(int), fit, 1000, rng)
    slopes = np.exp(np.polyfit(np.arange(1, 5), np.log(totals[:, 1:]).T, 1)[0])
    for found, sample in [
        (fit.index(base=2).loc[5], totals[:, 4] / totals[:, 1]),
        (fit.trend(first=2), slopes),
    ]:
        # A quantile at 2.5% from 1,000 draws has a standard error of 0.085 sd.
        expected = np.quantile(sample, [0.5, 0.025, 0.975])
        np.testing.assert_allclose(found, expected, atol=0.3 * sample.std())


def test_the_trend_is_the_slope_of_the_index_and_the_index_follows_the_totals(fit):
    index, totals = fit.index(base=2003), fit.abundance(total=True)["mean"].to_numpy()
    assert list(index.columns) == ["estimate", "lower", "upper"] == list(fit.trend().index)
    assert index.loc[2003].tolist() == [1, 1, 1]
    np.testing.assert_allclose(index["estimate"], totals / totals[2], rtol=1e-7)
    slope = np.polyfit(range(2002, 2006), np.log(totals[1:5]), 1)[0]
    assert fit.trend(2002, 2005)["estimate"] == pytest.approx(np.exp(slope))
    np.testing.assert_allclose(fit.trend(2003, 2004), index.loc[2004])
    assert fit.trend(level=0.5)["lower"] > fit.trend()["lower"]
    line = fit.plot_index().lines[-1].get_ydata()
    assert line[1] / line[0] == pytest.approx(fit.trend()["estimate"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.index(base=0), "base must be a year of the survey, from 2001 to 2006"),
        (lambda fit: fit.trend(last="2004"), "last must be a year"),
        (lambda fit: fit.trend(2004, 2004), "two years or more"),
        (lambda fit: fit.trend(2005, 2002), "two years or more"),
        (lambda fit: fit.index(level=95), "level"),
    ],
)
def test_bad_arguments_are_named(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_a_total_that_may_be_zero_leaves_the_interval_open():
    y = np.array([[3, 2, 1, 0], [2, 2, 0, 0], [4, 1, 1, 0]])[..., None]
    census, glimpse = (TREND.fit(y, detection=p) for p in (1, 0.8))
    assert census.index().loc[4].tolist() == [0, 0, 0]
    for call in (census.trend, lambda: census.index(base=4)):
        with pytest.raises(ValueError, match="the total is 0 in 4"):
            call()
    np.testing.assert_allclose(census.trend(last=3), (2 / 9) ** 0.5)
    assert glimpse.index().loc[4, "lower"] == 0 < glimpse.index().loc[3, "lower"]
    with pytest.warns(sp.FitWarning, match="none were seen in 4"):
        assert glimpse.trend()["lower"] == 0


def test_a_trend_that_detection_could_explain_as_well_has_no_limits():
    rates = dict(abundance=5, growth=0.9, detection=0.5)
    y = TREND.simulate(sites=40, periods=2, rng=1, **rates).counts.values.copy()
    y[:20, 0] = y[20:, 1] = np.nan  # With one count a site, only the means are known.
    fit = sp.OpenPopulation("constant").fit(y, survival=0, detection="~ C(year)")
    assert fit.trend()[["lower", "upper"]].tolist() == [0, np.inf]
    steady = sp.OpenPopulation("constant").fit(y, survival=0)
    assert "not identifiable" in set(steady.summary()["note"])
    assert 0.4 < steady.trend()["lower"] < 0.9 < steady.trend()["upper"] < 2


def test_a_year_with_no_survey_needs_a_model_that_ties_it_to_the_others():
    rates = dict(abundance=6, growth=0.95, detection=0.5)
    counts, hidden = TREND.simulate(sites=60, periods=8, visits=3, rng=5, **rates)
    y = np.where(np.arange(8)[:, None] == 3, np.nan, counts.values)
    with pytest.warns(sp.FitWarning, match=r"4 was not surveyed.*put \(1\|year\)"):
        TREND.fit(y, growth="~ C(year)").trend()
    _, lower, upper = np.log(TREND.fit(y, growth="~ (1|year)").trend())
    assert lower < np.polyfit(range(8), np.log(hidden.sum(axis=0)), 1)[0] < upper < lower + 0.04
