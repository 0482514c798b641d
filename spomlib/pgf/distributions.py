"""Distributions to start from, and to use for offspring and arrivals."""

from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from spomlib.common import vectors

from .elementary import NegativeBinomialPGF, PoissonPGF, Polynomial
from .operators import PGF


def poisson(mean: ArrayLike) -> PGF:
    """Independent Poisson numbers, with one mean a stage."""
    return PGF(PoissonPGF(vectors.amounts("mean", mean)))


def negative_binomial(mean: float, *, dispersion: float) -> PGF:
    """A negative binomial number in one stage, with variance mean + mean²/dispersion.

    Parameters
    ----------
    mean : float
        The mean, at least 0.
    dispersion : float
        Above 0. The larger it is, the closer the distribution is to Poisson's.

    Returns
    -------
    PGF
        (1 + mean (1 − s)/dispersion)^−dispersion.

    Examples
    --------
    >>> import spomlib as sp
    >>> F = sp.pgf.negative_binomial(4, dispersion=2)
    >>> print(F.mean.round(6), F.variance.round(6))
    [4.] [12.]
    """
    (size,) = vectors.amounts("dispersion", dispersion, 1)
    if size == 0:
        raise ValueError("dispersion must be positive, not 0")
    return PGF(NegativeBinomialPGF(vectors.amounts("mean", mean, 1)[0], size))


def exactly(n: ArrayLike) -> PGF:
    """Exactly n individuals, with one number a stage."""
    return PGF(Polynomial(vectors.whole("n", n)))


def finite(pmf: ArrayLike) -> PGF:
    """Any distribution with finite support: ``pmf[n]`` is P(N = n), with one axis a stage.

    Examples
    --------
    A Bernoulli number of Poisson families is a zero-inflated Poisson distribution.

    >>> import spomlib as sp
    >>> print(sp.pgf.finite([0.25, 0.75]).reproduce(sp.pgf.poisson(4)).mean.round(6))
    [3.]
    """
    table = vectors.non_negative("pmf", pmf)
    if abs(table.sum() - 1) > 1e-12:
        raise ValueError(f"pmf must sum to 1, not {table.sum():.15g}")
    return PGF(Polynomial(np.argwhere(table), table[table > 0] / table.sum()))


def independent(*laws: PGF) -> PGF:
    """The joint distribution of independent parts, with their stages side by side.

    Examples
    --------
    An adult that stays, and leaves a Poisson number of juveniles:

    >>> import spomlib as sp
    >>> print(sp.pgf.independent(sp.pgf.poisson(0.4), sp.pgf.exactly(1)).mean.round(6))
    [0.4 1. ]
    """
    if not laws or not all(isinstance(F, PGF) for F in laws):
        raise TypeError(f"independent takes one or more PGFs, not {laws!r}")
    ends = np.cumsum([F.stages for F in laws])
    places = np.split(np.eye(ends[-1]), ends[:-1])
    return reduce(PGF.arrive, map(PGF.transition, laws, places))
