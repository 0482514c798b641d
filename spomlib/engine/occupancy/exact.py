"""Patch occupancy, summed over every state of the patches that are uncertain in each year.

    α_t(z′) = e_t(z′) Σ_z α_{t−1}(z) Π_i P(z′_i | z).

Given this year's state the patches move independently, hence the product. Split into two halves, it
makes the sum over 2^m by 2^m pairs of states one product of thin matrices.
"""

import numpy as np

from spomlib.common.pmf import Pmf
from spomlib.common.types import Array, Integers, Mask

from .chain import OccupancyChain, PatchTransition

#: The most patches that may be uncertain in one year, and the most states × patches.
MAX_UNCERTAIN, MAX_CELLS = 12, 2**23


def most_uncertain(chain: OccupancyChain) -> int:
    return int(_uncertain(chain).sum(axis=1).max())


def affordable(chain: OccupancyChain) -> bool:
    most = most_uncertain(chain)
    return most <= MAX_UNCERTAIN and 2**most * len(chain.occupancy) <= MAX_CELLS


def while_affordable(chain: OccupancyChain) -> OccupancyChain:
    """The years before the first that has too many uncertain patches."""
    room = min(MAX_UNCERTAIN, np.log2(MAX_CELLS / len(chain.occupancy)))
    years = np.append(_uncertain(chain).sum(axis=1) > room, True).argmax()
    return chain._replace(seen=chain.seen[:years], weight=chain.weight[:years])


def _uncertain(chain: OccupancyChain) -> Mask:
    return ~chain.seen & (chain.weight > 0)


def _bits(patches: int) -> Array:
    """Every state of some patches, one a row. The last patch changes fastest."""
    return (np.arange(2**patches)[:, None] >> np.arange(patches)[::-1] & 1).astype(float)


def _product_pmf(empty: Array, occupied: Array) -> Array:
    """For each row of probabilities, the pmf of independent patches over the rows of `_bits`."""
    pmf = np.ones((len(empty), 1))
    for i in reversed(range(empty.shape[1])):
        pmf = np.hstack([pmf * empty[:, i, None], pmf * occupied[:, i, None]])
    return pmf


