"""Opening saved fits.

Loading builds the design again, as the file's version read its formulas. Every later release must
open every earlier version: `tests/fitting/saved` keeps a file of each.
"""

import json
import os
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .common.limits import TOLERANCE, LimitError, refuse_over
from .fitting.design.formulas import FAULTS, VERSION
from .fitting.design.predictor import SPARE_COLUMNS
from .fitting.diagnostics.identifiability import MLE, diagnose
from .fitting.estimation import build_likelihood
from .fitting.messages import FitWarning
from .fitting.optimize.trust_region import with_curvature
from .fitting.priors import Priors
from .fitting.random_effects.marginal import Effects
from .fitting.results.saving import EFFECTS, FORMAT, checksum
from .fitting.solution import Solution
from .models.occupancy.patch_histories import EqualPatches
from .models.occupancy.patch_occupancy import PatchOccupancy
from .models.one_stage.open_population import OpenPopulation
from .models.one_stage.patch_population import PatchPopulation
from .models.stages.stage_population import StagePopulation
from .surveys.counts import Counts

_MODELS: dict[str, Any] = {
    model.__name__: model
    for model in (EqualPatches, OpenPopulation, PatchOccupancy, PatchPopulation, StagePopulation)
}

#: The stages of a life cycle, and the characters of one entry of its matrices.
MAX_STAGES, MAX_ENTRY = 200, 2_000
#: The steps of one likelihood, in checking a file of the first format: about a second.
MAX_CHECK = 3e7
_DIFFERING = (
    "the saved {} does not follow from the saved counts and coefficients: the file was edited, or "
    "this release corrects a result. Fit the model again."
)
_UNCHECKED = (
    "this file's format has no checksum, and its counts or rates are too large to compute its "
    "results again quickly. They were not checked. To be sure of them, fit the model again."
)


def load_fit(path: str | os.PathLike[str]) -> Any:
    """Open a fit that `Fit.save` wrote, in this or an earlier release, running no code from it.

    A file that was edited is refused. One of the first format has no checksum, so its results are
    computed again, and a `FitWarning` tells of any that differ, or that this would take too long. A
    formula whose meaning has since been corrected keeps the meaning that it had, with a warning.
    """
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved fit: it is not whole JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is JSON, but not a saved fit")
    if document.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {document.get('version')!r}, and this release reads up to "
            f"{VERSION}: upgrade spomlib"
        )
    try:
        checked = "checksum" in document or document["version"] > 1
        if checked and document["checksum"] != checksum(document):
            raise ValueError("it was edited after it was saved, so its checksum does not match")
        model = _model(document["model"]["kind"], document["model"]["options"])
        solution = _rebuilt(model, document, int(document["version"]))
        messages = [
            f"{p.parameter.name}: this fit keeps the meaning that {p.formula.text!r} had when it "
            "was saved, which has since been corrected. Fit the model again."
            for p in solution.likelihood.predictors
            if p.differs_in(VERSION, solution.counts)
        ]
        if not messages and document["version"] < VERSION:
            # Two meanings that agree on the survey may still differ at new values.
            with suppress(ValueError):
                solution = _rebuilt(model, document, VERSION)
        messages += [] if checked else _doubts(model, solution)
        saved = solution.mle.warnings
        saved[:0] = [message for message in messages if message not in saved]
        for message in messages:
            warnings.warn(f"{path}: {message}", FitWarning, stacklevel=2)
        return model.as_fit(solution)
    except LimitError as error:
        raise LimitError(f"{path} cannot be opened: {error}") from None
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing or unknown") from None
    except FAULTS as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _model(kind: str, options: dict[str, Any]) -> Any:
    for part in ("stages", "classes"):
        refuse_over(MAX_STAGES, len(options.get(part, ())), f"the number of its {part}")
    for entry in (x for part in options.get("entries", {}).values() for x in part):
        refuse_over(MAX_ENTRY, len(str(entry)), "the length of an entry of its life cycle")
    return _MODELS[kind].from_options(options)


