"""A forecast's draws of the coefficients: what they cost, and what is left out."""

import numpy as np
import pytest

import spomlib as sp
from spomlib.fitting.likelihood import Likelihood
from spomlib.fitting.uncertainty.draws import plausible_draws

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")
HELD = dict(survival=0.7, detection=0.6, arrival_dispersion=3)


def counts(digits, visits):
    return np.array([list(site) for site in digits.split()], int).reshape(8, 4, visits)


@pytest.fixture(scope="module")
def vague():
    """A fit whose counts say little of the standard deviation among sites."""
    model = sp.OpenPopulation(arrivals="negative_binomial")
    y = counts("13002111 32001100 11223201 31332200 21110102 55215221 10452512 42443423", 2)
    fit = model.fit(y, recruitment="~ (1|site)", **HELD)
    assert 1 < fit.solution.mle.covariance[-1, -1] < 100
    return fit


def limit_rate(monkeypatch, name, most, error):
    score_on = Likelihood.score_on

    def guarded(self, survey, rates, tolerance):
        if rates[name].max() > most:
            raise error(f"{name} is {rates[name].max():g}")
        return score_on(self, survey, rates, tolerance)

    monkeypatch.setattr(Likelihood, "score_on", guarded)


def test_a_vague_standard_deviation_asks_for_no_vast_rate(vague, monkeypatch):
    limit_rate(monkeypatch, "recruitment", 1_000, AssertionError)
    first = vague.forecast(1, draws=12, paths=2, rng=1).paths
    assert first.max() < 100
    assert np.array_equal(vague.forecast(1, draws=12, paths=2, rng=1).paths, first)


def test_a_vague_standard_deviation_is_drawn_on_its_own_scale(vague, monkeypatch):
    monkeypatch.setattr(Likelihood, "evaluate", lambda *_: (0.0, None))  # No veto.
    result, rng = vague.solution.mle, np.random.default_rng(1)
    sds = np.exp([point[-1] for point in plausible_draws(vague.solution, 1000, rng)])
    square = np.exp(2 * result.beta[-1]) * (1 + result.covariance[-1, -1])
    assert np.mean(sds**2) == pytest.approx(square, rel=0.2)


@pytest.fixture(scope="module")
def faint():
    """A fit whose immigration is near 0, with a large standard error on the log scale."""
    model, rates = sp.OpenPopulation("ricker"), dict(abundance=4, capacity=5, detection=0.5)
    y = counts("2000 2234 4243 0000 4511 1001 3631 3330", 1)
    fit = model.fit(y, growth=0.3, immigration="~ 1", **rates)
    assert 16 < fit.solution.mle.covariance[-1, -1] < 400
    return fit


def test_an_absurd_draw_is_refuted_on_the_way_to_it(faint, monkeypatch):
    limit_rate(monkeypatch, "immigration", 30, AssertionError)
    assert faint.forecast(1, draws=60, paths=1, rng=1).paths.max() < 50


def test_draws_that_cannot_be_computed_are_reported(faint, monkeypatch):
    limit_rate(monkeypatch, "immigration", faint.rates["immigration"], sp.LimitError)
    with pytest.warns(sp.FitWarning, match=r"\d+ of \d+ draws .* left out.*: immigration is"):
        faint.forecast(1, draws=10, paths=1, rng=1)