class ExactFilter:
    """The forward and backward passes, with the interface of `MeanFieldFilter`."""

    def __init__(self, chain: OccupancyChain) -> None:
        self._chain, self._hidden = chain, [np.flatnonzero(row) for row in _uncertain(chain)]
        self.predicted, self.likelihood = np.ones((2, *chain.seen.shape))
        #: The distribution of the state before each year's transition, given the visits up to then.
        self._pmfs, self._pressures = [np.ones(1)], dict[int, list[Array]]()
        for t, (seen, weight) in enumerate(zip(chain.seen, chain.weight, strict=True)):
            empty, occupied, _ = self._probabilities(t)
            visits = occupied * weight + empty * ~seen
            # Patch by patch, the visits reweigh last year's states.
            logs = np.log(np.column_stack([self._pmfs[t], visits])).cumsum(axis=1)
            before = np.exp(logs - logs.max(axis=0))
            before /= before.sum(axis=0)
            self.predicted[t] = (before[:, :-1] * occupied).sum(axis=0)
            self.likelihood[t] = np.nan_to_num((before[:, :-1] * visits).sum(axis=0), nan=1)
            if not self.likelihood[t].all():
                break
            left, right = self._halves(t, empty, occupied)
            self._pmfs.append(((left.T * before[:, -1]) @ right).ravel())
            self._pmfs[-1] /= self._pmfs[-1].sum()

    def gradient(self) -> dict[str, Array]:
        return self._backward()[0]

    def posterior(self) -> Array:
        return self.gradient()["weight"].clip(0, 1)

    def filtered(self) -> Array:
        means = [pmf @ self._states(t) for t, pmf in enumerate(self._pmfs[1:])]
        return np.reshape(means, self._chain.seen.shape).clip(0, 1)

    def totals(self, filtered: bool = False) -> list[Pmf]:
        """For each year, the distribution of the number of occupied patches."""
        pmfs = self._pmfs[1:] if filtered else self._backward()[1]
        years = zip(self._chain.seen, self._hidden, pmfs, strict=True)
        return [
            Pmf(
                int(seen.sum()),
                np.bincount(_bits(len(hidden)).sum(axis=1).astype(int), pmf).astype(float),
            )
            for seen, hidden, pmf in years
        ]

    def draw_last(self, size: int, rng: np.random.Generator) -> Integers:
        return rng.choice(self._states(-1), size, p=self._pmfs[-1]).astype(np.int64)

    def _states(self, t: int) -> Array:
        bits = _bits(len(self._hidden[t]))
        states = np.tile(self._chain.seen[t].astype(float), (len(bits), 1))
        states[:, self._hidden[t]] = bits
        return states

    def _sources(self, t: int) -> Array:
        """The patches that were seen, and then each uncertain one alone, as rows of 0 and 1."""
        alone = self._hidden[t][:, None] == np.arange(len(self._chain.occupancy))
        return np.vstack([self._chain.seen[t], alone]).astype(float)

    def _probabilities(self, t: int) -> tuple[Array, Array, PatchTransition | None]:
        """Each patch's probabilities in year t, with a row for each state of the year before."""
        chain = self._chain
        if t == 0:
            return 1 - chain.occupancy[None], chain.occupancy[None], None
        if t not in self._pressures:
            self._pressures[t] = [chain.pressure(t - 1, row) for row in self._sources(t - 1)]
        known, *others = self._pressures[t]
        pressure = known + _bits(len(others)) @ np.reshape(others, (-1, len(known)))
        step = chain.transition(t - 1, self._states(t - 1), pressure)
        return step.empty, step.occupied, step

    def _halves(self, t: int, empty: Array, occupied: Array) -> list[Array]:
        """The pmf of each half of the uncertain patches, given last year's state and the visits."""
        halves = []
        for half in np.array_split(self._hidden[t], 2):
            joint = occupied[:, half] * self._chain.weight[t, half]
            total = (joint + empty[:, half]).clip(min=1e-300)
            halves.append(_product_pmf(empty[:, half] / total, joint / total))
        return halves

    def _backward(self) -> tuple[dict[str, Array], list[Array]]:
        """The derivatives of log L, and each year's distribution given all the visits."""
        chain, gradient, smoothed = self._chain, self._chain.zero_gradient(), [self._pmfs[-1]]
        for t in reversed(range(len(chain.seen))):
            empty, occupied, step = self._probabilities(t)
            logs = np.log(self._pmfs[t])
            logs += np.log(occupied * chain.weight[t] + empty * ~chain.seen[t]).sum(axis=1)
            left, right = self._halves(t, empty, occupied)
            left *= np.exp(logs - logs.max())[:, None]
            ratio = smoothed[0].reshape(left.shape[1], -1) / (left.T @ right).clip(min=1e-300)
            # The joint distributions of last year's state and each half of this year's.
            joints = left * (right @ ratio.T), right * (left @ ratio)
            smoothed.insert(0, pmf := joints[0].sum(axis=1))
            on, off = np.outer(pmf, chain.seen[t]), np.outer(pmf, ~chain.seen[t])
            for half, joint in zip(np.array_split(self._hidden[t], 2), joints, strict=True):
                on[:, half], off[:, half] = joint @ _bits(len(half)), joint @ (1 - _bits(len(half)))
            gradient["weight"][t] = on.sum(axis=0)
            g = on / occupied.clip(min=1e-300) - off / empty.clip(min=1e-300)
            if step is None:
                gradient["occupancy"] = g[0]
                break
            gradient["survival"][t - 1] = (g * step.by_survival()).sum(axis=0)
            gradient["colonization"][t - 1] = (g * step.by_colonization()).sum(axis=0)
            present = np.column_stack([np.ones(len(g)), _bits(len(self._hidden[t - 1]))])
            by_pressure = present.T @ (g * step.by_pressure())
            for source, row in zip(self._sources(t - 1), by_pressure, strict=True):
                chain.carry_back(t - 1, source, row, gradient)
        return gradient, smoothed[1:]
