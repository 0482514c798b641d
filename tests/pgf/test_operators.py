import math
from collections import Counter

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from spomlib import pgf

seeds = st.integers(0, 2**32 - 1)
stage_counts = st.integers(1, 3)


def random_table(rng, stages, size=3):
    table = rng.random((size,) * stages) * (rng.random((size,) * stages) < 0.8)
    table.flat[-1] += 0.1
    return table / table.sum()


def random_probabilities(rng, size):
    return rng.choice([0, 1, *rng.random(6)], size)


def descendants(table, families):
    """The distribution of the sum of all families, by convolving them one individual at a time."""
    pmf = Counter()
    for n, probability in np.ndenumerate(table):
        total = np.full((1,) * families[0].ndim, probability)
        for family, parents in zip(families, n, strict=True):
            for _ in range(parents):
                total = signal.convolve(total, family, method="direct")
        pmf.update(dict(np.ndenumerate(total)))
    result = np.zeros(np.max(list(pmf), axis=0) + 1)
    for n, probability in pmf.items():
        result[n] = probability
    return result


def assert_distribution(F, table):
    np.testing.assert_allclose(F.coefficients(np.array(table.shape) - 1), table, rtol=1e-11)


@given(seeds, stage_counts)
def test_observe_is_bayes_rule(seed, stages):
    rng = np.random.default_rng(seed)
    table, p = random_table(rng, stages, 4), random_probabilities(rng, stages)
    y = rng.integers(0, 4, stages)
    n = np.moveaxis(np.indices(table.shape), 0, -1)
    joint = table * stats.binom.pmf(y, n, p).prod(axis=-1)
    assert_distribution(pgf.finite(table).observe(y, p), joint)
    assert_distribution(pgf.finite(table).thin(p).evidence(y), joint)


@given(seeds)
def test_evidence_slices_and_sums_out(seed):
    table = random_table(np.random.default_rng(seed), 3)
    assert_distribution(pgf.finite(table).evidence([2, 1]), table[:, 2, 1])
    assert_distribution(pgf.finite(table).evidence([None, 1]), table[:, :, 1].sum(axis=1))


def test_stages_counted_together():
    table = random_table(np.random.default_rng(1), 2, 4)
    joint = table * stats.binom.pmf(2, np.indices(table.shape).sum(axis=0), 0.3)
    assert_distribution(pgf.finite(table).thin([[0.3], [0.3]]).evidence(2), joint)


@given(seeds, stage_counts, stage_counts)
def test_transition(seed, before, after):
    rng = np.random.default_rng(seed)
    table, rows = random_table(rng, before), rng.dirichlet(np.ones(after + 1), before)
    families = np.zeros((before, *(2,) * after))
    for family, row in zip(families, rows, strict=True):
        family[tuple(np.eye(after, after + 1, dtype=int))] = row
    assert_distribution(pgf.finite(table).transition(rows[:, :-1]), descendants(table, families))


@given(seeds, stage_counts, st.integers(1, 2))
def test_reproduce(seed, before, after):
    rng = np.random.default_rng(seed)
    table, families = random_table(rng, before), [random_table(rng, after) for _ in range(before)]
    F = pgf.finite(table).reproduce(*map(pgf.finite, families))
    assert_distribution(F, descendants(table, families))


@given(seeds, stage_counts)
def test_survival_and_arrival_keep_poisson_distributions(seed, stages):
    rng = np.random.default_rng(seed)
    first, second = rng.exponential(3, (2, stages))
    delta = random_probabilities(rng, stages)
    n = np.moveaxis(np.indices((5,) * stages), 0, -1)
    expected = stats.poisson.pmf(n, first * delta + second).prod(axis=-1)
    assert_distribution(pgf.poisson(first).survive(delta).arrive(pgf.poisson(second)), expected)


def test_negative_binomial_offspring():
    F = pgf.exactly(3).reproduce(pgf.negative_binomial(2, dispersion=0.7))
    assert_distribution(F, stats.nbinom.pmf(np.arange(30), 3 * 0.7, 0.7 / 2.7))
    assert F.variance == pytest.approx([3 * (2 + 4 / 0.7)])


@given(seeds, stage_counts)
def test_moments_and_pmf_are_given_the_evidence(seed, stages):
    table = random_table(np.random.default_rng(seed), stages)
    n = np.indices(table.shape).reshape(stages, -1)
    weights = table.ravel() * stats.binom.pmf(1, n, 0.3).prod(axis=0)
    F = pgf.finite(table).observe([1] * stages, 0.3)
    assert F.pmf(2).ravel() == pytest.approx(weights / weights.sum())
    assert F.mean == pytest.approx(n @ weights / weights.sum())
    expected = np.atleast_2d(np.cov(n, aweights=weights, ddof=0))
    np.testing.assert_allclose(F.covariance, expected, atol=1e-12)


