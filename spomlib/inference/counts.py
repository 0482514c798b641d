"""A survey's counts, with their labels and covariates."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts by site, period and visit.

    Attributes
    ----------
    values
        Shape (site, period, visit), or (site, period, visit, class) where classes are counted
        apart. NaN is a missed visit.
    sites, periods, visits, classes
        The labels of the axes. Periods are consecutive; `classes` is None without that axis.
    covariates
        Each has three axes (site, period, visit), of length 1 where it does not vary.
    """

    values: NDArray[np.float64]
    sites: tuple[str, ...]
    periods: tuple[int, ...]
    visits: tuple[str, ...]
    classes: tuple[str, ...] | None = None
    covariates: dict[str, NDArray[Any]] = field(default_factory=dict)


def as_counts(counts: Any) -> Counts:
    """Take what a model accepts as counts: a `Counts`, a DataFrame or an array."""
    if isinstance(counts, Counts):
        return counts
    values = np.array(counts, dtype=float)
    labels = [tuple(str(i + 1) for i in range(size)) for size in values.shape]
    periods = tuple(range(1, values.shape[1] + 1))
    return Counts(values, labels[0], periods, labels[2], labels[3] if values.ndim == 4 else None)
