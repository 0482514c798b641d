"""The diagnostics that every fit runs: goodness-of-fit tests for variation that its model lacks."""

import math
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc, ndtri

from spomlib.common.types import Array

from ..design.predictor import Predictor
from ..messages import as_option, state_name
from ..parameters import Parameter, Rates
from ..random_effects.intercepts import MAX_SHARED
from ..random_effects.marginal import MarginalLikelihood
from .identifiability import MLE
from .residuals import by_source, quantile_residuals, spread_tests
from .score_tests import Effect, Evidence, score_evidence, together

#: A diagnostic fails below this p-value. The 8% is shared out by need: a survey has few years, and
#: few sites, but many visits and many steps of abundance.
LEVELS = {"years": 0.045, "sites": 0.025, "visits": 0.005, "jumps": 0.005}

#: Beside a clearer failure, another stands on its own below this p-value.
_SECOND_LEVEL = 0.001

#: The other tail of a test at which underdispersion is suspected, and the p-value that shows it.
_SUSPECT, _UNDERDISPERSED = 0.02, 0.005

#: The ratio between the ends of detection's confidence interval that puts abundance in doubt.
_WIDEST_DETECTION = 3.0

#: Below this detection, so little ties the visits together that any misfit passes for it.
_LOW_DETECTION = 0.1


class Source(NamedTuple):
    #: The field's name for it.
    term: str
    #: What the data show, where {state} is abundance or occupancy.
    sign: str
    #: What that does to the estimates.
    harm: str


SOURCES = {
    "years": Source(
        "environmental stochasticity",
        "the years differ more than the model allows, at all sites together",
        "Confidence intervals for the rates are then too narrow, and forecasts too sure",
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
        "Detection and {state} may then be biased, and all confidence intervals are too narrow",
    ),
}

_CANCELS = " An index or a trend, in which detection cancels, is far less affected."

#: The random effect that allows for a source, and its axis in a rate.
_GROUPS = {"sites": ("site", 0), "years": ("year", 1)}

#: The level of the dispersion that allows for a source.
_DISPERSED = {"sites": "site", "visits": "visit", "jumps": "interval"}


class Diagnostic(NamedTuple):
    source: str
    #: The rate in which the variation shows most, or else the usual one; "" if none was estimated.
    rate: str
    p_value: float
    #: "passes", "fails", "explained by" another source, "allowed for", or "not tested: " and why.
    verdict: str
    #: Whether it fails because the counts vary too little. The p-value is then of that side.
    underdispersed: bool = False
    #: The p-value against too little variation.
    other_tail: float = math.nan


def run_diagnostics(
    likelihood: MarginalLikelihood, linked: Rates, rates: Rates
) -> list[Diagnostic]:
    """A test of each source: by scores where the sites are enough, and otherwise by residuals."""
    checks, effects = {}, []
    for source in SOURCES:
        possible = _effects(likelihood, source)
        lacking = [effect for effect in possible if not _allowed_for(likelihood, effect)]
        if reason := _hidden(likelihood, source):
            checks[source] = Diagnostic(source, "", math.nan, f"not tested: {reason}")
        elif possible and not lacking:
            checks[source] = Diagnostic(source, "", math.nan, "allowed for")
        else:
            effects += lacking
    names = {effect.source: effect.rates[0].name for effect in reversed(effects)}
    y, reason = likelihood.survey.y, "the counts cannot show it"
    # One seed for all surveys would turn the tests' own noise into a bias.
    rng = np.random.default_rng(zlib.crc32(y.tobytes()))
    residuals = cache(partial(quantile_residuals, likelihood.model, likelihood.survey, rates, rng))
    try:
        if effects and likelihood.survey.sites_counted >= max(20, 2 * len(likelihood.names) + 8):
            checks |= _in_turn(*score_evidence(likelihood, linked, effects, rng))
        if len(checks) < len(SOURCES):
            checks |= _by_spread(residuals(), [x for x in SOURCES if x not in checks], names)
        if likelihood.model.ceiling > 1:  # The mean of a record of 0 or 1 sets its variance.
            checks |= _underdispersed(likelihood, checks, residuals)
    except ValueError as error:
        reason = str(error)
    return [checks.get(x, Diagnostic(x, "", math.nan, f"not tested: {reason}")) for x in SOURCES]


