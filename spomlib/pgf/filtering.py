"""The forward algorithm, written with the operators."""

from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from spomlib.common import vectors

from .operators import PGF

Dynamics = Callable[[PGF], PGF]


def forward(
    initial: PGF,
    dynamics: Dynamics | Sequence[Dynamics],
    counts: ArrayLike,
    *,
    detection: ArrayLike,
) -> list[PGF]:
    """Filter the counts of one site, by the forward algorithm.

    Parameters
    ----------
    initial : PGF
        The distribution of abundance in the first period.
    dynamics : collections.abc.Callable or list of collections.abc.Callable
        A function that applies one time step's operators to a PGF, or one for each time step.
    counts : numpy.typing.ArrayLike
        Of shape (period, visit, stage), with None or NaN for a count not made. With one stage,
        (period, visit) and (period,) will do.
    detection : numpy.typing.ArrayLike
        The probability that a visit counts an animal. It broadcasts against the counts, in the
        shape that they were given.

    Returns
    -------
    list of PGF
        For each period t, Σ_n P(N_t = n, the counts up to t) s^n. The last one's `log_likelihood`
        is that of all the counts, and each one's `mean`, `variance` and `pmf` are filtered.

    Examples
    --------
    >>> import spomlib as sp
    >>> year = lambda F: F.survive(0.5).arrive(sp.pgf.poisson(2))
    >>> last = sp.pgf.forward(sp.pgf.poisson(5), year, [4, 6, 0, 2], detection=1)[-1]
    >>> print(f"{last.log_likelihood:.6f}", last.mean.round(6))
    -11.453787 [2.]
    """
    if not isinstance(initial, PGF):
        raise TypeError(f"initial must be a PGF, such as pgf.poisson(2), not {initial!r}")
    y = vectors.numbers("counts", counts)
    p = vectors.beside_counts("detection", detection, y)
    if initial.stages == 1 and y.ndim < 3 and y.size:
        y, p = y.reshape(len(y), -1, 1), p.reshape(len(y), -1, 1)
    if y.ndim != 3 or y.size == 0:
        raise ValueError(f"counts must have the shape (period, visit, stage), not {y.shape}")
    steps = [dynamics] * (len(y) - 1) if callable(dynamics) else list(dynamics)
    if len(steps) != len(y) - 1:
        raise ValueError(
            f"{len(y)} periods need dynamics for {len(y) - 1} intervals, not {len(steps)}"
        )

    messages: list[PGF] = []
    for period in range(len(y)):
        F = steps[period - 1](messages[-1]) if period else initial
        if not isinstance(F, PGF):
            raise TypeError(f"the dynamics must return a PGF, not {F!r}")
        for visit, probability in zip(y[period], p[period], strict=True):
            F = F.observe(visit, probability)
        messages.append(F)
    return messages
