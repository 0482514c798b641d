"""Projected occupancy and turnover, against their formulas and against simulation."""

import numpy as np
import pytest
from scipy.special import expit, logit

import spomlib as sp

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")

RATES = dict(occupancy=0.6, survival=0.8, colonization=0.2, detection=0.5)


def shares(z):
    """Of simulated states (..., year)."""
    z = z.reshape(-1, z.shape[-1])
    return z.mean(axis=0), (z[:, 1:] > z[:, :-1]).sum(axis=0) / z[:, 1:].sum(axis=0)


@pytest.mark.parametrize("phases", ["CE", "simultaneous", "rescue"])
def test_they_are_the_shares_among_many_simulated_sites(phases):
    model, x = sp.PatchOccupancy(phases=phases), np.linspace(-2, 2, 100)
    rates = RATES | {"survival": expit(1 + x)[:, None], "colonization": [0.1, 0.3, 0.2]}
    fit = model.fit(model.simulate(sites=100, periods=4, rng=1, **rates).counts, **rates)
    rates["survival"] = np.tile(rates["survival"], (2000, 1))
    occupied, new = shares(model.simulate(sites=200_000, periods=4, rng=2, **rates).abundance)
    np.testing.assert_allclose(fit.projected()["estimate"], occupied, atol=0.005)
    np.testing.assert_allclose(fit.turnover()["estimate"], new, atol=0.005)
    assert list(fit.turnover().index) == [2, 3, 4]
    assert fit.plot_turnover().lines[0].get_ydata() == pytest.approx(new, abs=0.005)


def test_the_intervals_are_those_of_drawn_coefficients():
    model = sp.PatchOccupancy(phases="simultaneous")
    fit = model.fit(model.simulate(sites=300, periods=4, visits=3, rng=1, **RATES).counts)
    drawn = np.random.default_rng(0).multivariate_normal(fit.coefficients, fit.covariance, 20_000)
    psi, s, c, _ = expit(drawn.T)
    later = psi * s + (1 - psi) * c
    for table, sample in (fit.projected(), later), (fit.turnover(), (1 - psi) * c / later):
        expected = np.quantile(sample, [0.5, 0.025, 0.975])
        np.testing.assert_allclose(table.loc[2], expected, atol=0.15 * sample.std())
    wald = fit.summary().loc["occupancy", ["estimate", "lower", "upper"]].iloc[0].astype(float)
    np.testing.assert_allclose(logit(fit.projected().loc[1]), wald, atol=1e-3)


def test_on_a_map_they_follow_simulated_landscapes():
    model = sp.PatchOccupancy(np.random.default_rng(0).uniform(0, 6, (50, 2)), degrees=False)
    rates = dict(occupancy=0.3, survival=0.8, beta=0.2, distance=1, detection=0.6)
    counts = model.simulate(periods=5, visits=2, rng=1, **rates).counts
    fit, rng = model.fit(counts, colonization=0, distance=1), np.random.default_rng(2)
    occupied, new = shares(np.array([fit.simulate(rng).abundance for _ in range(300)]))
    np.testing.assert_allclose(fit.projected()["estimate"], occupied, atol=0.025)
    np.testing.assert_allclose(fit.turnover()["estimate"], new, atol=0.025)


def test_one_season_has_no_turnover():
    model = sp.PatchOccupancy()
    fit = model.fit(model.simulate(sites=50, periods=1, visits=3, rng=1, **RATES).counts)
    assert fit.projected()["estimate"].item() == pytest.approx(fit.rates["occupancy"])
    with pytest.raises(ValueError, match="two years or more"):
        fit.turnover()