def _underdispersed(
    likelihood: MarginalLikelihood, checks: dict[str, Diagnostic], residuals: Callable[[], Array]
) -> dict[str, Diagnostic]:
    """The other side. The tests' lower tails are too long to trust, so they only raise the
    question, and the residuals' sum of squares answers it."""
    tested = [x for x in checks.values() if x.source != "years" and x.other_tail < _SUSPECT]
    # Too much of one source makes the others look too little.
    if not tested or any(x.verdict == "fails" for x in checks.values() if x.source != "years"):
        return {}
    fitted = len(likelihood.names) + sum(len(x.levels) for x in likelihood.intercepts)
    p = chdtr(max(np.isfinite(residuals()).sum() - fitted, 1), np.nansum(residuals() ** 2))
    clearest = min(tested, key=lambda check: check.other_tail)
    failed = clearest._replace(p_value=p, verdict="fails", underdispersed=True)
    return {clearest.source: failed} if p < _UNDERDISPERSED else {}


def formula_with(likelihood: MarginalLikelihood, check: Diagnostic) -> str | None:
    """The formula of the test's rate with the random effect that it lacks, if it may have one."""
    group, _ = _GROUPS.get(check.source, ("", 0))
    if not (group and check.rate) or not may_add(likelihood, group):
        return None
    (formula,) = (p.formula for p in likelihood.predictors if p.parameter.name == check.rate)
    return f"{formula.text} + (1|{group})"


def may_add(likelihood: MarginalLikelihood, group: str) -> bool:
    """Whether the model can take a further random intercept by site, or by year."""
    model, (sites, years) = likelihood.model, likelihood.survey.y.shape[:2]
    if group == "site" and all(p.level != "site" for p in model.parameters):
        return False  # Its sites are all alike.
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
    return likelihood.model.richer().get(check.source, ("",))[0]


def warnings_of(likelihood: MarginalLikelihood, checks: list[Diagnostic]) -> list[str]:
    """A warning for each diagnostic that fails, the clearest first."""
    messages = []
    detection = any(p.parameter.role == "detection" for p in likelihood.predictors)
    failing = (c for c in checks if c.verdict == "fails" and not c.underdispersed)
    for check in sorted(failing, key=lambda c: c.p_value):
        term, sign, harm = SOURCES[check.source]
        if check.source in ("visits", "jumps") and not detection:
            harm = "The estimates may then be biased, and all confidence intervals are too narrow"
        option = remedy(likelihood, check)
        advice = (
            f"Allow for it with {option}, or" if option else "No option allows for it here: try"
        )
        message = f"{sign} ({term}). {harm}. ".format(state=state_name(likelihood.model))
        if check.source == "sites" and all(p.level != "site" for p in likelihood.model.parameters):
            advice += " a model that lets sites differ, with"
        message += f"{advice} a covariate that explains it."
        others = [c.source for c in checks if c.verdict == f"explained by {check.source}"]
        if others:
            message += f" It may also be why the test of {' and of '.join(others)} fails."
        messages.append(message)
    if any(check.underdispersed for check in checks):
        harm = (
            "Detection may then be too low, and total abundance too high, even several times "
            f"over. Do not report the total, unless you {_known_detection(likelihood)}. "
            "The index and the trend are far less affected"
            if detection
            else "The intervals may then be too wide"
        )
        messages.append(
            "the counts vary less than the model allows (underdispersion), as those of territorial "
            f"animals do. {harm}."
        )
    return messages


def _known_detection(likelihood: MarginalLikelihood) -> str:
    names = (p.parameter.name for p in likelihood.predictors if p.parameter.role == "detection")
    return f"hold {' and '.join(names)} at a value known from elsewhere, or give it a prior"


