"""Times to absorption and quasi-stationary distributions of a finite chain stopped at state 0.

With Q the transition matrix among the other states, both come from the fundamental matrix
G = (I − Q)⁻¹. When absorption is rare, I − Q is singular to working precision and a plain solve
loses every digit. The elimination of Grassmann, Taksar and Heyman never subtracts: it takes each
pivot as the sum of the probabilities of leaving that state, and so keeps the relative accuracy of
every entry.
"""

import numpy as np

from spomlib.common.limits import LimitError
from spomlib.common.types import Array

#: Every state leaks this much, so that no sum overflows. It is felt only near `MAX_TIME`.
_LEAK = 1e-295
MAX_TIME = 1e280

_BLOCK = 96


class FundamentalMatrix:
    """G = (I − Q)⁻¹ for a transition matrix, held as its triangular factors."""

    def __init__(self, transitions: Array) -> None:
        # State 0 becomes a last column, which elimination then updates with the rest.
        size = len(transitions) - 1
        work = np.negative(np.roll(transitions[1:], -1, axis=1))
        work[:, -1] -= _LEAK
        for start in range(0, size, _BLOCK):
            _eliminate(work, start, min(start + _BLOCK, size))
        self._factors = np.asfortranarray(work[:, :-1])

    def times(self, vector: Array) -> Array:
        """G v: the expected sum of v over the states visited before absorption."""
        lower = _solve(self._factors, vector, lower=True, unit_diagonal=True)
        return _solve(self._factors, lower)

    def after(self, distributions: Array) -> Array:
        """ν G for each row ν: the expected visits to each state before absorption."""
        upper = _solve(self._factors, distributions.T, trans="T")
        return _solve(self._factors, upper, trans="T", lower=True, unit_diagonal=True).T

    def mean_time(self, state: int) -> float:
        """The mean time to absorption from a state above 0."""
        time = float(self.times(np.ones(len(self._factors)))[state - 1])
        if not time <= MAX_TIME:
            raise OverflowError(
                f"the mean time to extinction is above {MAX_TIME:g} steps, past what floating "
                "point resolves"
            )
        return time


def _solve(factors: Array, right: Array, **options: bool | str) -> Array:
    from scipy.linalg import solve_triangular  # Simulation should not wait for SciPy to load.

    return solve_triangular(factors, right, check_finite=False, **options)


def _eliminate(work: Array, start: int, stop: int) -> None:
    """Eliminate a block of states in place. Off the diagonal every entry stays at most 0."""
    inside, beyond = slice(start, stop), slice(stop, None)
    block = np.column_stack([work[inside, inside], work[inside, beyond].sum(axis=1)])
    for k in range(stop - start):
        block[k, k] = -block[k, k + 1 :].sum()
        block[k + 1 :, k] /= block[k, k]
        block[k + 1 :, k + 1 :] -= block[k + 1 :, k, None] * block[k, k + 1 :]
    work[inside, inside] = factors = block[:, :-1]
    if stop < len(work):
        work[inside, beyond] = _solve(factors, work[inside, beyond], lower=True, unit_diagonal=True)
        work[beyond, inside] = _solve(factors, work[beyond, inside].T, trans="T").T
        work[beyond, beyond] -= work[beyond, inside] @ work[inside, beyond]


def quasi_stationary(transitions: Array) -> Array:
    """The limit of the distribution given no absorption yet, with 0 at index 0.

    It is the leading left eigenvector of Q, and so of QG, whose eigenvalues λ/(1 − λ) lie far
    apart even where those of Q crowd near 1, or near the unit circle as they do on a cycle.
    """
    Q, G = transitions[1:, 1:], FundamentalMatrix(transitions)
    if not Q.any():
        raise ValueError(
            "the chain dies out in one step, so it has no quasi-stationary distribution"
        )
    # Two starts must meet, or a distribution that merely moves slowly would pass for the limit.
    rank = np.arange(1.0, len(Q) + 1)
    distributions = np.stack([rank**-2, np.ones_like(rank)])
    for _ in range(300):
        distributions = _normalized(G.after(_normalized(distributions @ Q)))
        if _agree(distributions):
            return np.concatenate([[0.0], distributions[0]])
    # Two regions hold the chain about equally long: square QG until one prevails.
    power = G.after(Q)
    for _ in range(24):
        power /= power.max()
        power = power @ power
        distributions = _normalized(distributions @ power)
        if _agree(distributions):
            return np.concatenate([[0.0], distributions[0]])
    raise LimitError(
        "the quasi-stationary distribution depends on the start: the chain has regions between "
        "which it moves never, or too rarely for floating point"
    )


def _normalized(distributions: Array) -> Array:
    return distributions / distributions.sum(axis=1, keepdims=True)


def _agree(distributions: Array) -> bool:
    return np.allclose(distributions[0], distributions[1], rtol=1e-12, atol=1e-100)
