"""The likelihood of one stage with linear dynamics, from Taylor coefficients.

N′ = Bin(N, ω) + Poi(γ N + ι). For the message A_t(s) = Σ P(N_t = n, counts so far) sⁿ,

    A_t = observe(y_t)[A_{t−1}(G(s)) e^{ι(s − 1)}],     L = A_T(1).

It is needed only near u = 1 − q, where q is the probability that an animal, or a descendant, is
ever counted again. With s = u + q z, coefficient k is the probability of k such *marked* animals.
So every term is non-negative, no order above the sum of the later counts matters, and an order
without posterior weight can be dropped. The book's chapter on the algorithm derives each step.
"""

import math
from typing import NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers

from ...limits import MAX_CELLS, MAX_WORK
from ...numerics.arithmetic import (
    PLAIN_DEPTH,
    Numbers,
    as_float,
    below,
    clear,
    copy,
    dot,
    inverse,
    log,
    scale,
    times,
    total,
)
from ...numerics.jit import compiled, inline_in_caller, jitable
from ..chain import Smoothed
from ..initial import initial_gradient, initial_series
from .operators import (
    EXTRA,
    Step,
    arrive,
    moments,
    observe,
    observe_adjoint,
    reproduce,
    reproduce_adjoint,
)

DONE, OUT_OF_RANGE, FOR_THE_LATTICE, _TOO_FEW_ORDERS = range(4)

#: The unit of z is q, but no less than this: where q = 0 the extra orders must not vanish.
_LEAST_UNIT = 1e-30


class LinearChain(NamedTuple):
    """A survey and its rates, each in its full shape."""

    y: Integers
    detection: Array
    initial: int
    #: (site, 2): the initial distribution's mean and further number.
    first: Array
    #: (site, interval, 4): ω, an unused term, γ and ι.
    rates: Array
    #: (site, period): the orders to try first, or 0 for a guess. The compiled routine updates them.
    orders: Integers


class Expansions(NamedTuple):
    """What one site's sweeps need to know, by period: before each visit, and after the last."""

    q: Array
    u: Array
    #: The unit of z, the sum of the later counts, and the orders that are kept.
    r: Array
    later: Integers
    sizes: Integers
    #: (period,): a rough abundance, the orders that would have sufficed, and the messages' scales.
    abundance: Array
    enough: Integers
    factors: Numbers

    @classmethod
    def empty(cls, periods: int, visits: int, kind: Numbers) -> "Expansions":
        q, u, r = np.empty((3, periods, visits + 1))
        later, sizes = np.empty((2, periods, visits + 1), dtype=np.int64)
        by_period = (np.empty(periods, dtype) for dtype in (float, np.int64, kind.dtype))
        return cls(q, u, r, later, sizes, *by_period)


@compiled
def forward_backward(
    sites: Integers,
    model: LinearChain,
    out: Smoothed,
    plan: Expansions,
    tolerance: float,
    smooth: bool,
    insist: bool,
) -> None:
    """Work through some sites. Unless it must `insist`, it leaves those that suit the lattice."""
    periods, visits = model.y.shape[1:]
    later, sizes, abundance = plan.later, plan.sizes, plan.abundance
    for site in sites:
        orders = model.orders[site]
        status = _TOO_FEW_ORDERS
        if not _look_ahead(model, site, plan.q, plan.u, later, abundance):
            status = FOR_THE_LATTICE
        elif orders[0] == 0:
            _guess_orders(orders, abundance)
        while status == _TOO_FEW_ORDERS:
            work, on_lattice, width = 0.0, 0.0, 0
            for t in range(periods):
                for v in range(visits + 1):
                    cap = orders[min(t + (v == visits), periods - 1)]
                    sizes[t, v] = min(later[t, v], cap) + 1 + EXTRA
                    width, plan.r[t, v] = max(width, sizes[t, v]), max(plan.q[t, v], _LEAST_UNIT)
                work, on_lattice = work + float(sizes[t, 0]) ** 2, on_lattice + 200 * abundance[t]
            affordable = periods * float(width) < MAX_CELLS / 4 and work < MAX_WORK / 10
            if affordable and (insist or work <= max(on_lattice, 200.0**2 * periods)):
                status = _sweep(model, site, plan, width, out, tolerance, smooth)
            else:
                status = FOR_THE_LATTICE
        out.status[site] = status