def weak_detection(likelihood: MarginalLikelihood, mle: MLE) -> list[str]:
    """A warning where the maximum is proper, yet fewer animals, better seen, fit nearly as well."""
    if not (mle.converged and any(p.parameter.role == "size" for p in likelihood.predictors)):
        return []
    for predictor, at, _ in likelihood.blocks():
        if predictor.parameter.role != "detection" or any(mle.notes[at]):
            continue
        columns = predictor.columns[predictor.used]
        p = predictor.inverse(predictor.linked(mle.beta[at]))[predictor.used]
        gradient = (p * (1 - p)) @ columns / p.sum()
        reach = 2 * ndtri(0.975) * math.sqrt(max(gradient @ mle.covariance[at, at] @ gradient, 0))
        if reach > math.log(_WIDEST_DETECTION):
            return [
                f"{predictor.parameter.name} and {state_name(likelihood.model)} can hardly be told "
                "apart (weak identifiability): each is uncertain by more than a factor of "
                f"{_WIDEST_DETECTION:g}, and only their product is well known. Both then lean on "
                "the distributions that the model assumes. Take profile confidence intervals, or "
                f"{_known_detection(likelihood)}.{_CANCELS}"
            ]
        counted = likelihood.model.ceiling > 1
        informed = any(x.name[0] == predictor.parameter.name for x in likelihood.priors.own)
        if (
            counted
            and not informed
            and predictor.parameter.link == "logit"
            and p.mean() < _LOW_DETECTION
        ):
            return [
                f"{predictor.parameter.name} is only {p.mean():.2g}, so abundance is barely "
                "identified (weak identifiability): the total rests on the distributions that the "
                "model assumes, and may be wrong by far more than its interval says. Do not report "
                f"it, unless you {_known_detection(likelihood)}.{_CANCELS}"
            ]
    return []


def bounded_priors(likelihood: MarginalLikelihood) -> Iterator[str]:
    """A beta or a gamma distribution is seldom meant for a logit or a logarithm."""
    for prior in likelihood.priors.own:
        (rate, term), (low, high) = prior.name, prior.distribution.support()
        (predictor,) = (p for p in likelihood.predictors if p.parameter.name == rate)
        if term in predictor.formula.absolute and low >= 0:
            least, most = predictor.inverse(np.array([low, high]))
            yield (
                f"a prior is on the {predictor.parameter.link} scale, so {prior} lets {rate} run "
                f"only from {least:.3g} to {most:.3g}. For a belief about {rate} itself, give a "
                f"normal distribution for its {predictor.parameter.link}."
            )


def _effects(likelihood: MarginalLikelihood, source: str) -> list[Effect]:
    """The estimated rates that a source may act on, in groups that would vary together."""
    rates = [p for p in likelihood.model.parameters if p.name not in likelihood.fixed]
    dynamic = [p for p in rates if p.level == "interval" and p.role != "dispersion"]
    size, detection = ([p for p in rates if p.role == role] for role in ("size", "detection"))
    # Where sites are linked, a rate that is no gain acts on neighbours, so its scores are shared.
    apart = likelihood.model.independent_sites
    gains = [p for p in dynamic if p.link == "log" and (apart or p.role == "gain")]
    survival = [p for p in dynamic if p.link == "logit" and p.role == "survival"]
    others = [p for p in dynamic if p.link == "logit" and p.role != "survival"]
    groups: dict[str, list[list[Parameter]]] = {
        "years": [gains, survival, others, detection],
        "sites": [size, gains, survival, others, detection],
        "visits": [detection],
        "jumps": [gains or survival],
    }
    return [Effect(source, group) for group in groups[source] if group]


