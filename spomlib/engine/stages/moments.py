"""Approximate distributions of counts with stages, from their means and variances.

With P the transitions, γ the fecundity and A = P + γ, the mean m and the covariance C move on as

    m′ = m A + ι,     C′ = Aᵀ C A − Pᵀ diag(m) P + diag(m′).

A number is taken to be binomial, Poisson or negative binomial, with its own mean and variance.
That family is closed under thinning, and includes the distribution of the animals that were missed.
"""

from typing import Any

import numpy as np
from scipy.special import betainc, gammaln, softmax, xlog1py

from spomlib.common.types import Array, Integers

from .chain import StageChain

#: The points of a distribution's grid, which spans 16 standard deviations or more.
_POINTS = 64


def filtered(model: StageChain, ends: Array | None = None) -> Array:
    """E(N | the counts so far), by (site, period, stage). Unclassified counts play no part.

    `ends` is filled with P(Y < y) and P(Y ≤ y) of each count, given the earlier periods, classes
    and visits. Two moments go forward: counts update their class, and the stages follow by
    regression.
    """
    unit = np.eye(model.members.shape[1])
    m, cov = model.abundance, model.abundance[..., None] * unit
    # The mean of the animals that no visit has seen. They give every pmf a Poisson tail.
    unseen, out = m, np.empty((*model.y.shape[:2], len(unit)))
    substeps = model.substeps()
    for t in range(out.shape[1]):
        for rates in substeps if t else ():
            P, f, arrivals = (rate[:, t - 1] for rate in rates)
            cov = (P + f).mT @ cov @ (P + f) - P.mT @ (m[..., None] * P)
            young = np.einsum("si,sij->sj", m, f) + arrivals
            m, unseen = np.einsum("ksi,sij->ksj", [m, unseen], P) + young
            cov = cov + m[..., None] * unit
        for c, held in enumerate(model.members):
            # A number that is certain gets a little doubt, so that rounding never meets 0/0.
            m, cov = m + 1e-9, cov + 1e-9 * (1 + m[..., None]) * unit
            y, p = model.y[:, t, :, c].clip(min=0), model.recorded[:, t, :, c, 0]
            prior = np.stack([m @ held, (cov @ held @ held).clip(min=1e-9), unseen @ held])
            if model.survivors:  # Whole broods fail, so the lower tail is heavier than Poisson too.
                prior[2] *= prior[1] <= prior[0]
            own = None if ends is None else ends[:, :, t, :, c]
            mean, variance = _visited(prior[..., None], y, p, own)
            gain = cov @ held / prior[1, :, None]
            before, m = m, (m + gain * (mean - prior[0])[:, None]).clip(min=0)
            # What the class's total leaves unexplained of a stage's variance grows with its mean.
            growth = np.sqrt(m / before).clip(max=3)
            cov = (cov - _outer(gain, cov @ held)) * _outer(growth, growth)
            cov += _outer(gain, gain * variance[:, None])
            unseen = unseen * (1 - p).prod(axis=1, keepdims=True) ** held
        out[:, t] = m
    return out


def _visited(prior: Array, y: Integers, p: Array, ends: Array | None) -> tuple[Array, Array]:
    """A class's mean and variance after its visits. All but the first are taken on a grid."""
    total, spread, unseen = prior
    first, excess = np.argmax(p > 0, axis=1)[:, None], spread / total - 1
    y1, p1 = np.take_along_axis(y, first, 1), np.take_along_axis(p, first, 1)
    odds = (1 - p1) / (1 + p1 * excess)
    missed, weight = _on_grid(odds * (total + excess * y1), excess * odds, (1 - p1) * unseen)
    n = y1 + missed
    if ends is not None:
        counts, pmf = _on_grid(p1 * total, p1 * excess, p1 * unseen)
        stride, pmf = counts[:, 1:2] - counts[:, :1], softmax(pmf, axis=1)
        reached = ((np.stack([y1 - 0.5, y1 + 0.5]) - counts) / stride + 0.5).clip(0, 1)
    for v in range(y.shape[1]):
        k, p_v, later = y[:, v, None], p[:, v, None], first != v
        if ends is not None:
            top = np.stack([k - 1, k])
            tail = betainc((n - top).clip(min=1), top.clip(min=0) + 1, 1 - p_v)
            given = np.where(top < 0, 0, np.where(top < n, tail, 1)) * softmax(weight, axis=1)
            ends[..., v] = np.where(later, given, reached * pmf).sum(axis=-1)
        spare = (n - k).clip(min=0)
        fit = gammaln(n + 1) - gammaln(spare + 1) + xlog1py(spare, -p_v.clip(max=1 - 1e-12))
        weight = weight + later * (fit - 1e3 * (k - n).clip(min=0))
    weight = softmax(weight, axis=1)
    mean = (weight * n).sum(axis=1)
    return np.maximum(mean, y.max(axis=1)), (weight * (n - mean[:, None]) ** 2).sum(axis=1)


def _on_grid(mean: Array, excess: Array, poisson: Array) -> tuple[Array, Array]:
    """Points and log weights of the matched pmf, with a tail no lighter than Poi(`poisson`)'s."""
    centre = np.maximum(mean, poisson)
    sd = np.sqrt(centre * (1 + excess).clip(min=0))
    stride = np.floor(16 * sd / _POINTS) + 1
    points = np.floor(centre - stride * _POINTS / 2).clip(min=0) + stride * np.arange(_POINTS)
    r = (points - (stride + 1) / 2).clip(min=0)  # Midway from the point before.
    ratio = np.maximum((mean + excess * r) / (1 + excess).clip(min=1e-9), poisson) / (r + 1)
    return points, np.cumsum(stride * np.log(ratio.clip(min=1e-30)), axis=1)


def matched(function: str, x: Any, mean: Any, variance: Any) -> Array:
    """SciPy's `function` (pmf, cdf or ppf) of the matched distribution."""
    from scipy import stats  # Slow to import, and an exact likelihood never needs it.

    x, mean, variance = np.broadcast_arrays(x, np.maximum(mean, 1e-100), variance)
    excess, out = variance / mean - 1, np.empty(x.shape)
    narrow = excess < -1e-6
    trials = np.maximum(np.round(mean[narrow] / -excess[narrow]), np.ceil(mean[narrow] - 1e-6))
    trials = trials.clip(min=1)
    p = (mean[narrow] / trials).clip(max=1)
    out[narrow] = getattr(stats.binom, function)(x[narrow], trials, p)
    x, mean, excess = x[~narrow], mean[~narrow], excess[~narrow].clip(min=1e-6)
    out[~narrow] = getattr(stats.nbinom, function)(x, mean / excess, 1 / (1 + excess))
    return out


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None, :]
