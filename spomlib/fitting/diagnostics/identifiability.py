"""Standard errors at a maximum, and the reasons not to trust it.

Each fault shows as a direction in which the log-likelihood is flat. Standard errors hold those
directions fixed, and a coefficient that moves along one gets an infinite error and a note.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spomlib.common.types import Array

from ..design.predictor import Predictor, variables_of
from ..likelihood import Likelihood
from ..messages import interval_name, state_name
from ..optimize.trust_region import EXTREME, FLAT, LocalMaximum, newton_gain
from ..random_effects.marginal import MarginalLikelihood

BOUNDARY, RUNAWAY, INSEPARABLE = "on the boundary", "runs away", "not identifiable"

#: The share of a quantity that may lie in flat directions before it is called undetermined.
_SHARE = 0.03


class MLE(NamedTuple):
    """All that a fit found, in terms of the coefficients β."""

    beta: Array
    log_likelihood: float
    #: With the flat directions held fixed.
    covariance: Array
    #: The flat directions, one a column.
    flat: Array
    #: For each coefficient, why it has no standard error, or "".
    notes: list[str]
    converged: bool
    warnings: list[str]


def undetermined(likelihood: Likelihood, flat: Array, rows: Array) -> NDArray[np.bool_]:
    """Which of the combinations `rows` · β move along a flat direction."""
    along_flat, in_all = (np.linalg.norm(rows @ x, axis=-1) for x in (flat, likelihood.basis))
    return along_flat > _SHARE * in_all


def diagnose(likelihood: MarginalLikelihood, maximum: LocalMaximum, rival: float = -np.inf) -> MLE:
    beta, basis = likelihood.basis @ maximum.z, likelihood.basis
    curvatures, directions = np.linalg.eigh(maximum.information)
    steep, level = directions[:, curvatures >= FLAT], directions[:, curvatures < FLAT]
    covariance = basis @ (steep / curvatures[curvatures >= FLAT]) @ steep.T @ basis.T
    # Aliased directions have no length in z. Any share of one is enough to count.
    flat = np.hstack([basis @ level, 1e5 * likelihood.aliased])
    rates = likelihood.rates(beta)
    faint = likelihood.near_faint(maximum.z)
    lost = undetermined(likelihood, flat, np.eye(len(beta)))
    involved = [block for block in likelihood.blocks() if lost[block[1]].any()]
    if any(p.parameter.role in ("size", "gain") for p, *_ in involved):
        faint += [
            p.parameter.name
            for p, *_ in involved
            if p.parameter.role == "detection" and rates[p.parameter.name][p.used].mean() < 0.01
        ]

    interval = interval_name(likelihood.priors)
    weak = ' With priors="weak" it stays inside its range.' * (not likelihood.priors)
    notes, warnings, tangled = np.full(len(beta), "", dtype=object), [], []
    for predictor, in_beta, in_z in likelihood.blocks():
        name = predictor.parameter.name
        alone = np.linalg.norm(level[in_z], 2) > 0.97 if level[in_z].size else False
        end = _end_reached(predictor, beta[in_beta]) if alone else None
        if faint and (name in faint or predictor.parameter.role == "size"):
            notes[in_beta] = RUNAWAY
        elif lost[in_beta].any() and end and not predictor.aliased.size:
            notes[in_beta][lost[in_beta]] = BOUNDARY
            warnings.append(
                f"{name} is on its boundary, {end}. It has no standard error, and the other "
                f"standard errors take it as known. A profile {interval} applies.{weak}"
            )
        elif lost[in_beta].any():
            notes[in_beta][lost[in_beta]] = RUNAWAY if faint else INSEPARABLE
            terms = [t for t, gone in zip(predictor.terms, lost[in_beta], strict=True) if gone]
            tangled.append(name if len(predictor.terms) == 1 else f"{name} ({', '.join(terms)})")
    if faint and state_name(likelihood.model) == "occupancy":
        warnings.append(
            f"{faint[0]} runs to 0, and occupancy is then not identifiable: these records show "
            "only the product of the two, so use neither estimate."
        )
    elif faint:
        warnings.append(
            f"abundance runs to infinity as {faint[0]} runs to 0: the likelihood keeps rising, or "
            "stays level, as far as it was followed. Only the product of the two is identifiable "
            "from these counts, so use neither estimate. A truncation bound would hide this."
            + about_trend(likelihood)
        )
    elif tangled:
        cause = "separate" if len(tangled) > 1 or "," in tangled[0] else "determine"
        warnings.append(
            f"the data cannot {cause} {_listed(tangled)}: other values fit as well, so the model "
            "is not identifiable. Hold a parameter fixed, or simplify a formula."
        )
    converged = newton_gain(maximum) < 1e-3 and not faint
    if not (converged or faint):
        steepest = next(
            p.parameter.name
            for p, _, at in likelihood.blocks()
            if at.stop > np.abs(maximum.gradient).argmax()
        )
        warnings.insert(
            0,
            f"the search did not converge: the likelihood still rises, most steeply in {steepest}. "
            "Do not use these estimates. A simpler model may converge.",
        )
    if (gap := maximum.log_likelihood - rival) < 2:
        warnings.append(
            f"the likelihood has another local maximum, only {gap:.2f} lower in log-likelihood. "
            f"The {interval}s describe the higher one alone."
        )
    log_likelihood = maximum.log_likelihood - likelihood.log_prior(maximum.z)[0]
    return MLE(beta, log_likelihood, covariance, flat, notes.tolist(), converged, warnings)


def about_trend(likelihood: Likelihood) -> str:
    """What a doubt about detection means for the index, if the survey has one."""
    known = variables_of(likelihood.survey.counts)
    if known["year"].size < 2:
        return ""
    formulas = (p.formula for p in likelihood.predictors if p.parameter.role == "detection")
    shapes = (known[name].shape for x in formulas for name in x.variables + x.groups)
    if any(sites == 1 < years for sites, years, _ in shapes):
        return (
            " Since detection differs between years here, the index and the trend are in doubt too."
        )
    return " An index or a trend, in which detection cancels, is far less affected."


def _end_reached(predictor: Predictor, beta: Array) -> str | None:
    eta = (predictor.columns @ beta + predictor.offset)[predictor.used]
    top = "1" if predictor.parameter.link == "logit" else "infinity"
    ends = ["0"] * bool(eta.min() < -EXTREME) + [top] * bool(eta.max() > EXTREME)
    partly = "" if np.abs(eta).min() > EXTREME else " for some values of its covariates"
    return f"at {' or '.join(ends)}{partly}" if ends else None


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
