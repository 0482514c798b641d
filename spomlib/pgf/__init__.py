"""Probability generating functions of latent counts, and the operators that act on them.

Start with a distribution, apply operators, and ask for a number. Here two stages begin with Poisson
numbers, are counted once, and then live through a year:

>>> import spomlib as sp
>>> F = sp.pgf.poisson([4, 7]).observe([2, 6], [0.4, 0.8]).transition([[0.35, 0.15], [0, 0.7]])
>>> print(f"{F.log_likelihood:.4f}", F.mean.round(2))
-3.1958 [1.54 5.84]

This is the readable route to a likelihood, for any model that the operators can express. The
models of counts, such as `spomlib.OpenPopulation`, are the fast one.

Notes
-----
To read the source, begin at `operators`, which defines `PGF`. Its starting points are in
`distributions`, and `filtering` is the forward algorithm. A number is computed in `taylor`, which
carries the Taylor coefficients of an `elementary` function through the operators, with the
arithmetic of `series`. Where a formula exists, `closed_forms` holds it.

References
----------
*PGF operations for the Zipkin model*, unsigned notes of 4 April 2017. Section numbers are theirs.
"""

from .closed_forms import AffineForm, PolynomialForm
from .distributions import exactly, finite, independent, negative_binomial, poisson
from .filtering import forward
from .operators import PGF

__all__ = [
    "PGF",
    "AffineForm",
    "PolynomialForm",
    "exactly",
    "finite",
    "forward",
    "independent",
    "negative_binomial",
    "poisson",
]
