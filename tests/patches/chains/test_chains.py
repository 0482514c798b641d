import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import spomlib as sp

probabilities = st.sampled_from([0, 1]) | st.floats(0.01, 0.99)


def two_phases(N, s, c):
    n = np.arange(N + 1)
    colonize = stats.binom.pmf(n - n[:, None], N - n[:, None], c(n[:, None] / N))
    return colonize @ stats.binom.pmf(n, n[:, None], s)


@given(st.integers(1, 40), probabilities, probabilities)
def test_the_transition_matrix_is_the_two_phases(N, s, m):
    matrix = sp.NPatch(N, s, sp.Linear(m)).transition_matrix()
    np.testing.assert_allclose(matrix, two_phases(N, s, sp.Linear(m)), rtol=1e-10, atol=1e-290)


@given(st.integers(2, 130), st.floats(0.2, 0.9), st.floats(0.2, 3))
def test_the_quasi_stationary_distribution_is_an_eigenvector(N, s, beta):
    chain = sp.NPatch(N, s, sp.Saturating(beta))
    pmf = chain.quasi_stationary()
    following = (pmf @ two_phases(N, s, chain.c))[1:]
    assert pmf[0] == 0
    np.testing.assert_allclose(following / following.sum(), pmf[1:], rtol=1e-8, atol=1e-90)


def test_a_huge_extinction_time_against_high_precision():
    chain = sp.NPatch(30, 0.97, sp.Linear(0.9))
    with mpmath.workdps(90):
        P = mpmath.matrix(chain.transition_matrix().tolist())
        A = -P[1:, 1:]
        for i in range(30):
            A[i, i] = mpmath.fsum(P[i + 1, j] for j in range(31) if j != i + 1)
        exact = float(mpmath.lu_solve(A, mpmath.ones(30, 1))[4])
    assert exact > 1e30 and chain.mean_extinction_time(5) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize(
    "mu", [sp.Ricker(2), sp.Logistic(4, 1), sp.Hassell(6, 1, 3), lambda x: min(2 * x, 1)]
)
def test_simulation_follows_the_exact_distribution(mu):
    model = sp.InfinitePatch(0.4, mu, 10)
    exact, paths = model.distribution(4, 3)[-1], model.simulate(4, 3, size=50_000, rng=1)
    assert np.bincount(paths[:, -1], minlength=len(exact)) / 50_000 == pytest.approx(
        exact, abs=0.007
    )
    assert np.array_equal(model.simulate(4, 3, rng=2), model.simulate(4, 3, rng=2))


def test_the_infinite_chain_dies_out_as_simulated():
    model = sp.InfinitePatch(0.3, sp.Ricker(1), 30)
    times = (model.simulate(5, 400, size=20_000, rng=1) > 0).sum(axis=1)
    assert model.mean_extinction_time(5) == pytest.approx(times.mean(), abs=5 * stats.sem(times))
    pmf = model.distribution(5, 120)[-1, 1:40]
    assert model.quasi_stationary()[1:40] == pytest.approx(pmf / pmf.sum(), abs=1e-6)


@given(st.floats(0.05, 0.95), st.floats(0, 5))
def test_branching_against_the_exact_distribution(s, m):
    process, pmf = sp.Branching(s, m), sp.InfinitePatch(s, sp.Linear(m), 1).distribution(2, 3)[-1]
    n, eta = np.arange(len(pmf)), process.extinction_probability()
    assert process.extinction_probability(2, by=3) == pytest.approx(pmf[0], rel=1e-9, abs=1e-19)
    assert process.mean(2, 3) == pytest.approx(n @ pmf)
    assert process.variance(2, 3) == pytest.approx((n - n @ pmf) ** 2 @ pmf)
    assert process.offspring_pgf(eta) == pytest.approx(eta, rel=1e-12)
    assert (eta < 1) == ((1 + m) * s > 1 + 1e-15)


def test_survival_near_criticality_keeps_its_digits():
    with mpmath.workdps(60):
        m = mpmath.mpf(1 + 1e-11)
        exact = mpmath.findroot(lambda u: (1 - (1 - u / 2) * mpmath.exp(-m * u / 2)) / u - 1, 1e-11)
    assert sp.Branching(0.5, 1 + 1e-11).survival_probability() == pytest.approx(
        float(exact), rel=1e-9, abs=0
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sp.Branching(0.9, 9).simulate(1, 100, rng=1), OverflowError, "64-bit"),
        (lambda: sp.NPatch(10, 1.2, sp.Linear(1)), ValueError, "s must be a probability"),
        (lambda: sp.NPatch(10, 0.5, sp.Linear(2)), ValueError, "c must be a probability"),
        (lambda: sp.NPatch(10, 0.5, 0.7), TypeError, "must be a function"),
        (lambda: sp.NPatch(10, 0.5, sp.Linear(1)).simulate(11, 2), ValueError, "from 0 to 10"),
        (lambda: sp.NPatch(10**5, 0.5, sp.Linear(1)).transition_matrix(), sp.LimitError, "limit"),
        (
            lambda: sp.NPatch(600, 0.95, sp.Linear(1)).mean_extinction_time(9),
            OverflowError,
            "above",
        ),
        (
            lambda: sp.InfinitePatch(0.5, lambda x: 1 - x, 5).simulate(9, 1),
            ValueError,
            "at least 0",
        ),
        (lambda: sp.InfinitePatch(0.5, sp.Linear(3), 5).quasi_stationary(), ValueError, "pulls"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
