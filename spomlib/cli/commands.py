"""What `spomlib fit` and `spomlib simulate` do."""

import json
import math
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from spomlib.common.progress import quiet, tell
from spomlib.common.writing import write_whole
from spomlib.fitting.messages import AIC_WITH_PRIORS, FitWarning
from spomlib.fitting.parameters import refuse_unknown
from spomlib.fitting.priors import frozen
from spomlib.fitting.results.estimates import printed
from spomlib.fitting.results.fit import Fit
from spomlib.fitting.results.interpretation import far_intercepts
from spomlib.models.base import HiddenMarkovModel
from spomlib.models.occupancy.patch_occupancy import PatchOccupancy
from spomlib.models.one_stage.open_population import OpenPopulation
from spomlib.models.stages.stage_population import StagePopulation
from spomlib.storage import load_fit
from spomlib.surveys.counts import Counts
from spomlib.surveys.reading import read_counts

from . import findings, landscape, tables
from .arguments import COMPONENTS, OCCUPANCY_RATES, RATES, READING, SWITCHES, as_flags, flag

#: For `simulate`, by a rate's name or its first word, and where the dynamics call for another.
_PLAUSIBLE = {
    "abundance": 5, "dispersion": 2, "zero": 0.2, "survival": 0.7, "recruitment": 1.5,
    "growth": 0.5, "capacity": 10, "immigration": 0, "detection": 0.5, "maturing": 0.5,
    "births": 0.6, "arrival_dispersion": 4, "detection_dispersion": 10, "classified": 0.8,
}  # fmt: skip
_BY_DYNAMICS = {"autoreg": {"recruitment": 0.3}, "trend": {"growth": 1.02}}
_OF_STAGES = "unclassified", "breeders"


def fit(options: Namespace) -> None:
    rates, model = _rates(options), _model(options)
    findings.check_flags(options)
    outputs = [Path(path) for path in (options.report, options.save) if path]
    for source in filter(None, (options.file, options.attributes, options.scenario)):
        _check_outputs(outputs, Path(source))
    if options.start:  # A fit may be saved over the one that it started from.
        _check_outputs([Path(path) for path in [options.report] if path], Path(options.start))
    search = _search(options, model, rates)
    counts, about_file = read(options)
    warnings.simplefilter("ignore", FitWarning)  # Every form of the output carries them.
    found = model.fit(counts, **search, **rates)
    # After the fit, so that an error is one line.
    tell("\n  ".join(["the table was read thus", *counts.reading]))
    more = landscape.findings(found, options) if options.coordinates else findings.Findings()
    if options.forecast and not options.coordinates:
        more.add_forecast(found, options)
    if not options.json:
        print(printed(found, as_flags), flush=True)
    if options.save:
        found.save(options.save)
    answers = findings.answers(found, by_year=options.json or bool(options.report))
    for text in () if options.json else tables.findings_as_text(answers, more):
        print("", text, sep="\n", flush=True)
    refits = found.sensitivity() if options.sensitivity else None
    if options.json:
        data = _as_data(found, about_file, refits)
        data["warnings"] += map(as_flags, answers.warnings + more.warnings)
        data["warnings"] += [AIC_WITH_PRIORS] * bool(options.sensitivity and options.priors)
        data |= {"landscape": more.data} if more.data else {}
        data["notes"] = far_intercepts(found.solution)
        if options.forecast:
            data["forecast"] = None if more.surveyed is None else _records(more.surveyed)
        print(json.dumps(data | _answers_as_data(found, answers), indent=2, allow_nan=False))
    elif refits is not None:
        print("", tables.refits_as_text(refits, found), sep="\n")
    elif len(failing := found.checks().query("verdict == 'fails' and option != ''")):
        remedy = as_flags(failing.sort_values("p_value")["option"].iloc[0])
        tell(f"try {remedy}, or --sensitivity to see how much the answers move")
    if options.report:
        from .report import page

        name = Path(options.file).name
        write_whole(options.report, page(found, name, about_file, refits, answers, more))
    if more.failure:
        raise ValueError(more.failure)


def simulate(options: Namespace) -> None:
    given, model = _rates(options), _model(options)
    if options.file and Path(options.file).suffix.lower() in (".xlsx", ".xls", ".tsv"):
        raise ValueError(f"simulate writes CSV, so {options.file} would be misnamed")
    if options.seed is not None and options.seed < 0:
        raise ValueError(f"--seed must be at least 0, not {options.seed}")
    if formulas := [name for name, value in given.items() if isinstance(value, str)]:
        raise ValueError(f"simulate takes a number for {formulas[0]}, and no formula")
    plausible = _PLAUSIBLE | _BY_DYNAMICS.get(options.dynamics, {})
    rates: dict[str, Any] = {
        p.name: plausible.get(p.name, plausible.get(p.name.split("_")[0])) for p in model.parameters
    }
    rates |= model.resolve(given, None)[1]
    shape = {"sites": options.sites, "periods": options.years, "visits": options.visits}
    text = model.simulate(**shape, rng=options.seed, **rates).counts.to_csv(options.file)
    sys.stdout.write(text or "")
    values = ", ".join(f"{name} = {value:g}" for name, value in rates.items())
    if not quiet():
        print(f"Simulated {model!r} with {values}", file=sys.stderr)


