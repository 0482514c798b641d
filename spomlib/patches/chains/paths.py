"""Many paths of a chain at once."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from spomlib.common.arguments import whole
from spomlib.common.limits import MAX_COUNT, MAX_STEPS, MAX_VALUES, refuse_over
from spomlib.common.types import Integers, Seed


def simulate_paths(
    step: Callable[[Integers, np.random.Generator], Integers],
    n0: int,
    steps: int,
    size: int | None,
    rng: Seed,
) -> Integers:
    """Apply `step` from `n0`, giving shape (steps + 1,) or (size, steps + 1)."""
    n0, steps = whole("n0", n0), whole("steps", steps, limit=MAX_STEPS)
    width = 1 if size is None else whole("size", size)
    if n0 > MAX_COUNT:
        raise OverflowError(f"n0 = {n0:.3g} is too large for a path of 64-bit integers")
    refuse_over(MAX_VALUES, width * (steps + 1), "the number of values", "; simulate in batches")
    generator = np.random.default_rng(rng)
    # Time runs down the rows, so that each step reads and writes contiguous memory.
    paths = np.empty((steps + 1, width), dtype=np.int64)
    paths[0] = n0
    for t in range(steps):
        order: slice | NDArray[np.intp] = slice(None)
        # NumPy's binomial sampler keeps its set-up while n stays the same, so equal states
        # are drawn together.
        if width >= 2000 and paths[t].max() < width:
            order = paths[t].astype(np.uint16).argsort(kind="stable")
        paths[t + 1][order] = step(paths[t][order], generator)
    return paths[:, 0] if size is None else paths.T
