import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from spomlib import reference


@given(st.integers(0, 2**32 - 1))
def test_truncated_is_the_sum_over_paths(seed):
    rng = np.random.default_rng(seed)
    initial, steps = rng.dirichlet(np.ones(4)), 0.9 * rng.dirichlet(np.ones(4), (2, 4))
    y, p = rng.choice([0, 1, 2, np.nan], (3, 2)), rng.uniform(0.1, 0.9, (3, 2))
    joint = np.zeros((4, 4, 4))
    for a, b, c in itertools.product(range(4), repeat=3):
        joint[a, b, c] = initial[a] * steps[0, a, b] * steps[1, b, c]
    paths = np.moveaxis(np.indices(joint.shape), 0, -1)[..., None]
    joint *= np.nanprod(stats.binom.pmf(y, paths, p), axis=(-2, -1))

    p = np.where(np.isnan(y), np.nan, p)
    log_likelihood, filtered, smoothed = reference.truncated(y, p, initial, steps)
    margins = [joint.sum(axis=others) / joint.sum() for others in ((1, 2), (0, 2), (0, 1))]
    assert log_likelihood == pytest.approx(np.log(joint.sum()))
    np.testing.assert_allclose(smoothed, margins)
    np.testing.assert_allclose(filtered[-1], margins[-1])


def test_a_flat_list_of_counts_is_one_visit_a_period():
    flat = reference.truncated([1, 0], [0.4, 0.7], [0, 1], [np.eye(2)])
    assert flat[0] == pytest.approx(np.log(0.4 * 0.3))


def test_impossible_counts_have_no_distribution():
    log_likelihood, filtered, smoothed = reference.truncated([1, 2], 0.5, [0, 1], [np.eye(2)])
    assert log_likelihood == -np.inf
    np.testing.assert_array_equal(filtered, [[0, 1], [np.nan, np.nan]])
    assert np.isnan(smoothed).all()


def test_a_short_pmf_of_arrivals_is_padded():
    n = np.arange(6)
    matrix = reference.transition_matrix(5, 0.3, lambda _: [1])
    np.testing.assert_allclose(matrix, stats.binom.pmf(n, n[:, None], 0.3))


def test_staged_with_one_stage_is_truncated_with_a_high_bound():
    n, y = np.arange(70), np.array([[2, 3], [np.nan, 1], [4, 4]])
    step = reference.transition_matrix(69, 0.6, lambda k: stats.poisson.pmf(n, 0.3 * k + 1))
    log_likelihood, filtered, _ = reference.truncated(y, 0.4, stats.poisson.pmf(n, 5), [step] * 2)
    F = reference.staged(y[..., None], [[1]], 5, [[0.6]], [[0.3]], 1, 0.4)
    assert F.log_likelihood == pytest.approx(log_likelihood, rel=1e-12)
    np.testing.assert_allclose(F.pmf(20), filtered[-1, :21], rtol=1e-10)


GOOD = {
    reference.transition_matrix: dict(K=2, survival=0.5, arrivals=lambda n: [1]),
    reference.truncated: dict(
        counts=[1, 0], detection=0.5, initial=[0, 1], transitions=[np.eye(2)]
    ),
    reference.staged: dict(
        counts=[[[1]]],
        members=[[1, 1]],
        abundance=[1, 2],
        transition=np.eye(2),
        fecundity=np.eye(2),
        immigration=0,
        detection=0.5,
    ),
}


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("K", 2.5, "whole number"),
        ("K", 10**6, "the limit is 6,000"),
        ("survival", 1.2, "probability"),
        ("arrivals", lambda n: [0.9, 0.9], r"arrivals\(0\) holds probabilities"),
        ("counts", [[[[1]]]], "counts must have the shape"),
        ("counts", [[[1, 2]]], "counts must have the shape"),
        ("detection", 1.5, "probability"),
        ("detection", np.nan, "finite"),
        ("detection", [0.5] * 3, "does not broadcast|one value"),
        ("initial", [0.7, 0.7], "cannot sum to 1.4"),
        ("initial", [0, 0, 1], r"shape \(3, 3\)"),
        ("transitions", [], "each of the 1 intervals"),
        ("transitions", np.eye(2), "2-dimensional"),
        ("members", [[1, 1], [0, 1]], "two classes"),
        ("abundance", [1, 2, 3], "one value a stage"),
        ("transition", [[0.6, 0.6], [0, 1]], "sums to 1.2"),
        ("fecundity", [1, 1], "must both have the shape"),
        ("immigration", -1, "not negative"),
    ],
)
def test_bad_input(name, value, message):
    for function in (function for function, good in GOOD.items() if name in good):
        with pytest.raises(ValueError, match=message):
            function(**GOOD[function] | {name: value})


@pytest.mark.parametrize("count", [-1, 0.5, np.inf])
def test_a_count_is_a_whole_number(count):
    with pytest.raises(ValueError, match="counts must"):
        reference.truncated([count], 0.5, [0, 1], [])
