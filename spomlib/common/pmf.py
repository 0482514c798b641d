"""A distribution on the whole numbers, kept only where it is not negligible."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .types import Array, Integers

#: Probabilities below this count as 0.
FLOOR = 1e-300

#: Longer distributions are added by Fourier transform, unless their far tails are wanted.
_WIDE = 3_000


@dataclass(frozen=True)
class Pmf:
    """P(start + k) = pmf[k]."""

    start: int
    pmf: Array

    @classmethod
    def trimmed(cls, start: int, pmf: Array, floor: float) -> "Pmf":
        """The distribution without the ends that lie below `floor`."""
        kept = np.flatnonzero(pmf >= floor)
        return cls(start + int(kept[0]), pmf[kept[0] : kept[-1] + 1])

    @classmethod
    def mixture(cls, components: Iterable["Pmf"], weights: Array) -> "Pmf":
        """The distribution of one of `components`, chosen with the probabilities `weights`."""
        parts = [(part, w) for part, w in zip(components, weights, strict=True) if w > 1e-14]
        start = min(part.start for part, _ in parts)
        pmf = np.zeros(max(part.stop for part, _ in parts) - start)
        for part, weight in parts:
            pmf[part.support - start] += weight * part.pmf
        return cls(start, pmf / pmf.sum())

    @property
    def stop(self) -> int:
        return self.start + self.pmf.size

    @property
    def support(self) -> Integers:
        return np.arange(self.start, self.stop)

    def dense(self, length: int) -> Array:
        """The pmf on 0, …, length − 1, without what lies beyond."""
        pmf = np.zeros(length)
        pmf[self.start : self.stop] = self.pmf[: max(length - self.start, 0)]
        return pmf

    def mean(self) -> float:
        return float(self.support @ self.pmf)

    def variance(self) -> float:
        return float((self.support - self.mean()) ** 2 @ self.pmf)

    def quantile(self, probability: float) -> int:
        below = np.searchsorted(np.cumsum(self.pmf), probability)
        return self.start + min(int(below), self.pmf.size - 1)

    def plus(self, other: "Pmf", floor: float = FLOOR) -> "Pmf":
        """The distribution of the sum of two independent numbers."""
        if floor > 1e-30 and min(self.pmf.size, other.pmf.size) > _WIDE:
            size = self.pmf.size + other.pmf.size - 1
            padded = 1 << size.bit_length()
            spectrum = np.fft.rfft(self.pmf, padded) * np.fft.rfft(other.pmf, padded)
            pmf = np.fft.irfft(spectrum)[:size].clip(min=0)
            kept = Pmf.trimmed(self.start + other.start, pmf, 1e-14 * pmf.max())
            return Pmf(kept.start, kept.pmf / kept.pmf.sum())
        # Scaling keeps the products clear of subnormal numbers, on which processors crawl.
        scaled = np.convolve(self.pmf * 1e150, other.pmf * 1e150)
        kept = Pmf.trimmed(self.start + other.start, scaled, floor * 1e300)
        return Pmf(kept.start, kept.pmf / kept.pmf.sum())
