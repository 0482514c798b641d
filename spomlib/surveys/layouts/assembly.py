"""From tidy rows to the arrays of `Counts`."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spomlib.common.limits import MAX_SURVEYS, refuse_over

from ..counts import KEY_COLUMNS, Counts
from ..options import ROLES, Options, abridged, listed, plural, warn
from ..sheets.cells import Column, holds_dates, is_number, plain
from .header import Table
from .names import SPECIES, find, in_order
from .tidy import NUMBERED, Tidy
from .values import Parser, labels, one_spelling, rows_of

#: The first 2 axes, which set a fit's time, and all 4 may have so many places, or so many a count.
MAX_SPARSE = {4: (1_000_000, 5_000), 2: (50_000, 500)}
#: With fewer counts, the signs of a wrong role arise by chance.
ENOUGH = 10
OF_THE_SITE = {"elevation", "elev", "altitude", "latitude", "lat", "longitude", "lon"}
NO_SITES = {*SPECIES, "observer", "weather", "wind", "habitat", "method", "notes", "comments"}


class Assembly:
    """The sorted labels of each axis, the position of each row along them, and the counts."""

    def __init__(self, tidy: Tidy, delimiter: str | None, options: Options) -> None:
        self.tidy, self.options, keys = tidy, options, tidy.keys
        self.dated = tidy.origins.get("visit", "").startswith("the order of")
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
        why = f" for {len(counts):,} counts. Check the years, and number each year's visits from 1."
        for n, (least, for_each) in MAX_SPARSE.items():
            limit = min(MAX_SURVEYS, max(least, for_each * len(counts)))
            refuse_over(limit, math.prod(shape[:n]), " × ".join(map(plural, shape[:n], ROLES)), why)
        self._refuse_repeats(surveys)
        self.values = np.full(shape, np.nan)
        self.values[self.index] = counts
        self._question_axes()
        self._question_sites()
        if options.fill_zeros:
            self._fill_zeros(np.isnan(counts) & ~(tidy.wide & (keys["count"].cells == "")))

    def counts(self, attributes: Table, key: str) -> Counts:
        sites, by_stage = self.axes["site"], "stage" in self.tidy.keys
        if unseen := [sites[i] for i in np.flatnonzero(np.isnan(self.values).all(axis=(1, 2, 3)))]:
            warn(f"These sites have no counts at all, and were kept: {listed(unseen)}.")
        covariates = self._covariates(joined(attributes, key, sites, self.options))
        values = self.values if by_stage else self.values[..., 0]
        _, years, visits, stages = map(tuple, self.axes.values())
        classes, reading = stages if by_stage else None, self._account(list(covariates))
        return Counts(values, sites, years, visits, classes, covariates, reading=reading)

    def _covariates(self, extra: Table) -> dict[str, Any]:
        tidy, options = self.tidy, self.options
        kept = names = list(tidy.covariates | extra.columns)
        if options.covariates is not None:
            kept = find(options.covariates, names, "covariates")
        if len(dropped := pd.Index(names, dtype=object).drop(kept)):
            options.note("left out", f"the covariates {listed(dropped)}")
        text = set(find(options.text, kept, "text"))
        fixed = set(find(options.site_covariates or (), kept, "site_covariates"))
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
                covariates[name] = self._stored(name, parsed, None if judged else name in fixed)
            if column := extra.columns.get(name):
                by_site = of_extra.covariate(column, name, as_text=name in text)[:, None, None]
                first = covariates.get(name, by_site)
                differs = ((first != by_site) & ~pd.isna(first)).any(axis=(1, 2))
                cause = "{} differs from the value beside the counts. Rename or delete one of them."
                column.refuse(differs, cause)
                covariates[name] = by_site
        return covariates

    def _stored(self, name: str, values: NDArray[Any], fixed: bool | None) -> NDArray[Any]:
        """The smallest array that holds the values, and invents none for a visit that was made.

        One that is `fixed` may not change within a site. With None, that is judged from its name
        and its values.
        """
        column, site, present = self.tidy.covariates[name], self.index[0], ~pd.isna(values)

        def along(*axes: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[np.bool_]]:
            """Each group's first value: as an array, beside each count, and where it differs."""
            shape = [self.values.shape[axis] if axis in axes else 1 for axis in range(3)]
            groups = np.ravel_multi_index(self.index[:3], shape, mode="clip")
            array = np.full(shape, None if values.dtype == object else np.nan)
            array.put(groups[present][::-1], values[present][::-1])  # the first is written last
            return array, array.take(groups), present & (values != array.take(groups))

        by_site, _, changes = along(0)
        # It seems fixed if it differs between sites, and changes in so few that they seem slips.
        changing = np.unique(site[changes])
        rows = np.bincount(site[present & ~np.isin(site, changing)], minlength=len(by_site))
        steady = by_site.ravel()[rows >= 3]
        few = len(changing) <= max(1, len(steady) / 20)
        seems_fixed = few and len(set(steady)) > 1 and present.mean() > 0.5
        if fixed or (fixed is None and (seems_fixed or plain(name) in OF_THE_SITE)):
            if not changes.any():
                return by_site
            here = np.flatnonzero(present & (site == site[changes.argmax()]))
            is_usual = values[here] == pd.Series(values[here]).value_counts().idxmax()
            odd, usual, sites = here[is_usual.argmin()], here[is_usual.argmax()], self.axes["site"]
            hint = " If it may change, list those that may not, or none, with site_covariates=."
            hint += " If there are several sites, name their column with site=." * (len(sites) == 1)
            column.fail(
                odd,
                f"this site covariate changes within site {sites[site[odd]]}: it is "
                f"{column.cells[odd]!r} here and {column.cells[usual]!r} in row "
                f"{column.rows[usual]}.{'' if fixed else hint}",
            )
        unknown = ~np.isnan(self.values[self.index]) & ~present
        for axes in ((), (0,), (1,), (2,), (0, 1), (0, 1, 2)):
            array, expected, changes = along(*axes)
            if not changes.any() and (len(axes) == 3 or pd.isna(expected[unknown]).all()):
                return array
        cause = "this covariate differs between the stages of one visit."
        column.fail(changes.argmax(), f"{cause} Correct it, or list the others with covariates=.")

    def _refuse_repeats(self, surveys: Any) -> None:
        if not (repeated := pd.Index(surveys).duplicated()).any():
            return
        keys, others, again = self.tidy.keys, self.tidy.covariates, repeated.argmax()
        first = (surveys == surveys[again]).argmax()
        differing = [name for name, x in others.items() if x.cells[first] != x.cells[again]]
        species = [name for name in differing if plain(name) in SPECIES]
        hint = "If the table holds several species, keep the rows of one with where=."
        if differing:
            name = min(species or differing, key=lambda name: len(others[name].distinct()))
            hint = f"The two differ in {name!r}: to keep one kind, {_where(others[name], first)}."
        given = keys.keys() - {"visit"} if self.dated else keys
        if not species and (absent := [f"{role}=" for role in ROLES if role not in given]):
            hint = f"If a column tells the two apart, name it with {' or '.join(absent)}. {hint}"
        what = ", ".join(f"{role} {keys[role].cells[again]}" for role in ROLES if role in keys)
        place = keys["count"].place(first).replace("Row", "row", 1)
        keys["count"].fail(again, f"the survey of {what} is listed twice: also at {place}. {hint}")

    def _question_axes(self) -> None:
        """Warn of signs, before any zeros are filled in, that a column has the wrong role."""
        made, origins = ~np.isnan(self.values), self.tidy.origins
        for axis, (role, names) in enumerate(self.axes.items()):
            if made.sum() >= ENOUGH and len(names) > 1 and made.sum(axis).max() == 1:
                roles = "; ".join(f"{x}s from {origins[x]}" for x in ROLES if x in origins)
                warn(
                    f"No two counts differ in their {role} alone, as in a repeated survey they "
                    f"would. The reading was: {roles}. Rename a column that has the wrong role."
                )
                break
            each = np.moveaxis(np.where(made, self.values, 0), axis, 0).reshape(len(names), -1)
            top = each.sum(axis=1).argmax()
            of_several = ((each > 0).sum(axis=0) > 2).sum() > 1 and each[top].sum() >= ENOUGH
            if of_several and (2 * each[top] == each.sum(axis=0)).all():
                warn(f"The {role} {names[top]!r} is the sum of the others. Delete a total.")

    def _question_sites(self) -> None:
        """Where no column was recognised as the site, ask about those that might be."""
        tidy, options, sites = self.tidy, self.options, self.axes["site"]
        reading = tidy.origins.get("site", "all rows are of one")
        answered = options.covariates is not None or options.sites_across is False
        if answered or ("site" in tidy.keys and reading != NUMBERED):
            return

        def may_be_sites(name: str, column: Column) -> bool:
            kinds = column.distinct()
            if not all(map(is_number, column.present(options.missing))):
                return len(kinds) > max(1, len(sites) / 2) and not holds_dates(name, kinds)
            if reading == NUMBERED:  # numbers that the rows' own would be mistaken for
                return {*map(str, kinds)} == {*sites} and not column.numbers_the_rows()
            return self.dated and 1 < len(kinds) <= len(column.cells) / 2

        unknown = {name: x for name, x in tidy.covariates.items() if plain(name) not in NO_SITES}
        if names := listed((name for name, x in unknown.items() if may_be_sites(name, x)), " or "):
            warn(
                f"No column is recognised as the site ({reading}). If {names} holds the sites, "
                "name it with site=. If not, list the covariates with covariates=."
            )

    def _fill_zeros(self, missed: Any) -> None:
        """Write 0 where nothing was typed, in each round of visits that some row shows was made."""
        made = np.zeros(self.values.shape[1:3], dtype=bool)
        made[self.index[1:3]] = True
        empty = np.isnan(self.values) & made[..., None]
        empty[tuple(codes[missed] for codes in self.index[:3])] = False
        self.values[empty] = 0
        zeros = plural(empty.sum(), "zero")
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


