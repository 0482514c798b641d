"""Dispersal between patches: H_ij = beta_i · emission_j · k(d_ij / distance), for i ≠ j.

The *pressure* on patch i is −log Π_j (1 − π_j (1 − e^{−H_ij})), where π_j is the probability that
patch j is occupied. Where every π_j is 0 or 1, that is Σ_j H_ij π_j.

The matrix k is kept as one dense block for each leaf of a k-d tree: the leaf's patches, by those
within reach of it. A pair is left out only where k is below a floor: 1e-16 for up to 2,000 patches,
and 1e-9 for more. So no pressure falls short by more than floor · beta_i · Σ_j emission_j.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from spomlib.common.limits import refuse_over
from spomlib.common.types import Array, Integers, Mask

from ..numerics.jit import compiled, jitable

#: k(u) = exp(−u^power / power).
POWERS = {"exponential": 1, "gaussian": 2}

#: Pairs within reach of each other: the most that are summed over, and the most that are kept in
#: memory (800 MB). The rest are computed afresh at each use.
MAX_PAIRS, KEPT_PAIRS = 500_000_000, 50_000_000


class Landscape:
    """Points in space, grouped by the leaves of their k-d tree.

    Given where the species was `seen` (year, patch), a leaf's reach is counted from the nearest
    earlier sighting. The floor is then relative to a source that is known, and it cannot make a
    distant colonization impossible.
    """

    def __init__(self, points: Array, power: int, seen: Mask | None = None) -> None:
        self.points, self.power, self.tree = points, power, cKDTree(points, leafsize=64)
        self.gaps = np.zeros(len(points))
        years: Any = [] if seen is None else seen[seen.any(axis=1)]
        for before, after in pairwise(years):
            gaps = cKDTree(points[before]).query(points[after])[0]
            self.gaps[after] = np.maximum(self.gaps[after], gaps)
        self.leaves = list(_leaves(self.tree.tree))
        self.centres = np.array([points[leaf].mean(axis=0) for leaf in self.leaves])
        self.margins = np.array(
            [
                (np.linalg.norm(points[leaf] - centre, axis=1) + self.gaps[leaf]).max()
                for leaf, centre in zip(self.leaves, self.centres, strict=True)
            ]
        )


def _leaves(node: Any) -> Iterator[Integers]:
    if node.lesser is None:
        yield node.indices
    else:
        yield from _leaves(node.lesser)
        yield from _leaves(node.greater)


class DispersalKernel:
    """The matrix k(d_ij / distance), with 0 on its diagonal."""

    def __init__(self, landscape: Landscape, distance: float) -> None:
        self._landscape, self._distance, power = landscape, distance, landscape.power
        floor = 1e-16 if len(landscape.points) <= 2000 else 1e-9
        self._radii = landscape.margins + distance * (-power * math.log(floor)) ** (1 / power)
        sizes = landscape.tree.query_ball_point(landscape.centres, self._radii, return_length=True)
        self._pairs = np.cumsum(sizes * [len(leaf) for leaf in landscape.leaves])
        what = f"at distance {distance:.4g}, the number of pairs of patches within reach"
        refuse_over(MAX_PAIRS, self._pairs[-1], what, "; merge patches, or take a smaller region")
        self._kept: dict[int, tuple[Integers, Integers, Array, Array]] = {}

    def blocks(self) -> Iterator[tuple[Integers, Integers, Array, Array]]:
        """Targets, sources, and by (source, target) both k and its derivative in the distance."""
        points, power = self._landscape.points, self._landscape.power
        for n, targets in enumerate(self._landscape.leaves):
            if (block := self._kept.get(n)) is None:
                ball = self._landscape.centres[n], self._radii[n]
                sources = np.array(self._landscape.tree.query_ball_point(*ball, return_sorted=True))
                u = (cdist(points[sources], points[targets]) / self._distance) ** power
                k = np.exp(u / -power)
                k[sources.searchsorted(targets), np.arange(len(targets))] = 0
                block = targets, sources, k, k * u / self._distance
                if self._pairs[n] <= KEPT_PAIRS:
                    self._kept[n] = block
            yield block

    def times(self, weights: Array) -> Array:
        """Σ_j k_ij weights_j, along the last axis."""
        product = np.empty(weights.shape)
        for targets, sources, k, _ in self.blocks():
            product[..., targets] = weights[..., sources] @ k
        return product

    def sweep(self, add_block: Callable[..., None], *arrays: Array) -> None:
        for block in self.blocks():
            add_block(*block, *arrays)


#: The years of one simulation share a dispersal kernel.
kernel_at = lru_cache(maxsize=1)(DispersalKernel)


# Most pairs are far apart, and for them three terms of a series are exact to 1e-12.


@jitable
def _reached(h: float) -> float:
    return h * (1 - h / 2 * (1 - h / 3)) if h < 1e-4 else -math.expm1(-h)


@jitable
def _hazard(w: float) -> float:
    return w * (1 + w * (1 / 2 + w / 3)) if w < 1e-4 else -math.log1p(-w)


@compiled
def add_pressure(
    targets: Integers, sources: Integers, k: Array, _: Array,
    pi: Array, beta: Array, emission: Array, pressure: Array,
) -> None:  # fmt: skip
    b, total = beta[targets], np.zeros(len(targets))
    for n, j in enumerate(sources):
        p, e = pi[j], emission[j]
        if p == 1:
            for i in range(len(b)):
                total[i] += b[i] * e * k[n, i]
        elif p > 0:
            for i in range(len(b)):
                total[i] += _hazard(p * _reached(b[i] * e * k[n, i]))
    for i, target in enumerate(targets):
        pressure[target] = total[i]


@compiled
def add_gradient(
    targets: Integers, sources: Integers, k: Array, dk: Array,
    pi: Array, beta: Array, emission: Array, by_pressure: Array, gradient: Array,
) -> None:  # fmt: skip
    """Carry derivatives from the pressure to the rows π, beta, emission and distance of `gradient`.

    A π of exactly 0 or 1 is taken as a constant.
    """
    b, weight = beta[targets], by_pressure[targets]
    by_beta, by_distance = np.zeros(len(b)), np.zeros(len(b))
    for n, j in enumerate(sources):
        p, e = pi[j], emission[j]
        if p == 0:
            continue
        by_pi = by_emission = 0.0
        for i in range(len(b)):
            by_h = weight[i]
            if p < 1:
                w = _reached(b[i] * e * k[n, i])
                share = weight[i] / (1 - p * w)
                by_pi += share * w
                by_h = share * p * (1 - w)
            by_beta[i] += by_h * e * k[n, i]
            by_emission += by_h * b[i] * k[n, i]
            by_distance[i] += by_h * e * dk[n, i]
        gradient[0, j] += by_pi
        gradient[2, j] += by_emission
    for i, target in enumerate(targets):
        gradient[1, target] += by_beta[i]
        gradient[3, target] += by_distance[i] * b[i]


@compiled
def add_evidence(
    targets: Integers, sources: Integers, k: Array, _: Array,
    pi: Array, beta: Array, emission: Array, by_pressure: Array, log_odds: Array,
) -> None:  # fmt: skip
    """Add what each target's fate says of each source, in whose π its probability is linear."""
    for n, j in enumerate(sources):
        p = pi[j]
        if p > 0 and p < 1:
            for m, i in enumerate(targets):
                w = _reached(beta[i] * emission[j] * k[n, m])
                derivative = by_pressure[i] * w / (1 - p * w)
                log_odds[j] += math.log(
                    max(1 + (1 - p) * derivative, 1e-99) / max(1 - p * derivative, 1e-99)
                )
