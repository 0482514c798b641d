"""The likelihood of one site the plain way: short, slow, and sharing no code with the models.

`truncated` is the textbook forward-backward algorithm on the abundances 0, …, K, and
`transition_matrix` makes its matrices. `staged` chains the operators of `spomlib.pgf`, and needs no
bound. Use them to see how a likelihood works, or to check a faster route.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from . import pgf
from .common import arguments, vectors
from .common.limits import MAX_STATE
from .common.types import Array

__all__ = ["staged", "transition_matrix", "truncated"]


def transition_matrix(K: int, survival: float, arrivals: Callable[[int], ArrayLike]) -> Array:
    """The matrix of N′ = Bin(N, survival) + arrivals, on the abundances 0, …, K.

    Parameters
    ----------
    K : int
        The largest abundance, up to 6,000.
    survival : float
        The probability that an animal survives the time step.
    arrivals : collections.abc.Callable
        ``arrivals(n)`` is the pmf, from 0 up, of the number that join a population of n.

    Returns
    -------
    numpy.ndarray
        Of shape (K + 1, K + 1). Entry (n, m) is P(N′ = m | N = n). A row lacks the probability of
        going beyond K.

    Examples
    --------
    >>> import spomlib as sp
    >>> print(sp.reference.transition_matrix(1, 0.5, lambda n: [0.8, 0.2]).round(6))
    [[0.8 0.2]
     [0.4 0.5]]
    """
    K = arguments.whole("K", K, limit=MAX_STATE)
    survival = arguments.probability("survival", survival)
    matrix = np.zeros((K + 1, K + 1))
    for n in range(K + 1):
        survivors = stats.binom.pmf(np.arange(n + 1), n, survival)
        row = np.convolve(survivors, _pmfs(f"arrivals({n})", arrivals(n), axes=1))[: K + 1]
        matrix[n, : len(row)] = row
    return matrix


def truncated(
    counts: ArrayLike, detection: ArrayLike, initial: ArrayLike, transitions: Sequence[ArrayLike]
) -> tuple[float, Array, Array]:
    """One site's likelihood and posterior, over the paths on which abundance never exceeds K.

    That is the whole likelihood only if K is high enough, and nothing here says whether it is.

    Parameters
    ----------
    counts : numpy.typing.ArrayLike
        Of shape (period, visit) or (period,), with None or NaN for a count not made.
    detection : numpy.typing.ArrayLike
        The probability that a visit counts an animal. It broadcasts against the counts.
    initial : numpy.typing.ArrayLike
        P(N = n) in the first period, for n = 0, …, K.
    transitions : list of numpy.ndarray
        One matrix of shape (K + 1, K + 1) for each time step, as from `transition_matrix`.

    Returns
    -------
    log_likelihood : float
        −inf where some period's counts are impossible, or too improbable for a double.
    filtered, smoothed : numpy.ndarray
        The pmf of abundance, of shape (period, K + 1), given the counts up to each period and
        given them all. It is NaN where those counts give −inf.

    Examples
    --------
    A site holds no animal or one, for good. It is missed and then seen, which settles the first
    period too:

    >>> import spomlib as sp
    >>> stay = [[1, 0], [0, 1]]
    >>> log_likelihood, filtered, smoothed = sp.reference.truncated([0, 1], 0.4, [0.5, 0.5], [stay])
    >>> print(f"{log_likelihood:.4f}", filtered[0].round(3), smoothed[0].round(3))
    -2.1203 [0.625 0.375] [0. 1.]
    """
    start = _pmfs("initial", initial, axes=1)
    evidence = _evidence(counts, detection, np.arange(len(start), dtype=float))
    steps = [_pmfs("a transition matrix", matrix, axes=2) for matrix in transitions]
    if [step.shape for step in steps] != [start.shape * 2] * (len(evidence) - 1):
        raise ValueError(
            f"transitions must hold one matrix of shape {start.shape * 2} for each of the "
            f"{len(evidence) - 1} intervals, not {[step.shape for step in steps]}"
        )

    filtered, predictive = np.full_like(evidence, np.nan), np.zeros(len(evidence))
    for t in range(len(evidence)):
        joint = (filtered[t - 1] @ steps[t - 1] if t else start) * evidence[t]
        if not joint.any():
            return -np.inf, filtered, np.full_like(evidence, np.nan)
        predictive[t], filtered[t] = joint.sum(), joint / joint.sum()
    backward = np.ones_like(evidence)
    for t in reversed(range(1, len(evidence))):
        backward[t - 1] = steps[t - 1] @ (evidence[t] * backward[t]) / predictive[t]
    return float(np.log(predictive).sum()), filtered, filtered * backward


def staged(
    counts: ArrayLike,
    members: ArrayLike,
    abundance: ArrayLike,
    transition: ArrayLike,
    fecundity: ArrayLike,
    immigration: ArrayLike,
    detection: ArrayLike,
    *,
    breeders: str = "all",
) -> pgf.PGF:
    """One site of a `StagePopulation`, by the operators of the notes.

    Parameters
    ----------
    counts : numpy.typing.ArrayLike
        Of shape (period, visit, class), with None or NaN for a count not made.
    members : numpy.typing.ArrayLike
        Of shape (class, stage): 1 where the class holds the stage, and otherwise 0.
    abundance, immigration : numpy.typing.ArrayLike
        The Poisson means of the first period and of the arrivals, one a stage or one for all.
    transition, fecundity : numpy.typing.ArrayLike
        Of shape (stage, stage): the probability that an animal of stage i moves to stage j, and
        the mean number of young that it leaves there.
    detection : numpy.typing.ArrayLike
        One probability a class, or one for all.
    breeders : str
        Who leaves young in a time step: ``"all"`` that begin it (the default), or only its
        ``"survivors"``.

    Returns
    -------
    PGF
        The last period's abundance jointly with all the counts. Ask it for `log_likelihood`.

    Examples
    --------
    Juveniles and adults, counted apart once in each of two years:

    >>> import spomlib as sp
    >>> F = sp.reference.staged(
    ...     counts=[[[2, 6]], [[3, 5]]],
    ...     members=[[1, 0], [0, 1]],
    ...     abundance=[4, 7],
    ...     transition=[[0, 0.3], [0, 0.7]],
    ...     fecundity=[[0, 0], [0.4, 0]],
    ...     immigration=0,
    ...     detection=[0.4, 0.8],
    ... )
    >>> print(f"{F.log_likelihood:.4f}")
    -7.1902
    """
    if not isinstance(breeders, str) or breeders not in ("all", "survivors"):
        raise ValueError(f"breeders must be 'all' or 'survivors', not {breeders!r}")
    y, held = vectors.numbers("counts", counts), vectors.numbers("members", members)
    if held.ndim != 2 or not np.isin(held, (0, 1)).all() or np.any(held.sum(axis=0) > 1):
        raise ValueError("members must be a matrix of 0 and 1, with no stage in two classes")
    classes, stages = held.shape
    if y.ndim != 3 or y.shape[2] != classes or y.size == 0:
        raise ValueError(f"counts must have the shape (period, visit, {classes}), not {y.shape}")
    moves = vectors.fates("transition", transition, stages)[:, :-1]
    young = vectors.non_negative("fecundity", fecundity)
    if not moves.shape == young.shape == (stages, stages):
        raise ValueError(f"transition and fecundity must both have the shape {(stages, stages)}")
    seen = held.T * vectors.probabilities("detection", detection, classes)
    first = pgf.poisson(vectors.amounts("abundance", abundance, stages))
    arrivals = pgf.poisson(vectors.amounts("immigration", immigration, stages))

    def family(row: Array, means: Array) -> pgf.PGF:
        parent, brood = pgf.exactly(1).transition([row]), pgf.poisson(means)
        if breeders == "all":
            return parent.arrive(brood)
        return parent.reproduce(*(pgf.exactly(unit).arrive(brood) for unit in np.eye(stages)))

    def observe(F: pgf.PGF, visit: Array) -> pgf.PGF:
        return F.thin(seen).evidence(visit)

    F, families = reduce(observe, y[0], first), list(map(family, moves, young))
    for visits in y[1:]:
        F = reduce(observe, visits, F.reproduce(*families).arrive(arrivals))
    return F


def _pmfs(name: str, values: ArrayLike, *, axes: int) -> Array:
    """A pmf, or one in each row, which may have been cut off."""
    array = vectors.non_negative(name, values)
    if array.ndim != axes:
        raise ValueError(f"{name} must be a {axes}-dimensional array, not of shape {array.shape}")
    if (total := array.sum(axis=-1).max()) > 1 + 1e-9:
        raise ValueError(f"{name} holds probabilities, so they cannot sum to {total:.10g}")
    return array


def _evidence(counts: ArrayLike, detection: ArrayLike, n: Array) -> Array:
    """P(the period's counts | N = n), of shape (period, n)."""
    y = vectors.numbers("counts", counts)
    if y.ndim > 2 or y.size == 0:
        raise ValueError(f"counts must have the shape (period, visit), not {y.shape}")
    # A visit that was not made is one that could see nothing, and saw nothing.
    p = np.where(np.isnan(y), 0, vectors.beside_counts("detection", detection, y))
    y = np.where(np.isnan(y), 0, y)
    vectors.whole("counts", y.ravel())
    vectors.probabilities("detection", p.ravel(), p.size)
    return stats.binom.pmf(y.reshape(len(y), -1, 1), n, p.reshape(len(y), -1, 1)).prod(axis=1)
