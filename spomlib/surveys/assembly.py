"""From tidy rows to the arrays of `Counts`."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..common.limits import MAX_SURVEYS, LimitError
from .attributes import joined
from .cells import Column, Columns
from .checks import question
from .counts import KEY_COLUMNS, Counts
from .covariates import stored
from .names import SPECIES, find, in_visit_order, natural_order, plain
from .options import ROLES, Options, abridged, listed, plural, warn
from .table import Table
from .tidy import Tidy
from .values import TOTALS, Parser, labels, one_spelling

Codes = NDArray[np.int64]

#: An array may have this many places, or this many for each count, though nearly all are empty.
MAX_SPARSE, MAX_FOR_EACH = 1_000_000, 5_000


def assemble(tidy: Tidy, parser: Parser, attributes: Table, key: str, options: Options) -> Counts:
    keys = tidy.keys
    axes, codes = _axes(keys, parser)
    counts = parser.counts(keys["count"])
    shape = tuple(len(axes[role]) for role in ROLES)
    if math.prod(shape) > (limit := min(MAX_SURVEYS, max(MAX_SPARSE, MAX_FOR_EACH * len(counts)))):
        sizes = " × ".join(plural(len(axes[role]), role) for role in ROLES)
        raise LimitError(
            f"The survey has {sizes}, and for {plural(len(counts), 'count')} the limit is {limit:,} "
            "in all. Check the years, and number the visits from 1 within each site and year."
        )
    index = tuple(codes[role] for role in ROLES)
    _refuse_repeats(np.ravel_multi_index(index, shape), tidy, axes, codes)
    values = np.full(shape, np.nan)
    values[index] = counts
    question(values, axes, tidy.origins)
    if options.fill_zeros:
        blank = tidy.wide & (keys["count"].cells == "")
        _fill_zeros(values, index, np.isnan(counts) & ~blank, axes, options)
    if unseen := [axes["site"][i] for i in np.flatnonzero(np.isnan(values).all(axis=(1, 2, 3)))]:
        warn(f"These sites have no counts at all, and were kept: {listed(unseen)}.")

    extra = joined(attributes, key, axes["site"], options).columns if attributes.columns else {}
    own = Parser(extra.values(), attributes.delimiter, options)
    kept, text, fixed = _chosen([*tidy.covariates, *extra], options)
    covariates = {}
    for name in kept:
        if column := tidy.covariates.get(name):
            if plain(name) in SPECIES and options.covariates is None and column.distinct()[1:]:
                warn(f"The counts are of several species. To fit one, {_where(name, column, 0)}.")
            parsed = parser.covariate(column, as_text=name in text)
            judged = options.site_covariates is None and name not in tidy.origins
            is_fixed = None if judged else name in fixed
            covariates[name] = stored(name, column, parsed, index, values, axes["site"], is_fixed)
        if column := extra.get(name):
            by_site = own.covariate(column, as_text=name in text)[:, None, None]
            first = covariates.get(name, by_site)
            column.refuse(
                ((first != by_site) & ~pd.isna(first)).any(axis=(1, 2)),
                "{} differs from the value beside the counts. Rename or delete one of the columns.",
            )
            covariates[name] = by_site
    return Counts(
        values if "stage" in keys else values[..., 0],
        *(tuple(axes[role]) for role in ROLES if role in keys or role != "stage"),
        covariates=covariates,
        reading=_account(tidy, axes, values, kept, options),
    )


def _chosen(names: list[str], options: Options) -> tuple[list[str], list[str], list[str]]:
    """The covariates to keep, those to keep as text, and those that may not change in a site."""
    kept = names = list(dict.fromkeys(names))
    if options.covariates is not None:
        kept = [find(name, names, "covariates") for name in options.covariates]
    if dropped := [name for name in names if name not in kept]:
        options.note("left out", f"the covariates {listed(dropped)}")
    if clashes := [name for name in kept if name in KEY_COLUMNS]:
        raise ValueError(
            f"The column {clashes[0]!r} is not used as the {clashes[0]}, and no covariate can have "
            "that name. Rename it, or list the covariates to keep with covariates=."
        )
    text = [find(name, kept, "text") for name in options.text]
    return (
        kept,
        text,
        [find(name, kept, "site_covariates") for name in options.site_covariates or ()],
    )


def _axes(keys: Columns, parser: Parser) -> tuple[dict[str, Any], dict[str, Codes]]:
    """The sorted labels of each axis, and each count's position along it."""
    if "site" in keys:
        totals = keys["site"].map(lambda cell: plain(str(cell)) in TOTALS, bool)
        keys["site"].refuse(totals, "{} is a summary and no site. Delete it, or rename it.")
    years = parser.years(keys["year"])
    axes: dict[str, Any] = {"year": range(years.min(), years.max() + 1)}
    codes = {"year": years - years.min()}
    surveys = codes["year"]
    for role in ("stage", "visit", "site"):
        if role not in keys:
            axes[role], codes[role] = ["1"], np.zeros_like(years)
            continue
        text = labels(keys[role], role)
        text = one_spelling(text, keys[role], surveys if role == "site" else None)
        axes[role] = (
            in_visit_order(set(text)) if role == "visit" else sorted(set(text), key=natural_order)
        )
        codes[role] = pd.Index(axes[role], dtype=object).get_indexer(pd.Index(text, dtype=object))
        surveys = surveys * len(axes[role]) + codes[role]
    return axes, codes


