"""The strided lattice against the whole one, against plain sums, and against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import spomlib as sp
from spomlib.common.pmf import Pmf
from spomlib.engine.numerics.special import log_poisson
from spomlib.engine.one_stage import predictive as predictive
from spomlib.engine.one_stage.chain import Smoothed
from spomlib.engine.one_stage.lattice.driver import by_lattice
from spomlib.engine.one_stage.strided import driver as strided
from spomlib.engine.one_stage.strided import grids as grids
from spomlib.models.components.observations import BetaBinomial

SITE = np.arange(1)
DYNAMICS = {
    "constant": dict(survival=0.7, recruitment=120),
    "notrend": dict(survival=0.98),
    "autoreg": dict(survival=0.01, recruitment=0.9, immigration=20),
    "trend": dict(growth=0.9),
    "ricker": dict(growth=3.0, capacity=400),
    "gompertz": dict(growth=1.2, capacity=400, immigration=5),
}
PARTS = [
    ({}, {}),
    (dict(initial="negative_binomial"), dict(dispersion=12)),
    (dict(initial="zero_inflated"), dict(zero_inflation=0.01)),
    (dict(arrivals="negative_binomial"), dict(arrival_dispersion=200)),
    (dict(observation="beta_binomial"), dict(detection_dispersion=300)),
    (dict(observation="removal"), {}),
]


def case(dynamics, parts, seed):
    """A survey with gaps, at rates a little off those that made it."""
    rng, model = np.random.default_rng(seed), sp.OpenPopulation(dynamics, **parts[0])
    rates = dict(abundance=400, detection=rng.uniform(0.1, 0.9), **DYNAMICS[dynamics], **parts[1])
    y = model.simulate(sites=1, periods=5, visits=2, rng=rng, **rates).counts.values.copy()
    y[:, :-1][rng.random((1, 4, 2)) < 0.4] = np.nan
    rates = {name: rate * rng.uniform(0.9, 1) for name, rate in rates.items()}
    model, survey, rates = model.ready(y, rates)
    return model.chain(survey, rates)


cases = st.builds(case, st.sampled_from([*DYNAMICS]), st.sampled_from(PARTS), st.integers(0, 2**32))


@given(cases)
@settings(max_examples=40)
def test_the_likelihood_and_its_gradient_are_the_whole_lattices(chain):
    found, whole = Smoothed.empty(chain), Smoothed.empty(chain)
    assert not strided.by_strides(chain, SITE, found, 1e-13, None).size
    by_lattice(chain, SITE, whole, 1e-13)
    assert found.log_likelihood == pytest.approx(whole.log_likelihood, rel=0, abs=1e-10)
    assert found.mean == pytest.approx(whole.mean, rel=1e-9)
    for name, scale in (("first_gradient", chain.first), ("term_gradient", chain.terms)):
        difference = getattr(found, name) - getattr(whole, name)
        assert np.abs(np.nan_to_num(difference * scale, posinf=0, neginf=0)).max() < 1e-6
    np.testing.assert_allclose(found.visit_gradient, whole.visit_gradient, atol=1e-6)


@given(cases)
@settings(max_examples=6)
def test_each_count_has_the_same_place_given_the_earlier_ones(chain):
    found = np.full((2, *chain.y.shape), np.nan)
    if not strided.cumulative(chain, SITE, found, 1e-7).size:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(strided, "QUICKER_FROM", np.inf)
            np.testing.assert_allclose(found, predictive.cumulative(chain), atol=2e-5)
    else:
        assert (chain.y[0, 0] < 0).all()


@pytest.mark.parametrize(("growth", "last"), [(3.0, 9_000), (2.2, 14_000), (3.6, 200)])
def test_two_paths_that_lead_to_one_count_are_both_kept(growth, last):
    """Ricker's map has two preimages. The plain sum is over every abundance of the missed year."""
    model, y = sp.OpenPopulation("ricker", "negative_binomial"), [[[np.nan], [last]]]
    rates = dict(abundance=30_000, dispersion=6, growth=growth, capacity=20_000, detection=0.5)
    n = np.arange(1, 400_000)
    counted = stats.poisson.logpmf(last, 0.5 * n * np.exp(growth * (1 - n / 20_000)))
    joint = stats.nbinom.logpmf(n, 6, 6 / 30_006) + counted
    chances = np.exp(joint - logsumexp(joint))
    assert 1e-30 < chances[n < 20_000 / growth].sum() < 0.5
    assert model.log_likelihood(y, **rates) == pytest.approx(logsumexp(joint), rel=0, abs=1e-9)
    assert model.posterior(y, **rates).mean[0, 0] == pytest.approx(n @ chances, rel=1e-9)


@given(st.integers(0, 2**32))
@settings(max_examples=15)
def test_under_chaos_a_much_finer_search_finds_nothing_more(seed):
    rng, size = np.random.default_rng(seed), 20_000
    n, growth = [size * rng.uniform(0.2, 1.5)], rng.uniform(2.6, 3.3)
    for _ in range(5):
        n.append(rng.poisson(n[-1] * np.exp(growth * (1 - n[-1] / size) + 0.2 * rng.normal())))
    y = np.where(rng.random(6) < 0.4, np.nan, rng.binomial(np.array(n, int), 0.05))[None, :, None]
    rates = dict(abundance=n[0], growth=growth, capacity=size, detection=0.05)
    found = sp.OpenPopulation("ricker").log_likelihood(y, **rates)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grids, "_POINTS", 400)
        finer = sp.OpenPopulation("ricker").log_likelihood(y, **rates)
    assert found == pytest.approx(finer, rel=0, abs=1e-9)


