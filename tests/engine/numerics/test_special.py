import mpmath
import numpy as np
import pytest
from scipy import stats

from spomlib.engine.numerics import special

K = np.arange(-2, 60)[:, None]


@pytest.mark.parametrize(
    ("name", "law", "arguments"),
    [
        ("poisson", stats.poisson, ([0, 1e-310, 0.3, 20, 900],)),
        ("binomial", stats.binom, ([0, 7, 40, 40, 55, 55], [0.4, 0, 1, 0.3, 1e-9, 1 - 1e-9])),
        ("beta_binomial", stats.betabinom, ([0, 7, 40, 55], [2, 0.01, 30, 1], [3, 5, 0.2, 1])),
        (
            "negative_binomial",
            lambda mean, size: stats.nbinom(size, np.divide(size, np.add(size, mean))),
            ([0, 0.3, 20, 900], [2, 0.01, 50, 1]),
        ),
    ],
)
def test_small_numbers_agree_with_scipy(name, law, arguments):
    found = getattr(special, f"log_{name}")(K, *map(np.array, arguments))
    np.testing.assert_allclose(found, law(*arguments).logpmf(K), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("n", [10**4, 10**7, 10**10])
def test_large_numbers_keep_their_digits(n):
    k = int(0.3 * n + 2 * n**0.5)
    with mpmath.workdps(40):
        p, gamma, log = mpmath.mpf(0.3), mpmath.loggamma, mpmath.log
        ways = gamma(n + 1) - gamma(k + 1) - gamma(n - k + 1)
        exact = [
            k * log(0.3 * n) - 0.3 * n - gamma(k + 1),
            ways + k * log(p) + (n - k) * log(1 - p),
            gamma(k + 3) - gamma(3) - gamma(k + 1) + k * log(n) + 3 * log(3) - (k + 3) * log(n + 3),
            ways + log(mpmath.beta(k + 3, n - k + 7) / mpmath.beta(3, 7)),
        ]
    found = [
        special.log_poisson(k, 0.3 * n),
        special.log_binomial(k, n, 0.3),
        special.log_negative_binomial(k, n, 3),
        special.log_beta_binomial(k, n, 3, 7),
    ]
    np.testing.assert_allclose(found, np.array(exact, dtype=float), rtol=0, atol=5e-11)
