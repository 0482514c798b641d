"""The diagnostics that every fit runs: goodness-of-fit tests for variation that its model lacks."""

import math
import zlib
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from spomlib.common.types import Array

from ..design.predictor import Predictor
from ..parameters import Parameter, Rates
from ..random_effects.marginal import MarginalLikelihood
from .residuals import by_source, quantile_residuals, spread_tests
from .score_tests import Effect, Evidence, score_evidence, together
from .underdispersion import underdispersion_test

#: A diagnostic fails below this p-value. The 8% is shared out by need: a survey has few years, and
#: few sites, but many visits and many steps of abundance.
LEVELS = {"years": 0.045, "sites": 0.025, "visits": 0.005, "jumps": 0.005}

#: Beside a clearer failure, another stands on its own below this p-value.
_SECOND_LEVEL = 0.001

#: The other tail of a test at which underdispersion is suspected, and the p-value that shows it.
_SUSPECT, _UNDERDISPERSED = 0.02, 0.005

#: The random effect that allows for a source, and its axis in a rate.
GROUPS = {"sites": ("site", 0), "years": ("year", 1)}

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
    for source in LEVELS:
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
    try:
        if effects and likelihood.survey.sites_counted >= max(20, 2 * len(likelihood.names) + 8):
            checks |= _in_turn(*score_evidence(likelihood, linked, effects, rng))
        if len(checks) < len(LEVELS):
            residuals = quantile_residuals(likelihood.model, likelihood.survey, rates, rng)
            checks |= _by_spread(residuals, [x for x in LEVELS if x not in checks], names)
        if likelihood.model.ceiling > 1:  # The mean of a record of 0 or 1 sets its variance.
            checks |= _underdispersed(likelihood, checks, rates)
    except ValueError as error:
        reason = str(error)
    return [checks.get(x, Diagnostic(x, "", math.nan, f"not tested: {reason}")) for x in LEVELS]


def _underdispersed(
    likelihood: MarginalLikelihood, checks: dict[str, Diagnostic], rates: Rates
) -> dict[str, Diagnostic]:
    """The other side. The tests' lower tails are too long to trust, so they only raise the
    question, and the residuals' sum of squares answers it."""
    tested = [x for x in checks.values() if x.source != "years" and x.other_tail < _SUSPECT]
    # Too much of one source makes the others look too little.
    if not tested or any(x.verdict == "fails" for x in checks.values() if x.source != "years"):
        return {}
    fitted = len(likelihood.names) + sum(len(x.levels) for x in likelihood.intercepts)
    p = underdispersion_test(*likelihood.model.cumulative(likelihood.survey, rates), fitted)
    clearest = min(tested, key=lambda check: check.other_tail)
    failed = clearest._replace(p_value=p, verdict="fails", underdispersed=True)
    return {clearest.source: failed} if p < _UNDERDISPERSED else {}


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
    if effect.source not in GROUPS:
        return False
    group, axis = GROUPS[effect.source]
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
