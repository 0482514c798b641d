"""The operators of the notes, on F(s) = Σ_n P(N = n, the evidence so far) s^n."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlog1py, xlogy

from spomlib.common import vectors
from spomlib.common.types import Array

from . import series
from .closed_forms import AffineForm, PolynomialForm
from .elementary import Polynomial
from .taylor import Derivative, Function, Pipeline, Product, Request, Step, Substitution, log_value

# The relative error of a Taylor coefficient stays under this, times 1 + |log likelihood|/100.
_ROUNDING = 2e-12
_VARIANCE_TOLERANCE = 1e-5


class PGF:
    """The generating function of abundance N in each stage, jointly with any counts seen.

    Make one with `poisson`, `finite`, `exactly`, `negative_binomial` or `independent`. Each
    operator returns a new PGF and computes nothing: the work is done, exactly, when a number is
    asked for. ``F(s)`` is the value at a point with no negative coordinate.

    Work beyond 2e7 coefficients or 2e10 operations raises `OverflowError`, and a result that a
    double cannot hold raises `FloatingPointError`.
    """

    def __init__(self, _function: Function) -> None:
        if not hasattr(_function, "expand"):
            raise TypeError("make a PGF with a distribution, such as pgf.poisson or pgf.finite")
        self._function = _function if isinstance(_function, Pipeline) else Pipeline(_function)

    def __repr__(self) -> str:
        return f"<PGF of {self.stages} stage{'s' * (self.stages > 1)}>"

    @property
    def stages(self) -> int:
        """The number of variables."""
        return self._function.variables

    def evidence(self, y: ArrayLike) -> "PGF":
        """Learn that the last variables equal y, and drop them (§1.1).

        F(s, t) becomes ∂^y F(s, t)/y! at t = 0. A variable whose y is None or NaN is summed out.
        """
        counts, seen = _counts(y)
        kept = self.stages - len(counts)
        if kept < 1:
            raise ValueError(
                f"evidence must leave at least one of the {self.stages} variables, and y has "
                f"{len(counts)} values: see `observe` and `coefficients`"
            )
        s = [Polynomial(unit) for unit in np.eye(kept)]
        t = [Polynomial([0] * kept, log_total=log_t) for log_t in np.where(seen, -np.inf, 0.0)]
        return self._then(Derivative([0] * kept + counts), Substitution(s + t))

    def thin(self, p: ArrayLike) -> "PGF":
        """The joint PGF of N and of the counts Y_d ~ Bin(N_d, p_d), which come last (§1.2).

        F(s) becomes F(s (1 − p + p t)). Where stages are counted together, give a matrix:
        ``p[i][c]`` is the probability that an individual of stage i is counted in class c.
        """
        if vectors.numbers("p", p).ndim < 2:
            p = np.diag(vectors.probabilities("p", p, self.stages))
        fates = vectors.fates("p", p, self.stages)
        t = _outcomes(fates)
        s_and_t = [np.hstack([np.tile(unit, (len(t), 1)), t]) for unit in np.eye(self.stages)]
        return self._then(Substitution(list(map(Polynomial, s_and_t, fates))))

    def observe(self, y: ArrayLike, p: ArrayLike) -> "PGF":
        """Count y_d of stage d, each individual being seen with probability p_d (§1.2).

        F(s) becomes Π (s_d p_d)^y_d / y_d! times ∂^y F at s (1 − p). This is
        ``thin(p).evidence(y)`` without the extra variables.

        Parameters
        ----------
        y : numpy.typing.ArrayLike
            The counts, of shape (stage,). None or NaN is a count not made.
        p : numpy.typing.ArrayLike
            The detection probabilities, of shape (stage,), or one for all stages.

        Returns
        -------
        PGF
            Of the same stages, jointly with these counts and any earlier ones.

        Examples
        --------
        Of a Poisson number with mean 10, those missed are Poisson with mean 6, whatever the count:

        >>> import spomlib as sp
        >>> F = sp.pgf.poisson(10).observe(y=3, p=0.4)
        >>> print(F.mean.round(6), F.variance.round(6))
        [9.] [6.]
        """
        counts, seen = _counts(y, self.stages)
        p = vectors.probabilities("p", p, self.stages) * seen
        missed = [
            Polynomial(unit, log_total=log_miss)
            for unit, log_miss in zip(np.eye(self.stages), xlog1py(1, -p), strict=True)
        ]
        counted = Polynomial(counts, log_total=xlogy(counts, p).sum())
        return self._then(Derivative(counts), Substitution(missed), Product(counted))

    def transition(self, P: ArrayLike) -> "PGF":
        """Move each individual from stage i to stage j with probability ``P[i][j]`` (§2.3).

        F(u) becomes F(Pu). What a row lacks of 1 dies, and P need not be square.
        """
        fates = vectors.fates("P", P, self.stages)
        return self._then(Substitution([Polynomial(_outcomes(fates), row) for row in fates]))

    def reproduce(self, *offspring: "PGF") -> "PGF":
        """Replace each individual of stage i by a family with the PGF ``offspring[i]`` (§3).

        F(u) becomes F(G₁(u), G₂(u), …). A family has one variable for each stage that results,
        and includes its parent if the parent lives on.
        """
        if len(offspring) != self.stages:
            raise ValueError(
                f"reproduce needs one offspring distribution a stage ({self.stages} in all), "
                f"not {len(offspring)}"
            )
        for G in offspring:
            _require_stages("each offspring distribution", G, offspring[0])
            if abs(G.log_likelihood) > 1e-12:
                raise ValueError("an offspring pmf must sum to 1, and this one carries evidence")
        return self._then(Substitution([G._function for G in offspring]))

    def survive(self, delta: ArrayLike) -> "PGF":
        """Keep each individual of stage d with probability δ_d (§4.1): F(1 − δ + δt)."""
        return self.transition(np.diag(vectors.probabilities("delta", delta, self.stages)))

    def arrive(self, newcomers: "PGF") -> "PGF":
        """Add independent newcomers, whose PGF is G: F(s) becomes F(s) G(s)."""
        _require_stages("the distribution of the newcomers", newcomers, self)
        return self._then(Product(newcomers._function))

    def __call__(self, s: ArrayLike) -> float:
        log_s = series.log(vectors.amounts("s", s, self.stages))
        return float(series.exp(log_value(self._function, log_s)))

    @cached_property
    def log_likelihood(self) -> float:
        """log F(1), the log-probability of the evidence, or −inf where that is impossible."""
        return log_value(self._function, np.zeros(self.stages))

    def coefficients(self, upto: ArrayLike) -> Array:
        """P(N = n, evidence) for 0 ≤ n ≤ `upto`, with one axis a stage."""
        return series.exp(self._log_coefficients(upto))

    def pmf(self, upto: ArrayLike) -> Array:
        """P(N = n | evidence) for 0 ≤ n ≤ `upto`. A probability under 1e-323 is given as 0."""
        return np.exp(self._log_coefficients(upto) - _possible(self.log_likelihood))

    @property
    def mean(self) -> Array:
        """E(N | evidence), one entry a stage."""
        return series.exp(self._log_moments[tuple(np.eye(self.stages, dtype=int))])

    @property
    def covariance(self) -> Array:
        """Cov(N | evidence), of shape (stage, stage).

        It is a difference of moments. Where rounding could reach 1e-5 of the variance (or of 1,
        if that is more), as among many millions of animals, it raises `FloatingPointError`.
        """
        unit, mean = np.eye(self.stages, dtype=int), self.mean
        pairs = series.exp(self._log_moments[tuple(unit[:, :, None] + unit[:, None, :])])
        covariance = pairs * (1 + unit) + np.diag(mean) - np.outer(mean, mean)
        variance = covariance.diagonal().clip(min=0)
        rounding = _ROUNDING * (1 + abs(self._about_one.flat[0]) / 100) * mean**2
        if np.any(rounding > _VARIANCE_TOLERANCE * variance.clip(min=1)):
            raise FloatingPointError(
                f"the variance is lost to rounding beside the square of the mean, {mean.max():g}"
            )
        np.fill_diagonal(covariance, variance)
        return covariance

    @property
    def variance(self) -> Array:
        """Var(N | evidence), the diagonal of `covariance`."""
        return self.covariance.diagonal()

    def polynomial_form(self) -> PolynomialForm:
        """Write F out as exp(f₁(s)) f₂(s), with two polynomials (§3.1.1).

        That takes Poisson or finite distributions for the start and the arrivals, and finite ones
        for the offspring. Otherwise it raises `ValueError`.
        """
        return PolynomialForm(self._function.closed_form())

    def affine_form(self) -> AffineForm:
        """Write F out as f(s) exp(aᵀs + a₀), with a polynomial f (§1.3 and §2.5).

        It raises `ValueError` once reproduction has raised the degree of the exponent.
        """
        form = AffineForm(self._function.closed_form())
        if form.exponent_degree > 1:
            raise ValueError(
                f"the exponent has degree {form.exponent_degree}, so it is not affine: "
                "use polynomial_form"
            )
        return form

    def _then(self, *steps: Step) -> "PGF":
        return PGF(Pipeline(self._function.start, self._function.steps + steps))

    def _log_coefficients(self, upto: ArrayLike) -> Array:
        orders = vectors.whole("upto", upto, self.stages)
        request = Request(np.full(self.stages, -np.inf), tuple(n + 1 for n in orders), sum(orders))
        return series.padded(self._function.expand(request), request.shape)

    @cached_property
    def _about_one(self) -> Array:
        request = Request(np.zeros(self.stages), (3,) * self.stages, 2)
        return series.padded(self._function.expand(request), request.shape)

    @property
    def _log_moments(self) -> Array:
        """log E[Π C(N_d, k_d) | evidence], for k of total at most 2."""
        return self._about_one - _possible(self._about_one.flat[0])


def _counts(y: ArrayLike, stages: int | None = None) -> tuple[list[int], Array]:
    """The counts with 0 for each one not made, and which were made."""
    values = vectors.numbers("y", y)
    seen = ~np.isnan(values)
    return vectors.whole("y", np.where(seen, values, 0), stages), seen


def _outcomes(fates: Array) -> Array:
    """The exponent for each column of `fates`: one individual in that column, or at last none."""
    return np.eye(fates.shape[1], fates.shape[1] - 1)


def _require_stages(name: str, G: PGF, like: PGF) -> None:
    if not isinstance(G, PGF):
        raise TypeError(f"{name} must be a PGF, such as pgf.poisson(2), not {G!r}")
    if G.stages != like.stages:
        raise ValueError(f"{name} must have {like.stages} stage(s), not {G.stages}")


def _possible(log_likelihood: float) -> float:
    if log_likelihood == -np.inf:
        raise ValueError("the evidence is impossible, so there is no distribution given it")
    return log_likelihood
