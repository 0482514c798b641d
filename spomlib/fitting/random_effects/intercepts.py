"""A random intercept: one normal effect for each level of a grouping, added to one rate."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spomlib.common.types import Array, Integers
from spomlib.surveys.counts import Counts

from ..design.predictor import Predictor, at_level, labels, refuse_at, variables_of, where_used
from ..parameters import Parameter, summed_to

#: The most effects that sites may share. A fit takes a few evaluations for each.
MAX_SHARED = 500


@dataclass(frozen=True)
class RandomIntercept:
    parameter: Parameter
    by: str
    levels: pd.Index = field(compare=False)
    #: With the rate's axes, the place of each value's level; −1 where a missed visit has none.
    index: Integers = field(compare=False)

    @classmethod
    def of(cls, parameter: Parameter, by: str, counts: Counts) -> Self:
        name, values = parameter.name, variables_of(counts)[by]
        if by in ("site", "year") and parameter.level in ("survey", "site")[: 1 + (by == "year")]:
            raise ValueError(f"{name} cannot vary by {by} here, so it takes no (1|{by})")
        values = at_level(parameter, by, values)
        if by in ("site", "year"):  # Each has an effect, whether it was surveyed or not.
            seen = values.ravel()
        else:
            used = where_used(parameter, values.shape, counts)
            refuse_at(pd.isna(values) & used, counts, f"{name} needs {by}, which is missing")
            seen = np.unique(values[used])
        if len(seen) < 2:
            raise ValueError(f"{name} cannot vary by {by} here, so it takes no (1|{by})")
        if seen.dtype.kind == "f" and (seen % 1).any():
            raise ValueError(
                f"{name} has (1|{by}), but {by} holds measurements such as "
                f"{seen[seen % 1 > 0][0]:g}, and not labels. For a slope, write {by} alone"
            )
        levels = pd.Index(labels(seen), dtype=object)
        return cls(parameter, by, levels, _places(levels, values))

    @property
    def sd(self) -> str:
        """The name of its standard deviation among the estimates."""
        return f"sd({self.parameter.name}|{self.by})"

    def places(self, values: NDArray[Any]) -> Integers:
        """The place of each value among the levels, or −1 for one that the survey lacks."""
        return _places(self.levels, values)

    def add(self, linked: dict[str, Array], effects: Array, index: Integers | None = None) -> None:
        """Add effects, by level along their last axis, to the rate on the link scale."""
        index, name = self.index if index is None else index, self.parameter.name
        linked[name] = linked[name] + effects[..., index] * (index >= 0)

    def by_level(self, gradient: Array) -> Array:
        """The gradient by each effect, from that by the rate on the link scale."""
        weights = summed_to(gradient, self.index.shape).ravel()
        return np.bincount(self.index.ravel() + 1, weights, len(self.levels) + 1)[1:].astype(float)

    def by_site(self, gradient: Array) -> Array:
        """Each site's share of that: shape (site, level)."""
        sites, size = len(gradient), len(self.levels) + 1
        place = np.broadcast_to(self.index, gradient.shape).reshape(sites, -1) + 1
        place = place + size * np.arange(sites)[:, None]
        sums = np.bincount(place.ravel(), gradient.ravel(), sites * size).astype(float)
        return sums.reshape(sites, -1)[:, 1:]


def intercepts_of(predictors: Sequence[Predictor], counts: Counts) -> list[RandomIntercept]:
    """Those of the sites come first, and then those of the years."""
    found = (
        RandomIntercept.of(p.parameter, by, counts) for p in predictors for by in p.formula.groups
    )
    return sorted(found, key=lambda x: {"site": 0, "year": 1}.get(x.by, 2))


def _places(levels: pd.Index, values: NDArray[Any]) -> Integers:
    return levels.get_indexer(pd.Index(labels(values).ravel())).reshape(values.shape)
