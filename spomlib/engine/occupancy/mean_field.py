"""The filter that keeps one probability a patch: π_t = P(occupied | the visits up to year t).

    ψ_t = P(occupied | π_{t−1}),     L_t = ψ_t w_t + (1 − ψ_t) u_t,     π_t = ψ_t w_t / L_t.

Here w_t is the probability of the year's visits if the patch is occupied, and u_t is 1 if none of
them found the species. L is the product of the L_t. The gradient runs the recursion backwards.
"""

import numpy as np

from spomlib.common.types import Array, Integers

from .chain import OccupancyChain
from .dispersal import add_evidence


class MeanFieldFilter:
    """The filter that treats the patches as independent after each year's visits.

    It is exact without dispersal, and where every state is known.
    """

    def __init__(self, chain: OccupancyChain) -> None:
        self._chain, unseen, pressures = chain, 1.0 - chain.seen, np.zeros(chain.survival.shape)
        #: Given all earlier visits: the probability of being occupied, and that of this year's
        #: visits.
        self.predicted, self.likelihood, self._pi = np.empty((3, *chain.seen.shape))
        occupied, empty = chain.occupancy, 1 - chain.occupancy
        for t, pi in enumerate(self._pi):
            self.predicted[t], joint = occupied, occupied * chain.weight[t]
            self.likelihood[t] = total = joint + empty * unseen[t]
            np.divide(joint, np.maximum(total, 5e-324), out=pi)
            if t < len(pressures):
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
