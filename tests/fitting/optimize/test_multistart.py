"""The search needs no more of a model than `Estimable`."""

import numpy as np
import pytest
from scipy import special

import spomlib as sp
from spomlib.fitting.design.formulas import Formula
from spomlib.fitting.design.predictor import Predictor
from spomlib.fitting.likelihood import Likelihood
from spomlib.fitting.optimize.multistart import multistart
from spomlib.fitting.protocol import Score, SurveyWith


class TwoMaxima:
    """On the log scale, at −3 and, higher by 1, at 3."""

    parameters, kinked = (sp.Parameter("x", "log", "site"),), False

    def score(self, survey, rates, tolerance):
        apart = np.array([-3, 3]) - np.log(rates["x"])
        terms = np.array([0, 1]) - apart**2 / 2
        by_x = special.softmax(terms) @ apart / rates["x"]
        return Score(special.logsumexp(terms, keepdims=True), {"x": by_x})

    def approximation(self, survey):
        return None

    def least_detection(self, survey):
        return 0.0


def test_the_higher_of_two_maxima_is_found():
    model, counts = TwoMaxima(), sp.Counts(np.zeros((1, 1, 1)))
    predictor = Predictor.of(*model.parameters, Formula("~ 1"), counts)
    likelihood = Likelihood(model, SurveyWith(counts, counts.values, None), [predictor], {})
    best, rival = multistart(likelihood, [likelihood.start({"x": x}) for x in (0.1, 150)])
    assert (*likelihood.basis @ best.z, best.log_likelihood - rival) == pytest.approx((3, 1), 1e-2)
