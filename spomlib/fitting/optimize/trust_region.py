"""The search for a local maximum of a log-likelihood, and its curvature there."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from spomlib.common.limits import TOLERANCE
from spomlib.common.types import Array

from ..likelihood import Likelihood

#: A curvature below this is flat: a standard error above 20 on the link scale.
FLAT = 2.5e-3

#: A curvature above this is the side of a ridge so narrow that its bend matters.
STEEP = 1e4

#: Beyond this on the link scale, a rate is close to an end of its range.
EXTREME = 5.0

#: The step of the differences that give a curvature from the gradients of a search.
_ROUGH_STEP = 1e-3


class LocalMaximum(NamedTuple):
    z: Array
    log_likelihood: float
    gradient: Array
    #: Minus the Hessian: a running estimate after `maximize`, and the true one after `polish`.
    information: Array


def _differences(
    likelihood: Likelihood, z: Array, gradient: Array, step: float, tolerance: float
) -> Array:
    """Minus the Hessian, with a row for the change in the gradient along each coordinate."""

    def row(unit: Array) -> Array:
        try:
            return (gradient - likelihood.evaluate(z + step * unit, tolerance)[1]) / step
        except ValueError:  # At the edge of what can be computed, look the other way.
            return (likelihood.evaluate(z - step * unit, tolerance)[1] - gradient) / step

    return np.array([row(unit) for unit in np.eye(len(z))]).reshape(len(z), len(z))


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _positive(information: Array, least: float) -> Array:
    curvatures, directions = np.linalg.eigh(information)
    return (directions * np.abs(curvatures).clip(min=least)) @ directions.T


def maximize(
    likelihood: Likelihood,
    start: Array,
    information: Array | None = None,
    *,
    within: Array | None = None,
    enough: Callable[[Array, float], bool] = lambda z, value: False,
) -> LocalMaximum:
    """Go uphill from `start`, along the orthonormal columns of `within` if that is given."""
    maximum = _settled(likelihood, start, information, within, enough)
    # On the link scale a rate near 0 has too small a gradient to leave, even when it should.
    rates_at = likelihood.basis @ maximum.z
    for predictor, in_beta, in_z in likelihood.blocks():
        eta = rates_at[in_beta]
        if predictor.terms != ["Intercept"] or abs(eta[0]) < EXTREME + 2:
            continue
        move = np.zeros(len(start))
        move[in_z] = (np.sign(eta) * (EXTREME - 1) - eta) / predictor.basis[0, 0]
        free = within is None or np.allclose(within @ (move @ within), move)
        pull = maximum.gradient @ move / np.abs(move).max()
        pull *= math.exp(min(abs(eta[0]), 700) - EXTREME)
        promising = free and pull > 1e-3 and not enough(maximum.z, maximum.log_likelihood)
        if promising and _is_flat(likelihood, maximum, move / np.abs(move).max()):
            again = _settled(likelihood, maximum.z + move, None, within, enough)
            maximum = max(maximum, again, key=lambda found: found.log_likelihood)
    return maximum


def _is_flat(likelihood: Likelihood, maximum: LocalMaximum, unit: Array) -> bool:
    """A rate may be far out, yet well determined. The running curvature is too stale to tell."""
    try:
        _, gradient = likelihood.evaluate(maximum.z + _ROUGH_STEP * unit, likelihood.tolerance)
    except ValueError:
        return False
    return bool((maximum.gradient - gradient) @ unit < _ROUGH_STEP)


def _settled(
    likelihood: Likelihood, z: Array, information: Array | None, *limits: Any
) -> LocalMaximum:
    """Where the likelihood is approximated about a point, move that point to the maximum."""
    for _ in range(12):
        approximate = likelihood.settle(z)
        maximum = _trust_region(likelihood, z, information, *limits)
        move, z, information = maximum.z - z, maximum.z, maximum.information
        if not approximate or move @ information @ move / 2 < max(100 * likelihood.gain, 5e-3):
            break
    return maximum


def _trust_region(
    likelihood: Likelihood,
    start: Array,
    information: Array | None,
    within: Array | None,
    enough: Callable[[Array, float], bool],
) -> LocalMaximum:
    """A trust region on BFGS updates. It keeps steps short, since wild rates are costly."""
    axes = np.eye(len(start)) if within is None else within
    value, gradient = likelihood.evaluate(start, likelihood.tolerance)
    if value == -math.inf or not axes.size:
        return LocalMaximum(start, value, gradient, np.eye(len(start)))
    if information is None:
        rows = _differences(likelihood, start, gradient, _ROUGH_STEP, likelihood.tolerance)
        information = _symmetric(rows)
    model = _symmetric(_positive(axes.T @ information @ axes, 0.01))
    best = np.zeros(axes.shape[1]), value, gradient
    seen = {best[0].tobytes(): (-value, -gradient @ axes)}

    def descent(w: Array) -> tuple[float, Array]:
        nonlocal best, model
        if (key := w.tobytes()) not in seen:
            try:
                value, gradient = likelihood.evaluate(start + axes @ w, likelihood.tolerance)
            except ValueError:
                value, gradient = -math.inf, best[2]
            if not (math.isfinite(value) and np.isfinite(gradient).all()):
                value, gradient = -math.inf, best[2]
            model = _updated(model, w - best[0], (best[2] - gradient) @ axes)
            seen[key] = -value, -gradient @ axes
            best = (w.copy(), value, gradient) if value > best[1] else best
        return seen[key]

    def curvature(w: Array) -> Array:
        descent(w)
        return model

    def stop_if_done(_: Array) -> None:
        w, value, gradient = best
        along, z = gradient @ axes, start + axes @ w
        level = np.abs(along).max() < 20 * likelihood.gain**0.5
        level = level and along @ np.linalg.lstsq(model, along)[0] / 2 < likelihood.gain
        if level or enough(z, value) or likelihood.near_faint(z):
            raise StopIteration

    options = {"max_trust_radius": 3.0, "gtol": 1e-5, "maxiter": 300 + 20 * len(start)}
    optimize.minimize(
        descent, best[0], jac=True, hess=curvature, method="trust-exact",
        callback=stop_if_done, options=options,
    )  # fmt: skip
    return LocalMaximum(start + axes @ best[0], *best[1:], axes @ model @ axes.T)


def _updated(information: Array, step: Array, fall: Array) -> Array:
    """The BFGS update for a `fall` in the gradient. Powell's damping keeps it positive."""
    if not (fall.any() and step.any()):
        return information
    if not step @ information @ step > 0:  # Rounding has spoilt it.
        information = _symmetric(_positive(information, 0.01))
    foreseen = information @ step
    expected, found = step @ foreseen, step @ fall
    if found < expected / 5:
        fall = foreseen + (fall - foreseen) * 0.8 * expected / (expected - found)
    gained, lost = fall[:, None] * fall, foreseen[:, None] * foreseen
    return information + gained / (step @ fall) - lost / expected


