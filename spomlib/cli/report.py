"""A fit as one HTML page, with no script and nothing to fetch."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from spomlib import plots
from spomlib.fitting.messages import interval_name
from spomlib.fitting.results.fit import Fit
from spomlib.fitting.results.interpretation import far_intercepts
from spomlib.style import styled

from . import tables
from .arguments import as_flags
from .findings import ANSWERS, Findings

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .5rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
tbody th, .words th, .words td { text-align: left } td { white-space: nowrap }
.words td:not(:nth-child(4)) { white-space: normal }
.table { overflow-x: auto; font-size: .9em } img { width: min(100%, 46rem) }
figure { margin: 1rem 0 }
figcaption, .aside { color: #555; font-size: .9em }
.warning { border-left: .3rem solid #d55e00; background: #fdf1e8; padding: .5rem .8rem }
.passed { border-left: .3rem solid #009e73; background: #e9f6f1; padding: .5rem .8rem }
"""

_CAPTIONS = {
    "index": "Each year's total over the first year's, with 95% {}s, and the line of the trend.",
    "projected": "The share of such sites that is occupied, from the rates alone, with 95% {}s.",
    "turnover": "The share of the occupied sites that were empty a year before, with 95% {}s.",
}


def page(
    fit: Fit,
    source: str,
    about_file: list[str],
    refits: pd.DataFrame | None,
    answers: Findings,
    more: Findings,
) -> str:
    body = [
        f"<h1>Fit to {escape(source)}</h1>",
        *_trust(fit, about_file),
        *_refits(refits, fit),
        "<h2>What was read</h2>",
        _text(*fit.counts.reading),
        *_estimates(fit),
        *_answers(fit, answers),
        *_findings(more),
        *_covariates(fit),
        *_random_effects(fit.random_effects()),
        *_residuals(fit),
    ]
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Fit to {escape(source)}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _trust(fit: Fit, about_file: list[str]) -> Iterator[str]:
    checks, faults = fit.checks(), about_file + fit.warnings
    if not fit.converged:
        answer = "No. The search found no maximum, so do not use the estimates."
    elif len(less := checks.query("verdict == 'fails'")["underdispersed"]):
        how = "less" if less.all() else "more in one way, and less in another,"
        how = how if less.any() else "more"
        answer = f"Not as it stands. The data vary {how} than this model allows."
    elif faults:
        answer = "Only with care. Read the warnings first."
    elif checks["p_value"].isna().all():
        answer = "That is not known: none of the diagnostics could be run."
    else:
        answer = "The diagnostics found no fault. That does not prove the model right."
    passed = not faults and checks["p_value"].notna().any()
    yield "<h2>Can this fit be trusted?</h2>"
    yield f'<p class="{"passed" if passed else "warning"}"><b>{answer}</b></p>'
    yield from (f"<p><b>Warning:</b> {escape(as_flags(text))}</p>" for text in faults)
    yield _table(tables.checks(checks), "words")
    yield _text(
        "Each row is a goodness-of-fit test for one source of variation that the model lacks, or "
        "of which the counts show too little. "
        "Under the right model one of them fails in about 1 survey of 16.",
        kind="aside",
    )


def _refits(refits: pd.DataFrame | None, fit: Fit) -> Iterator[str]:
    yield "<h2>How much the answer depends on the model</h2>"
    if refits is None:
        yield _text("Add --sensitivity to fit again with each source of variation, and compare.")
        return
    yield _table(tables.refits(refits, fit))
    yield _text(*tables.about_refits(refits), kind="aside")
    yield _text(tables.refits_legend(refits, fit), kind="aside")


def _estimates(fit: Fit) -> Iterator[str]:
    table = fit.shown()
    tests = fit.summary().query("note == ''").dropna(subset="z")
    table["z"], table["p-value"] = (
        tests["z"].map("{:.2f}".format),
        tests["p_value"].map(tables.p_value),
    )
    try:
        errors = [f"{x:.3g}" if x < float("inf") else "-" for x in fit.sandwich()["se"]]
        table.insert(2, "sandwich se", errors)
        about = "A sandwich (robust) standard error allows the model's variances to be wrong."
    except ValueError as error:
        about = f"There is one kind of standard error, since {as_flags(str(error))}."
    leaning = ", and lean on the priors too" * bool(fit.solution.likelihood.priors)
    yield "<h2>Estimates</h2>"
    yield _text(*fit.heading(), *["method exact"] * (fit.method == "exact"))
    yield _table(table.fillna("-"))
    yield from (_text(f"Note: {as_flags(x)}") for x in far_intercepts(fit.solution))
    yield _text(
        "Probabilities have a logit link, and all else a log link. On the natural scale an "
        "intercept is the rate where all covariates are 0, and another term is the factor by which "
        f"one unit multiplies the rate, or the odds. z and its p-value are Wald's test that a "
        f"coefficient is 0 on the link scale{leaning}. {about}",
        kind="aside",
    )


