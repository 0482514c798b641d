"""The fast kernels against the reference implementation, over every option."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spomlib as sp
from spomlib import reference
from spomlib.engine.one_stage import likelihood as one_stage

K = 150
n = np.arange(K + 1)
seeds = st.integers(0, 2**32 - 1)

MEAN_ARRIVALS = {
    "constant": lambda n, r: r["recruitment"],
    "notrend": lambda n, r: (1 - r["survival"]) * r["abundance"],
    "autoreg": lambda n, r: r["recruitment"] * n + r["immigration"],
    "trend": lambda n, r: r["growth"] * n + r["immigration"],
    "ricker": lambda n, r: n * np.exp(r["growth"] * (1 - n / r["capacity"])) + r["immigration"],
    "gompertz": lambda n, r: (
        n * np.exp(r["growth"] * (1 - np.log(n + 1) / np.log(r["capacity"] + 1))) + r["immigration"]
    ),
    "infinite": lambda n, r: r["survival"] * n * np.exp(r["r"] * (1 - n / 8)),
}
RANGES = {
    "abundance": (0.5, 6),
    "dispersion": (2, 9),
    "capacity": (3, 12),
    "recruitment": (0.1, 0.5),
    "growth": (0.2, 1.1),
    "immigration": (0.1, 2),
    "r": (0.1, 0.8),
    "beta": (0.3, 3),
}
INITIALS = ["poisson", "negative_binomial", "zero_inflated"]
OPTIONS = [(d, i) for d in MEAN_ARRIVALS for i in INITIALS] + [("finite", None)]


def make(dynamics, initial):
    if dynamics == "finite":
        return sp.PatchPopulation(sp.NPatch(N=25, s=0.5, c=sp.Saturating(1)))
    if dynamics == "infinite":
        return sp.PatchPopulation(sp.InfinitePatch(s=0.5, mu=sp.Ricker(1), N=8), initial)
    return sp.OpenPopulation(dynamics, initial)


def draw(model, seed, *, ends):
    """Rates that vary over a random set of axes, and counts with gaps. `ends` allows 0 and 1."""
    rng, shape, rates = np.random.default_rng(seed), (2, 4, 2), {}
    for parameter in model.parameters:
        size = [length if rng.random() < 0.5 else 1 for length in parameter.shape(shape)]
        value = rng.uniform(*RANGES.get(parameter.name, (0.15, 0.85)), size)
        if ends and not parameter.positive:
            end = rng.integers(0, 2, size) * (parameter.link == "logit")
            value = np.where(rng.random(size) < 0.15, end, value)
        rates[parameter.name] = value
    y = model.simulate(sites=2, periods=4, visits=2, rng=rng, **rates).counts.values.copy()
    y[rng.random(shape) < 0.2] = np.nan
    y[rng.random(shape[:2]) < 0.2] = np.nan
    return y, rates


def by_reference(dynamics, model, y, rates, site):
    full = {
        p.name: np.broadcast_to(rates[p.name], p.shape(y.shape))[site] for p in model.parameters
    }
    if dynamics == "finite":
        initial = stats.binom.pmf(n, 25, full["occupancy"])
    elif "dispersion" in full:
        d = full["dispersion"]
        initial = stats.nbinom.pmf(n, d, d / (d + full["abundance"]))
    else:
        psi = full.get("zero_inflation", 0)
        initial = (1 - psi) * stats.poisson.pmf(n, full["abundance"]) + psi * (n == 0)
    matrices = []
    for t in range(y.shape[1] - 1):
        r = {name: x[t] if x.ndim == 1 else x for name, x in full.items()}
        if dynamics == "finite":
            c = r["survival"] * (1 - np.exp(-r["beta"] * n / 25))
            table = stats.binom.pmf(n, (25 - n).clip(min=0)[:, None], c[:, None])
        else:
            table = stats.poisson.pmf(n, (MEAN_ARRIVALS[dynamics](n, r) + 0 * n)[:, None])
        matrices.append(reference.transition_matrix(K, r.get("survival", 0), table.__getitem__))
    return reference.truncated(y[site], full["detection"], initial, matrices)


@pytest.mark.parametrize(("dynamics", "initial"), OPTIONS)
@settings(max_examples=8)
@given(seeds)
def test_likelihood_and_laws(dynamics, initial, seed):
    model = make(dynamics, initial)
    y, rates = draw(model, seed, ends=True)
    y[0, 2, 0] += seed % 3  # Often impossible, where a rate is 0 or 1.
    expected, filtered, smoothed = zip(
        *(by_reference(dynamics, model, y, rates, site) for site in range(2)), strict=True
    )
    assert model.log_likelihood(y, **rates) == pytest.approx(sum(expected), rel=1e-10, abs=1e-12)
    if sum(expected) == -np.inf:
        with pytest.raises(ValueError, match="impossible"):
            model.posterior(y, **rates)
        return
    for pmf, is_filtered in ((np.array(smoothed), False), (np.array(filtered), True)):
        posterior, mean = model.posterior(y, filtered=is_filtered, **rates), pmf @ n
        assert posterior.mean == pytest.approx(mean, rel=1e-7, abs=1e-9)
        assert posterior.variance == pytest.approx(pmf @ n**2 - mean**2, rel=1e-6, abs=1e-8)
        found = posterior.pmf[..., : K + 1]
        assert found == pytest.approx(pmf[..., : found.shape[-1]], abs=1e-9)
        assert np.array_equal(posterior.interval(0.9)[1], (pmf.cumsum(-1) >= 0.95).argmax(-1))


@pytest.mark.parametrize(("dynamics", "initial"), OPTIONS)
@settings(max_examples=8)
@given(seeds, st.booleans())
def test_gradient(check_gradient, dynamics, initial, seed, ends):
    model = make(dynamics, initial)
    check_gradient(model, *draw(model, seed, ends=ends), seed)


@pytest.mark.parametrize("dynamics", ["constant", "notrend", "autoreg", "trend"])
@pytest.mark.parametrize("initial", INITIALS)
@pytest.mark.parametrize(("size", "detection"), [(400, 0.03), (40, 0.9), (2, 0.5)])
def test_the_two_kernels_agree(monkeypatch, dynamics, initial, size, detection):
    """Sizes at which a dense lattice is too slow; the last has one wild count."""
    model = make(dynamics, initial)
    everything = dict(abundance=size, dispersion=20, zero_inflation=0.2, survival=0.7, growth=0.9)
    everything |= dict(recruitment=0.2, immigration=size / 10, detection=detection)
    rates = {p.name: everything[p.name] for p in model.parameters}
    y = model.simulate(sites=2, periods=6, visits=2, rng=3, **rates).counts.values.copy()
    y[0, 3, 0] += 180 * (size == 2)
    model, survey, values = model.ready(y, rates)
    first = model.score(survey, values)
    monkeypatch.setattr(one_stage, "suits_taylor", lambda chain: False)
    second = model.score(survey, values)
    assert first.log_likelihood == pytest.approx(second.log_likelihood, rel=1e-11)
    for name, slope in first.gradient.items():
        assert slope == pytest.approx(second.gradient[name], rel=1e-7, abs=1e-8), name


@pytest.mark.parametrize("dynamics", ["autoreg", "ricker"])
def test_the_order_of_sites_does_not_change_one_bit(dynamics):
    model, rng = make(dynamics, "poisson"), np.random.default_rng(0)
    rates = {p.name: rng.uniform(0.3, 0.7, 4) for p in model.parameters if p.level == "interval"}
    rates |= dict(abundance=30, detection=0.5) | ({"capacity": 40} if dynamics == "ricker" else {})
    y = model.simulate(sites=30, periods=5, rng=1, **rates).counts.values.copy()
    y[:5, :2], y[7, 3] = np.nan, 90
    assert model.log_likelihood(y, **rates) == model.log_likelihood(rng.permutation(y), **rates)


def test_a_long_closed_series_is_an_n_mixture():
    y = np.random.default_rng(0).binomial(12, 0.9, (1, 200, 3))
    terms = stats.poisson.logpmf(n, 10) + stats.binom.logpmf(y.reshape(-1, 1), n, 0.9).sum(axis=0)
    found = sp.OpenPopulation().log_likelihood(
        y, abundance=10, survival=1, recruitment=0, detection=0.9
    )
    assert found == pytest.approx(np.logaddexp.reduce(terms), rel=1e-11)


def test_a_billion_animals_rarely_seen():
    rates = dict(abundance=1e9, survival=0.5, recruitment=5e8, detection=1e-8)
    model, y = sp.OpenPopulation(), [[[7], [12]]]
    assert model.log_likelihood(y, **rates) == pytest.approx(stats.poisson.logpmf(y, 10).sum())
    posterior = model.posterior(y, **rates)
    assert posterior.mean == pytest.approx(np.full((1, 2), 1e9), rel=1e-7)
    assert posterior.variance == pytest.approx(np.full((1, 2), 1e9), rel=1e-7)


def test_a_users_own_colonization_function():
    def own(x):
        return x * np.exp(2 * (1 - x)) if x else 0.0

    models = [sp.PatchPopulation(sp.InfinitePatch(0.3, mu, 50)) for mu in (own, sp.Ricker(2))]
    y, rates = [[[20], [31], [np.nan], [28]]], dict(abundance=25, detection=1)
    assert models[0].log_likelihood(y, **rates) == pytest.approx(
        models[1].log_likelihood(y, **rates)
    )
    chain = sp.InfinitePatch(0.3, own, 50)
    exact = (
        stats.poisson.pmf(20, 25) * chain.transition_pmf(20)[31] * chain.distribution(31, 2)[2, 28]
    )
    assert models[0].log_likelihood(y, **rates) == pytest.approx(np.log(exact), rel=1e-10)


@pytest.mark.parametrize(("dynamics", "initial"), OPTIONS)
def test_simulation_has_the_moments_of_the_likelihood(dynamics, initial):
    model = make(dynamics, initial)
    rates = {name: x.flat[0] for name, x in draw(model, 5, ends=False)[1].items()}
    counts, abundance = model.simulate(sites=20_000, periods=4, rng=1, **rates)
    prior = model.posterior(np.full((1, 4, 1), np.nan), **rates)
    error = 5 * np.sqrt(prior.variance[0] / 20_000)
    assert np.all(np.abs(abundance.mean(axis=0) - prior.mean[0]) < error)
    assert abundance.var(axis=0) == pytest.approx(prior.variance[0], rel=0.1)
    assert counts.values.sum() / abundance.sum() == pytest.approx(rates["detection"], abs=0.01)


def test_the_total_over_sites():
    posterior = sp.OpenPopulation().posterior(
        [[[3]], [[5]]], abundance=[4, 6], survival=0.5, recruitment=1, detection=0.5
    )
    pmf = posterior.sum_sites().pmf[0, 0]
    assert pmf == pytest.approx(stats.poisson.pmf(np.arange(len(pmf)) - 8, 5), abs=1e-13)


GOOD = dict(abundance=5, survival=0.5, recruitment=2, detection=0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"immigration": 1}, "has no parameter 'immigration'"),
        ({"survival": 1.2}, "survival must be a probability"),
        ({"abundance": np.nan}, "abundance must be finite"),
        ({"recruitment": [1, 2, 3]}, r"does not broadcast against \(site, interval\)"),
        ({"detection": "~ 1"}, "detection must be a number"),
    ],
)
def test_bad_rates(change, message):
    with pytest.raises(ValueError, match=message):
        sp.OpenPopulation().log_likelihood([[[1], [2]]], **GOOD | change)


def test_bad_models():
    with pytest.raises(ValueError, match="dynamics must be one of"):
        sp.OpenPopulation("logistic")
    with pytest.raises(ValueError, match="needs a value for detection"):
        sp.OpenPopulation("trend").log_likelihood([[[1]]], abundance=1, growth=1)
    with pytest.raises(ValueError, match="takes no initial"):
        sp.PatchPopulation(sp.NPatch(5, 0.5, sp.Linear(1)), "poisson")


@pytest.mark.parametrize("count", [3e7, 1e9])
def test_past_the_limits_it_refuses(count):
    """With no turnover, abundance is too tightly tied from year to year for any stride."""
    rates = dict(abundance=2 * count, survival=1, recruitment=0, detection=0.5)
    with pytest.raises(sp.LimitError, match="past the limits of size"):
        sp.OpenPopulation().log_likelihood(np.full((1, 300, 1), count), **rates)


def test_arrivals_that_underflow_are_not_called_impossible():
    with pytest.raises(sp.LimitError, match="too small for floating point"):
        sp.OpenPopulation("ricker").log_likelihood(
            [[[900], [5]]], abundance=900, growth=1, capacity=1, detection=1
        )


def test_a_mode_beyond_the_orders_last_used_is_found():
    model = sp.OpenPopulation("autoreg", "zero_inflated")
    rates = dict(zero_inflation=0.5, survival=0.9, recruitment=0, immigration=2, detection=0.9)
    y = [[[np.nan], [60]]]
    _, survey, few = model.ready(y, rates | {"abundance": 1e-6})
    model.score(survey, few)
    found = model.score(survey, few | {"abundance": np.array([70.0])}).log_likelihood[0]
    assert found == pytest.approx(np.log(stats.poisson.pmf(60, [1.8, 65 * 0.9]).mean()))


@pytest.mark.parametrize("dynamics", ["ricker", "gompertz", "infinite"])
@settings(max_examples=10)
@given(seeds)
def test_rough_evaluations_do_not_depend_on_those_before(dynamics, seed):
    """A search keeps its caps from one set of rates to the next, here under chaos too."""
    model, rng = make(dynamics, "zero_inflated"), np.random.default_rng(seed)
    y, rates = draw(model, seed, ends=False)
    _, survey, values = model.ready(y, rates)
    for _ in range(4):
        wild = values | {
            name: values[name] * rng.uniform(0.1, most)
            for name, most in {"abundance": 30, "growth": 4, "r": 4, "detection": 1}.items()
            if name in values
        }
        rough = model.score(survey, wild, 1e-9).log_likelihood
        assert rough == pytest.approx(model.by_site(survey, wild), abs=1e-7)


@pytest.mark.parametrize("dynamics", ["trend", "ricker"])
def test_sites_with_one_history_get_the_results_that_they_have_alone(dynamics):
    model = make(dynamics, "poisson")
    y, rates = draw(model, 1, ends=False)
    rates = {name: x.flat[0] for name, x in rates.items()}
    together = model.posterior(y[[1, 0, 1, 1]], **rates).mean
    assert together[2] == pytest.approx(model.posterior(y[[1]], **rates).mean[0])
    each = [model.log_likelihood(y[[site]], **rates) for site in range(2)]
    assert model.log_likelihood(y[[1, 0, 1, 1]], **rates) == pytest.approx(each[0] + 3 * each[1])
