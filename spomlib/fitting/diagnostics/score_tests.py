"""Score tests of a random effect at variance 0, from three evaluations of the likelihood.

Let g and H be the gradient and Hessian of log L by a rate on the link scale. A small random effect
of covariance σ²P adds σ² (g·Pg + tr PH)/2 to log L, and under the model that has mean 0. One step
along a random v of covariance P gives v·Hv, whose mean is the trace (Hutchinson's estimate). The
sites' shares of the sum give its standard error, once the estimates' own scores are taken out.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, stdtr

from spomlib.common.types import Array, Mask

from ..likelihood import Likelihood
from ..parameters import Parameter, Rates, summed_to

#: A probe's length, in standard errors of one site's effect, and the engine's tolerance for it.
_STEP, _TOLERANCE = 0.02, 1e-7

#: A share of a statistic's spread below which the model's own coefficients account for it all.
_NOTHING_LEFT = 1e-3


class Effect(NamedTuple):
    """A random effect that the model might lack, shared by some rates of one level."""

    source: str
    rates: Sequence[Parameter]


class Evidence(NamedTuple):
    """What each site says of one effect."""

    source: str
    #: The rate that the counts say most of.
    rate: str
    #: Each site's term of the statistic, or for the years its gradient (site, year).
    shares: Array

    def test(self, nuisance: Array) -> tuple[float, Array]:
        """The p-value beside the nuisance scores (site, k), and one such score for later tests."""
        if self.source == "years":
            return _shared_by_sites(self.shares, nuisance)
        return _mean_above_zero(self.shares, nuisance), self.shares


def score_evidence(
    likelihood: Likelihood, linked: Rates, effects: Sequence[Effect], rng: np.random.Generator
) -> tuple[list[Evidence], Array]:
    """The evidence on each effect and the coefficients' scores, at the sites that have counts."""
    made = likelihood.survey.made
    surveyed = made.any(axis=(1, 2))
    score = likelihood.score(linked, _TOLERANCE)
    evidence: list[Evidence] = []
    probes: dict[bool, list[tuple[Effect, str, Array, Array, float]]] = {}
    for effect in effects:
        own = {p.name: _seen_by(effect.source, score.gradient[p.name], made) for p in effect.rates}
        rate, gradient = max(own, key=lambda name: np.sum(own[name] ** 2)), sum(own.values())
        squares = _by_site(np.square(gradient))
        if not squares.sum() > 1e-2:  # The rate is at an end of its range.
            continue
        if effect.source == "years":
            evidence.append(
                Evidence("years", rate, np.reshape(gradient, (len(made), -1))[surveyed])
            )
            continue
        step = _STEP / math.sqrt(max(squares[surveyed].mean(), 1.0))
        # Two effects share a probe only if their scores are but weakly correlated.
        of_detection = effect.rates[0].role == "detection"
        second = effect.source == "jumps" or (effect.source == "sites" and of_detection)
        direction = _direction(effect.source, np.shape(gradient), made, rng)
        probes.setdefault(second, []).append((effect, rate, squares, direction, step))
    for probe in probes.values():
        moved = dict(linked)
        for effect, _, _, direction, step in probe:
            moved |= {p.name: moved[p.name] + step * direction for p in effect.rates}
        after = likelihood.score(moved, _TOLERANCE).gradient
        for effect, rate, squares, direction, step in probe:
            change = sum(after[p.name] - score.gradient[p.name] for p in effect.rates)
            shares = squares + _by_site(direction * change) / step
            evidence.append(Evidence(effect.source, rate, shares[surveyed]))
    finite = [found for found in evidence if np.isfinite(found.shares).all()]
    return finite, likelihood.by_site(score)[surveyed]


