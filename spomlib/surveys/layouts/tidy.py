"""From the rows of any layout to tidy rows, one for each count."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spomlib.common.limits import MAX_VALUES, refuse_over

from ..options import Options, abridged, listed, plural, warn
from ..sheets.cells import Column, Columns, folded, holds_dates, says_date
from .names import names_years
from .roles import Roles
from .values import EACH_ROW, read_dates

NUMBERED = "one for each row, numbered from 1"


class Tidy(NamedTuple):
    """Columns of one length, with an entry for each count."""

    #: By role: year and count, and those of site, visit and stage that the table has.
    keys: Columns
    covariates: Columns
    #: Whether the counts stood in several columns.
    wide: bool
    #: For the account: where each role came from.
    origins: dict[str, str]


def selected(columns: Columns, roles: Roles, options: Options) -> Columns:
    """The rows that `where` asks for. All conditions are judged on the whole table."""
    wanted = surveyed = np.ones(len(next(iter(columns.values())).cells), dtype=bool)
    for name, values in sorted(roles.where.items()):
        cells = pd.Index(columns[name].folded, dtype=object)
        if absent := [value for value in values if folded(value) not in cells]:
            found = listed(map(str, columns[name].distinct()))
            raise ValueError(f"where= asks for {absent[0]!r}, but the column {name!r} has {found}.")
        kept = cells.isin([folded(value) for value in values])
        if not kept.all():
            rows = plural((~kept).sum(), "row")
            options.note("left out", f"{rows} in which {name!r} is not {listed(values, ' or ')}")
        wanted = wanted & kept
        shows_survey = options.fill_zeros and name in roles.of_animals and not roles.numbered
        surveyed = surveyed & (kept | shows_survey)
    if not surveyed.any():
        raise ValueError("No row meets all the conditions of where=.")
    for role in ("site", "year") if options.fill_zeros else ():
        key, by_row = roles.keys.get(role), roles.numbered and role == "site"
        labels = np.arange(len(wanted)) * by_row if key is None else columns[key].folded
        if key not in roles.where and (lost := len(set(labels) - set(labels[surveyed]))):
            warn(
                f"Zeros were filled in only for {role}s with a row that meets where=, which left "
                f"out {plural(lost, role)}. Give any that was surveyed such a row, with a 0."
            )
    columns = {name: column.take(surveyed) for name, column in columns.items()}
    return columns if wanted[surveyed].all() else _zeros(columns, wanted[surveyed], roles, options)


def _zeros(columns: Columns, wanted: NDArray[np.bool_], roles: Roles, options: Options) -> Columns:
    """A survey that found only other animals keeps one row: a 0, and what its rows agree on."""
    place = [name for role, name in roles.keys.items() if role != "stage"]
    survey = _groups((columns[name] for name in place), len(wanted))
    kept = wanted | ~(np.isin(survey, survey[wanted]) | pd.Index(survey).duplicated())

    def filled(name: str, column: Column) -> Any:
        missing = column.missing(options.missing)
        if name in roles.counts:  # 0 if some animal was counted, or a wide table has a blank
            missing &= (column.cells != "") | (len(roles.counts) == 1)
            return np.where(np.isin(survey, survey[~missing]), "0", "NA")
        if name == roles.keys.get("stage"):
            return min(column.cells[wanted if wanted.any() else ~missing], key=str)
        if name in place:
            return column.cells
        given = pd.Series(column.cells).mask(missing).groupby(survey)
        agreed = (given.transform("nunique") == 1) & (name not in roles.of_animals)
        return np.where(agreed, given.transform("first"), "")

    return {
        name: replace(column, cells=np.where(wanted, column.cells, filled(name, column))).take(kept)
        for name, column in columns.items()
    }


def _groups(columns: Iterable[Column], size: int) -> NDArray[np.intp]:
    """A number for each combination of the columns' labels."""
    groups = np.zeros(size, dtype=np.intp)
    for column in columns:
        groups = pd.factorize(groups * size + pd.factorize(column.folded)[0])[0]
    return groups


