"""Fits of landscapes by unmarked and by plain filters, reproduced from the default starts."""

from dataclasses import replace

import numpy as np
import pytest

import spomlib as sp

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")
FOREST, AREA = "~ scale(forest)", "log(area / 10000)"
SHARED = dict(occupancy=FOREST, survival=FOREST, detection=FOREST)


@pytest.fixture(scope="module")
def lynx(shared):
    return sp.read_counts(shared / "data" / "lynx.csv")


def test_the_lynx_without_space(lynx):
    model = sp.PatchOccupancy(phases="simultaneous")
    fit = model.fit(lynx, colonization=FOREST, **SHARED)
    assert fit.log_likelihood == pytest.approx(-3095.3127, abs=1e-3)  # colext, unmarked 1.5.1
    # The reference's own figures for colext are those without the third visit of 1994.
    values = lynx.values.copy()
    values[:, 0, 2] = np.nan
    fit = model.fit(replace(lynx, values=values), colonization=FOREST, **SHARED)
    estimates = [-2.6086, 1.4516, 1.6617, 0.2986, -2.2001, 1.0309, -0.9357, 0.7211]
    assert fit.log_likelihood == pytest.approx(-3066.35007, abs=5e-3)
    assert fit.coefficients.to_numpy() == pytest.approx(estimates, abs=5e-3)


def test_the_lynx_in_space(lynx):
    model = sp.PatchOccupancy(("x", "y"), "gaussian", "rescue")
    fit = model.fit(lynx, colonization=0, beta=FOREST, **SHARED)
    estimates = [-2.066, 1.083, 0.343, 0.145, -2.064, 0.541, np.log(10.1), -0.727, 0.622]
    assert (fit.method, fit.converged) == ("mean_field", True)
    assert fit.log_likelihood == pytest.approx(-3031.87508, abs=1e-3)
    assert fit.coefficients.to_numpy() == pytest.approx(estimates, abs=6e-3)


@pytest.mark.parametrize(
    ("colonization", "transitions", "estimates"),
    [
        (0, -13062.5517, [0.908, 0.3531, -2.0378, 0.2655, 0.1048, np.log(1.233)]),
        ("~ 1", -12902.6892, [0.9215, 0.3593, -2.866, -1.1481, 0.3471, 0.0585, np.log(0.612)]),
    ],
)
def test_aland(shared, monkeypatch, colonization, transitions, estimates):
    monkeypatch.setenv("SPOMLIB_DATA_DIR", str(shared / "data" / "published"))
    aland = sp.datasets.aland_landscape(complete=True)
    given = dict(survival=f"~ {AREA}", beta=f"~ {AREA}", emission=f"~ 0 + {AREA}", detection=1)
    fit = sp.PatchOccupancy(("x", "y")).fit(aland, colonization=colonization, **given)
    assert (fit.method, fit.converged) == ("exact", True)
    assert fit.log_likelihood == pytest.approx(transitions - 961.8243, abs=1e-3)
    assert fit.coefficients.to_numpy()[1:] == pytest.approx(estimates, abs=2e-3)
