"""Fits as JSON, which `load_fit` opens.

A file holds data alone: the model's options, the counts, each rate's formula or fixed value, and
the results by coefficient. Version 2 adds the random effects, what was read, and a checksum.
Version 3 adds `breeders`, priors, further random intercepts and rates that one period has no use
for, and corrects the meaning of some formulas. Only a fit that needs it asks for it: older releases
open the rest.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.writing import write_whole

from ..solution import Solution

FORMAT = "spomlib fit"

#: The file's names for the fields of `Effects`. Those of the years hold every shared effect.
EFFECTS = "site_mean", "site_root", "year_mode", "year_covariance", "year_response"


def save(solution: Solution, path: str | os.PathLike[str]) -> None:
    counts, likelihood, mle = solution.counts, solution.likelihood, solution.mle
    labels = ("sites", "periods", "visits", "classes", "reading")
    own = likelihood.own
    # A fit that was opened with an older meaning keeps it.
    version = next((p.formula.version for p in own if p.differs_in(2, counts)), 2)
    if likelihood.priors or likelihood.unused or any(x.by != "year" for x in likelihood.shared):
        version = 3
    model = dict(likelihood.model.describe())
    document = {
        "format": FORMAT,
        "version": model.pop("version", version),
        "model": model,
        "formulas": {p.parameter.name: p.formula.text for p in own},
        "fixed": {name: rate.tolist() for name, rate in likelihood.held.items()},
        "terms": likelihood.names,
        "coefficients": mle.beta.tolist(),
        "covariance": mle.covariance.tolist(),
        "flat_directions": mle.flat.T.tolist(),
        "notes": mle.notes,
        "log_likelihood": mle.log_likelihood,
        "converged": mle.converged,
        "warnings": mle.warnings,
        "counts": {
            "values": _with_nulls(counts.values),
            **{name: getattr(counts, name) for name in labels},
            "covariates": {name: _with_nulls(x) for name, x in counts.covariates.items()},
        },
    }
    if likelihood.sds:
        document["nodes"] = likelihood.order
        document["effects"] = dict(
            zip(EFFECTS, (x.tolist() for x in solution.effects), strict=True)
        )
    if likelihood.priors:
        document["priors"] = likelihood.priors.as_data()
    document["checksum"] = checksum(document)
    write_whole(path, json.dumps(document, allow_nan=False) + "\n")


def checksum(document: Mapping[str, Any]) -> str:
    """It tells of an edit to the values, and not of one to the layout, such as 1 for 1.0."""
    content = json.dumps({key: value for key, value in document.items() if key != "checksum"})
    plain = json.dumps(json.loads(content, parse_int=float), sort_keys=True)
    return hashlib.sha256(plain.encode()).hexdigest()


def _with_nulls(array: Any) -> Any:
    return np.where(pd.isna(array), np.array(None), array).tolist()
