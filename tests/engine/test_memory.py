"""The kernels free what they allocate, which Numba's lists do not always see to."""

import gc
import tracemalloc

import pytest

import spomlib as sp


@pytest.mark.parametrize(
    ("model", "rates"),
    [
        (sp.OpenPopulation("trend"), dict(growth=1)),
        (sp.OpenPopulation("ricker"), dict(growth=0.5, capacity=9)),
        (sp.StagePopulation(["a", "b"]), dict(transition=[[0.3, 0.3], [0, 0.7]], immigration=2)),
    ],
)
def test_nothing_is_left_behind(model, rates):
    rates |= dict(abundance=6, detection=0.5)
    counts = model.simulate(sites=4, periods=60, rng=1, **rates).counts

    def held_after_more_calls():
        for _ in range(3):
            model.gradient(counts, **rates)
            model.posterior(counts, **rates).interval()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after_more_calls()
    tracemalloc.start()
    try:
        assert -held_after_more_calls() + held_after_more_calls() < 30_000
    finally:
        tracemalloc.stop()
