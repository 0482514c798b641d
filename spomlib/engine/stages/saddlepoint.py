"""The saddlepoint approximation to the likelihood of counts with stages.

With K the cumulant generating function of a site's positive counts y, and K′(θ) = y,

    log L ≈ K(θ) − θ·y − ½ log det(2π K″(θ)) − Σ (Stirling's error for y!).

A history is a chain of *steps*: the start, each visit and each time step. In a step an animal takes
at most one of several *fates* (a stage, or a count) and leaves Poisson young, and others arrive.
Where only survivors breed, death is a step of its own.
Tilting by e^{θ·Y} gives another such chain, whose mean is K′ and whose covariance is K″. A Kalman
filter therefore factorizes K″, in time proportional to the number of steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers

from ..limits import SiteLimitError
from ..numerics.arithmetic import add_multiple
from ..numerics.jit import compiled, jitable
from ..numerics.special import at_own_mean
from ..numerics.threads import over_sites
from .chain import SmoothedStages, StageChain, StageWarmStart

#: It stands in for a generating function of 0, so that ratios keep their limits.
_TINY = 1e-100
#: No saddlepoint is sought beyond this θ, where `_TINY` would begin to count.
_FARTHEST = 180.0


class Steps(NamedTuple):
    """One site's steps. The stages come first among the fates, and then the counts."""

    #: (step, 2 stages + 1, fate): each stage's probabilities of fates, its young, the arrivals.
    rates: Array
    #: (step, fate): the counts, or −1.
    y: Array
    #: (step, fate): 2π e^{2 × Stirling's error}.
    scale: Array
    #: (step,): 1 at a visit, which leaves each animal where it was.
    stay: Array
    #: The counts' fates, in the order in which the filter takes them.
    order: Integers


class Tilted(NamedTuple):
    """The chain under a tilt, and its filter. The first axis is the step."""

    #: By fate, the argument u of the generating function, and u − 1 with no digit lost.
    u: Array
    excess: Array
    #: By stage, the generating function of one animal's fate.
    total: Array
    rates: Array
    #: (stage, fate): the mean number that one animal leads to, and the covariance across the step.
    projection: Array
    carried: Array
    mean: Array
    #: Given the counts so far, as are each count's variance and its gain on every fate.
    covariance: Array
    variance: Array
    gain: Array

    @classmethod
    def empty(cls, steps: int, D: int, E: int) -> "Tilted":
        shapes = [E], [E], [D], [2 * D + 1, E], [D, E], [D, E], [E], [E, E], [E], [E, E]
        return cls(*(np.zeros((steps, *shape)) for shape in shapes))


class Adjoints(NamedTuple):
    #: ∂ log L by the chain's rates, and by each log u: for a stage, that is E(N | counts).
    gradient: Array
    mean: Array


