"""The graded states against the whole lattice, and their arithmetic against SciPy's."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import spomlib as sp
from spomlib.engine.one_stage import predictive as predictive
from spomlib.engine.one_stage.chain import Smoothed, periods_counted
from spomlib.engine.one_stage.graded import driver, grids, lanes
from spomlib.engine.one_stage.lattice.driver import by_lattice
from spomlib.engine.one_stage.lattice.sweeps import SMOOTHED

SITES = np.arange(18)
DYNAMICS = [
    ("trend", dict(growth=0.95)),
    ("trend", dict(growth=1.6, immigration=0.3)),
    ("ricker", dict(growth=0.4, capacity=60, immigration=0.5)),
    ("ricker", dict(growth=2.8, capacity=40)),
    ("gompertz", dict(growth=1.2, capacity=30, immigration=2)),
]
NEGATIVE_BINOMIAL = dict(initial="negative_binomial", arrivals="negative_binomial")
PARTS = [
    ({}, {}),
    (dict(initial="negative_binomial"), dict(dispersion=4)),
    (dict(initial="zero_inflated"), dict(zero_inflation=0.2)),
    (dict(arrivals="negative_binomial"), dict(arrival_dispersion=30)),
    (NEGATIVE_BINOMIAL, dict(dispersion=6, arrival_dispersion=15)),
    (dict(observation="beta_binomial"), dict(detection_dispersion=20)),
]


def case(dynamics, parts, shape, seed):
    """Unequal sites with gaps, at rates off those that made them. Growth varies in that `shape`."""
    rng, model = np.random.default_rng(seed), sp.OpenPopulation(dynamics[0], **parts[0])
    rates = dict(abundance=np.geomspace(0.3, 80, len(SITES)), **dynamics[1], **parts[1])
    rates["growth"] = rates["growth"] * rng.uniform(0.9, 1.1, shape)
    rates["detection"] = rng.uniform(0.05, 0.8) * rng.uniform(0.8, 1.2, (*shape[:1], 4, 2))
    y = model.simulate(sites=len(SITES), periods=4, visits=2, rng=rng, **rates).counts.values.copy()
    y[rng.random(y.shape) < 0.3] = np.nan
    rates = {name: rate * rng.uniform(0.7, 1) for name, rate in rates.items()}
    return model.ready(y, rates)


shapes = st.sampled_from([(), (1, 3), (len(SITES), 1), (len(SITES), 3)])
seeds = st.integers(0, 2**32)
cases = st.builds(case, st.sampled_from(DYNAMICS), st.sampled_from(PARTS), shapes, seeds)


@given(cases, st.sampled_from([1e-13, 1e-9, 1e-6]))
@settings(max_examples=40)
def test_the_likelihood_and_its_gradient_are_the_whole_lattices(case, tolerance):
    chain = case[0].chain(*case[1:])
    found, whole = Smoothed.empty(chain), Smoothed.empty(chain)
    assert not driver.by_grades(chain, SITES, found, tolerance).size
    by_lattice(chain, SITES, whole, 1e-13)
    error = max(10 * tolerance, 2e-10)
    assert found.log_likelihood == pytest.approx(whole.log_likelihood, rel=0, abs=error)
    counted = np.arange(4) < periods_counted(chain.y)[:, None]
    for name, at, scale in (
        ("mean", counted, 1 / (1 + whole.mean)),
        ("variance", counted, 0.1 / (1 + whole.variance)),
        ("first_gradient", ..., chain.first),
        ("term_gradient", ..., chain.terms),
        ("visit_gradient", ..., 0.1),
    ):
        difference = (getattr(found, name) - getattr(whole, name)) * scale
        assert np.abs(difference[at]).max(initial=0) < 1000 * error, name


@given(cases, st.booleans())
@settings(max_examples=15)
def test_the_distributions_are_filled_in_between_the_states(case, filtering):
    chain, found = case[0].chain(*case[1:])._replace(filtering=filtering), {}
    assert not driver.by_grades(chain, SITES, Smoothed.empty(chain), 1e-13, SMOOTHED, found).size
    whole = by_lattice(chain, SITES, Smoothed.empty(chain), 1e-13, SMOOTHED)

    def dense(packed):
        table = np.zeros((4, 50_000))
        for t, pmf in enumerate(np.split(packed.pmf, packed.sizes.cumsum()[:-1])):
            table[t, packed.lowest[t] : packed.lowest[t] + len(pmf)] = pmf
        return table

    for site in SITES:
        assert np.abs(dense(found[site]) - dense(whole[site])).max() < 1e-8


@given(cases)
@settings(max_examples=10)
def test_each_count_has_the_same_place_given_the_earlier_ones(case):
    chain = case[0].chain(*case[1:])
    found = predictive.cumulative(chain)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "suits", lambda *_: False)
        np.testing.assert_allclose(found, predictive.cumulative(chain), atol=2e-5)


@given(cases)
@settings(max_examples=15)
def test_a_mixture_of_first_abundances_is_the_average_of_its_parts(case):
    model, survey, rates = case
    means = np.outer([0.6, 1, 1.5], rates["abundance"])
    weights = np.outer([0.2, 0.5, 0.3], np.ones(len(SITES)))
    mixed = model.mixed_score(survey, rates | {"abundance": means}, "abundance", weights, 1e-13)
    parts = [model.score(survey, rates | {"abundance": mean}) for mean in means]
    logs = np.array([part.log_likelihood for part in parts])
    posterior = special.softmax(logs + np.log(weights), axis=0)
    felt = posterior > 1e-3
    assert mixed.log_likelihood[felt] == pytest.approx(logs[felt], abs=1e-8)
    for name, found in mixed.gradient.items():
        each = np.array([part.gradient[name] for part in parts])
        if name == "abundance":
            assert found[felt] == pytest.approx(each[felt], rel=1e-6, abs=1e-6)
        elif np.all(rates[name]):
            average = np.einsum("ks,ks...->s...", posterior, each)
            assert found == pytest.approx(average, rel=1e-6, abs=1e-6), name


def test_a_first_abundance_that_also_sets_the_recruitment_is_no_mixture():
    rates = dict(abundance=3, survival=0, detection=0.5)
    model, survey, rates = sp.OpenPopulation("notrend").ready([[[1], [2]]], rates)
    rates["abundance"] = np.array([[2.0], [4.0]])
    assert model.mixed_score(survey, rates, "abundance", np.full((2, 1), 0.5), 1e-9) is None


@pytest.mark.parametrize(
    ("dynamics", "y", "rates"),
    [
        # The first abundance, and then a step, lies far past the states that the counts suggest.
        ("trend", [np.nan, 3], dict(abundance=3000, growth=0.002, detection=0.5)),
        ("trend", [1, np.nan, 2], dict(abundance=2, growth=[[900, 0.002]], detection=0.5)),
        # A boom and a crash explain the last count better than a steady path does.
        ("ricker", [2, np.nan, 0], dict(abundance=3, growth=5, capacity=30, detection=0.7)),
        # Nearly every animal must have been seen.
        ("trend", [90, 80], dict(abundance=15, growth=0.5, detection=0.3)),
    ],
)
def test_rates_that_the_first_guess_does_not_suit(dynamics, y, rates):
    model, survey, rates = sp.OpenPopulation(dynamics).ready(np.reshape(y, (1, -1, 1)), rates)
    chain = model.chain(survey, rates)
    found, whole = Smoothed.empty(chain), Smoothed.empty(chain)
    assert not driver.by_grades(chain, SITES[:1], found, 1e-13).size
    by_lattice(chain, SITES[:1], whole, 1e-13)
    assert found.log_likelihood == pytest.approx(whole.log_likelihood, rel=0, abs=1e-10)


def test_thousands_of_animals_rarely_seen_against_a_plain_sum():
    """With two years, a thinned negative binomial leaves one sum."""
    mean, growth, k, p, n = 4000, 1.02, 12.5, 0.014, np.arange(3000, 5000)
    first = stats.poisson.pmf(n, mean) * stats.binom.pmf(61, n, p)
    exact = np.log(first @ stats.nbinom.pmf(25, k, k / (k + p * growth * n)))
    rates = dict(abundance=mean, growth=growth, arrival_dispersion=k, detection=p)
    model = sp.OpenPopulation("trend", arrivals="negative_binomial")
    assert model.log_likelihood([[[61], [25]]], **rates) == pytest.approx(exact, abs=1e-10)


def test_a_blank_visit_after_beta_binomial_ones():
    model, survey, rates = case(DYNAMICS[0], PARTS[-1], (), 1)
    detection = np.array([0, 0.02, 0, 0.01])
    found = model.tilted(survey, rates)(detection)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "suits", lambda *_: False)
        assert found == pytest.approx(model.tilted(survey, rates)(detection), rel=1e-8)


def test_a_search_is_refused_at_once_where_abundance_runs_wild():
    model = sp.OpenPopulation("trend", arrivals="negative_binomial")
    rates = dict(abundance=3, growth=[[1e3, 1e3, 1e-6]], arrival_dispersion=2, detection=0.5)
    model, survey, rates = model.ready([[[1], [np.nan], [np.nan], [2]]], rates)
    with pytest.raises(sp.LimitError, match="abundance could pass 200,000, far above its counts"):
        model.score(survey, rates, 1e-6)


@given(st.floats(10, 1e7), st.floats(0.8, 6), st.floats(1, 1e3), st.floats(0, 1e4))
def test_the_states_reach_the_cap_and_their_widths_add_up_to_their_span(cap, f, knee, narrow):
    plan = grids.Plan(*np.array([[cap], [0], [f], [knee], [narrow]]))
    j, step = np.arange(plan.size[0]), 1e-4
    x, widths = plan.states(j, 0 * j)
    assert x[0] < 1e-8 and x[-1] >= cap
    ahead, behind = (plan.states(j + sign * step, 0 * j)[0] for sign in (1, -1))
    assert widths == pytest.approx((ahead - behind) / (2 * step), rel=1e-5)


@numba.njit
def functions(x, out):
    for at in range(0, len(x), lanes.LANES):
        value = lanes.load(x, at)
        lanes.store(out[0], at, lanes.exp(-value))
        lanes.store(out[1], at, lanes.log(value))
        lanes.store(out[2], at, lanes.log1p(value))
        lanes.store(out[3], at, lanes.log_gamma(value))
        lanes.store(out[4], at, lanes.digamma(value))


@pytest.mark.parametrize("route", [functions, getattr(functions, "py_func", functions)])
def test_the_functions_of_lanes_are_scipys(route):
    x, found = np.geomspace(1e-20, 690, 1600), np.empty((5, 1600))
    route(x, found)
    np.testing.assert_allclose(found[:3], [np.exp(-x), np.log(x), np.log1p(x)], rtol=2e-15)
    exact = [special.gammaln(x) - np.log(2 * np.pi) / 2, special.digamma(x)]
    np.testing.assert_allclose(found[3:], exact, rtol=1e-14, atol=1e-13)