def test_a_huge_population_rarely_seen_does_not_cancel():
    """The two counts are A + C and B + C, with independent Poisson A, B and C."""
    size, p = 1e14, 3e-14
    F = pgf.poisson(size).observe(2, p).survive(0.5).observe(1, p)
    with mpmath.workdps(60):
        both = mpmath.mpf(size) * p * p / 2
        first, second = mpmath.mpf(size) * p - both, mpmath.mpf(size) * p / 2 - both
        exact = mpmath.log(first**2 / 2 * second + first * both) - first - second - both
    assert F.log_likelihood == pytest.approx(float(exact), rel=1e-12)
    assert F.affine_form()(1) == pytest.approx(math.exp(exact), rel=1e-11)


@pytest.mark.parametrize("mean", [1e2, 1e4, 1e6, 1e8, 1e12])
@pytest.mark.parametrize("y", [0, 30, 600])
def test_a_variance_is_accurate_or_refused(mean, y):
    p = 20 / mean
    F = pgf.poisson(mean).survive(0.5).arrive(pgf.poisson(mean / 2)).observe(y, p)
    if mean > 1e6 or (mean, y) == (1e6, 600):
        with pytest.raises(FloatingPointError, match="lost to rounding"):
            _ = F.variance
    else:
        assert F.variance == pytest.approx([mean * (1 - p)], rel=1e-5)


def test_a_value_out_of_range_is_refused_and_its_logarithm_is_not():
    F = pgf.poisson(2).observe(400, 0.5)
    assert F.log_likelihood == pytest.approx(stats.poisson.logpmf(400, 1), rel=1e-13)
    assert F.pmf(401)[400:] == pytest.approx([math.exp(-1)] * 2)
    for ask in (lambda: F(1), lambda: F.coefficients(400), lambda: pgf.poisson(9)(100)):
        with pytest.raises(FloatingPointError, match="range of a double"):
            ask()


def test_impossible_evidence():
    F = pgf.exactly(2).transition([[0.7, 0.2, 0.1]]).observe([1, 0, 0], 1)
    assert F.log_likelihood == -np.inf
    assert F(0.5) == 0
    with pytest.raises(ValueError, match="impossible"):
        _ = F.mean
    with pytest.raises(ValueError, match="impossible"):
        F.pmf(2)


def test_too_much_work_is_refused_before_it_starts():
    with pytest.raises(OverflowError, match="operations"):
        _ = pgf.poisson(9).reproduce(pgf.poisson(2)).observe(5000, 0.5).log_likelihood
    with pytest.raises(OverflowError, match="coefficients"):
        _ = pgf.poisson([9, 9]).observe([10**5, 10**5], 0.5).log_likelihood


two = pgf.poisson([1, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pgf.poisson(-1), "not negative"),
        (lambda: pgf.poisson([]), "empty"),
        (lambda: pgf.poisson([[1]]), "one value a stage"),
        (lambda: pgf.finite([0.5, 0.4]), "sum to 1"),
        (lambda: pgf.exactly(1.5), "whole"),
        (lambda: pgf.negative_binomial(1, dispersion=0), "positive"),
        (lambda: pgf.negative_binomial(1, dispersion=1)(2.5), "diverges"),
        (lambda: pgf.independent(), "one or more PGFs"),
        (lambda: pgf.PGF([0.5, 0.5]), "make a PGF"),
        (lambda: two.observe(1, 0.5), "one value a stage"),
        (lambda: two.observe([1, -1], 0.5), "not negative"),
        (lambda: two.observe([1, 1], 1.5), "probability"),
        (lambda: two.survive(np.nan), "finite"),
        (lambda: two.evidence([1, 1]), "at least one"),
        (lambda: two.transition([[0.6, 0.6], [0, 1]]), "row 0 of P sums to 1.2"),
        (lambda: two.transition([0.5, 0.5]), "one row a stage"),
        (lambda: two.reproduce(two), "one offspring distribution a stage"),
        (lambda: two.reproduce(two, pgf.poisson(1)), "must have 2 stage"),
        (lambda: two.reproduce(two, two.observe([1, 1], 0.5)), "carries evidence"),
        (lambda: two.arrive([1, 2]), "must be a PGF"),
        (lambda: two([-0.5, 1]), "not negative"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
