"""A rate on its boundary is still uncertain, and so is all that follows from it."""

import numpy as np
import pytest
from scipy import stats

import spomlib as sp

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")

MODEL = sp.PatchOccupancy(phases="simultaneous")


def test_no_interval_of_occupied_sites_shrinks_to_a_point():
    rates, boundaries = dict(occupancy=0.85, survival=0.8, colonization=0.3, detection=0.25), 0
    for seed in range(10):
        counts, hidden = MODEL.simulate(sites=60, periods=4, visits=2, rng=seed, **rates)
        fit = MODEL.fit(counts)
        if fit.summary().loc["occupancy", "note"].item():
            first, boundaries = fit.abundance(total=True).iloc[0], boundaries + 1
            assert first["lower"] <= hidden[:, 0].sum() < first["upper"] == 60
            assert first["sd"] > 3
            assert fit.projected()["lower"].iloc[0] < 0.85
    assert boundaries >= 3


def test_the_total_on_a_boundary_is_near_that_of_the_exact_posterior():
    y = np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], [6, 16, 16, 22], axis=0)[:, None]
    fit = MODEL.fit(y)
    assert fit.summary().loc["occupancy", "note"].item() == "on the boundary"
    psi, p = np.meshgrid(*[np.linspace(0.005, 0.995, 100)] * 2)
    blank = psi * (1 - p) ** 2 + 1 - psi
    weight = psi**38 * p**44 * (1 - p) ** 32 * blank**22
    cdf = stats.binom.cdf(np.arange(23)[:, None, None], 22, 1 - (1 - psi) / blank)
    exact = 38 + np.argmax((cdf * weight).sum(axis=(1, 2)) / weight.sum() > 0.025)
    assert abs(fit.abundance(total=True)["lower"].item() - exact) <= 3
    profile = fit.intervals("occupancy", method="profile")["natural_lower"].item()
    assert fit.projected()["lower"].item() == pytest.approx(profile, abs=0.005)


def test_a_detection_of_one_on_few_visits_leaves_room_for_animals_unseen():
    fit = sp.OpenPopulation().fit([[[1, 1]], [[2, 2]], [[0, 0]]])
    total = fit.abundance(total=True).iloc[0]
    assert total["lower"] == 3 < total["upper"]


def test_a_total_that_the_counts_cannot_determine_is_open():
    rng = np.random.default_rng(0)
    for y in rng.poisson(2, (40, 1, 1)), rng.poisson([2, 4, 6], (12, 4, 3)):
        fit = sp.OpenPopulation("trend").fit(y)
        assert {"not identifiable", "runs away"} & set(fit.summary()["note"])
        total = fit.abundance(total=True)
        assert total["lower"].tolist() == y.max(axis=2).sum(axis=0).tolist()
        assert np.isinf(total["upper"]).all()
        assert np.isfinite(fit.plot_abundance().get_ylim()[1])
    y = rng.binomial(1, 0.4, (50, 1, 1))
    assert MODEL.fit(y).abundance(total=True)[["lower", "upper"]].values.tolist() == [[y.sum(), 50]]


def test_a_term_that_repeats_another_leaves_the_total_as_it_was(survey):
    once, twice = (
        sp.OpenPopulation().fit(survey, abundance=x).abundance(total=True)
        for x in ("~ elevation", "~ elevation + I(elevation / 2)")
    )
    np.testing.assert_allclose(twice, once, rtol=0.01)
