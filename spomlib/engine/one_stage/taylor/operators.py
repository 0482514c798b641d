"""The operators on Taylor coefficients, and their transposes. Each works in place.

reproduce     A(s) → A(G(s)) e^{ι(s − 1)},     G(s) = (1 − ω + ωs) e^{γ(s − 1)}
arrive        A(s) → A(s) e^{ι(s − 1)}
observe       A(s) → (ps)^y/y! · A^(y)((1 − p)s)
"""

import numpy as np

from ...numerics.arithmetic import Numbers, as_float, clear, exp, plus, scale, times
from ...numerics.jit import jitable

#: Orders beyond the likelihood's own, which give the mean and the variance.
EXTRA = 2

#: In units of z: the offspring rate, survival's derivative and the point before a step. Then q and
#: the unit r after it.
Step = tuple[float, float, float, float, float]


@jitable
def _powers(out: Numbers, size: int, base: float) -> None:
    out[0] = 1
    for k in range(size - 1):
        out[k + 1] = times(out[k], base)


@jitable
def reproduce(
    a: Numbers, size: int, step: Step, influx: float, v: Numbers, powers: Numbers
) -> None:
    """The result is e^{−ιq} Σ_m h^m/m! · ((γθ + ι)^m A)(x + ω e^{−γq} h), where θ = s d/ds.

    With no offspring it leaves out the immigrants, since `arrive` then brings them in sooner.
    """
    growth, stay, shift, q, r = step
    _powers(powers, size, stay)
    for k in range(size):
        v[k], a[k] = a[k], times(a[k], powers[k])
    for m in range(1, size if growth else 1):
        rate, inflow, at = growth / m, influx * r / m, np.uint64(m)
        for k in range(size - m):
            v[k] = plus(times(v[k], rate * k + inflow), times(v[k + 1], rate * shift * (k + 1)))
        for j in range(np.uint64(size - m if stay else 1)):
            a[at + j] = plus(a[at + j], times(v[j], powers[j]))
    if growth and influx:
        scale(a, size, exp(a, -influx * q))


@jitable
def reproduce_adjoint(
    b: Numbers, size: int, step: Step, influx: float, v: Numbers, powers: Numbers
) -> None:
    """The transpose of `reproduce`, by Horner's rule."""
    growth, stay, shift, q, r = step
    _powers(powers, size, stay)
    one, v[size] = np.uint64(1), 0
    for m in range(size - 1 if growth else -1, -1, -1):
        # The partial result is v[m:size], which grows downwards.
        rate, inflow, at = growth / (m + 1), influx * r / (m + 1), np.uint64(m)
        v[m] = plus(b[m], times(v[m + 1], inflow))
        for k in range(one, np.uint64(size - m)):
            own, i = rate * k, at + k
            v[i] = plus(times(v[i + one], own + inflow), times(v[i], own * shift))
        for k in range(one, np.uint64(size - m if stay else 1)):
            v[at + k] = plus(v[at + k], times(b[at + k], powers[k]))
    none = exp(b, -influx * q)
    for k in range(size):
        b[k] = times(v[k], none) if growth else times(b[k], powers[k])


@jitable
def arrive(
    a: Numbers, size: int, mean: float, q: float, r: float, work: Numbers, adjoint: bool
) -> None:
    """Multiply by e^{mean (s − 1)}, or apply the transpose of that."""
    if not mean:
        return
    # Taking the terms in pairs halves the passes over the result.
    for k in range(size):
        work[k], a[k] = a[k], 0
    weight, one = exp(a, -mean * q), np.uint64(1)
    for j in range(0, size, 2):
        second, at, left = times(weight, mean * r / (j + 1)), np.uint64(j), np.uint64(size - j - 1)
        if adjoint:
            for k in range(left):
                pair = plus(times(work[at + k], weight), times(work[at + k + one], second))
                a[k] = plus(a[k], pair)
            a[left] = plus(a[left], times(work[size - 1], weight))
        else:
            a[at] = plus(a[at], times(work[0], weight))
            for k in range(left):
                pair = plus(times(work[k + one], weight), times(work[k], second))
                a[at + k + one] = plus(a[at + k + one], pair)
        weight = times(second, mean * r / (j + 2))


@jitable
def observe(
    a: Numbers, size: int, kept: int, y: int, p: float, point: tuple[float, float, float]
) -> None:
    """(ps)^y/y! A^(y)((1 − p)s): a shift and a rescaling, then a binomial product."""
    u, r, r_before = point
    weight, missed = a.dtype.type(1), (1 - p) * r / r_before
    for k in range(min(kept, size - y)):
        a[k] = times(a[np.uint64(k + y)], weight)
        weight = times(weight, missed + missed * y / (k + 1) if y else missed)
    clear(a, max(size - y, 0), kept)
    gone, again = u * p / r_before, r * p / r_before
    for _ in range(y):
        carried = a.dtype.type(0)
        for k in range(kept):
            a[k], carried = plus(times(a[k], gone), carried), times(a[k], again)


@jitable
def observe_adjoint(
    b: Numbers, size: int, kept: int, y: int, p: float, point: tuple[float, float, float]
) -> None:
    u, r, r_before = point
    gone, again = u * p / r_before, r * p / r_before
    b[kept] = 0
    for _ in range(y):
        for k in range(kept):
            b[k] = plus(times(b[k], gone), times(b[k + 1], again))
    weight, missed, used = b.dtype.type(1), (1 - p) * r / r_before, min(kept, size - y)
    for k in range(used):
        b[k] = times(b[k], weight)
        weight = times(weight, missed + missed * y / (k + 1) if y else missed)
    if y:
        for k in range(used - 1, -1, -1):
            b[k + y] = b[k]
        clear(b, 0, min(y, size))
        clear(b, used + y, size)


@jitable
def moments(b: Numbers, a: Numbers, size: int, shift: float) -> tuple[float, float]:
    """The posterior mean and variance, by inserting s d/ds and s² d²/ds²."""
    mean = pairs = 0.0
    for k in range(size - EXTRA):
        marked = k * as_float(times(b[k], a[k]))
        unmarked = shift * (k + 1) * as_float(times(b[k], a[k + 1]))
        two = shift * shift * (k + 1) * (k + 2) * as_float(times(b[k], a[k + 2]))
        mean += marked + unmarked
        pairs += (k - 1) * marked + 2 * k * unmarked + two
    return mean, max(pairs + mean - mean * mean, 0.0)