def saddlepoint_likelihood(
    model: StageChain,
    tolerance: float,
    warm: StageWarmStart,
    covariances: dict[int, Any] | None = None,
) -> SmoothedStages:
    """Solve every site, from the saddlepoints of the last call.

    `covariances` is filled with each site's Cov(N | counts), by (period, stage, stage).
    """
    (sites, periods, visits, C), D = model.y.shape, model.members.shape[1]
    E = D + C + bool((model.unclassified >= 0).any())
    S = len(substeps := model.substeps())
    y = np.full((sites, periods, S + visits, E), -1.0)
    y[:, :, S:, D:] = np.concatenate([model.y, model.unclassified[..., None]], -1)[..., : E - D]
    rates = np.zeros((sites, periods, S + visits, 2 * D + 1, E))
    rates[:, 0, S - 1, -1, :D] = model.abundance
    rows: Any = np.s_[:D, D:-1, -1]
    for k, substep in enumerate(substeps):
        for row, rate in zip(rows, substep, strict=True):
            rates[:, 1:, k, row, :D] = rate
    # By class and kind of record, the stages that it draws on and the fate that it is.
    fate = D + np.stack([np.arange(C), np.full(C, C)], axis=1)[..., None] == np.arange(E)
    spread = model.members[:, None, :, None] * fate[:, :, None]
    rates[:, :, S:, :D] = np.tensordot(model.recorded, spread)

    scale = np.exp(-2 * at_own_mean(y.clip(min=1))) / y.clip(min=1)
    stay = np.tile(np.arange(S + visits) >= S, periods).astype(float)
    theta, log_likelihood = np.zeros(y.shape) + warm.theta, np.empty(sites)
    gradient, mean = np.zeros(rates.shape), np.zeros(y.shape)

    def work(share: Integers) -> None:
        tilt = Tilted.empty(len(stay), D, E)
        for i in share:
            own = [a[i].reshape(-1, *a.shape[3:]) for a in (rates, y, scale, theta, gradient, mean)]
            # The counts themselves settle their order, so that the classes' order changes nothing.
            chain = Steps(own[0], own[1], own[2], stay, D + np.lexsort(own[1][:, D:]))
            adjoints = Adjoints(*own[4:])
            for _ in range(2):  # The last saddlepoint may be a worse start than none.
                log_likelihood[i] = _site_likelihood(chain, tilt, own[3], tolerance, adjoints)
                if not math.isnan(log_likelihood[i]):
                    break
                theta[i] = 0
            if covariances is not None and not math.isnan(log_likelihood[i]):
                covariances[int(i)] = _smoothed(tilt, D)[S + visits - 1 :: S + visits]

    over_sites(work, np.arange(sites))
    if (failed := np.flatnonzero(np.isnan(log_likelihood))).size:
        for site in failed[~model.at(failed).impossible()]:
            raise SiteLimitError(
                site, "its counts have no saddlepoint at these rates; method='exact' needs none"
            )
    if (model.recorded == 1).any():
        # The young of a parent that a census rules out can outweigh `_TINY`, and seem possible.
        log_likelihood[model.impossible()] = -np.inf
    log_likelihood[failed], warm.theta = -np.inf, theta
    by_record = np.tensordot(gradient[:, :, S:, :D], spread, ((3, 4), (2, 3)))
    by_moves, *by_gains = (gradient[:, 1:, S - 1, row, :D] for row in rows)
    if model.survivors:  # The chain rule, through each row's sum and its shares of that sum.
        alive, by_alive = (a[:, 1:, 0, range(D), range(D), None] for a in (rates, gradient))
        by_shares = by_moves - (by_moves * substeps[1][0]).sum(axis=-1, keepdims=True)
        by_moves = by_alive + by_shares / np.where(alive > 0, alive, 1)
    by_rates = gradient[:, 0, S - 1, -1, :D], by_moves, *by_gains, by_record
    return SmoothedStages(log_likelihood, mean[:, :, -1, :D], by_rates)


def _smoothed(tilt: Tilted, D: int) -> Array:
    """The covariance of the stages after each step, given all the counts, were they normal."""
    cov, steps = tilt.covariance[:, :D, :D].copy(), len(tilt.mean)
    learnt = np.einsum("ke,kei,kej->kij", tilt.variance, tilt.gain[..., :D], tilt.gain[..., :D])
    predicted = cov + learnt
    gains = tilt.carried[..., :D] @ np.linalg.pinv(predicted, 1e-11, hermitian=True)
    for k in range(steps - 1, 0, -1):
        cov[k - 1] += gains[k] @ (cov[k] - predicted[k]) @ gains[k].T
    return cov


@compiled
def _site_likelihood(
    chain: Steps, tilt: Tilted, theta: Array, tolerance: float, out: Adjoints
) -> float:
    """log L, or NaN where no saddlepoint is found. `theta` moves from its start to that point."""
    value = _newton(chain, tilt, theta, tolerance)
    if math.isnan(value):
        return value
    by_tilted, by_mean = np.zeros(tilt.rates.shape), np.zeros(theta.shape)
    value += _log_determinant(chain, tilt, by_tilted, by_mean)
    # The determinant moves with the saddlepoint, which moves with the rates so as to keep K′ = y.
    _pull_back(chain, tilt, by_tilted.copy(), by_mean.copy(), out)
    shift = _toward_counts(chain, tilt, out.mean)
    for k, e in np.ndindex(shift.shape):
        by_mean[k, e] += shift[k, e]
    _pull_back(chain, tilt, by_tilted, by_mean, out)
    return value


