"""The running estimate of the curvature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from spomlib.fitting.optimize import trust_region


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_the_damped_update_against_scipys(seed, size):
    rng, ours = np.random.default_rng(seed), np.eye(size)
    theirs = optimize.BFGS(exception_strategy="damp_update", init_scale=1.0)
    theirs.initialize(size, "hess")
    for step, fall in rng.normal(size=(4, 2, size)):
        theirs.update(step, fall)
        ours = trust_region._updated(ours, step, fall)
        assert ours == pytest.approx(theirs.get_matrix(), rel=1e-7, abs=1e-9)


def test_an_estimate_that_is_no_longer_positive_is_mended():
    step, fall = np.array([0.0, 1.0]), np.array([0.5, 2.0])
    mended = trust_region._updated(np.diag([1.0, -1e-12]), step, fall)
    assert mended @ step == pytest.approx(fall)
    assert np.linalg.eigvalsh(mended).min() > 0
