"""Probability generating functions of latent counts, and the operators that act on them.

Start from a distribution, apply operators, and ask for a number:

>>> from spomlib import pgf
>>> F = pgf.poisson([4, 7]).observe([2, 6], [0.4, 0.8]).transition([[0.35, 0.15], [0, 0.7]])
>>> print(f"{F.log_likelihood:.4f}", F.mean.round(2))
-3.1958 [1.54 5.84]

This is the readable route to a likelihood, for any model that the operators can express. The
models of counts, such as `spomlib.OpenPopulation`, are the fast one.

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