@jitable
def _newton(chain: Steps, tilt: Tilted, theta: Array, tolerance: float) -> float:
    """Minimize K(θ) − θ·y, which is convex, and leave `tilt` tilted by the minimizer."""
    step: Any = np.zeros(theta.shape)
    rounding = 1e-17 * (chain.y.sum() + chain.y.size)
    best = length = promise = math.inf
    for _ in range(1000):
        value = _tilt(chain, tilt, theta)
        if value < best + 1e3 * rounding + 1e-13 * (1 + abs(value)):
            _filter(chain, tilt)
            if promise < tolerance + rounding:
                return value
            step, best, promise, longest = _toward_counts(chain, tilt, tilt.mean), value, 0.0, 2.0
            for k, e in np.ndindex(step.shape):
                promise += float(step[k, e] * (chain.y[k, e] - tilt.mean[k, e]))
                longest = max(longest, abs(step[k, e]))
            move = length = 2 / longest
        else:
            move, length = -length / 2, length / 2
        for k, e in np.ndindex(step.shape):
            theta[k, e] += move * step[k, e]
            if not abs(theta[k, e]) < _FARTHEST:
                return math.nan
    return math.nan


@jitable
def _tilt(chain: Steps, tilt: Tilted, theta: Array) -> float:
    """Run the generating function backwards, and return K(θ) − θ·y."""
    (steps, fates), stages = theta.shape, tilt.total.shape[1]
    log_u, value = np.zeros(fates), 0.0
    for k in range(steps - 1, -1, -1):
        rates, tilted, u, excess = chain.rates[k], tilt.rates[k], tilt.u[k], tilt.excess[k]
        for j in range(fates):
            if j >= stages:
                log_u[j] = theta[k, j] if chain.y[k, j] > 0 else -math.inf
                value -= theta[k, j] * max(chain.y[k, j], 0.0)
            u[j], excess[j] = math.exp(log_u[j]), math.expm1(log_u[j])
            tilted[-1, j] = rates[-1, j] * u[j]
            value += rates[-1, j] * excess[j]
        for i in range(stages):
            neither, weighted, change, young = 1.0, 0.0, 0.0, 0.0
            for j in range(fates):
                neither, weighted = neither - rates[i, j], weighted + rates[i, j] * u[j]
                change += rates[i, j] * excess[j]
                young += rates[stages + i, j] * excess[j]
            tilt.total[k, i] = total = max(max(neither, 0.0) + weighted, _TINY)
            own = math.log1p(change) if change > -0.5 else math.log(total)
            log_u[i] = chain.stay[k] * log_u[i] + own + young
            for j in range(fates):
                tilted[i, j] = rates[i, j] * u[j] / total
                tilted[stages + i, j] = rates[stages + i, j] * u[j]
                tilt.projection[k, i, j] = tilted[i, j] + tilted[stages + i, j]
            tilt.projection[k, i, i] += chain.stay[k]
    return value


@jitable
def _filter(chain: Steps, tilt: Tilted) -> None:
    """The tilted chain's means, and its covariances as each positive count becomes known."""
    steps, stages, fates = tilt.projection.shape
    for k in range(steps):
        A, tilted, mean, cov = tilt.projection[k], tilt.rates[k], tilt.mean[k], tilt.covariance[k]
        sources, before = stages if k else 0, tilt.mean[k - 1]
        for j in range(fates):
            mean[j] = tilted[-1, j]
            for i in range(sources):
                mean[j] += before[i] * A[i, j]
                tilt.carried[k, i, j] = _dot(tilt.covariance[k - 1, i], A[:, j], stages)
            for e in range(j + 1):
                entry = mean[j] - (chain.stay[k] * before[j] if j < sources else 0.0)
                entry *= e == j
                for i in range(sources):
                    entry += A[i, e] * tilt.carried[k, i, j]
                    entry -= before[i] * tilted[i, e] * tilted[i, j]
                cov[e, j] = cov[j, e] = entry
        for e in chain.order:
            tilt.variance[k, e] = 0.0
            if chain.y[k, e] > 0:
                # The ridge lets through a count that earlier ones settle, as at detection 1.
                tilt.variance[k, e] = variance = max(cov[e, e], 0.0) + 1e-13 * mean[e]
                for j in range(fates):
                    tilt.gain[k, e, j] = cov[e, j] / variance
                for j in range(fates):
                    add_multiple(
                        cov[j], 0, -variance * tilt.gain[k, e, j], tilt.gain[k, e], 0, fates
                    )


