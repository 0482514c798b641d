"""`start=`, and what is said of a fit that stopped short of its maximum."""

import numpy as np
import pytest
from scipy.special import expit

import spomlib as sp
from spomlib.fitting.optimize import multistart

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")

MODEL = sp.PatchOccupancy(phases="simultaneous")
FORMULAS = dict(occupancy="~ x + z", detection="~ C(year)")


@pytest.fixture(scope="module")
def counts():
    """The first year's detection is low, so its occupancy has two explanations."""
    rng = np.random.default_rng(257)
    x, z = rng.normal(size=(2, 150))
    p = expit(np.array([-1.5, 0, 0, 0])[:, None] + rng.normal(0, 1, (150, 1, 1)))
    rates = dict(occupancy=expit(1 + x + z), survival=0.75, colonization=0.3, detection=p)
    y = MODEL.simulate(sites=150, periods=4, visits=2, rng=257, **rates).counts.values
    return sp.Counts(y, covariates=dict(x=x, z=z))


@pytest.fixture(scope="module")
def nested(counts):
    return MODEL.fit(counts, occupancy="~ z + offset(8 * x)", detection="~ C(year)")


def test_a_fit_finds_the_maximum_near_separation_and_tells_of_the_other(counts, nested):
    fit = MODEL.fit(counts, **FORMULAS)
    assert fit.log_likelihood >= nested.log_likelihood
    assert any("another local maximum" in message for message in fit.warnings)


def test_a_fit_below_a_model_that_it_contains_is_told_how_to_go_on(counts, nested, monkeypatch):
    best = MODEL.fit(counts, **FORMULAS)
    monkeypatch.setattr(multistart, "_PROMISING", -np.inf)
    short = MODEL.fit(counts, **FORMULAS)
    with pytest.warns(sp.FitWarning, match="'free' contains 'held'.*start="):
        sp.compare({"free": short, "held": nested})
    with pytest.raises(ValueError, match="start="):
        sp.likelihood_ratio_test(nested, short)
    for start in (nested, best.coefficients, best.coefficients.to_dict()):
        assert MODEL.fit(counts, start=start, **FORMULAS).log_likelihood >= nested.log_likelihood


@pytest.mark.filterwarnings("error::spomlib.FitWarning")
def test_a_worse_model_that_contains_no_other_is_just_ranked(counts, nested):
    with pytest.warns(sp.FitWarning):
        other = MODEL.fit(counts, occupancy="~ z + I(z**2) + I(z**3)", detection="~ C(year)")
    assert list(sp.compare({"other": other, "held": nested}).index) == ["held", "other"]


@pytest.mark.parametrize("detection", ["~ 1", "~ (1|year)"])
def test_a_poor_start_or_one_from_other_counts_does_no_harm(counts, nested, detection):
    fit = MODEL.fit(counts, detection=detection)
    fewer = MODEL.fit(counts.select(positions=np.arange(50)), colonization=0, survival=1)
    for start in (nested, fewer, {"survival": -9, "detection": 6}):
        again = MODEL.fit(counts, detection=detection, start=start)
        assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=2e-3)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (0.5, "a fit or its coefficients"),
        ({"growth": 0}, "none of this model's coefficients"),
        ({"survival": np.nan}, "no finite number"),
        ({"survival": "high"}, "no finite number"),
    ],
)
def test_a_bad_start_is_named(counts, start, message):
    with pytest.raises(ValueError, match=message):
        MODEL.fit(counts, start=start)


def test_a_search_leaves_a_boundary_that_is_no_maximum():
    rows = "201321 331312 122112 875454 112222 134442"
    y = np.array([list(map(int, row)) for row in rows.split()])[..., None]
    fit, held = (sp.OpenPopulation().fit(y, detection=0.5, survival=x) for x in ("~ 1", 0.98))
    assert fit.log_likelihood >= held.log_likelihood and fit.rates["survival"] < 0.99
