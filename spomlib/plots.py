"""The plots of a fit. Each takes a table and, if there is one, the axes to draw on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtr, ndtri

from .common.types import Array
from .style import colors, styled


def _axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots()[1]
    ax.set(xlabel=_literal(xlabel), ylabel=_literal(ylabel))
    if xlabel == "year":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return ax


def _literal(text: Any) -> str:
    """A user's text, which Matplotlib would read as mathematics between two dollar signs."""
    return str(text).replace("$", r"\$")


@styled()
def trajectory(
    past: pd.DataFrame, ax: Any, future: pd.DataFrame | None = None, *, patches: bool = False
) -> Any:
    ax = _axes(ax, "year", "occupied patches" if patches else "total abundance")
    for table, line, shade in ((past, "-o", 0.25), (future, "--", 0.12)):
        if table is None:
            continue
        stages = table.groupby("stage", sort=False) if "stage" in table else [("estimate", table)]
        for number, (stage, rows) in enumerate(stages):
            color, marker = colors[number % len(colors)], "os^Dv"[number % 5]
            label = _literal(stage) if table is past else None if "stage" in table else "forecast"
            ax.plot(rows["year"], rows["mean"], line.replace("o", marker), color=color, label=label)
            upper = rows["upper"].replace(np.inf, top := 2 * table["mean"].max())
            ax.fill_between(rows["year"], rows["lower"], upper, color=color, alpha=shade, lw=0)
            if np.isinf(rows["upper"]).any():  # An open interval runs off the top.
                ax.set_ylim(top=top)
    ax.set_ylim(bottom=0)
    if "stage" in past or future is not None:
        ax.legend()
    return ax


@styled()
def yearly(table: pd.DataFrame, label: str, ax: Any) -> Any:
    """An estimate by year, in the band of its interval. An open interval runs off the top."""
    ax, ends = _axes(ax, "year", label), table.to_numpy()
    top = 1.08 * ends[np.isfinite(ends)].max(initial=0) or 1
    ax.plot(table["estimate"], "-o", color=colors.blue, label="estimate")
    band = table["lower"], table["upper"].clip(upper=top)
    ax.fill_between(table.index, *band, color=colors.blue, alpha=0.25, lw=0)
    ax.set_ylim(0, top)
    return ax


@styled()
def population_index(table: pd.DataFrame, ax: Any) -> Any:
    ax = yearly(table, "population index", ax)
    ax.axhline(1, color=colors.grey, lw=0.8)
    if len(table) > 1 and table["estimate"].all():
        line = np.polynomial.Polynomial.fit(table.index, np.log(table["estimate"]), 1)
        label = f"trend, {np.expm1(line.deriv()(0)):+.1%} a year".replace("-", "−")
        ax.plot(
            table.index, np.exp(line(table.index.to_numpy())), "--", color=colors.red, label=label
        )
        ax.legend(loc="lower right")
    return ax


@styled()
def patch_map(places: pd.DataFrame, values: pd.Series, degrees: bool, ax: Any) -> Any:
    """The highest values are drawn last, so that no crowd of patches hides them."""
    ax, order = _axes(ax, *places), np.argsort(values.fillna(-np.inf).to_numpy(), kind="stable")
    x, y, shades = *places.to_numpy(float)[order].T, values.to_numpy()[order]
    look = {"s": np.clip(9000 / len(x), 1, 90), "lw": np.clip(100 / len(x), 0.1, 0.5)}
    ax.scatter(x, y, c="white", edgecolors=colors.grey, **look)
    scale = {"cmap": "viridis_r", "vmin": min(values.min(), 0)}
    dots = ax.scatter(x, y, c=shades, edgecolors=colors.grey, **look, **scale)
    ax.set_aspect(1 / np.cos(np.radians(y.mean())) if degrees else 1, adjustable="datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=5)
    ax.figure.colorbar(dots, ax=ax, label=_literal(values.name or ""))
    return ax


@styled()
def effect(table: pd.DataFrame, parameter: str, covariate: str, ax: Any) -> Any:
    ax, x = _axes(ax, covariate, parameter), table[covariate]
    estimate, lower, upper = (table[name].to_numpy() for name in ("estimate", "lower", "upper"))
    if len(table) == 100 and x.dtype.kind == "f":
        ax.plot(x, estimate, color=colors.blue)
        ax.fill_between(x, lower, upper, color=colors.blue, alpha=0.25, lw=0)
    else:
        x = x if x.dtype.kind in "if" else x.map(_literal)
        reach = np.where(np.isfinite(upper), [estimate - lower, upper - estimate], np.nan)
        ax.errorbar(x, estimate, reach, fmt="o", color=colors.blue, capsize=3)
        ax.margins(x=0.1)
    ax.set_ylim(bottom=0)
    return ax


@styled()
def residuals(table: pd.DataFrame, ax: Any) -> Any:
    ax = _axes(ax, "year", "Pearson residual")
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(table))
    alpha = min(0.7, 15 / np.sqrt(len(table)))
    ax.plot(
        table["year"] + jitter, table["pearson"], ".", color=colors.blue, alpha=alpha, mew=0, ms=7
    )
    ax.axhline(0, color=colors.grey, lw=0.8)
    ax.plot(
        table.groupby("year")["pearson"].mean(), "-s", color=colors.red, label="mean of the year"
    )
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
    return ax


@styled()
def against_normal(scores: Array, label: str, ax: Any) -> Any:
    """Sorted values against a standard normal's quantiles, in a band that holds each in 95%."""
    ax, values = _axes(ax, "normal quantile", label), np.sort(scores[np.isfinite(scores)])
    if not values.size:
        raise ValueError(f"these counts give no {label}")
    # The middle of a long list adds nothing to the picture.
    ranks = np.unique(np.rint(ndtr(np.linspace(-6, 6, 1500)) * (len(values) - 1)).astype(int))
    lower, middle, upper = (
        ndtri(betaincinv(ranks + 1, len(values) - ranks, level)) for level in (0.025, 0.5, 0.975)
    )
    ax.fill_between(middle, lower, upper, color=colors.grey, alpha=0.25, lw=0)
    ax.plot(middle, middle, color=colors.grey, lw=0.8)
    ax.plot(middle, values[ranks], ".", color=colors.blue, mew=0, ms=6)
    return ax


@styled()
def by_year(scores: Array, years: Sequence[int], label: str, ax: Any) -> Any:
    """One standard normal value a year, in a band that holds each in 95%."""
    if not np.isfinite(scores).any():
        raise ValueError(f"these counts give no {label}")
    ax = _axes(ax, "year", label)
    ax.axhspan(ndtri(0.025), ndtri(0.975), color=colors.grey, alpha=0.25, lw=0)
    ax.axhline(0, color=colors.grey, lw=0.8)
    ax.plot(years, scores, "o", color=colors.blue)
    return ax
