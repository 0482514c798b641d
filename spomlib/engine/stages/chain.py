"""What the exact method and the saddlepoint for several stages both take, and both give.

N_{t+1, j} = Σ_i (those of N_{t, i} that move to j, each with probability P_ij)
             + Poi(Σ_i N_{t, i} γ_ij + ι_j),
y_{t, c} ~ Bin(Σ of N_{t, j} over the stages of class c, p_c).
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers, Mask

from .operations import Operation


class StageChain(NamedTuple):
    """A survey and its rates, each in its full shape. A count that was not made is negative."""

    #: (site, period, visit, class).
    y: Integers
    #: (site, period, visit): the animals that were seen but given no class.
    unclassified: Integers
    #: (class, stage): 1 where the class counts the stage.
    members: Integers
    #: (site, stage).
    abundance: Array
    #: (site, time step, stage, stage), as is fecundity.
    transition: Array
    fecundity: Array
    #: (site, time step, stage).
    immigration: Array
    #: (site, period, visit, class, 2): the probability that an animal adds to its class's count,
    #: and to the unclassified one. It is 0 for a count that was not made.
    recorded: Array
    #: Whether an animal must survive the time step to breed in it.
    survivors: bool

    def at(self, sites: Integers) -> "StageChain":
        arrays: Any = (a if a is self.members else a[sites] for a in self[:-1])
        return StageChain._make([*arrays, self.survivors])

    def substeps(self) -> list[tuple[Array, Array, Array]]:
        """A time step as transition, fecundity and immigration, in turns in which all breed.

        Where only survivors breed, the first turn is death alone, and none dies in the second.
        """
        if not self.survivors:
            return [(self.transition, self.fecundity, self.immigration)]
        alive = self.transition.sum(axis=-1, keepdims=True)
        deaths = alive * np.eye(self.members.shape[1]), 0 * self.fecundity, 0 * self.immigration
        moves = self.transition / np.where(alive > 0, alive, 1)
        return [deaths, (moves, self.fecundity * (alive > 0), self.immigration)]

    def impossible(self) -> Mask:
        """Where counts plainly clash with each other, or with a bound that the rates set."""
        most, clash = np.where(self.abundance > 0, np.inf, 0.0), np.zeros(len(self.y), dtype=bool)
        for t in range(self.y.shape[1]):
            y, (p, q) = self.y[:, t], np.moveaxis(self.recorded[:, t], -1, 0)
            census = np.where(p == 1, y, np.inf).min(axis=1)
            room = np.where(self.members, census[..., None], np.inf).min(axis=1)
            if t:
                moves, parents = self.transition[:, t - 1] > 0, most > 0
                if self.survivors:
                    parents &= (moves & (room[:, None] > 0)).any(axis=2)
                fertile = (parents[..., None] & (self.fecundity[:, t - 1] > 0)).any(axis=1)
                most = np.where(moves, most[..., None], 0).sum(axis=1)
                most[fertile | (self.immigration[:, t - 1] > 0)] = np.inf
            present = np.where(self.members, most[:, None], 0).sum(axis=2).clip(max=census)
            spare = np.where(q > 0, present[:, None] - y.clip(min=0), 0).sum(axis=2)
            clash |= (y > np.where(p > 0, present[:, None], 0)).any(axis=(1, 2))
            clash |= (self.unclassified[:, t] > spare).any(axis=1)
            most = most.clip(max=room)
        return clash


class Box(NamedTuple):
    #: (period, stage): the highest abundance.
    tops: Integers
    #: (operation,): the most that it adds.
    reach: Integers


@dataclass
class StageWarmStart:
    """What calls on one survey leave for the next. It moves no result beyond the tolerance."""

    #: The boxes that sufficed, by the operations of a time step, the tolerance and the site.
    boxes: dict[tuple[Operation, ...], dict[float, dict[int, Box]]] = field(default_factory=dict)
    #: The last saddlepoints.
    theta: Array | float = 0.0


class SmoothedStages(NamedTuple):
    log_likelihood: Array
    #: E(N | counts) by (site, period, stage).
    mean: Array
    #: ∂ log L by abundance, transition, fecundity, immigration and `recorded`.
    gradient: tuple[Array, ...]