def _rebuilt(model: Any, document: dict[str, Any], version: int) -> Solution:
    size = len(terms := document["terms"])
    # The covariance comes first. Then a file can ask for no more columns than its length warrants.
    covariance = np.array(document["covariance"], dtype=float)
    mismatch = ValueError("its coefficients do not match its formulas")
    if covariance.size != size**2 or len(document["notes"]) != size:
        raise mismatch
    given, counts = document["fixed"] | document["formulas"], Counts(**document["counts"])
    likelihood = build_likelihood(model, counts, given, version, size + SPARE_COLUMNS)
    # The first release kept the backticks of {`a b`}.
    if str(list(map(list, likelihood.names))).replace("`", "") != str(terms).replace("`", ""):
        raise mismatch
    if "priors" in document:
        priors = Priors.from_data(document["priors"], likelihood.names)
        likelihood = replace(likelihood, priors=priors)
    mle = MLE(
        np.array(document["coefficients"], dtype=float).reshape(size),
        float(document["log_likelihood"]),
        covariance.reshape(size, size),
        np.array(document["flat_directions"], dtype=float)
        .reshape(len(document["flat_directions"]), size)
        .T,
        [str(note) for note in document["notes"]],
        bool(document["converged"]),
        [str(message) for message in document["warnings"]],
    )
    if not all(np.isfinite(numbers).all() for numbers in mle[:4]):
        raise ValueError("one of its results is not a number")
    sites, groups = len(likelihood.survey.y), len(likelihood.by_sites)
    shared = sum(at.stop - at.start for at in likelihood.shared.values())
    shapes = (sites, groups), (sites, groups, groups), (shared,), (shared, shared), (shared, size)
    if not likelihood.sds:
        return Solution(likelihood, mle, Effects(*map(np.zeros, shapes)))
    arrays = (np.array(document["effects"][name], dtype=float) for name in EFFECTS)
    effects = Effects(*map(np.reshape, arrays, shapes))
    saved = replace(likelihood, order=int(document["nodes"]))
    if saved.order < likelihood.order or (saved.order > likelihood.order and not saved.affordable):
        raise ValueError(f"no fit has {saved.order:,} nodes along each random effect")
    return Solution(saved, mle, effects)


def _doubts(model: Any, solution: Solution) -> list[str]:
    """What is wrong with the results in a file that has no checksum, or that none can tell."""
    likelihood, saved = solution.likelihood, solution.mle
    if likelihood.sds or likelihood.priors or isinstance(model, EqualPatches | PatchOccupancy):
        raise ValueError("it has lost its checksum")
    if not _steps(solution) < MAX_CHECK:
        return [_UNCHECKED]
    z, rates, y = likelihood.coordinates(saved.beta), solution.rates(), solution.counts.values
    try:
        for n in (1, 8):  # Unlikely counts are slow, and a few sites may be less likely than all.
            part = model.log_likelihood(y[:n], **{name: x[:n] for name, x in rates.items()})
            if part < saved.log_likelihood - 1:
                return [_DIFFERING.format("log-likelihood")]
        if not np.isclose(likelihood.evaluate(z, TOLERANCE)[0], saved.log_likelihood, 1e-8, 1e-6):
            return [_DIFFERING.format("log-likelihood")]
        found = diagnose(likelihood, with_curvature(likelihood, z))
    except ValueError:
        return [_DIFFERING.format("log-likelihood")]
    scale = np.sqrt(np.outer(*[np.diag(found.covariance)] * 2))
    far = (abs(found.covariance - saved.covariance) > 0.03 * scale + 1e-6).any()
    regular = found.notes == saved.notes and found.converged
    return [_DIFFERING.format("covariance")] * bool(regular and far)


@np.errstate(all="ignore")
def _steps(solution: Solution) -> float:
    """Roughly what one likelihood costs, from the abundances that the counts or the rates imply."""
    model, survey, rates = solution.likelihood.model, solution.likelihood.survey, solution.rates()
    if model.least_detection(survey) < 1e-6:  # Then the cost does not grow with abundance.
        return 0
    seen = min([1, *(rates[p.name].mean() for p in model.parameters if p.role == "detection")])
    # A dispersion or a capacity may be vast at no cost.
    least = max(rates[p.name].max(initial=0) for p in model.parameters if not p.positive)
    states = 10 + np.maximum(survey.y.reshape(*survey.y.shape[:2], -1).max(axis=2) / seen, least)
    if model.describe()["options"].get("dynamics") in ("constant", "notrend"):
        return np.sum(states**1.5)  # Every state shares one distribution of arrivals.
    return np.sum(states ** max(2, len(model.stages or ())))