def tidied(columns: Columns, roles: Roles, options: Options) -> Tidy:
    counts, first = roles.counts, next(iter(roles.counts))
    rows = columns[first].rows
    size = len(rows) * len(counts) * len(roles.covariates)
    refuse_over(MAX_VALUES, size, "The counts × the covariates", ". Move some to attributes=.")
    blank = Column.of("", np.full(len(rows), "", dtype=object), rows)

    def stacked(names: Sequence[str | None]) -> Column:
        """An entry for each count. A single column serves all the counts in its row."""
        parts = [blank if name is None else columns[name] for name in names]
        parts = parts if parts[1:] else parts * len(counts)
        arrays = zip(*((x.cells, x.rows, x.headings) for x in parts), strict=True)
        return Column(*map(np.concatenate, arrays)) if parts[1:] else parts[0]

    keys = {role: stacked([name]) for role, name in roles.keys.items()}
    origins = {role: f"column {x!r}" if x else "the row names" for role, x in roles.keys.items()}
    keys["count"] = stacked(list(counts))
    for role in counts[first]:
        labels = np.array([given[role] for given in counts.values()], dtype=object)
        keys[role] = replace(keys["count"], cells=labels.repeat(len(rows)))
        origins[role] = "the names of the columns"
    if roles.numbered:
        labels = np.arange(1, len(rows) + 1, dtype=object)
        keys["site"] = replace(keys["count"], cells=np.tile(labels, len(counts)))
        origins["site"] = NUMBERED
    shown = [
        f"{name!r} ({', '.join(f'{role} {key}' for role, key in given.items())})"
        if given and name not in given.values()
        else repr(name)
        for name, given in counts.items()
    ]
    origins["count"] = (f"{len(shown)} columns, " if shown[1:] else "column ") + abridged(shown, 4)
    covariates = {name: stacked(parts) for name, parts in roles.covariates.items()}
    tidy = Tidy(keys, covariates, len(counts) > 1, origins)
    if "visit" in keys and holds_dates("", keys["visit"].distinct()):
        warn(
            f"Each date in {origins['visit']} is a visit of its own. For visits that are "
            "numbered within each year, call that column 'date', and leave out visit=."
        )
    if roles.dates:
        _use_dates(tidy, roles, options)
    visits = len(keys["visit"].distinct()) if "visit" in keys else 1
    unheeded = options.first_year is not None or options.visits not in (None, visits)
    if unheeded and ("year" in roles.keys or names_years(list(counts), options)):
        raise ValueError("The table gives its years, so visits= and first_year= do not apply.")
    return tidy


def _use_dates(tidy: Tidy, roles: Roles, options: Options) -> None:
    """Take from the dates the covariate `day`, and the years and visits where none are given."""
    keys, covariates, origins, name = tidy.keys, tidy.covariates, tidy.origins, roles.dates
    if gives_year := roles.dated_years:
        covariates[name] = keys["year"]
        _drop_unmade(tidy, shared="year" not in roles.keys, options=options)
    size = len(keys["count"].cells)
    surveys = _groups((keys[role] for role in keys if role != "count"), size)
    gives_visit = "visit" not in keys and (gives_year or surveys.max() + 1 < size)
    try:
        dates = read_dates(covariates[name], options)
    except ValueError as error:
        if gives_year or gives_visit:
            raise
        if name not in options.text and (options.covariates is None or "day" in options.covariates):
            warn(f"{error} Until then there is no covariate 'day'.")
        return
    origin = f"the dates in {origins['year'] if gives_year else repr(name)}"
    if gives_year or gives_visit:
        covariates[name].refuse(np.isnat(dates.to_numpy()), f"the date is missing. {EACH_ROW}")
    if gives_year:
        keys["year"] = replace(keys["year"], cells=dates.year.to_numpy(object))
        origins["year"] = f"{origin}, from {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}"
        if (dates.month >= 11).any() and (dates.month <= 2).any():
            warn(
                "The dates were grouped by calendar year, which cuts a winter in two. If a season "
                "runs over New Year, give it a column of its own, and name that with year=."
            )
    years = pd.to_numeric(keys["year"].cells, errors="coerce")
    by_year = pd.Series(dates).groupby(years)
    apart = (by_year.max() - by_year.min()).max() > pd.Timedelta(days=366)
    other_years = np.mean((years > 1000) & (np.abs(dates.year - years) > 1)) > 0.5
    if (other_years and not says_date(name)) or (apart and name in options.text):
        return  # they date no visit, but a fire or the like
    if apart:
        warn(
            f"Within one year of {origins['year']}, {origin} lie over a year apart. Correct them, "
            "or name them with year= if they give the years, or with text= if they date no visit."
        )
    if gives_visit:
        if options.fill_zeros and not tidy.wide:
            raise ValueError(
                "fill_zeros=True needs a column of visits: the dates of the sightings do not tell "
                "how many visits found nothing. Name it with visit=."
            )
        groups = _groups((keys[role] for role in ("site", "year") if role in keys), size)
        order = pd.Series(dates).groupby(groups).rank(method="dense").astype(int)
        keys["visit"] = replace(covariates[name], cells=order.to_numpy(object))
        origins["visit"] = f"the order of {origin}, within each site and year"
    if "day" not in covariates and dates.notna().any():
        days = np.array([int(day) if day > 0 else "" for day in dates.day_of_year], dtype=object)
        covariates["day"] = replace(covariates[name], cells=days)
        origins["day"] = f"the day of the year of {origin}"


def _drop_unmade(tidy: Tidy, *, shared: bool, options: Options) -> None:
    """Leave out what has no count and no date, or stands under the date of other sites' visits."""
    missed = tidy.keys["count"].missing(options.missing)
    sparse = shared and missed.mean() > 0.5 and not options.fill_zeros
    unmade = missed & (tidy.keys["year"].missing(options.missing) | sparse)
    if unmade.any() and not unmade.all():
        for columns in (tidy.keys, tidy.covariates):
            columns.update({name: column.take(~unmade) for name, column in columns.items()})
        options.note("left out", f"{plural(unmade.sum(), 'empty count')}, as no visit was made")
