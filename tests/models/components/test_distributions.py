"""Dispersed arrivals and each law of observation, against dense matrices from SciPy's pmfs."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spomlib as sp

n = np.arange(261)
seeds = st.integers(0, 2**32 - 1)

ARRIVING = {
    "constant": lambda r: r["recruitment"] + 0 * n,
    "notrend": lambda r: (1 - r["survival"]) * r["abundance"] + 0 * n,
    "autoreg": lambda r: r["recruitment"] * n + r["immigration"],
    "trend": lambda r: r["growth"] * n + r["immigration"],
    "ricker": lambda r: n * np.exp(r["growth"] * (1 - n / r["capacity"])) + r["immigration"],
    "gompertz": lambda r: (
        n * np.exp(r["growth"] * (1 - np.log1p(n) / np.log1p(r["capacity"]))) + r["immigration"]
    ),
}
RANGES = {
    "abundance": (0.5, 4),
    "capacity": (3, 8),
    "recruitment": (0.1, 0.4),
    "immigration": (0.1, 1.5),
    "arrival_dispersion": (6, 12),
    "detection_dispersion": (2, 30),
}
LAWS = [
    ("negative_binomial", "binomial"),
    ("poisson", "beta_binomial"),
    ("poisson", "removal"),
    ("poisson", "presence"),
    ("negative_binomial", "beta_binomial"),
    ("negative_binomial", "removal"),
    ("negative_binomial", "presence"),
]
OPTIONS = [(dynamics, *laws) for dynamics in ARRIVING for laws in LAWS]
SHAPE = (2, 4, 3)


def draw(model, seed, *, ends=False):
    """Rates that vary over a random set of axes, and counts with gaps. `ends` allows 0 and 1."""
    rng, rates = np.random.default_rng(seed), {}
    for parameter in model.parameters:
        size = [length if rng.random() < 0.5 else 1 for length in parameter.shape(SHAPE)]
        value = rng.uniform(*RANGES.get(parameter.name, (0.15, 0.85)), size)
        if ends and not parameter.positive:
            end = rng.integers(0, 2, size) * (parameter.link == "logit")
            value = np.where(rng.random(size) < 0.15, end, value)
        rates[parameter.name] = value
    made = (rng.random(SHAPE) > 0.2) & (rng.random((*SHAPE[:2], 1)) > 0.2)
    as_made = rates | {"detection": rates["detection"] * made}
    y = model.simulate(sites=2, periods=4, visits=3, rng=rng, **as_made).counts.values
    return np.where(made, y, np.nan), rates


def record_pmf(observation, y, taken, p, phi):
    if observation == "presence":
        return stats.bernoulli.pmf(y, 1 - (1 - p) ** n)
    if observation == "beta_binomial":
        return stats.betabinom.pmf(y, n, p * phi, (1 - p) * phi)
    return stats.binom.pmf(y, (n - taken * (observation == "removal")).clip(min=0), p)


def transition(dynamics, r):
    mean, k = ARRIVING[dynamics](r)[:, None], r.get("arrival_dispersion")
    arrivals = stats.nbinom.pmf(n, k, k / (k + mean)) if k else stats.poisson.pmf(n, mean)
    if "survival" not in r:
        return arrivals
    survivors = stats.binom.pmf(n, n[:, None], r["survival"])
    return np.array(
        [np.convolve(*pair)[: len(n)] for pair in zip(survivors, arrivals, strict=True)]
    )


def dense(dynamics, observation, model, y, rates, site):
    """The log-likelihood, the smoothed laws, and P(Y < y) and P(Y ≤ y) of one site."""
    full = {p.name: np.broadcast_to(rates[p.name], p.shape(SHAPE))[site] for p in model.parameters}
    matrices = [
        transition(dynamics, {name: x[t] if x.ndim == 1 else x for name, x in full.items()})
        for t in range(3)
    ]
    alpha, weights = [stats.poisson.pmf(n, full["abundance"])], np.ones((4, len(n)))
    cdf, phi = np.full((2, 4, 3), np.nan), full.get("detection_dispersion", np.ones((4, 3)))
    for t, counts in enumerate(y[site]):
        for v in np.flatnonzero(~np.isnan(counts)):
            up_to, law = np.arange(counts[v] + 1)[:, None], alpha[t] * weights[t]
            rest = np.nansum(counts[:v]), full["detection"][t, v], phi[t, v]
            pmfs = record_pmf(observation, up_to, *rest)
            cdf[:, t, v] = np.array([pmfs[:-1].sum(axis=0), pmfs.sum(axis=0)]) @ law / law.sum()
            weights[t] *= pmfs[-1]
        alpha += [alpha[t] * weights[t] @ matrices[t]] if t < 3 else []
    beta = [weights[3]]
    for t in (2, 1, 0):
        beta.insert(0, weights[t] * (matrices[t] @ beta[0]))
    likelihood = alpha[0] @ beta[0]
    return np.log(likelihood), np.array(alpha) * beta / likelihood, cdf


@pytest.mark.parametrize(("dynamics", "arrivals", "observation"), OPTIONS)
@settings(max_examples=2)
@given(seeds)
def test_likelihood_laws_and_one_step_laws(dynamics, arrivals, observation, seed):
    model = sp.OpenPopulation(dynamics, arrivals=arrivals, observation=observation)
    y, rates = draw(model, seed)
    sites = [dense(dynamics, observation, model, y, rates, site) for site in range(2)]
    log_likelihood, pmf, cdf = map(np.array, zip(*sites, strict=True))
    assert model.log_likelihood(y, **rates) == pytest.approx(log_likelihood.sum(), rel=1e-9)
    posterior, mean = model.posterior(y, **rates), pmf @ n
    assert posterior.mean == pytest.approx(mean, rel=1e-7)
    assert posterior.variance == pytest.approx(pmf @ n**2 - mean**2, rel=1e-5)
    found = posterior.pmf[..., : len(n)]
    assert found == pytest.approx(pmf[..., : found.shape[-1]], abs=1e-9)
    _, survey, values = model.ready(y, rates)
    found = np.stack(model.cumulative(survey, values), axis=1)
    assert found == pytest.approx(cdf, abs=1e-5, nan_ok=True)


@pytest.mark.parametrize(("dynamics", "arrivals", "observation"), OPTIONS)
@settings(max_examples=3)
@given(seeds, st.booleans())
def test_gradient(check_gradient, dynamics, arrivals, observation, seed, ends):
    model = sp.OpenPopulation(dynamics, arrivals=arrivals, observation=observation)
    check_gradient(model, *draw(model, seed, ends=ends), seed)


@pytest.mark.parametrize("dynamics", ["autoreg", "ricker"])
@pytest.mark.parametrize(("arrivals", "observation"), LAWS)
def test_simulated_counts_follow_the_likelihood(dynamics, arrivals, observation):
    """They have the expected means, and their randomized quantiles are uniform."""
    model = sp.OpenPopulation(dynamics, "zero_inflated", arrivals, observation)
    rates = {name: x.flat[0] for name, x in draw(model, 3)[1].items()} | {"zero_inflation": 0.2}
    rates |= {name: 1.5 for name in rates if name.endswith("_dispersion")}
    y = model.simulate(sites=1500, periods=3, visits=2, rng=1, **rates).counts.values
    model, survey, values = pickle.loads(pickle.dumps(model)).ready(y, rates)
    error = y.mean(axis=0) - model.expected(survey, values)[0]
    assert np.all(np.abs(error) < 4 * stats.sem(y))
    lower, upper = model.cumulative(survey, values)
    quantiles = np.random.default_rng(0).uniform(lower, upper)
    assert stats.kstest(quantiles.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("number", range(7))
def test_reference_cases(shared, number):
    case = json.loads((shared / "reference" / "richer.json").read_text())["counts"][number]
    found = sp.OpenPopulation(**case["model"]).log_likelihood(case["counts"], **case["params"])
    assert found == pytest.approx(case["log_likelihood"], rel=1e-9)


def test_a_mode_beyond_the_caps_last_used_is_found():
    model = sp.OpenPopulation("trend", "zero_inflated", "negative_binomial")
    rates = dict(zero_inflation=0.5, growth=0.01, immigration=1, arrival_dispersion=50, detection=1)
    _, survey, few = model.ready([[[np.nan], [9]]], rates | {"abundance": 1e-6})
    model.score(survey, few)
    found = model.score(survey, few | {"abundance": np.array([800.0])}).log_likelihood[0]
    first = np.arange(1500)
    chances = stats.nbinom.pmf(9, 50, 50 / (51 + 0.01 * first))
    assert found == pytest.approx(
        np.log((chances[0] + stats.poisson.pmf(first, 800) @ chances) / 2)
    )


def test_dispersed_arrivals_reach_a_wild_count():
    rates = dict(abundance=3, survival=0, recruitment=2, arrival_dispersion=40, detection=1)
    model = sp.OpenPopulation(arrivals="negative_binomial")
    expected = stats.poisson.logpmf(3, 3) + stats.nbinom.logpmf(150, 40, 40 / 42)
    assert model.log_likelihood([[[3], [150]]], **rates) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(("arrivals", "observation"), LAWS[:4])
def test_a_fit_recovers_its_rates_and_is_saved(tmp_path, arrivals, observation):
    model = sp.OpenPopulation("constant", arrivals=arrivals, observation=observation)
    truth = dict(abundance=2, recruitment=0.8, survival=0.6, detection=0.4)
    truth |= {p.name: 2 for p in model.parameters if p.role == "dispersion"}
    fit = model.fit(model.simulate(sites=150, periods=6, visits=3, rng=2, **truth).counts)
    best = fit.log_likelihood
    assert 0 < best - model.log_likelihood(fit.counts, **truth) < stats.chi2.ppf(0.999, 5) / 2
    fit.save(tmp_path / "fit.json")
    opened = sp.load_fit(tmp_path / "fit.json")
    assert repr(opened.model) == repr(model)
    assert np.array_equal(*(f.forecast(2, draws=0, rng=1).paths for f in (fit, opened)))


def test_presence_refuses_a_count():
    rates = dict(abundance=1, survival=0.5, recruitment=1, detection=0.5)
    with pytest.raises(ValueError, match=r"site 1 has 3 in period 2, but .* at most 1"):
        sp.OpenPopulation(observation="presence").log_likelihood([[[1], [3]]], **rates)


@pytest.mark.parametrize(("arrivals", "observation"), LAWS)
def test_impossible_counts_are_placed(arrivals, observation):
    model = sp.OpenPopulation("trend", arrivals=arrivals, observation=observation)
    rates = dict(abundance=2, growth=1, detection=1)
    rates |= {p.name: 3 for p in model.parameters if p.role == "dispersion"}
    y = np.array([[1, 1, 1, 1], [1, 0, 1, 1]])[..., None]
    assert model.log_likelihood(y, **rates) == -np.inf
    with pytest.raises(ValueError, match="site 2 in period 3 are impossible"):
        model.posterior(y, **rates)


def test_cautions():
    def cautions(model, y):
        return " ".join(model.cautions(model.prepare(sp.Counts(y)), {}))

    model, rates = sp.OpenPopulation("trend"), dict(growth=1, detection=0.4)
    few, many = (
        model.simulate(sites=30, periods=4, visits=2, abundance=size, rng=0, **rates).counts.values
        for size in (3, 60)
    )
    assert cautions(model, few) == cautions(model, np.where(many > 30, np.nan, many)) == ""
    assert "fill_zeros" in cautions(model, np.where(few > 0, few, np.nan))
    assert "every count is zero" in cautions(model, 0 * few)
    assert "presence" in cautions(model, few.clip(max=1))
    assert cautions(sp.OpenPopulation(observation="presence"), few.clip(max=1)) == ""


@settings(max_examples=15)
@given(seeds)
def test_caps_miss_no_mode_past_the_hump(seed):
    """Across gaps, a low count can follow a high abundance as well as a low one."""
    rng, model = np.random.default_rng(seed), sp.OpenPopulation("ricker", arrivals=LAWS[0][0])
    rates = dict(abundance=rng.uniform(1, 80), growth=rng.uniform(0.1, 2.5), detection=0.7)
    rates |= dict(capacity=rng.uniform(5, 12), immigration=0.05)
    rates |= dict(arrival_dispersion=rng.uniform(5, 60))
    y = np.full(SHAPE, np.nan)
    y[0, 3], y[1, 1, 0] = rng.integers(0, 3, 3), 0
    expected = sum(dense("ricker", "binomial", model, y, rates, site)[0] for site in range(2))
    assert model.log_likelihood(y, **rates) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("arrivals", "log_likelihood", "total"),
    [("poisson", -7489.0804, 834), ("negative_binomial", -7461.1524, 1519)],
)
def test_reference_fits(shared, arrivals, log_likelihood, total):
    """The expected values are from a dense lattice with a bound of 200."""
    counts = sp.read_counts(shared / "data" / "woodpecker.csv")
    model = sp.OpenPopulation("trend", "negative_binomial", arrivals, "beta_binomial")
    with pytest.warns(sp.FitWarning, match="differ more"):
        fit = model.fit(counts, immigration="~ 1")
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    assert fit.posterior().mean[:, -1].sum() == pytest.approx(total, rel=2e-3)
