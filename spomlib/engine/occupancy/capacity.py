"""The leading eigenvalue of a_i k_ij w_j, and what it loses without each patch.

That matrix has the eigenvalues of the symmetric v_i k_ij v_j, with v = √(a w).
"""

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, eigsh

from spomlib.common.limits import refuse_over
from spomlib.common.types import Array

from .dispersal import DispersalKernel

#: The most patches whose values are found. It takes every eigenvector.
MAX_VALUED = 5_000


def capacity(kernel: DispersalKernel, v: Array) -> float:
    def times(x: Array) -> Array:
        return v * kernel.times(v * x.ravel())

    if not (start := times(v)).any():
        return 0.0
    matrix = LinearOperator((len(v), len(v)), times, dtype=float)
    return float(eigsh(matrix, 1, which="LA", v0=start / start.max(), tol=1e-11)[0][0])


def losses(kernel: DispersalKernel, v: Array) -> Array:
    """Without patch i, the leading eigenvalue is the largest root μ of Σ_k u_ik² / (λ_k − μ).

    It lies between the two leading λ, by Cauchy's interlacing, and bisection finds it there.
    """
    refuse_over(MAX_VALUED, len(v), "the number of patches to value", "; take a smaller region")
    if len(v) == 1:
        return np.zeros(1)
    values, vectors = eigh(kernel.times(np.diag(v)) * v, overwrite_a=True)
    gaps, shares = values[-1] - values[:-1], vectors**2
    loss, step = np.zeros(len(v)), gaps[-1]
    while (step := step / 2) > 1e-14 * values[-1]:
        trial = loss + step
        others = (shares[:, :-1] / (gaps - trial[:, None])).sum(axis=1)
        loss = np.where(trial * others < shares[:, -1], trial, loss)
    return loss