@jitable
def _toward_counts(chain: Steps, tilt: Tilted, mean: Array) -> Array:
    """K″⁻¹ (y − mean), by the filter and then its transpose."""
    steps, stages, fates = tilt.projection.shape
    x, state = np.zeros((steps, fates)), np.zeros((steps + 1, fates))
    for k in range(steps):
        for j in range(fates):
            state[k, j] = _dot(state[k - 1], tilt.projection[k, :, j], stages)
        for e in chain.order:
            if chain.y[k, e] > 0:
                surprise = chain.y[k, e] - mean[k, e] - state[k, e]
                x[k, e] = surprise / tilt.variance[k, e]
                add_multiple(state[k], 0, surprise, tilt.gain[k, e], 0, fates)
    adjoint = np.zeros((steps + 1, fates))
    for k in range(steps - 1, -1, -1):
        for e in chain.order[::-1]:
            if chain.y[k, e] > 0:
                x[k, e] -= _dot(tilt.gain[k, e], adjoint[k], fates)
                adjoint[k, e] += x[k, e]
        for i in range(stages):
            adjoint[k - 1, i] = _dot(tilt.projection[k, i], adjoint[k], fates)
    return x


@jitable
def _log_determinant(chain: Steps, tilt: Tilted, by_tilted: Array, by_mean: Array) -> float:
    """−½ log det 2πK″ with Stirling's errors, and its gradient by the tilted rates and means."""
    steps, stages, fates = tilt.projection.shape
    value, by_cov, row = 0.0, np.zeros((steps + 1, fates, fates)), np.zeros(fates)
    for k in range(steps - 1, -1, -1):
        B, A, tilted = by_cov[k], tilt.projection[k], tilt.rates[k]
        for e in chain.order[::-1]:
            if chain.y[k, e] > 0:
                # 1/√s is a probability, and it tends to 1 as the variance vanishes.
                s, derivative = chain.scale[k, e] * tilt.variance[k, e], chain.scale[k, e]
                s, derivative = (s, derivative) if s > 2 else (1 + s * s / 4, derivative * s / 2)
                value -= math.log(s) / 2
                for j in range(fates):
                    row[j] = _dot(B[j], tilt.gain[k, e], fates)
                for j in range(fates):
                    B[e, j] -= row[j]
                    B[j, e] -= row[j]
                B[e, e] += _dot(row, tilt.gain[k, e], fates) - derivative / s / 2
        for j in range(fates):
            by_mean[k, j] += B[j, j]
        for i in range(stages if k else 0):
            by_mean[k - 1, i] -= chain.stay[k] * B[i, i]
            for j in range(fates):
                row[j], fated = _dot(B[j], A[i], fates), _dot(B[j], tilted[i], fates)
                by_tilted[k, stages + i, j] = by_A = 2 * _dot(B[j], tilt.carried[k, i], fates)
                by_tilted[k, i, j] = by_A - 2 * tilt.mean[k - 1, i] * fated
                by_mean[k - 1, i] -= tilted[i, j] * fated
            for j in range(stages):
                by_cov[k - 1, i, j] = _dot(row, A[j], fates)
    return value


@jitable
def _pull_back(chain: Steps, tilt: Tilted, by_tilted: Array, by_mean: Array, out: Adjoints) -> None:
    """Add K's gradient to the one given, and pass all on to the rates and to each log u."""
    steps, stages, fates = tilt.projection.shape
    for k in range(steps - 1, 0, -1):
        for i in range(stages):
            by_mean[k - 1, i] += _dot(tilt.projection[k, i], by_mean[k], fates)
            for row in (i, stages + i):
                add_multiple(by_tilted[k, row], 0, tilt.mean[k - 1, i], by_mean[k], 0, fates)
    for k in range(steps):
        tilted, by, u, excess = tilt.rates[k], by_tilted[k], tilt.u[k], tilt.excess[k]
        gradient, by_log_u = out.gradient[k], out.mean[k]
        for j in range(fates):
            gradient[-1, j] = by_mean[k, j] * u[j] + excess[j]
            by_log_u[j] = tilted[-1, j] * (by_mean[k, j] + 1)
        for i in range(stages if k else 0):
            parents = out.mean[k - 1, i]
            by_total = parents - _dot(by[i], tilted[i], fates)
            by_log_u[i] += chain.stay[k] * parents
            for j in range(fates):
                gradient[i, j] = (by[i, j] * u[j] + by_total * excess[j]) / tilt.total[k, i]
                gradient[stages + i, j] = by[stages + i, j] * u[j] + parents * excess[j]
                by_log_u[j] += tilted[i, j] * (by[i, j] + by_total)
                by_log_u[j] += tilted[stages + i, j] * (by[stages + i, j] + parents)


@jitable
def _dot(a: Array, b: Array, size: int) -> float:
    result = 0.0
    for i in range(size):
        result += a[i] * b[i]
    return result
