"""Patch occupancy: a model at given rates, and one year's transition.

    P(Z_{t+1, i} = 1 | Z_t) = s_i (Z_{t, i} + (1 − Z_{t, i}) c_i),     c_i = 1 − (1 − γ_i) e^{−h_i}.

That is for colonization before extinction; `PHASES` has the other orders. A patch is *reached* with
probability c, independently of the others given last year's states. Here γ is `colonization`, and h
the pressure of `dispersal`. Arrays have the axes (year, patch).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spomlib.common.types import Array, Mask

from .dispersal import DispersalKernel, add_gradient, add_pressure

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
