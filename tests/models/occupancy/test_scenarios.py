"""Scenarios and capacities at the edges of what a fitted landscape may be."""

import warnings

import numpy as np
import pytest

import spomlib as sp

GRID = np.array([[i // 6, i % 6] for i in range(36)]) + 0.5
RATES = dict(occupancy=0.5, survival=0.8, beta=0.3, distance=1, detection=0.7)


def fitted(**held):
    model = sp.PatchOccupancy(GRID)
    counts = model.simulate(periods=8, visits=2, rng=1, **RATES).counts
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.FitWarning)
        return model.fit(counts, colonization=0, distance=1, **held)


def test_a_corner_of_a_map_is_not_taken_for_degrees():
    fit = fitted(beta=0.3)
    pair, s = fit.patches.query("x > 5 and y > 4"), fit.rates["survival"]
    assert len(pair) == 2
    assert fit.capacity(pair)["estimate"] == pytest.approx(0.3 * np.exp(-1) * s / (1 - s))


def test_named_coordinates_that_look_like_degrees_are_still_refused():
    counts = sp.Counts(np.ones((2, 2, 1)), covariates={"x": [20.1, 20.2], "y": [60.1, 60.3]})
    with pytest.raises(ValueError, match="look like degrees"):
        sp.PatchOccupancy(("x", "y")).capacity(counts, **RATES)


def test_the_interval_of_a_vast_capacity_does_not_overflow():
    # Every patch is reached in both fits, so they differ only by the factor beta.
    large, vast = (fitted(beta=beta).capacity() for beta in (1e20, 1e170))
    np.testing.assert_allclose(vast, 1e150 * large, rtol=1e-4)


def test_a_search_that_runs_to_the_largest_float_ends_in_a_warning():
    rng = np.random.default_rng(7)
    xy, area = rng.uniform(0, 10, (30, 2)), rng.lognormal(0, 0.8, 30)
    model, odds = sp.PatchOccupancy(xy), 9 * area[:, None] ** 0.7
    rates = dict(occupancy=0.5, beta=0.01, distance=0.3, detection=0.2)
    rates |= dict(survival=odds / (1 + odds), emission=np.sqrt(area)[:, None])
    values = model.simulate(periods=5, rng=np.random.default_rng([7, 0]), **rates).counts.values
    counts = sp.Counts(values, covariates={"area": area})
    with pytest.warns(sp.FitWarning):
        fit = model.fit(counts, survival="~ log(area)", emission="~ 0 + log(area)", colonization=0)
    assert fit.log_likelihood >= model.log_likelihood(counts, **rates)


def test_flows_that_overflow_have_no_gradient():
    rates = RATES | dict(beta=1e200, emission=1e200)
    with pytest.raises(ValueError, match="too large"):
        sp.PatchOccupancy(GRID[:2]).gradient(np.ones((2, 2, 1)), **rates)
