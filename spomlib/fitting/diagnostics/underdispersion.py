"""Whether the counts vary less than the model allows, by the squares of the quantile residuals.

A count covers a range of normal scores. A random one among them would let chance decide the test,
so each square is replaced by its mean over that range, and its variance is taken out of the χ².
"""

import numpy as np
from scipy.special import chdtr, ndtri

from spomlib.common.types import Array


def underdispersion_test(below: Array, through: Array, fitted: int) -> float:
    """The p-value, from each count's P(Y < y) and P(Y ≤ y), after so many numbers were fitted."""
    made = np.isfinite(below + through)
    low = below[made].clip(1e-12, 1 - 1e-9)
    ends = np.array([low, through[made].clip(low + 1e-10, 1 - 1e-12)])
    scores = ndtri(ends)
    density = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) / np.diff(ends, axis=0)
    second = 1 - np.diff(scores * density, axis=0)  # Moments of a truncated normal distribution.
    fourth = 3 * second - np.diff(scores**3 * density, axis=0)
    scale = 2 / max(2 - np.mean(fourth - second**2), 0.5)
    return float(chdtr(scale * max(second.size - fitted, 1), scale * second.sum()))
