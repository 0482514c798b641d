"""From tidy rows to the arrays of `Counts`."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from ..common.limits import MAX_SURVEYS, refuse_over
from .attributes import joined
from .cells import Column
from .checks import question
from .counts import KEY_COLUMNS, Counts
from .covariates import stored
from .names import SPECIES, find, in_order, plain
from .options import ROLES, Options, abridged, listed, plural, warn
from .table import Table
from .tidy import Tidy
from .values import Parser, labels, one_spelling

#: An array may have this many places, or this many for each count, though nearly all are empty.
MAX_SPARSE, MAX_FOR_EACH = 1_000_000, 5_000


class Assembly:
    """The sorted labels of each axis, the position of each row along them, and the counts."""

    def __init__(self, tidy: Tidy, delimiter: str | None, options: Options) -> None:
        self.tidy, self.options, keys = tidy, options, tidy.keys
        self.parser = Parser([keys["count"], *tidy.covariates.values()], delimiter, options)
        years = self.parser.years(keys["year"])
        self.axes: dict[str, Any] = dict.fromkeys(ROLES, ("1",))
        self.axes["year"] = range(years.min(), years.max() + 1)
        codes = dict.fromkeys(ROLES, np.zeros_like(years)) | {"year": years - years.min()}
        surveys = codes["year"]
        for role in filter(keys.__contains__, ("stage", "visit", "site")):
            text = labels(keys[role], role)
            text = one_spelling(text, keys[role], surveys if role == "site" else None)
            self.axes[role] = in_order(text, role)
            codes[role] = pd.Index(self.axes[role], dtype=object).get_indexer(text)
            surveys = surveys * len(self.axes[role]) + codes[role]
        self.index = tuple(codes.values())
        counts = self.parser.counts(keys["count"])
        shape = tuple(map(len, self.axes.values()))
        refuse_over(
            min(MAX_SURVEYS, max(MAX_SPARSE, MAX_FOR_EACH * len(counts))),
            math.prod(shape),
            " × ".join(map(plural, shape, ROLES)),
            f" for {len(counts):,} counts. Check the years, and number each year's visits from 1.",
        )
        self._refuse_repeats(surveys)
        self.values = np.full(shape, np.nan)
        self.values[self.index] = counts
        question(self.values, self.axes, tidy, options)
        if options.fill_zeros:
            self._fill_zeros(np.isnan(counts) & ~(tidy.wide & (keys["count"].cells == "")))

    def counts(self, attributes: Table, key: str) -> Counts:
        sites, staged = self.axes["site"], "stage" in self.tidy.keys
        if unseen := [sites[i] for i in np.flatnonzero(np.isnan(self.values).all(axis=(1, 2, 3)))]:
            warn(f"These sites have no counts at all, and were kept: {listed(unseen)}.")
        covariates = self._covariates(joined(attributes, key, sites, self.options))
        values = self.values if staged else self.values[..., 0]
        _, years, visits, stages = map(tuple, self.axes.values())
        classes, reading = stages if staged else None, self._account(list(covariates))
        return Counts(values, sites, years, visits, classes, covariates, reading=reading)

    def _covariates(self, extra: Table) -> dict[str, Any]:
        tidy, options = self.tidy, self.options
        kept = names = list(tidy.covariates | extra.columns)
        if options.covariates is not None:
            kept = [find(name, names, "covariates") for name in options.covariates]
        if dropped := [name for name in names if name not in kept]:
            options.note("left out", f"the covariates {listed(dropped)}")
        text = [find(name, kept, "text") for name in options.text]
        fixed = [find(name, kept, "site_covariates") for name in options.site_covariates or ()]
        of_extra, covariates = Parser(extra.columns.values(), extra.delimiter, options), {}
        for name in kept:
            if name in KEY_COLUMNS:
                raise ValueError(
                    f"The column {name!r} is not used as the {name}, and no covariate can have "
                    "that name. Rename it, or list the covariates to keep with covariates=."
                )
            if column := tidy.covariates.get(name):
                if plain(name) in SPECIES and options.covariates is None and column.distinct()[1:]:
                    warn(f"The counts are of several species. To fit one, {_where(column, 0)}.")
                parsed = self.parser.covariate(column, name, as_text=name in text)
                judged = options.site_covariates is None and name not in tidy.origins
                place = self.index, self.values, self.axes["site"]
                covariates[name] = stored(
                    name, column, parsed, *place, None if judged else name in fixed
                )
            if column := extra.columns.get(name):
                by_site = of_extra.covariate(column, name, as_text=name in text)[:, None, None]
                first = covariates.get(name, by_site)
                column.refuse(
                    ((first != by_site) & ~pd.isna(first)).any(axis=(1, 2)),
                    "{} differs from the value beside the counts. Rename or delete one of them.",
                )
                covariates[name] = by_site
        return covariates

    def _refuse_repeats(self, surveys: Any) -> None:
        if not (repeated := pd.Index(surveys).duplicated()).any():
            return
        keys, again = self.tidy.keys, repeated.argmax()
        first = (surveys == surveys[again]).argmax()
        survey = ", ".join(f"{role} {keys[role].cells[again]}" for role in ROLES if role in keys)
        differing = {
            k: x for k, x in self.tidy.covariates.items() if x.cells[first] != x.cells[again]
        }
        hint = "If the table holds several species, keep the rows of one with where=."
        if differing:
            name = min(
                differing, key=lambda x: (plain(x) not in SPECIES, len(differing[x].distinct()))
            )
            hint = (
                f"The two differ in {name!r}: to keep one kind, {_where(differing[name], first)}."
            )
        absent = [f"{role}=" for role in ROLES if role not in keys]
        if absent and not SPECIES & set(map(plain, differing)):
            hint = f"If a column tells the two apart, name it with {' or '.join(absent)}. {hint}"
        earlier = keys["count"].place(first).replace("Row", "row", 1)
        keys["count"].fail(
            again, f"the survey of {survey} is listed twice: also at {earlier}. {hint}"
        )

    def _fill_zeros(self, missed: Any) -> None:
        """Write 0 where nothing was typed, in each round of visits that some row shows was made."""
        made = np.zeros(self.values.shape[1:3], dtype=bool)
        made[self.index[1:3]] = True
        empty = np.isnan(self.values) & made[..., None]
        empty[tuple(codes[missed] for codes in self.index[:3])] = False
        self.values[empty] = 0
        zeros = plural(int(empty.sum()), "zero")
        self.options.note("filled in", f"{zeros}; a site where nothing was ever seen needs a row")
        _, years, visits, _ = self.axes.values()
        if rounds := listed(f"{years[t]}, visit {visits[j]}" for t, j in np.argwhere(~made)):
            warn(
                f"No site has a row for {rounds}, so no zeros were filled in there. "
                "If that visit was made, give any site a row with a 0."
            )

    def _account(self, covariates: list[str]) -> tuple[str, ...]:
        """What was understood, in plain lines."""
        origins, missed = self.tidy.origins, int(np.isnan(self.values).sum())
        wide, long = "wide, with several counts in a row", "long, with a row for each count"
        lines = [f"layout: {wide if self.tidy.wide else long}"]
        for role, names in self.axes.items():
            if role in origins:
                shown = abridged(list(map(str, names)), 5)
                lines.append(f"{role}s: {len(names):,} ({shown}), from {origins[role]}")
            elif role != "stage":
                lines.append(f"{role}s: 1, as no column gives it")
        present = self.values.size - missed
        lines.append(f"counts: {present:,} and {missed:,} missing, from {origins['count']}")
        if covariates:
            lines.append(f"covariates: {listed(covariates)}")
        if "day" in covariates and "day" in origins:
            lines.append(f"day: {origins['day']}")
        return (*lines, *self.options.account)


def _where(column: Column, row: Any) -> str:
    condition = {column.headings[row]: str(column.cells[row])}
    return f"give where={json.dumps(condition, ensure_ascii=False)}"
