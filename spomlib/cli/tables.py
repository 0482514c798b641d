"""A fit's diagnostics, refits, indices and forecasts as text, for a terminal and for the report."""

import math
import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd

from spomlib.fitting.diagnostics.advice import SOURCES
from spomlib.fitting.messages import AIC_WITH_PRIORS, interval_name
from spomlib.fitting.results.fit import Fit

from .arguments import as_flags
from .findings import Findings


def checks(table: pd.DataFrame) -> pd.DataFrame:
    less = table["underdispersed"]
    options = table["option"].map(as_flags).mask(less, "no option: see the warning")
    columns = {
        "tests for": ["underdispersion" if less[x] else SOURCES[x].term for x in table.index],
        "verdict": table["verdict"],
        "p-value": table["p_value"].map(p_value),
        "to allow for it": options.where(table["verdict"] == "fails", ""),
    }
    return pd.DataFrame(columns).rename_axis(None)


def p_value(p: float) -> str:
    return "" if math.isnan(p) else f"{p:.2g}" if p >= 1e-4 else "< 0.0001"


def by_year(table: pd.DataFrame, label: str, interval: str) -> pd.DataFrame:
    text = table.map(lambda x: f"{x:.3f}" if x < 1e6 else "no limit")
    columns = {label: text["estimate"], f"95% {interval}": text["lower"] + " to " + text["upper"]}
    return pd.DataFrame(columns).reset_index()


def refits(table: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    total = "occupied patches" if fit.model.ceiling == 1 else "abundance"
    years = len(fit.counts.periods) > 1
    columns = [
        ("AIC", "aic", ".1f"),
        ("ΔAIC", "delta_aic", ".1f"),
        *[("growth", "growth", ".3f")] * _has_growth(fit),
        (total + ", last year" * years, "total", ",.0f"),
        *[("trend", "trend", ".3f")] * years,
    ]
    shown = {label: _with_interval(table, name, form) for label, name, form in columns}
    return pd.DataFrame(shown, table.index).rename_axis(None)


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
            f", with its 95% {interval_name(fit.solution.likelihood.priors)}."
        )
    interval = ", with its 95% credible interval"
    sentences.append(f"Each row gives {total}{interval * (fit.model.stages is None)}.")
    if len(fit.counts.periods) > 1:
        sentences.append(f"The trend is the factor by which that changed each year{interval}.")
    return " ".join(sentences + [AIC_WITH_PRIORS] * bool(fit.solution.likelihood.priors))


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


def findings_as_text(*findings: Findings) -> Iterator[str]:
    for found in findings:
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