def joined(table: Table, key: str, sites: list[str], options: Options) -> Table:
    """The table's other columns, with a row for each of `sites`."""
    if not table.columns:
        return table
    places = table.columns[key].rows.astype(str).astype(object) + " of the attributes"
    names, rows = rows_of(sites, replace(table.columns[key], rows=places))
    spare = names.delete(rows[rows >= 0])
    if absent := [site for site, row in zip(sites, rows, strict=True) if row < 0]:
        hint = f" These names there match no site: {listed(spare)}." if len(spare) else ""
        raise ValueError(
            f"The attributes' column {key!r} lacks {len(absent):,} of the {len(sites):,} sites "
            f"that have counts: {listed(absent)}.{hint} Spell each name alike in both tables, "
            "and see that site= names the counts' column of sites."
        )
    if len(spare):
        options.note("left out", f"the attributes of {listed(spare)}, which have no counts")
        if not options.where:
            warn(f"These sites have attributes but no counts, and were left out: {listed(spare)}.")
    others = {name: column for name, column in table.columns.items() if name not in ("", key)}
    options.note("attributes", f"{listed(others)}, joined by {repr(key) if key else 'row names'}")
    columns = {name: Column.of(name, x.cells[rows], places[rows]) for name, x in others.items()}
    return Table(columns, table.delimiter)
