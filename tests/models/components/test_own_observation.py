"""An observation model from outside the library."""

import numpy as np
import pytest
from scipy import stats

import spomlib as sp

RATES = dict(abundance=4, recruitment=1, survival=0.6, detection=0.4)


class Thinned(sp.Observation):
    def log_pmf(self, y, n, p):
        return stats.binom.logpmf(y, n, p)

    def draw(self, n, rng, p):
        return rng.binomial(n, p)


class Hundreds(sp.Observation):
    """A model without rates, whose records rule out all the abundances near them."""

    parameters = ()

    def log_pmf(self, y, n):
        return np.where(y == n // 100, 0.0, -np.inf)

    def draw(self, n, rng):
        return n // 100


def test_a_fit_is_that_of_the_model_that_is_built_in_but_cannot_be_saved(tmp_path):
    own, usual = sp.OpenPopulation(observation=Thinned()), sp.OpenPopulation()
    counts = own.simulate(sites=60, periods=5, visits=3, rng=1, **RATES).counts
    fit = own.fit(counts)
    assert fit.log_likelihood == pytest.approx(usual.fit(counts).log_likelihood, abs=1e-4)
    assert fit.simulate(rng=2).counts.values.mean() == pytest.approx(counts.values.mean(), rel=0.2)
    with pytest.raises(ValueError, match="cannot be saved"):
        fit.save(tmp_path / "fit.json")


def test_all_that_is_derived_matches_the_model_that_is_built_in():
    own, usual = sp.OpenPopulation(observation=Thinned()), sp.OpenPopulation()
    y = own.simulate(sites=5, periods=4, visits=2, rng=0, **RATES).counts.values
    slopes, exact = (list(model.gradient(y, **RATES).values()) for model in (own, usual))
    assert np.allclose(slopes, exact, rtol=1e-9, atol=0)
    _, survey, rates = usual.ready(y, RATES)
    assert own.expected(survey, rates) == pytest.approx(usual.expected(survey, rates))
    assert np.allclose(own.cumulative(survey, rates), usual.cumulative(survey, rates))
    with pytest.raises(ValueError, match="define its own slopes"):
        own.gradient(y, **RATES | {"detection": 1})


def test_a_record_that_calls_for_far_more_animals():
    model = sp.OpenPopulation("trend", observation=Hundreds())
    chance = stats.poisson.pmf(np.arange(300, 400), 290).sum()
    assert model.log_likelihood([[[3]]], abundance=290, growth=1) == pytest.approx(np.log(chance))


def test_a_faulty_model_is_named():
    class Clashing(Thinned):
        parameters = (sp.Parameter("survival", "logit", "visit"),)

    class Unlogged(Thinned):
        def log_pmf(self, y, n, p):
            return stats.binom.pmf(y, n, p)

    with pytest.raises(ValueError, match=r"'survival' of Clashing\(\) needs a name of its own"):
        sp.OpenPopulation(observation=Clashing())
    with pytest.raises(ValueError, match="not the logarithm of a probability"):
        sp.OpenPopulation(observation=Unlogged()).log_likelihood([[[1]]], **RATES)