def _allowed_for(likelihood: MarginalLikelihood, effect: Effect) -> bool:
    dispersed = {p.level for p in likelihood.model.parameters if p.role == "dispersion"}
    if effect.rates[0].level in dispersed & {_DISPERSED.get(effect.source)}:
        return True
    if effect.source not in _GROUPS:
        return False
    group, axis = _GROUPS[effect.source]
    own = (p for p in likelihood.predictors if p.parameter in effect.rates)
    return any(group in p.formula.groups or _spans(p, axis) for p in own)


def _spans(predictor: Predictor, axis: int) -> bool:
    """Whether a formula can give each site, or each year, a value of its own, as C(year) does."""
    levels = np.unique(np.nonzero(predictor.used)[axis], return_inverse=True)[1]
    if not 0 < levels.max() < len(predictor.terms):
        return False
    columns = predictor.columns[predictor.used] @ predictor.basis
    indicators = np.eye(levels.max() + 1)[levels]
    return np.allclose(columns @ np.linalg.lstsq(columns, indicators)[0], indicators, atol=1e-6)


def _hidden(likelihood: MarginalLikelihood, source: str) -> str:
    """Why such counts could not show a source, or ""."""
    y, made = likelihood.survey.y, likelihood.survey.made
    if source in ("visits", "jumps") and y.max() <= 1:
        return "no count is above 1"
    if source == "visits" and made.sum(axis=2).max() < 2:
        return "no period has two visits"
    if source in ("years", "jumps") and made.any(axis=(0, 2)).sum() < 2 + (source == "years"):
        return "too few years"
    if source in ("years", "sites") and made.any(axis=(1, 2)).sum() < 2:
        return "there is one site"
    return ""


def _by_spread(
    residuals: Array, sources: list[str], rates: dict[str, str]
) -> dict[str, Diagnostic]:
    """Unequal sites spread every kind of residual, and jumps spread the sites', so neither is
    taken for a further source."""
    tests = {source: p for source, p in spread_tests(residuals).items() if source in sources}
    verdicts = {x: "fails" if p < LEVELS[x] else "passes" for x, p in tests.items()}
    if verdicts.get("sites") == "fails":
        verdicts |= {
            x: "explained by sites" for x in ("visits", "jumps") if verdicts.get(x) == "fails"
        }
    elif verdicts.get("jumps") == "fails" and "sites" in verdicts:
        sums = by_source(residuals)["sites"]
        if chdtrc(np.isfinite(sums).sum(), np.nansum(sums**2)) < LEVELS["sites"]:
            verdicts["sites"] = "explained by jumps"
    return {
        x: Diagnostic(x, rates.get(x, ""), p, verdicts[x], False, 1 - p) for x, p in tests.items()
    }


def _in_turn(evidence: list[Evidence], nuisance: Array) -> dict[str, Diagnostic]:
    """One source can make several tests fail, so each is tried again beside the clearest.

    The years are never explained away, since no other source makes the sites move together.
    """
    found = _tested(evidence, nuisance)
    checks = {source: check for source, (check, _) in found.items()}
    while failing := [x for x in found.values() if x[0].verdict == "fails"]:
        clearest, scores = min(failing, key=lambda x: x[0].p_value)
        others = {check.source for check, _ in failing} - {clearest.source, "years"}
        nuisance = np.column_stack([nuisance, scores])
        found = _tested([x for x in evidence if x.source in others], nuisance)
        found = {source: x for source, x in found.items() if x[0].p_value < _SECOND_LEVEL}
        for source in others - found.keys():
            checks[source] = checks[source]._replace(verdict=f"explained by {clearest.source}")
    return checks


def _tested(evidence: list[Evidence], nuisance: Array) -> dict[str, tuple[Diagnostic, Array]]:
    found = {}
    for source, level in LEVELS.items():
        own = [x for x in evidence if x.source == source]
        if outcome := together(own, nuisance):
            clearest, p, other_tail, scores = outcome
            rate, verdict = (clearest, "fails") if p < level else (own[0].rate, "passes")
            found[source] = Diagnostic(source, rate, p, verdict, False, other_tail), scores
    return found