def read(options: Namespace) -> tuple[Counts, list[str]]:
    """The counts in `options.file`, and the warnings about it. These are also issued."""
    given = _given(options, *READING, *(name for name, _, _ in SWITCHES.values()))
    given["where"] = {}
    for name, value in options.where or ():
        given["where"].setdefault(name, []).append(value)
    source = sys.stdin.buffer if options.file == "-" else options.file
    try:
        with warnings.catch_warnings(record=True) as caught:
            counts = read_counts(source, **given)
    finally:  # a warning may explain the error that follows it
        about_file = [str(warning.message) for warning in caught]
        for message in about_file:
            warnings.warn(message, stacklevel=1)
    return counts, about_file


def _rates(options: Namespace) -> dict[str, Any]:
    rates = _given(options, *RATES, *OCCUPANCY_RATES)
    for name, value in options.rate:
        if name in rates or name in ("counts", "self"):
            raise ValueError(f"the rate {name} is given twice, or is no rate")
        rates[name] = value
    return rates


def _search(options: Namespace, model: HiddenMarkovModel, rates: dict[str, Any]) -> dict[str, Any]:
    """The arguments `priors` and `start`. A model's own rate may have either name."""
    given: dict[str, Any] = {"start": load_fit(options.start)} if options.start else {}
    if options.priors == ["weak"]:
        given["priors"] = "weak"
    elif "weak" in options.priors:
        raise ValueError("--priors weak is for every coefficient, so it takes no other beside it")
    elif len(dict(options.priors)) < len(options.priors):
        raise ValueError("--prior names one coefficient twice")
    elif options.priors:
        given["priors"] = {name: frozen(*x) for name, x in options.priors}
    for name in {"priors", "start"} & rates.keys():
        refuse_unknown(model.parameters, {name: rates[name]}, repr(model))
        if name in given:
            raise ValueError(f"{flag(name)} cannot be given beside a rate of that name")
    return given


def _model(options: Namespace) -> HiddenMarkovModel:
    def refuse(cause: str, *names: str) -> None:
        for name in _given(options, *names):
            raise ValueError(f"{flag(name)} {cause}")

    of_patches = _given(options, "coordinates", "phases", "kernel", "degrees")
    of_stages, method = _given(options, *_OF_STAGES), _given(options, "method")
    if "coordinates" not in of_patches:
        refuse("needs --coordinates", "kernel", "degrees", "scenario")
    if of_patches:
        refuse("does not apply to patch occupancy", *COMPONENTS, "life_cycle", *_OF_STAGES)
        return PatchOccupancy(**of_patches, **method)
    if options.life_cycle:
        refuse("does not apply with --life-cycle", *COMPONENTS)
        return getattr(StagePopulation, options.life_cycle)(**of_stages, **method)
    if (asked := method.get("method", "exact")) != "exact":
        raise ValueError(f"a model with one stage is always exact, so has no --method {asked}")
    refuse("needs --life-cycle", *_OF_STAGES)
    return OpenPopulation(**_given(options, *COMPONENTS))


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def _check_outputs(outputs: list[Path], source: Path) -> None:
    """Fail before the fit, and never write over the counts."""
    for path in outputs:
        if [other.resolve() for other in (source, *outputs)].count(path.resolve()) > 1:
            raise ValueError(f"{path} is named twice, and writing it would lose what it holds")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"{path} cannot be written: it is a folder, or its folder is missing")


def _as_data(found: Fit, about_file: list[str], refits: pd.DataFrame | None) -> dict[str, Any]:
    return {
        "model": repr(found.model),
        "method": found.method,
        "sites": len(found.counts.sites),
        "years": list(found.counts.periods),
        "reading": list(found.counts.reading),
        "log_likelihood": found.log_likelihood,
        "aic": found.aic,
        "converged": found.converged,
        "warnings": about_file + found.warnings,
        "fixed": {name: rate.item() for name, rate in found.solution.likelihood.held.items()},
        "coefficients": _records(found.summary()),
        "checks": _records(found.checks()),
        "random_effects": _records(found.random_effects()),
        "sensitivity": None if refits is None else _records(refits),
    }


def _answers_as_data(found: Fit, answers: findings.Findings) -> dict[str, Any]:
    data: dict[str, Any] = dict.fromkeys([*findings.ANSWERS, "aicc", "priors", "total"])
    for name in data.keys() & answers.data.keys():
        x = answers.data[name]
        data[name] = _records(x) if x.ndim == 2 else _records(x.to_frame().T)[0]
    if math.isfinite(found.aicc):
        data["aicc"] = found.aicc
    if priors := found.solution.likelihood.priors:
        data["priors"] = priors.as_data()["own"] or "weak"
    return data


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """JSON has no infinity, so an unbounded number is null, beside the note that explains it."""
    rows = table.reset_index(drop=table.index.names == [None])
    return rows.replace([math.inf, -math.inf, math.nan], None).to_dict("records")
