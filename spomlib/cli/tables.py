"""A fit's diagnostics, refits and forecasts as text, for a terminal and for the report."""

import math
import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd

from spomlib.fitting.diagnostics.misfit import SOURCES
from spomlib.fitting.results.fit import Fit

from .arguments import as_flags
from .findings import Findings


def checks(table: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "tests for": [SOURCES[source].term for source in table.index],
        "verdict": table["verdict"],
        "p-value": [
            "" if math.isnan(p) else f"{p:.2g}" if p >= 1e-4 else "< 0.0001"
            for p in table["p_value"]
        ],
        "to allow for it": table["option"].map(as_flags).where(table["verdict"] == "fails", ""),
    }
    return pd.DataFrame(columns).rename_axis(None)


def refits(table: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    growth = "growth" if _has_growth(fit) else "yearly factor"
    total = "occupied patches" if fit.model.ceiling == 1 else "abundance"
    columns = {
        "AIC": _with_interval(table, "aic", ".1f"),
        "ΔAIC": _with_interval(table, "delta_aic", ".1f"),
        growth: _with_interval(table, "growth", ".3f"),
        f"{total}, last year": _with_interval(table, "total", ",.0f"),
    }
    return pd.DataFrame(columns, table.index).rename_axis(None)


def about_refits(table: pd.DataFrame) -> list[str]:
    """What each row added, and what is still wrong with it."""
    texts = zip(table.index, table["option"], table["note"], strict=True)
    return [
        f"{source}: {'; '.join(filter(None, (as_flags(option), note)))}"
        for source, option, note in texts
        if option or note
    ]


def refits_legend(table: pd.DataFrame, fit: Fit) -> str:
    added = ", ".join(f"{SOURCES[source].term} ({source})" for source in table.index[1:])
    total = "the number of occupied patches" if fit.model.ceiling == 1 else "total abundance"
    sentences = [f"The rows add {added}. Lower AIC is better." if added else "None can be added."]
    if _has_growth(fit):
        immigration = bool(np.any(fit.rates["immigration"]))
        sentences.append(
            f"Growth is the parameter of that name{', which leaves out immigration' * immigration}"
            ", with its 95% confidence interval."
        )
    else:
        sentences.append(f"On average, {total} was multiplied by the yearly factor each year.")
    interval = ", with its 95% credible interval" * (fit.model.stages is None)
    return " ".join([*sentences, f"The last column is {total}{interval}."])


def refits_as_text(table: pd.DataFrame, fit: Fit) -> str:
    heading, shown = "With each source of variation added in turn:", refits(table, fit)
    legend = textwrap.fill(refits_legend(table, fit), 88)
    return "\n".join([heading, shown.to_string(), "", legend, *about_refits(table)]).rstrip()


def forecast(table: pd.DataFrame) -> pd.DataFrame:
    table = table.set_index([name for name in ("year", "stage") if name in table])
    columns = {
        "mean": table["mean"].map("{:,.1f}".format),
        "95% prediction interval": [f"{x.lower:,} to {x.upper:,}" for x in table.itertuples()],
        "risk of extinction": table["extinct"].map("{:.1%}".format),
    }
    return pd.DataFrame(columns).reset_index()


def findings_as_text(found: Findings) -> Iterator[str]:
    for line in [*found.lines, *(f"Warning: {text}" for text in found.warnings)]:
        yield textwrap.fill(as_flags(line), 88, break_on_hyphens=False)
    for title, table in found.forecasts.items():
        yield f"{title}:\n{forecast(table).to_string(index=False)}"


def _has_growth(fit: Fit) -> bool:
    return any(p.parameter.role == "growth" for p in fit.solution.likelihood.predictors)


def _with_interval(table: pd.DataFrame, name: str, form: str) -> list[str]:
    rows = table.reindex(columns=[name, f"{name}_lower", f"{name}_upper"]).to_numpy(float)
    return [
        "-"
        if math.isnan(x)
        else f"{x:{form}}" + f" ({lower:{form}} to {upper:{form}})" * (lower <= upper)
        for x, lower, upper in rows.tolist()
    ]
