"""Patch occupancy: one year's transition, and the filter that keeps one probability a patch.

Arrays have the axes (year, patch). A patch is *reached* with probability
c = 1 − (1 − colonization) e^{−pressure}, independently of the others given last year's states.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers, Mask

from .dispersal import DispersalKernel, add_evidence, add_gradient, add_pressure

#: A patch in state z that is reached must still survive the year if a + b z is 1, for these (a, b).
PHASES = {"CE": (1, 0), "simultaneous": (0, 1), "rescue": (0, 0)}


class PatchTransition:
    """The probabilities that patches are `occupied` and `empty` a year on. Both are linear in z."""

    def __init__(self, phases: str, z: Any, s: Array, colonization: Array, pressure: Any) -> None:
        a, self._b = PHASES[phases]
        self._z, self._s, self._pressure, self._exposed = z, s, pressure, a + self._b * z
        # Each probability is a sum of positive terms, so that a tiny one keeps its digits.
        log_missed = np.log1p(-colonization) - pressure
        self._missed, self._reached = np.exp(log_missed), -np.expm1(log_missed)
        alone, lost = z * s, self._exposed * (1 - s)
        self._lift = 1 - lost - alone
        self.occupied = alone + self._reached * self._lift
        self.empty = self._missed * (1 - alone) + self._reached * lost

    def by_state(self) -> Array:
        """The derivative of `occupied` in z, and likewise below."""
        return self._missed * self._s - self._reached * self._b * (1 - self._s)

    def by_survival(self) -> Array:
        return self._missed * self._z + self._reached * self._exposed

    def by_colonization(self) -> Array:
        return self._lift * np.exp(-self._pressure)

    def by_pressure(self) -> Array:
        return self._lift * self._missed


class OccupancyChain(NamedTuple):
    """A model's rates, and what the visits say."""

    phases: str
    kernel: DispersalKernel | None
    occupancy: Array
    survival: Array
    colonization: Array
    beta: Array
    emission: Array
    seen: Mask
    #: The probability of the visits if the patch is occupied. It is scaled to 1 where `seen`.
    weight: Array

    def sweep(self, add_block: Callable[..., None], t: int, pi: Array, *arrays: Array) -> Array:
        """Run over the pairs of patches in one interval, and give the last array, now filled."""
        if self.kernel is not None:
            self.kernel.sweep(add_block, pi, self.beta[t], self.emission[t], *arrays)
        return arrays[-1]

    def pressure(self, t: int, pi: Array) -> Array:
        return self.sweep(add_pressure, t, pi, np.zeros(len(pi)))

    def transition(self, t: Any, z: Array, pressure: Array) -> PatchTransition:
        return PatchTransition(self.phases, z, self.survival[t], self.colonization[t], pressure)

    def zero_gradient(self) -> dict[str, Array]:
        """Room for the derivatives of log L. That by `weight` is by its logarithm.

        That by the one distance is shared out by the patch reached, for a fit's diagnostics.
        """
        names = "occupancy", "survival", "colonization", "beta", "emission", "weight"
        gradient = {name: np.zeros(getattr(self, name).shape) for name in names}
        return gradient | {"distance": np.zeros(len(self.occupancy))}

    def carry_back(
        self, t: int, pi: Array, by_pressure: Array, gradient: dict[str, Array]
    ) -> Array:
        """Add to the derivatives by the rates of dispersal, and give the derivative by π."""
        found = self.sweep(add_gradient, t, pi, by_pressure, np.zeros((4, len(pi))))
        gradient["beta"][t] += found[1]
        gradient["emission"][t] += found[2]
        gradient["distance"] += found[3]
        return found[0]


class MeanFieldFilter:
    """The filter that treats the patches as independent after each year's visits.

    It is exact without dispersal, and where every state is known.
    """

    def __init__(self, chain: OccupancyChain) -> None:
        self._chain, unseen, pressures = chain, 1.0 - chain.seen, np.zeros(chain.survival.shape)
        #: Given all earlier visits: the probability of being occupied, and that of this year's
        #: visits.
        self.predicted, self.likelihood, self._pi = np.empty((3, *chain.seen.shape))
        if chain.kernel is None:
            # Every year's probabilities from an empty and from an occupied patch.
            ends = chain.transition(..., np.array([0, 1])[:, None, None], pressures)
            from_empty, from_occupied = np.stack([ends.occupied, ends.empty], axis=2)
        occupied, empty = chain.occupancy, 1 - chain.occupancy
        for t, pi in enumerate(self._pi):
            self.predicted[t], joint = occupied, occupied * chain.weight[t]
            self.likelihood[t] = total = joint + empty * unseen[t]
            np.divide(joint, np.maximum(total, 5e-324), out=pi)
            if t == len(pressures):
                break
            if chain.kernel is None:
                occupied, empty = (1 - pi) * from_empty[t] + pi * from_occupied[t]
            else:
                pressures[t] = chain.pressure(t, pi)
                step = chain.transition(t, pi, pressures[t])
                occupied, empty = step.occupied, step.empty
        self._steps = chain.transition(..., self._pi[:-1], pressures)
        # The derivative of log L in `predicted` is own + later × that of the later years in π.
        self._own = (chain.weight - unseen) / self.likelihood
        self._later = chain.weight * unseen / self.likelihood / self.likelihood

    def gradient(self) -> dict[str, Array]:
        chain, steps, gradient = self._chain, self._steps, self._chain.zero_gradient()
        by_state, by_pressure = steps.by_state(), steps.by_pressure()
        by_pi = np.zeros(self._pi.shape)
        for t in reversed(range(len(by_state))):
            g = self._own[t + 1] + self._later[t + 1] * by_pi[t + 1]
            by_pi[t] = g * by_state[t]
            if chain.kernel is not None:
                by_pi[t] += chain.carry_back(t, self._pi[t], g * by_pressure[t], gradient)
        g = self._own + self._later * by_pi
        return gradient | {
            "occupancy": g[0],
            "survival": g[1:] * steps.by_survival(),
            "colonization": g[1:] * steps.by_colonization(),
            "weight": self._pi * (1 + (1 - self._pi) * by_pi),
        }

    def posterior(self) -> Array:
        """Each patch's later fate, and each neighbour's, counts as independent evidence."""
        smoothed, by_pi = self._pi.copy(), np.zeros(self._pi.shape[1])
        by_state, by_pressure = self._steps.by_state(), self._steps.by_pressure()
        for t in reversed(range(len(by_state))):
            pi, g = self._pi[t], self._own[t + 1] + self._later[t + 1] * by_pi
            own = np.maximum(1 + np.array([1 - pi, -pi]) * g * by_state[t], 1e-99)
            evidence = np.log(own[0] / own[1])
            self._chain.sweep(add_evidence, t, pi, g * by_pressure[t], evidence)
            odds = np.exp(evidence.clip(-300, 300))
            total = pi * odds + (1 - pi)
            smoothed[t], by_pi = pi * odds / total, (odds - 1) / total * (pi > 0) * (pi < 1)
        return smoothed

    def filtered(self) -> Array:
        return self._pi.copy()

    def draw_last(self, size: int, rng: np.random.Generator) -> Integers:
        return rng.binomial(1, self._pi[-1], (size, self._pi.shape[1]))
