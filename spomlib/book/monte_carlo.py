"""Seeds, and tolerances that a correct simulation exceeds once in a million runs at most."""

import os

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

FALSE_ALARM = 1e-6
SEED_SHIFT = "SPOMLIB_SEED_SHIFT"


def rng(seed: int) -> np.random.Generator:
    """Return a seeded generator.

    Setting the environment variable ``SPOMLIB_SEED_SHIFT`` to a positive integer gives every seed
    another stream, which is how ``make seeds`` shows that no check leans on a lucky one.
    """
    return np.random.default_rng([seed, int(os.environ.get(SEED_SHIFT, "0"))])


def monte_carlo_tolerance(standard_error: ArrayLike) -> NDArray[np.float64]:
    """Return the tolerance for estimates that are close to normal.

    The false-alarm rate of 1e-6 is shared among the entries (Bonferroni), so give one standard
    error for each value that the check compares.

    Examples
    --------
    >>> import spomlib as sp
    >>> print(sp.book.monte_carlo_tolerance(0.01).round(4))
    0.0489
    """
    error = np.asarray(standard_error, dtype=float)
    if error.size == 0 or not np.all(np.isfinite(error) & (error >= 0)):
        raise ValueError("standard errors must be finite and not negative")
    return -special.ndtri(FALSE_ALARM / (2 * error.size)) * error


def frequency_tolerance(probability: ArrayLike, trials: ArrayLike) -> NDArray[np.float64]:
    """Return the tolerance for the frequencies of events in independent trials.

    It comes from exact binomial quantiles, so it holds for rare events too, where the normal
    approximation raises false alarms. The entries share the false-alarm rate of 1e-6.

    Parameters
    ----------
    probability : numpy.typing.ArrayLike
        The exact probability of each event, such as a whole pmf.
    trials : numpy.typing.ArrayLike
        The number of trials behind each frequency. It broadcasts against `probability`.

    Returns
    -------
    numpy.ndarray
        How far each frequency may lie from its probability, in their broadcast shape. Give it to
        `check` as `atol`.

    Examples
    --------
    >>> import spomlib as sp
    >>> sp.book.frequency_tolerance([0.5, 0.0001], trials=10_000).round(5)
    array([0.02515, 0.00085])
    """
    from scipy.stats import binom  # Slow to import, and most chapters never need it.

    p, n = np.broadcast_arrays(np.asarray(probability, dtype=float), trials)
    if p.size == 0 or not np.all((p >= -1e-12) & (p <= 1 + 1e-12) & (n >= 1)):
        raise ValueError("probabilities must lie in [0, 1], with at least one trial each")
    p = p.clip(0, 1)
    tail = FALSE_ALARM / (2 * p.size)
    reach = np.maximum(binom.isf(tail, n, p) - n * p, n * p - binom.ppf(tail, n, p))
    # Half a count keeps a frequency that falls on the quantile itself clear of rounding.
    return (reach + 0.5) / n