def _answers(fit: Fit, found: Findings) -> Iterator[str]:
    years = len(fit.counts.periods) > 1
    yield f"<h2>{'Occupied patches' if fit.model.ceiling == 1 else 'Abundance'}</h2>"
    yield from _told(found)
    if years:
        caption = "The estimated total over sites, with 95% credible intervals."
        yield _figure(fit.plot_abundance, caption)
    for name in (x for x in _CAPTIONS if x in found.data):
        table, label = found.data[name], ANSWERS[name]
        interval, draw = (
            interval_name(fit.solution.likelihood.priors),
            partial(plots.yearly, table, label),
        )
        if name == "index":
            interval, draw = "credible interval", partial(plots.population_index, table)
        yield f"<h3>{label.capitalize()}</h3>"
        caption = _CAPTIONS[name].format(interval)
        yield _figure(draw, caption) if len(table) > 1 else _text(caption, kind="aside")
        yield _table(tables.by_year(table, label, interval), index=False)


def _told(found: Findings) -> Iterator[str]:
    yield from (_text(as_flags(line)) for line in found.lines)
    yield from (_text(f"Warning: {as_flags(text)}", kind="warning") for text in found.warnings)


def _findings(found: Findings) -> Iterator[str]:
    if found.lines or found.warnings:
        yield f"<h2>{'The landscape' if found.data else 'Forecast'}</h2>"
    yield from _told(found)
    for title, table in found.forecasts.items():
        yield _text(title) + _table(tables.forecast(table), index=False)
    yield from (_figure(draw, caption) for caption, draw in found.figures.items())


def _covariates(fit: Fit) -> Iterator[str]:
    predictors = fit.solution.likelihood.predictors
    effects = [(p.parameter, x) for p in predictors for x in p.formula.variables]
    when = {"site": f" in year {fit.counts.periods[0]}", "interval": " from one year to the next"}
    yield from ["<h2>Covariates</h2>"] * bool(effects)
    for rate, x in effects:
        caption = (
            f"{rate.name}{when.get(rate.level, '')} against {x}, with its 95% "
            f"{interval_name(fit.solution.likelihood.priors)}. Any other covariate is held at "
            "a typical value."
        )
        yield _figure(partial(fit.plot_effect, rate.name, x), caption)


def _random_effects(effects: pd.DataFrame) -> Iterator[str]:
    yield from ["<h2>Random effects</h2>"] * bool(len(effects))
    for (name, group), rows in effects.groupby(["parameter", "group"], sort=False):
        table = rows.set_index("level")[["effect", "se"]].rename_axis(None).map("{:.3f}".format)
        title = escape(f"{name} by {group}: the predicted effects, on the link scale")
        state = " open" * (len(rows) <= 30)
        yield f"<details{state}><summary>{title}</summary>{_table(table)}</details>"


def _residuals(fit: Fit) -> Iterator[str]:
    sources = fit.checks().query("not verdict.str.startswith('not tested')").index

    def panels(ax: Any) -> None:
        figure = ax.figure
        ax.remove()
        figure.set_figheight(2.7 * (rows := (len(sources) + 1) // 2))
        for place, source in enumerate(sources, 1):
            fit.plot_quantile_residuals(source, ax=figure.add_subplot(rows, 2, place, title=source))

    yield "<h2>Residuals</h2>"
    yield _figure(
        fit.plot_quantile_residuals,
        "Quantile residuals: each record's quantile given all earlier ones, as a normal score. "
        "Under the model each point lies in the grey band with probability 0.95.",
    )
    if len(sources):
        caption = (
            "Sums and contrasts of the quantile residuals, with a panel for each diagnostic. "
            "Points far outside the grey band suggest that source of variation."
        )
        yield _figure(panels, caption)
    if len(fit.counts.periods) > 1:  # They are drawn by year.
        caption = "Pearson residuals: (observed − expected) ÷ √expected, for each record."
        yield _figure(fit.plot_residuals, caption)


def _text(*lines: str, kind: str = "") -> str:
    return f'<p class="{kind}">{"<br>".join(map(escape, lines))}</p>'


def _table(table: pd.DataFrame, kind: str = "", index: bool = True) -> str:
    return f'<div class="table {kind}">{table.to_html(border=0, index=index)}</div>'


@styled()
def _figure(draw: Callable[..., Any], caption: str) -> str:
    figure, image = Figure(), io.BytesIO()
    try:
        draw(ax=figure.subplots())
    except ValueError as error:  # The estimates are still worth a page.
        return f'<p class="warning">This figure could not be drawn: {escape(str(error))}</p>'
    with warnings.catch_warnings(action="ignore"):  # A label may have letters that the font lacks.
        figure.savefig(image, format="png", dpi=150)
    data, text = base64.b64encode(image.getvalue()).decode(), escape(caption)
    picture = f'<img src="data:image/png;base64,{data}" alt="{text}">'
    return f"<figure>{picture}<figcaption>{text}</figcaption></figure>"
