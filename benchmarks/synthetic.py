"""The comparisons that need no field data."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import spomlib as sp

from .timing import Row, seconds, timed

CASES: dict[str, tuple[Any, dict[str, Any], int]] = {
    "`autoreg`": (
        sp.OpenPopulation("autoreg"),
        dict(abundance=10, survival=0.6, recruitment=0.2, immigration=2, detection=0.4),
        200,
    ),
    "`ricker`": (
        sp.OpenPopulation("ricker"),
        dict(abundance=10, growth=0.5, capacity=12, immigration=0.5, detection=0.4),
        200,
    ),
    "two stages": (
        sp.StagePopulation(["juvenile", "adult"]),
        dict(
            abundance=[4, 7],
            transition=[[0.3, 0.2], [0, 0.6]],
            fecundity=[[0, 0], [0.4, 0]],
            immigration=[1, 1],
            detection=[0.4, 0.7],
        ),
        20,
    ),
}


def gradients() -> Iterator[Row]:
    for name, (model, rates, sites) in CASES.items():
        counts = model.simulate(sites=sites, periods=20, visits=2, rng=1, **rates).counts
        if isinstance(model, sp.OpenPopulation):
            rates = rates | {
                "detection": np.full(counts.shape, 0.4),
                "immigration": np.full((sites, 19), rates["immigration"]),
            }
        likelihood, _ = timed(partial(model.log_likelihood, counts, **rates), 9)
        gradient, derivatives = timed(partial(model.gradient, counts, **rates), 9)
        size = sum(np.ma.count(x) for x in derivatives.values())
        against = f"likelihood: {seconds(likelihood)}"
        yield Row(
            f"gradient, {name}, {size:,} rates",
            seconds(gradient),
            against,
            gradient / likelihood,
            4,
            False,
        )


def scaling() -> Iterator[Row]:
    for name, (model, rates, sites) in CASES.items():
        costs = []
        for shape in ((sites, 30), (10 * sites, 30), (sites, 300)):
            counts = model.simulate(
                sites=shape[0], periods=shape[1], visits=2, rng=1, **rates
            ).counts
            work = partial(model.gradient, counts, **rates)
            duration, _ = timed(work)
            tracemalloc.start()  # It sees the arrays of NumPy and of Numba alike.
            work()
            costs.append((duration, tracemalloc.get_traced_memory()[1] / 2**20))
            tracemalloc.stop()
        (duration, memory), *larger = costs
        for axis, (longer, more) in zip(("sites", "periods"), larger, strict=True):
            work_name = f"10 × {axis}, {name}"
            yield Row(
                f"{work_name}: time",
                seconds(longer),
                seconds(duration),
                longer / duration,
                11 if (name, axis) == ("two stages", "periods") else 12,
                False,
            )
            yield Row(
                f"{work_name}: memory",
                f"{more:.1f} MB",
                f"{memory:.1f} MB",
                more / memory,
                12,
                False,
            )


def simulation() -> Row:
    s, r, N, paths, steps = 0.3, 4, 200, 10_000, 100

    def by_hand() -> Any:
        rng, n = np.random.default_rng(1), np.empty((steps + 1, paths), dtype=np.int64)
        n[0] = 100
        for t in range(steps):
            n[t + 1] = rng.binomial(n[t], s) + rng.poisson(s * n[t] * np.exp(r * (1 - n[t] / N)))
        return n.T

    model = sp.InfinitePatch(s, sp.Ricker(r), N)
    ours, _ = timed(lambda: model.simulate(100, steps, size=paths, rng=1), 15)
    theirs, _ = timed(by_hand, 15)
    return Row(
        "10,000 paths of `InfinitePatch`",
        seconds(ours),
        f"NumPy by hand: {seconds(theirs)}",
        ours / theirs,
        1,
        False,
    )


def cold_starts() -> Iterator[str]:
    code = (
        "import spomlib as sp; m = sp.OpenPopulation(); m.fit(m.simulate(sites=200, periods=10, "
        "visits=2, rng=1, abundance=4, survival=0.7, recruitment=1, detection=0.4).counts)"
    )
    with tempfile.TemporaryDirectory() as cache:
        for what in (
            "the very first fit, which compiles its kernel",
            "the first fit of a later session",
        ):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", code],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                check=True,
            )
            spent = seconds(time.perf_counter() - began)
            yield f"From launching Python to the end of {what}: {spent}."