@jitable
def _guess_orders(orders: Integers, abundance: Array) -> None:
    """There are no more marked animals than animals, and the counts nearby say how many."""
    for t in range(len(orders)):
        nearby = 0.0
        for other in range(max(t - 3, 0), min(t + 4, len(orders))):
            nearby = max(nearby, abundance[other])
        orders[t] = min(nearby + 7 * math.sqrt(nearby) + 14, MAX_CELLS)


@jitable
def _more_orders(orders: Integers, start: int, stop: int) -> None:
    for t in range(max(start, 0), min(stop, len(orders))):
        orders[t] = min(orders[t] + orders[t] // 3 + 4, MAX_CELLS)


@jitable
def _look_ahead(
    model: LinearChain, site: int, q: Array, u: Array, later: Integers, abundance: Array
) -> bool:
    """Fill in q, u and the sum of the later counts, before each visit and after the last.

    It fills in a rough abundance too, and returns whether u stayed in range.
    """
    periods, visits = model.y.shape[1:]
    seen, unseen, to_come, rough = 0.0, 1.0, 0, 0.0
    for t in range(periods - 1, -1, -1):
        if t < periods - 1:
            omega, gamma = model.rates[site, t, 0], model.rates[site, t, 2]
            alone, barren = 1 - omega + omega * unseen, math.expm1(-gamma * seen)
            if 0 < alone < 1e-200 or gamma * seen > 200:
                return False
            seen, unseen = omega * seen - alone * barren, alone * math.exp(-gamma * seen)
        q[t, visits], u[t, visits], later[t, visits] = seen, unseen, to_come
        effort = 0.0
        for v in range(visits - 1, -1, -1):
            if model.y[site, t, v] >= 0:
                p = model.detection[site, t, v]
                seen, unseen = p + (1 - p) * seen, (1 - p) * unseen
                to_come, effort = to_come + model.y[site, t, v], effort + p
                if 0 < unseen < 1e-200:
                    return False
            q[t, v], u[t, v], later[t, v] = seen, unseen, to_come
        abundance[t] = rough = (to_come - later[t, visits]) / effort if effort > 0 else rough
    return True


@inline_in_caller
def _sweep(
    model: LinearChain,
    site: int,
    plan: Expansions,
    width: int,
    out: Smoothed,
    tolerance: float,
    smooth: bool,
) -> int:
    """The forward sweep, and the adjoint sweep where it is asked for or must vouch for it."""
    periods, visits = model.y.shape[1:]
    wide, orders = plan.factors.itemsize == 16, model.orders[site]
    q, u, sizes, later = plan.q, plan.u, plan.sizes, plan.later
    y, p, rates = model.y[site], model.detection[site], model.rates[site]
    mean, shape = model.first[site, 0], model.first[site, 1]
    space = np.empty((2 * periods + 4, width + 1), plan.factors.dtype)
    a, b, c, d = space[0], space[1], space[2], space[3]
    before, after = space[4 : 4 + periods], space[4 + periods :]
    r, enough, factors = plan.r, plan.enough, plan.factors

    log_likelihood, swell, capped = 0.0, 0.0, False
    for t in range(periods):
        capped |= sizes[t, 0] - 1 - EXTRA < later[t, 0]
    initial_series(a, sizes[0, 0], model.initial, mean, shape, q[0, 0], r[0, 0])
    for t in range(periods):
        size = sizes[t, 0]
        if t:
            step = _step_terms(rates, t - 1, q, u, r)
            swell = max(swell, step[0] * size)
            reproduce(a, size, step, rates[t - 1, 3], c, d)
            if not step[0]:
                arrive(a, size, rates[t - 1, 3], q[t, 0], r[t, 0], c, False)
        copy(before[t], a, size)
        for v in range(visits):
            if y[t, v] >= 0:
                point = u[t, v + 1], r[t, v + 1], r[t, v]
                observe(a, sizes[t, v], sizes[t, v + 1], y[t, v], p[t, v], point)
            else:
                clear(a, sizes[t, v], sizes[t, v + 1])
        size = sizes[t, visits]
        mass = total(a, size) if t < periods - 1 else a[0]
        log_likelihood += log(mass)
        if not math.isfinite(log_likelihood):
            out.log_likelihood[site] = -math.inf
            if capped and log_likelihood == -math.inf:
                _more_orders(orders, 0, periods)
                return _TOO_FEW_ORDERS
            return DONE if wide and log_likelihood == -math.inf else OUT_OF_RANGE
        factors[t] = inverse(mass)
        scale(a, size, factors[t])
        copy(after[t], a, size)
    out.log_likelihood[site] = log_likelihood
    if not (smooth or capped) and (wide or swell - log_likelihood < PLAIN_DEPTH):
        return DONE

    # The adjoint b is scaled so that its product with the message is 1 throughout.
    clear(b, 0, width + 1)
    b[0], status, by_means = 1, DONE, False
    for t in range(periods - 1, -1, -1):
        scale(b, sizes[t, visits], factors[t])
        # Whatever underflowed on the way here, the adjoint must not be large enough to revive.
        if not (wide or swell + log(total(b, sizes[t, visits])) < PLAIN_DEPTH):
            return OUT_OF_RANGE
        for v in range(visits - 1, -1, -1):
            if y[t, v] >= 0:
                point = u[t, v + 1], r[t, v + 1], r[t, v]
                observe_adjoint(b, sizes[t, v], sizes[t, v + 1], y[t, v], p[t, v], point)
            else:
                clear(b, sizes[t, v + 1], sizes[t, v])
        size, message = sizes[t, 0], before[t]
        edge = highest = size - 1 - EXTRA
        while highest and as_float(times(b[highest], message[highest])) < tolerance / 30:
            highest -= 1
        enough[t] = highest + 3
        if edge < later[t, 0]:
            # A weight that still rises at the edge may be the foot of another mode.
            rising = below(times(b[edge - 1], message[edge - 1]), times(b[edge], message[edge]))
            if rising or not as_float(dot(b, edge, message, edge, 1 + EXTRA)) < tolerance:
                _more_orders(orders, t - 1, t + 2)
                status = _TOO_FEW_ORDERS
        out.mean[site, t], out.variance[site, t] = moments(b, message, size, u[t, 0] / r[t, 0])
        if not math.isfinite(out.mean[site, t]):
            return OUT_OF_RANGE
        if by_means:
            gradient, later_mean = out.term_gradient[site, t], out.mean[site, t + 1]
            offspring = later_mean - rates[t, 3] * (1 + gradient[3])
            gradient[0], gradient[2] = 0.0, offspring / rates[t, 2] - out.mean[site, t]
        if t == 0:
            break

        # Each derivative inserts s − 1 = r z − q. Those by ω and γ act on e^{γ(s−1)} A′(F(s)).
        omega, gamma, iota = rates[t - 1, 0], rates[t - 1, 2], rates[t - 1, 3]
        qt, rt, gradient = q[t, 0], r[t, 0], out.term_gradient[site, t - 1]
        step = _step_terms(rates, t - 1, q, u, r)
        gradient[3] = rt * as_float(dot(b, 1, message, 0, size - 1)) - qt
        if not step[0]:
            arrive(b, size, iota, qt, rt, c, True)
        # With no survivors, the offspring are all but the immigrants: two means give their
        # derivative.
        by_means = omega == 0 and gamma > 0.01 and out.mean[site, t] < 1e3
        if smooth and not by_means:
            for k in range(size - 1):
                a[k] = times(after[t - 1, k + 1], (k + 1) / r[t - 1, visits])
            reproduce(a, size - 1, step, gamma + iota, c, d)
            d0 = as_float(dot(b, 0, a, 0, size - 1))
            d1 = as_float(dot(b, 1, a, 0, size - 1))
            d2 = as_float(dot(b, 2, a, 0, size - 2))
            gradient[0] = rt * d1 - qt * d0
            gradient[2] = (1 - omega * qt) * gradient[0] + omega * rt * (rt * d2 - qt * d1)
            if not math.isfinite(gradient[2]):
                return OUT_OF_RANGE
        reproduce_adjoint(b, size, step, iota, c, d)

    if status != DONE:
        return status
    copy(orders, enough, periods)
    weights = np.empty(sizes[0, 0])
    for k in range(len(weights)):
        weights[k] = as_float(times(b[k], before[0, k]))
    by_mean, by_shape = initial_gradient(weights, 0, model.initial, mean, shape, q[0, 0])
    out.first_gradient[site, 0], out.first_gradient[site, 1] = by_mean, by_shape
    return DONE


@jitable
def _step_terms(rates: Array, t: int, q: Array, u: Array, r: Array) -> Step:
    omega, gamma, seen, unit = rates[t, 0], rates[t, 2], q[t + 1, 0], r[t + 1, 0]
    barren = math.exp(-gamma * seen) if gamma and omega else 1.0
    return gamma * unit, omega * barren * unit / r[t, -1], u[t, -1] / r[t, -1], seen, unit