def newton_gain(maximum: LocalMaximum) -> float:
    """How much more log L a Newton step promises; infinite at a saddle."""
    curvatures, directions = np.linalg.eigh(maximum.information)
    if curvatures.min(initial=0) < -10 * FLAT:
        return math.inf
    return float(((maximum.gradient @ directions) ** 2 / curvatures.clip(min=FLAT)).sum() / 2)


def across_ridge(likelihood: Likelihood, z: Array, information: Array, target: Array) -> Array:
    """Newton's steps in the steep directions alone, until the gradient along them is `target`.

    Large counts fix abundance times detection far better than either, along a ridge that bends.
    """
    curvatures, directions = np.linalg.eigh(information)
    steep, curvatures = directions[:, curvatures > STEEP], curvatures[curvatures > STEEP]
    for _ in range(20 if steep.size else 0):
        miss = (likelihood.evaluate(z, likelihood.tolerance)[1] - target) @ steep
        z = z + steep @ (miss / curvatures).clip(-0.3, 0.3)
        if not miss @ (miss / curvatures) > 1:
            break
    return z


def with_curvature(likelihood: Likelihood, z: Array, tolerance: float = TOLERANCE) -> LocalMaximum:
    """The value, the gradient and the Hessian at z."""
    value, gradient = likelihood.evaluate(z, tolerance)
    step = _ROUGH_STEP if tolerance > TOLERANCE else likelihood.step
    rows = _differences(likelihood, z, gradient, step, tolerance)
    if likelihood.model.kinked:
        return _among_kinks(likelihood, LocalMaximum(z, value, gradient, rows), tolerance)
    if tolerance <= TOLERANCE and _has_weak_direction(_symmetric(rows)):
        rows = (rows + _differences(likelihood, z, gradient, -step, tolerance)) / 2
    return LocalMaximum(z, value, gradient, _symmetric(rows))


def _has_weak_direction(information: Array) -> bool:
    """A weak combination of steep coordinates would drown in a one-sided difference's error."""
    scale = np.sqrt(np.abs(np.diag(information))).clip(min=1e-100)
    curvatures = np.linalg.eigvalsh(information / np.outer(scale, scale))
    return bool(curvatures.size and curvatures[0] < 1e-3 * curvatures[-1])


def _among_kinks(likelihood: Likelihood, at: LocalMaximum, tolerance: float) -> LocalMaximum:
    """A short step across a kink would pass for a vast curvature, and a tiny standard error.

    So near one the steps are long, to average over many. If it is the top, its gradient is 0.
    """

    def both_ways(step: float) -> list[Array]:
        return [_differences(likelihood, at.z, at.gradient, x, tolerance) for x in (step, -step)]

    step = min(_ROUGH_STEP, 0.1 / math.sqrt(np.abs(at.information).max(initial=1)))
    ahead, behind = map(np.diag, sides := both_ways(step))
    least = np.minimum(abs(ahead), abs(behind))
    if (across := abs(ahead - behind) > 1 + 0.02 * least).any():
        sides = both_ways(min(0.05, 4 / math.sqrt(1 + least.max())))
    at_top = across & (-step * behind < at.gradient) & (at.gradient < step * ahead)
    return at._replace(
        gradient=at.gradient * ~at_top, information=_symmetric(np.mean(sides, axis=0))
    )


def polish(likelihood: Likelihood, maximum: LocalMaximum) -> LocalMaximum:
    """Evaluate a maximum in full, and search on if its true curvature shows that it is none."""
    for _ in range(4):
        _, value, _, information = exact = with_curvature(likelihood, maximum.z)
        gain = newton_gain(exact)
        if gain < 2e-5 or likelihood.near_faint(maximum.z):
            break
        off_saddle = 0.1 * np.linalg.eigh(information)[1][:, 0] * (gain == math.inf)
        try:
            maximum = maximize(likelihood, maximum.z + off_saddle, information)
        except ValueError:
            break
        if maximum.log_likelihood <= value:
            break
    return exact