def _refuse_repeats(
    surveys: Any, tidy: Tidy, axes: dict[str, Any], codes: dict[str, Codes]
) -> None:
    repeated = pd.Index(surveys).duplicated()
    if not repeated.any():
        return
    keys, again = tidy.keys, repeated.argmax()
    first = (surveys == surveys[again]).argmax()
    survey = ", ".join(f"{role} {axes[role][codes[role][again]]}" for role in ROLES if role in keys)
    differing = [name for name, x in tidy.covariates.items() if x.cells[first] != x.cells[again]]
    hint = "If the table holds several species, keep the rows of one with where=."
    if differing:
        name = min(
            differing, key=lambda x: (plain(x) not in SPECIES, len(tidy.covariates[x].distinct()))
        )
        advice = _where(name, tidy.covariates[name], first)
        hint = f"The two differ in {name!r}: to keep one kind, {advice}."
    absent = [f"{role}=" for role in ROLES if role not in keys]
    if absent and not SPECIES & set(map(plain, differing)):
        hint = f"If a column tells the two apart, name it with {' or '.join(absent)}. {hint}"
    earlier = keys["count"].place(first).replace("Row", "row", 1)
    keys["count"].fail(again, f"the survey of {survey} is listed twice: also at {earlier}. {hint}")


def _where(name: str, column: Column, row: Any) -> str:
    return f"give where={json.dumps({name: str(column.cells[row])}, ensure_ascii=False)}"


def _fill_zeros(
    values: NDArray[np.float64],
    index: tuple[Codes, ...],
    missed: NDArray[np.bool_],
    axes: dict[str, Any],
    options: Options,
) -> None:
    """Write 0 where nothing was typed, in each round of visits that some row shows was made."""
    made = np.zeros(values.shape[1:3], dtype=bool)
    made[index[1], index[2]] = True
    empty = np.isnan(values) & made[..., None]
    empty[tuple(codes[missed] for codes in index[:3])] = False
    values[empty] = 0
    options.note(
        "filled in",
        f"{plural(int(empty.sum()), 'zero')}; a site where nothing was ever seen needs a row",
    )
    if not made.all():
        rounds = (f"{axes['year'][t]}, visit {axes['visit'][j]}" for t, j in np.argwhere(~made))
        warn(
            f"No site has a row for {listed(rounds)}, so no zeros were filled in there. "
            "If that visit was made, give any site a row with a 0."
        )


def _account(
    tidy: Tidy, axes: dict[str, Any], values: NDArray[Any], kept: list[str], options: Options
) -> tuple[str, ...]:
    """What was understood, in plain lines."""
    shape = "wide, with several counts in a row" if tidy.wide else "long, with a row for each count"
    lines = [f"layout: {shape}"]
    for role in ROLES if "stage" in tidy.keys else ROLES[:3]:
        shown = f" ({abridged(list(map(str, axes[role])), 5)}), from {tidy.origins.get(role)}"
        origin = shown if role in tidy.origins else ", as no column gives it"
        lines.append(f"{role}s: {len(axes[role]):,}{origin}")
    missed = int(np.isnan(values).sum())
    lines.append(
        f"counts: {values.size - missed:,} and {missed:,} missing, from {tidy.origins['count']}"
    )
    if kept:
        lines.append(f"covariates: {listed(kept)}")
    if "day" in kept and "day" in tidy.origins:
        lines.append(f"day: {tidy.origins['day']}")
    return (*lines, *options.account)
