"""States that are the whole numbers near 0, and then as far apart as abundance is uncertain.

    Σ_n f(n) ≈ Σ_j f(x(j)) x′(j),     x(j) = j + K sinh²(v(j) / (2 f √K)).

The ramp v is 0 at first and then rises like j, so the gaps grow like √x / f up to K, and like x
beyond it. Where f is smooth, both sums are its integral, with an error that falls like a Gaussian
in the fineness f. That holds only because x(j) is smooth too, so the states are not whole numbers.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.special import ndtr

from spomlib.common.types import Array, Integers

from ..chain import PackedPmfs

#: The width of the ramp's bend, in states.
_BEND = 2.0

#: The states through which a polynomial is laid, to fill in between the middle two.
_STENCIL = 10

#: A distribution ends where its probabilities fall below this.
_LEAST = 1e-22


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


def filler(states: Array) -> sparse.csr_array:
    """The matrix that interpolates from the states to all whole numbers, in log(1 + x)."""
    size, n = min(_STENCIL, len(states)), np.arange(int(states[-1]) + 1)
    stencils = sliding_window_view(np.log1p(states), size)
    scales = (stencils[:, :, None] - stencils[:, None] + np.eye(size)).prod(axis=2)
    first = (np.searchsorted(states, n) - size // 2).clip(0, len(stencils) - 1)
    gaps = np.log1p(n)[:, None] - stencils[first]
    gaps[gaps == 0] = 1e-100
    weights = gaps.prod(axis=1, keepdims=True) / (gaps * scales[first])
    columns = (first[:, None] + np.arange(size)).ravel()
    return sparse.csr_array((weights.ravel(), columns, size * np.arange(len(n) + 1)))


def filled_in(masses: Array, states: Array, widths: Array, matrix: Any) -> tuple[PackedPmfs, float]:
    """From probabilities (period, state) to those of whole numbers, and the mass lost or gained."""
    used = np.flatnonzero((masses > _LEAST).any(axis=0))
    low, high = states[np.clip([used.min(initial=len(states)) - 1, used.max(initial=0) + 1], 0, len(states) - 1)].astype(int)
    pmfs = np.exp(matrix[low : high + 1] @ np.log((masses / widths).clip(min=1e-100)).T).T
    kept, n = pmfs > _LEAST, np.arange(pmfs.shape[1])
    if not kept.size:
        return PackedPmfs(n, n, pmfs), np.inf
    first, last = kept.argmax(axis=1), len(n) - kept[:, ::-1].argmax(axis=1)
    packed = PackedPmfs(low + first, last - first, pmfs[(first[:, None] <= n) & (n < last[:, None])])
    return packed, np.abs(pmfs.sum(axis=1) - masses.sum(axis=1)).max()
