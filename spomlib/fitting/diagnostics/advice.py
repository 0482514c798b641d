"""What a diagnostic that fails means for the answer, and what this model offers against it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..design.predictor import LINKS, Predictor
from ..messages import as_option, interval_name, state_name
from ..random_effects.intercepts import MAX_SHARED
from ..random_effects.marginal import MarginalLikelihood
from .identifiability import MLE, about_trend
from .misfit import GROUPS, Diagnostic

#: The ratio between the ends of detection's confidence interval that puts abundance in doubt.
_WIDEST_DETECTION = 3.0

#: Below this detection, so little ties the visits together that any misfit passes for it.
_LOW_DETECTION = 0.1

#: The standard deviation of the prior that a message gives as an example.
_EXAMPLE_SD = 0.2


class Source(NamedTuple):
    #: The field's name for it.
    term: str
    #: What the data show, where {state} is abundance or occupancy.
    sign: str
    #: What that does to the estimates, whose kind of interval is {interval}.
    harm: str


SOURCES = {
    "years": Source(
        "environmental stochasticity",
        "the years differ more than the model allows, at all sites together",
        "The rates' {interval}s are then too narrow, and forecasts too sure",
    ),
    "sites": Source(
        "heterogeneity among sites",
        "the sites differ more than the model allows",
        "Total {state} may then be biased, often downwards, and its credible interval too narrow",
    ),
    "visits": Source(
        "overdispersed detection",
        "the visits of one period differ more than the model allows",
        "Detection then comes out too low, and {state} too high, often by far",
    ),
    "jumps": Source(
        "overdispersed dynamics",
        "{state} jumps from one period to the next more than the model allows",
        "Detection and {state} may then be biased, and all {interval}s are too narrow",
    ),
}


def formula_with(likelihood: MarginalLikelihood, check: Diagnostic) -> str | None:
    """The formula of the test's rate with the random effect that it lacks, if it may have one."""
    group, _ = GROUPS.get(check.source, ("", 0))
    if not (group and check.rate) or not may_add(likelihood, group):
        return None
    (formula,) = (p.formula for p in likelihood.predictors if p.parameter.name == check.rate)
    return f"{formula.text} + (1|{group})"


def sites_alike(likelihood: MarginalLikelihood) -> bool:
    """Whether the model has no rate that may differ between sites."""
    return all(p.level != "site" for p in likelihood.model.parameters)


def may_add(likelihood: MarginalLikelihood, group: str) -> bool:
    """Whether the model can take a further random intercept by site, or by year."""
    model, (sites, years) = likelihood.model, likelihood.survey.y.shape[:2]
    if group == "site" and (sites < 2 or sites_alike(likelihood)):
        return False
    if group == "site" and model.independent_sites:
        return True
    shared = {x.by for x in likelihood.shared} | {group}
    size = sum(len(x.levels) for x in likelihood.shared)
    return shared == {"year"} or size + (sites if group == "site" else years) <= MAX_SHARED


def remedy(likelihood: MarginalLikelihood, check: Diagnostic) -> str:
    """The option that allows for the test's source, as a user types it, or ""."""
    if math.isnan(check.p_value) or check.underdispersed:
        return ""
    if formula := formula_with(likelihood, check):
        return as_option(check.rate, formula)
    rates = (p for p in likelihood.model.parameters if p.level == "interval" and p.link == "log")
    gains = [np.any(likelihood.fixed.get(p.name, 1)) for p in rates]
    if check.source == "jumps" and gains and not any(gains):
        return ""  # None arrive, so the distribution of arrivals changes nothing.
    return likelihood.model.richer().get(check.source, ("",))[0]


def warnings_of(likelihood: MarginalLikelihood, checks: list[Diagnostic]) -> list[str]:
    """A warning for each diagnostic that fails, the clearest first."""
    messages, state = [], state_name(likelihood.model)
    words = {"state": state, "interval": interval_name(likelihood.priors)}
    detection = any(p.parameter.role == "detection" for p in likelihood.predictors)
    failing = (c for c in checks if c.verdict == "fails" and not c.underdispersed)
    for check in sorted(failing, key=lambda c: c.p_value):
        term, sign, harm = SOURCES[check.source]
        if check.source in ("visits", "jumps") and not detection:
            harm = "The estimates may then be biased, and all {interval}s are too narrow"
        option = remedy(likelihood, check)
        advice = (
            f"Allow for it with {option}, or" if option else "No option allows for it here: try"
        )
        message = f"{sign} ({term}). {harm}. ".format(**words)
        if check.source == "sites" and sites_alike(likelihood):
            advice += " a model that lets sites differ, with"
        message += f"{advice} a covariate that explains it."
        others = [c.source for c in checks if c.verdict == f"explained by {check.source}"]
        if others:
            message += f" It may also be why the test of {' and of '.join(others)} fails."
        messages.append(message)
    if any(check.underdispersed for check in checks):
        harm = (
            "Detection may then be too low, and total abundance too high, even several times "
            f"over. {_known_detection(likelihood)}"
            if detection
            else "The intervals may then be too wide."
        )
        messages.append(
            "the counts vary less than the model allows (underdispersion), as those of territorial "
            f"animals do. {harm}"
        )
    return messages


