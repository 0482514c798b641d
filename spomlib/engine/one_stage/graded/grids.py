"""States that are the whole numbers near 0, and then as far apart as abundance is uncertain.

    Σ_n f(n) ≈ Σ_j f(x(j)) x′(j),     x(j) = j + K sinh²(v(j) / (2 f √K)).

The ramp v is 0 at first and then rises like j, so the gaps grow like √x / f up to K, and like x
beyond it. Where f is smooth, both sums are its integral, with an error that falls like a Gaussian
in the fineness f. That holds only because x(j) is smooth too, so the states are not whole numbers.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr

from spomlib.common.types import Array, Integers

#: The width of the ramp's bend, in states.
_BEND = 2.0

#: The states through which a polynomial is laid, to fill in between the middle two.
_STENCIL = 10


def _foot(fineness: Any) -> Any:
    """The state at which the ramp starts."""
    return 3 + 8 * fineness**2


def size_of(cap: Array, fineness: Array, knee: Array) -> Integers:
    """The number of states that reach a cap. An infinite fineness gives the whole numbers."""
    foot, root, ramp = _foot(fineness.clip(max=1e3)), np.sqrt(knee), 0.0
    for _ in range(3):  # Each round closes in on x = cap, and an odd one from above.
        ramp = 2 * fineness.clip(max=1e3) * root * np.arcsinh(np.sqrt((cap - foot - ramp).clip(0)) / root)
    return np.ceil(np.minimum(foot + ramp, cap)).astype(np.int64) + 1


def states_at(j: Array, fineness: Array, knee: Array) -> tuple[Array, Array]:
    """x(j) and x′(j)."""
    fineness = fineness.clip(max=1e3)
    z, scale = (j - _foot(fineness)) / _BEND, 2 * fineness * np.sqrt(knee)
    slope = ndtr(z)
    angle = _BEND * (z * slope + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)) / scale
    return j + knee * np.sinh(angle) ** 2, 1 + knee * np.sinh(2 * angle) * slope / scale


def filled_in(masses: Array, states: Array, widths: Array) -> Array:
    """From probabilities (..., state) to those of all whole numbers, by way of their logarithms."""
    if states[-1] == len(states) - 1:
        return masses
    n = np.arange(int(states[-1]) + 1)
    first = (np.searchsorted(states, n) - _STENCIL // 2).clip(0, len(states) - _STENCIL)
    near = first + np.arange(_STENCIL)[:, None]
    nodes, place, weights = np.log1p(states)[near], np.log1p(n), np.zeros((len(states), len(n)))
    for i in range(_STENCIL):
        others = np.delete(nodes, i, axis=0)
        weights[near[i], n] = ((place - others) / (nodes[i] - others)).prod(axis=0)
    return np.exp(np.log((masses / widths).clip(min=1e-100)) @ weights)
