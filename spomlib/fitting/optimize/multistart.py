"""The best of the local maxima that several starts lead to."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from spomlib.common.types import Array

from ..likelihood import Likelihood
from .trust_region import LocalMaximum, maximize, polish

#: How far below the maximum a steeper curve may lie, and still be worth a search.
_PROMISING = 60.0


def multistart(likelihood: Likelihood, starts: Sequence[Array]) -> tuple[LocalMaximum, float]:
    """The best local maximum from several starts, and log L at the next best (−inf if none)."""
    if (cheap := likelihood.model.approximation(likelihood.survey)) is not None:
        # Where that finds one clear maximum, only the last steps remain.
        with suppress(ValueError):
            guide, rival = multistart(replace(likelihood, model=cheap), starts)
            if rival < guide.log_likelihood - 5:
                maximum = maximize(likelihood, guide.z, guide.information)
                if maximum.log_likelihood > -math.inf:
                    rival += maximum.log_likelihood - guide.log_likelihood
                    return polish(likelihood, maximum), rival
    maxima: list[LocalMaximum] = []

    def known(z: Array, value: float) -> bool:
        """Whether a search is closing on a local maximum that is already found."""
        return any(
            (drop := (z - maximum.z) @ maximum.information @ (z - maximum.z) / 2) < 10
            and 0 <= maximum.log_likelihood - value < 10
            and abs(maximum.log_likelihood - value - drop) < 0.3 * drop + 0.1
            for maximum in maxima
        )

    fault = ValueError("the counts are impossible under this model, whatever the estimated rates")
    for start in chain(starts, _steeper(likelihood, maxima)):
        try:
            if maxima:
                maximum = maximize(likelihood.rough(), start, maxima[0].information, enough=known)
                close = maximum.log_likelihood > maxima[0].log_likelihood - 3
                # It may be a mere shoulder.
                if close and not known(maximum.z, maximum.log_likelihood):
                    maximum = maximize(likelihood, maximum.z, enough=known)
            else:
                maximum = maximize(likelihood, start)
        except ValueError as error:
            fault = error
            continue
        if maximum.log_likelihood > -math.inf and not known(maximum.z, maximum.log_likelihood):
            maxima.append(maximum)
    if not maxima:
        likelihood.refuse_impossible(starts[0])
        raise fault
    best, *others = sorted(maxima, key=lambda maximum: -maximum.log_likelihood)
    best = polish(likelihood, best)
    rivals = [p.log_likelihood for p in others if p.log_likelihood < best.log_likelihood - 0.02]
    return best, max(rivals, default=-math.inf)


def _steeper(likelihood: Likelihood, maxima: Sequence[LocalMaximum]) -> Iterator[Array]:
    """Further starts, at each of which one probability is higher, and steeper in its covariates.

    The probability of a hidden state often has a second maximum there: many sites are occupied
    unseen, and the covariates all but separate them from the rest.
    """
    for predictor, _, at in likelihood.blocks():
        hidden = predictor.parameter.link == "logit" and predictor.parameter.level != "visit"
        if maxima and hidden and predictor.formula.variables:
            best = max(maxima, key=lambda maximum: maximum.log_likelihood)
            z = best.z.copy()
            z[at] = 3 * z[at] + predictor.constant(0.95)
            with suppress(ValueError):
                if likelihood.evaluate(z, 1e-6)[0] > best.log_likelihood - _PROMISING:
                    yield z