def _informed(likelihood: MarginalLikelihood, predictor: Predictor) -> bool:
    return any(x.name[0] == predictor.parameter.name for x in likelihood.priors.own)


def _known_detection(
    likelihood: MarginalLikelihood, lead: str = "Do not report the total, unless you"
) -> str:
    """The ways to bring in what other studies found, and what may be reported without them."""
    own = [p for p in likelihood.predictors if p.parameter.role == "detection"]
    names, them = " and ".join(p.parameter.name for p in own), "them" if own[1:] else "it"
    text = f"{lead} hold {names} at a value known from elsewhere, or "
    if all(_informed(likelihood, p) for p in own):
        text += "know the prior to be narrow enough to decide it."
    else:
        keys = (
            f'"{p.parameter.name}"' if "Intercept" in p.terms else (p.parameter.name, p.terms[0])
            for p in own
        )
        example = ", ".join(f"{key}: stats.norm(0, {_EXAMPLE_SD})" for key in keys)
        low, high = own[0].inverse(ndtri([0.025, 0.975]) * _EXAMPLE_SD)
        text += (
            f"give {them} a prior: on the {own[0].parameter.link} scale, priors={{{example}}} says "
            f"{low:.2g} to {high:.2g}."
        )
    return text + about_trend(likelihood)


def weak_detection(likelihood: MarginalLikelihood, mle: MLE) -> list[str]:
    """A warning where the maximum is proper, yet fewer animals, better seen, fit nearly as well."""
    if not (mle.converged and any(p.parameter.role == "size" for p in likelihood.predictors)):
        return []
    for predictor, at, _ in likelihood.blocks():
        if predictor.parameter.role != "detection" or any(mle.notes[at]):
            continue
        columns = predictor.columns[predictor.used]
        p = predictor.inverse(predictor.linked(mle.beta[at]))[predictor.used]
        gradient = LINKS[predictor.parameter.link][2](p) @ columns / p.sum()
        reach = 2 * ndtri(0.975) * math.sqrt(max(gradient @ mle.covariance[at, at] @ gradient, 0))
        if reach > math.log(_WIDEST_DETECTION):
            return [
                f"{predictor.parameter.name} and {state_name(likelihood.model)} can hardly be told "
                "apart (weak identifiability): each is uncertain by more than a factor of "
                f"{_WIDEST_DETECTION:g}, and only their product is well known. Both then lean on "
                "the distributions that the model assumes. "
                + _known_detection(
                    likelihood, f"Take profile {interval_name(likelihood.priors)}s, or"
                )
            ]
        counted = likelihood.model.ceiling > 1 and predictor.parameter.link == "logit"
        if counted and p.mean() < _LOW_DETECTION and not _informed(likelihood, predictor):
            return [
                f"{predictor.parameter.name} is only {p.mean():.2g}, so abundance is barely "
                "identified (weak identifiability): the total rests on the distributions that the "
                "model assumes, and may be wrong by far more than its interval says. "
                + _known_detection(likelihood)
            ]
    return []


def doubtful_priors(likelihood: MarginalLikelihood) -> Iterator[str]:
    """Priors that seldom say what was meant: on an intercept far from the data, or on the rate."""
    for prior in likelihood.priors.own:
        (rate, term), (low, high) = prior.name, prior.distribution.support()
        (predictor,) = (p for p in likelihood.predictors if p.parameter.name == rate)
        columns = predictor.columns[predictor.used]
        far = np.abs(columns).min(axis=0) > np.ptp(columns, axis=0)
        far &= np.ptp(columns, axis=0) > 0
        if term in predictor.formula.absolute and far.any():
            covariate = predictor.terms[far.argmax()]
            yield (
                f"the prior {prior} is for {rate} where {covariate} is 0, far outside the survey's "
                "values. It then holds down the slope, and any trend may be wrong. In the formula "
                f"of {rate}, write center({covariate}) for {covariate}."
            )
        if term in predictor.formula.absolute and low >= 0:
            least, most = predictor.inverse(np.array([low, high]))
            yield (
                f"a prior is on the {predictor.parameter.link} scale, so {prior} lets {rate} run "
                f"only from {least:.3g} to {most:.3g}. For a belief about {rate} itself, give a "
                f"normal distribution for its {predictor.parameter.link}."
            )