@pytest.mark.parametrize("size", [1e4, 1e7, 1e10])
def test_two_counts_of_a_steady_population_are_bivariate_poisson(size):
    y = [int(0.5 * size + k * size**0.5) for k in (1, -2)]
    both = np.arange(int(0.15 * size - 9 * size**0.5), int(0.15 * size + 9 * size**0.5))
    terms = log_poisson(both, 0.15 * size) + sum(log_poisson(k - both, 0.35 * size) for k in y)
    found = sp.OpenPopulation("notrend").log_likelihood(
        np.reshape(y, (1, 2, 1)), abundance=size, survival=0.6, detection=0.5
    )
    assert found == pytest.approx(logsumexp(terms), rel=0, abs=1e-9)


def test_the_posterior_is_filled_in_between_the_states():
    """Given one count, the animals that were missed are Poisson, and so is their sum over sites."""
    y, rates = [[[600_000]], [[599_000]]], dict(abundance=1e6, growth=1, capacity=1, detection=0.6)
    posterior = sp.OpenPopulation("ricker").posterior(y, **rates)
    for law, seen, missed in [
        (posterior.marginals[0, 0], 600_000, 4e5),
        (posterior.sum_sites().marginals[0, 0], 1_199_000, 8e5),
    ]:
        exact = np.exp(log_poisson(law.support - seen, missed))
        np.testing.assert_allclose(law.pmf, exact, rtol=1e-9, atol=1e-15)
        assert law.quantile(0.975) == seen + stats.poisson.ppf(0.975, missed)


def test_far_tails_are_added_directly():
    law = Pmf(0, stats.poisson.pmf(np.arange(8_000), 4_000))
    assert law.plus(law).dense(10_001)[-1] == pytest.approx(
        stats.poisson.pmf(10_000, 8_000), 1e-9, 0
    )


def test_perfect_detection_and_an_empty_site_among_large_ones():
    y = np.array([[50_000, 45_100, 40_500], [0, 0, 0]])[..., None]
    rates = dict(abundance=5e4, zero_inflation=0.3, growth=0.9, detection=1)
    exact = np.log(0.3 * 0.7) + log_poisson(y[0, :, 0], np.array([5e4, 45_000, 40_590])).sum()
    model = sp.OpenPopulation("trend", "zero_inflated")
    assert model.log_likelihood(y, **rates) == pytest.approx(exact, rel=0, abs=1e-9)


def test_the_gradient_of_a_large_population():
    model = sp.OpenPopulation("autoreg")
    rates = dict(abundance=2e4, survival=0.6, recruitment=0.3, immigration=2e3, detection=0.5)
    y = model.simulate(sites=2, periods=4, visits=2, rng=1, **rates).counts
    for name, slope in model.gradient(y, **rates).items():
        step = 1e-6 * rates[name]
        up, down = (
            model.log_likelihood(y, **rates | {name: rates[name] + x}) for x in (step, -step)
        )
        assert 2 * step * np.sum(slope) == pytest.approx(up - down, rel=1e-5)


def test_chaos_with_no_count_to_pin_it_is_refused():
    y, rates = np.full((1, 30, 1), np.nan), dict(abundance=5e7, growth=3.5, capacity=1e8)
    with pytest.raises(sp.LimitError, match="site 1 is past the limits"):
        sp.OpenPopulation("ricker").posterior(y, detection=0.5, **rates)


@pytest.mark.parametrize(
    ("name", "rates", "expected", "digits"),
    [
        ("cycles", dict(abundance=2000, growth=2.3, capacity=4000), -4998.076017281, 9),
        ("colony", dict(abundance=5e5, growth=0.5, capacity=1e6), -203.11107234, 8),
    ],
)
@pytest.mark.filterwarnings("ignore::spomlib.FitWarning")
def test_the_reported_files(shared, name, rates, expected, digits):
    counts, model = sp.read_counts(shared / "faults" / f"{name}.csv"), sp.OpenPopulation("ricker")
    assert round(model.log_likelihood(counts, detection=0.6, **rates), digits) == expected
    fit = model.fit(counts, detection=0.6)
    assert expected < fit.log_likelihood
    assert np.exp(fit.coefficients["growth", "Intercept"]) == pytest.approx(rates["growth"], 0.02)


@pytest.mark.parametrize("dispersion", [0.5, 20, 1_000, 1e5])
@pytest.mark.parametrize("p", [0.05, 0.5, 0.97])
def test_large_beta_binomial_counts_need_no_long_sum(p, dispersion):
    y, n = np.array([[0], [3], [50], [500], [970]]), np.array([400, 500, 970, 1_000, 10_000])
    exact = stats.betabinom.cdf(y - 1, n, p * dispersion, (1 - p) * dispersion)
    np.testing.assert_allclose(BetaBinomial().below(y, n, p, dispersion), exact, atol=1e-5)


def test_ten_billion_animals_have_their_place():
    model, survey, rates = sp.OpenPopulation("trend").ready(
        [[[5e9 + 1e5]]], dict(abundance=1e10, growth=1, detection=0.5)
    )
    exact = stats.poisson.cdf([5e9 + 1e5 - 1, 5e9 + 1e5], 5e9)
    np.testing.assert_allclose(np.ravel(model.cumulative(survey, rates)), exact, atol=1e-7)


def test_laws_that_would_fill_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(strided, "MAX_VALUES", 50_000)
    y, rates = np.full((10, 1, 1), 5e5), dict(abundance=1e6, growth=1, capacity=1, detection=0.5)
    with pytest.raises(sp.LimitError, match="take fewer sites"):
        sp.OpenPopulation("ricker").posterior(y, **rates).interval()