def together(evidence: list[Evidence], nuisance: Array) -> tuple[str, float, float, Array] | None:
    """A source over all its rates: the likeliest rate, the p-values of too much variation and of
    too little, and a score for later tests."""
    tests = [(x, *x.test(nuisance)) for x in evidence]
    if not (tests := [test for test in tests if not math.isnan(test[1])]):
        return None
    clearest, p, scores = min(tests, key=lambda test: test[1])
    if clearest.source == "years":
        shares = np.hstack([x.shares / np.linalg.norm(x.shares) for x, _, _ in tests])
        return clearest.rate, float(_shared_by_sites(shares, nuisance)[0]), math.nan, scores
    tails = np.array([p, 1 - max(test[1] for test in tests)])
    much, little = (tails * len(tests)).clip(max=1).tolist()  # Bonferroni's bound
    return clearest.rate, much, little, scores


def _seen_by(source: str, gradient: Array, made: Mask) -> Array:
    """The gradient by the effects of one source."""
    if source == "visits":
        return _within_periods(gradient, made)
    kept = 1 if source == "sites" else 2
    return summed_to(gradient, gradient.shape[:kept] + (1,) * (gradient.ndim - kept))


def _direction(source: str, shape: tuple[int, ...], made: Mask, rng: np.random.Generator) -> Array:
    if source != "visits":
        return rng.choice([-1.0, 1.0], shape)
    contrast = _within_periods(rng.standard_normal(shape), made)
    length = np.linalg.norm(contrast, axis=2, keepdims=True).clip(min=1e-300)
    return contrast / length * np.sqrt(made.sum(axis=2, keepdims=True).clip(min=1) - 1)


def _within_periods(x: Array, made: Mask) -> Array:
    """What the visits of a period share looks like a jump in abundance, so it is taken out."""
    mean = (x * made).sum(axis=2, keepdims=True) / made.sum(axis=2, keepdims=True).clip(min=1)
    return (x - mean) * made


def _by_site(x: Array) -> Array:
    return x.reshape(len(x), -1).sum(axis=1)


def _regress(shares: Array, columns: Array) -> tuple[Array, Array]:
    """The pseudo-inverse of the columns, and the residuals (site, k) scaled to be unbiased."""
    inverse: Any = np.linalg.pinv(columns, 1e-8)
    free = (1 - np.einsum("ij,ji->i", columns, inverse)).clip(min=1e-6)
    return inverse, (shares - columns @ (inverse @ shares)) / np.sqrt(free)[:, None]


def _mean_above_zero(shares: Array, nuisance: Array) -> float:
    """A t-test of the intercept, with Hall's correction, since the shares are like squares."""
    inverse, left = _regress(shares[:, None], np.column_stack([np.ones(len(shares)), nuisance]))
    errors = inverse[0] * left[:, 0]
    if not left.std() > _NOTHING_LEFT * shares.std() > 0:
        return math.nan
    error = np.linalg.norm(errors)
    t, skew = inverse[0] @ shares / error, np.sum(errors**3) / error**3
    corrected = t + skew * (2 * t**2 + 1) / 6 + skew**2 * t**3 / 27
    return stdtr(len(shares) - len(inverse), -corrected)


def _shared_by_sites(shares: Array, nuisance: Array) -> tuple[float, Array]:
    """Whether the sites pull each year the same way: the sum over pairs of their products.

    Its distribution, were each site's sign tossed, is taken as the shifted χ² with the same three
    moments.
    """
    inverse, left = _regress(shares, nuisance)
    total = shares.sum(axis=0) - nuisance.sum(axis=0) @ inverse @ shares
    own, moments = (left**2).sum(axis=1), left.T @ left
    agreement = left @ total - own
    second = np.sum(moments**2) - own @ own
    if not (left.std() > _NOTHING_LEFT * shares.std() and second > 0):
        return math.nan, agreement
    repeated = own @ ((left @ moments) * left).sum(axis=1)
    third = np.trace(moments @ moments @ moments) - 3 * repeated + 2 * np.sum(own**3)
    df = 1 / max(max(third, 0) ** 2 / second**3, 1e-4)
    statistic = df + (total @ total - own.sum()) * math.sqrt(df / second)
    return chdtrc(df, max(statistic, 0)), agreement
