"""The role of each column, judged from its name and its values. No later step picks a column."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..options import ROLES, Options, listed, warn
from ..sheets.cells import (
    YEAR,
    Column,
    Columns,
    comparable,
    holds_dates,
    is_number,
    plain,
    says_date,
)
from .names import SPECIES, candidates, count_columns, covariates_of, find, names_years, surveys_of


class Roles:
    """What each column is. The column "" holds the row names."""

    def __init__(self, columns: Columns, attributes: Columns, options: Options) -> None:
        self.columns, self.options = columns, options
        filters = find(options.where, columns, "where")
        #: The values to keep, by column.
        self.where = dict(zip(filters, options.where.values(), strict=True))
        constant = [name for name, wanted in self.where.items() if len(wanted) == 1]

        #: The column for each of `ROLES` that has one.
        self.keys, counts = _keys_and_counts(columns, options)
        stage = self.keys.get("stage")
        #: The columns of `where` that say what was counted, and not which survey it was.
        self.of_animals = {name for name in self.where if plain(name) in SPECIES or name == stage}
        if stage in constant:
            del self.keys["stage"]
        #: The columns of the counts, each with the keys that its name gives.
        self.counts = surveys_of(counts, self.keys, options)

        taken = {*counts, *self.keys.values(), *constant}
        others = {name: column for name, column in columns.items() if name not in taken}
        #: Whether each row is a site that no column names.
        self.numbered = self._is_site_by_row(others, constant)
        if "" in others and "site" not in self.keys and options.across != "site":
            # Row names do not repeat, except where pandas numbers each part of a table from 0.
            repeated = not others[""].is_unique() and "0" not in others[""].folded
            self.keys |= {"site": ""} if self.numbered or repeated else {}
        #: The column of the attributes that names the sites.
        self.attribute_key = self._join(others, attributes) if attributes else ""

        site = self.keys.get("site")
        if "" in others and site != "":
            options.note("left out", "the row names")
        # Sites that only number the rows are a covariate too, as they are without attributes.
        if site in others and not (self.numbered and others[site].numbers_the_rows()):
            del others[site]
        self.numbered &= site is None
        self.covariates = covariates_of(list(filter(None, others)), self.counts, options)
        #: The covariate that holds the dates of the visits, or "", and whether they give the years.
        self.dates, self.dated_years = self._find_dates()

    def _is_site_by_row(self, others: Columns, constant: list[str]) -> bool:
        visit = self.keys.get("visit")
        if visit is None or visit in constant or len(self.columns[visit].distinct()) == 1:
            return not self.keys.keys() - {"visit"}
        return len(self.keys) == 1 and any(x.is_unique() and x.is_text() for x in others.values())

    def _join(self, others: Columns, attributes: Columns) -> str:
        """Pair the two tables. That tells the column of the sites, where its name did not."""
        if self.options.across == "site":
            return paired({"site": self.counts}, attributes)[1]
        known = self.keys.get("site")
        if known is not None and known not in others:
            choices: dict[str, Any] = {known: self.columns[known].distinct()}
        else:  # the numbers of the rows, or any column that could name them
            choices = {"": range(1, len(next(iter(self.columns.values())).cells) + 1)}
            may_repeat = self.where or not self.numbered
            choices |= {k: x.distinct() for k, x in others.items() if may_repeat or x.is_unique()}
        site, key = paired(choices, attributes)
        self.keys |= {"site": site} if site else {}

        labels = {comparable(str(label)) for label in choices[site]}
        # Another column would do as well. Row names are no rival to a usual name for sites.
        rivals = {name for name, column in attributes.items() if labels <= set(column.folded)}
        rivals -= {*_copies(key, attributes), *([""] if candidates("site", [key]) else [])}
        guessed = (site != known or (key and key in others)) and all(map(is_number, labels))
        if (rivals or guessed) and not (key and plain(site) == plain(key)):
            warn(
                f"The attributes were joined by matching {listed([site]) or 'the row numbers'} to "
                f"their {listed([key]) or 'row names'}. They may match by chance: give the "
                "column of the sites one name in both tables, and name it with site=."
            )
        return key

    def _find_dates(self) -> tuple[str, bool]:
        year, covariates = self.keys.get("year"), self.covariates
        named = [keys.get("year") for keys in self.counts.values()]
        if holds_dates(year or "date", named if year is None else self.columns[year].distinct()):
            return year if year and year not in ("year", "visit", "day") else "date", True
        found = []
        for name, parts in covariates.items():
            cells = (cell for part in set(parts) if part for cell in self.columns[part].distinct())
            found += [name] if holds_dates(name, cells) else []
        dates, *rest = _of_visits(found, self.options) or [""]
        if rest:
            warn(
                f"The dates of the visits were taken from {dates!r}, and not {listed(rest)}. "
                "Name the columns of other dates with text=."
            )
        if dates == "day" and "date" not in covariates:
            dates, covariates["date"] = "date", covariates.pop("day")
        return dates, False


def _of_visits(dates: list[str], options: Options) -> list[str]:
    """The columns of dates that may be those of the visits, the likeliest first."""
    dates = [name for name in dates if name not in options.text] or dates
    dates = [name for name in dates if plain(name) == "date"] or dates
    return sorted(dates, key=lambda name: (not says_date(name), name))


def _copies(key: str, columns: Columns) -> set[str]:
    return {name for name, x in columns.items() if (x.folded == columns[key].folded).all()}


def paired(choices: Mapping[str, Iterable[Any]], attributes: Columns) -> tuple[str, str]:
    """Which of the `choices` of sites goes with which column of the attributes."""
    several = len(choices) > 1
    keys = [key for key in attributes if several and plain(key) == "site"] or attributes
    merit, row_names = {}, _copies("", attributes) if "" in attributes else ()
    for name, cells in choices.items():
        labels = set(map(comparable, cells))
        for key in keys:
            column = attributes[key]
            share = len(labels.intersection(column.folded)) / max(1, len(labels))
            same_name = bool(name) and plain(name) == plain(key)
            same_words = several and share == 1 and column.is_text()
            sure = (same_name or same_words) and (not several or column.is_unique())
            merit[name, key] = (
                (sure, sure and column.numbers_the_rows()),  # first, what is no accident
                (share, share == 1 and bool(name)),  # then most sites, by a column if one has all
                (bool(candidates("site", [key])), key not in row_names),  # then by its name
            )
    highest = max(merit.values())
    best = [pair for pair in merit if merit[pair] == highest]
    if len(names := {name for name, _ in best}) > 1 and "" not in names:
        raise ValueError(f"Any of {listed(sorted(names))} could be the site: choose with site=.")
    return best[0]


def _keys_and_counts(columns: Columns, options: Options) -> tuple[dict[str, str], list[str]]:
    """The columns that the caller named, or that have a usual name."""
    given = {role: find(names, columns, role) for role, names in options.columns.items()}
    taken = Counter(name for names in given.values() for name in names)
    if twice := [name for name in taken if taken[name] > 1]:
        raise ValueError(f"The column {twice[0]!r} is named for two purposes.")
    counts = given.pop("stage" if options.across == "stage" else "count", [])
    keys = {role: names[0] for role, names in given.items()}
    free = [name for name in columns if name not in taken]
    if not counts and not options.across:
        may_be_sites = options.header is False and "site" not in keys and free
        if may_be_sites and _are_sites(columns[free[0]], options):
            keys["site"] = free.pop(0)
        counts = count_columns(free, list(columns), grouped=options.visits is not None)
    counted = set(counts)
    for role in (role for role in ROLES if role not in (*keys, options.across)):
        found = candidates(role, (name for name in free if name not in counted))
        if len(found) > 1:
            raise ValueError(f"Any of {listed(found)} could be the {role}: choose with {role}=.")
        keys.update((role, name) for name in found)
    dates = [x for x in columns if x not in counted and holds_dates(x, columns[x].distinct())]
    if not counts:  # the sites are across, in every column of numbers that has no other use
        used = {"", *keys.values(), *dates}
        named = {plain(name) for name in (*(options.covariates or ()), *options.where)}
        spare = [name for name in free if name not in used and plain(name) not in named]
        if not (counts := [x for x in spare if not columns[x].is_text(options.missing)]):
            raise ValueError("No column is left for the counts of the sites.")
    if "year" not in keys and (options.across or not names_years(counts, options)):
        _year_elsewhere(columns, keys, counts, dates, options)
        if not keys.keys() & {"site", "year"} and options.sites_across is None:
            for name in sorted(columns.keys() - counts):
                _ask_if_years(name, columns[name])
    return keys, counts


def _are_sites(first: Column, options: Options) -> bool:
    """Without a header, a first column of text holds the sites, and one of numbers may."""
    numbers = pd.to_numeric(pd.Series(first.cells), errors="coerce")
    doubt = (
        f"The column {first.headings[0]!r} may number the sites. If so, name it with site=. "
        "If not, list the columns of the counts with count=."
    )
    in_a_run = numbers.is_unique and 0 < numbers.min() == numbers.max() - len(numbers) + 1
    if numbers.nunique() > 3 and (numbers.is_monotonic_increasing or in_a_run):
        raise ValueError(doubt)
    if numbers.nunique() == len(numbers) > 1 and (len(numbers) > 3 or numbers.min() > 9):
        warn(doubt)
    return first.is_text(options.missing)


def _year_elsewhere(
    columns: Columns, keys: dict[str, str], counts: list[str], dates: list[str], options: Options
) -> None:
    """Let dates, or the row names beside sites, stand for the column of years."""
    needed = len(counts) == 1 or options.across
    row_per_site = options.visits or ("site" in keys and columns[keys["site"]].is_unique())
    dates = _of_visits([name for name in dates if name != keys.get("site")], options)
    if len(dates) == 1 and (needed or not row_per_site):
        keys["year"] = dates[0]
        if keys.get("visit") == dates[0]:
            del keys["visit"]
    elif options.across == "site" and "" in columns:
        keys["year"] = ""
    elif needed and not (options.across or dates) and _of_one_season(columns, keys):
        if options.first_year is None:
            warn(
                "No column is recognised as the year, so all visits are taken to be of one season. "
                "If so, give its year with first_year=. If not, name the column with year=."
            )
    elif needed:
        raise ValueError(
            f"No column is recognised as the year among {listed(columns)}. "
            "Name it, or the column of the surveys' dates, with year=."
        )


def _of_one_season(columns: Columns, keys: dict[str, str]) -> bool:
    """Whether the sites and the visits, with any stages, tell all the rows apart."""
    rows = pd.DataFrame({role: columns[name].folded for role, name in keys.items()})
    return {"site", "visit"} <= keys.keys() and not rows.duplicated().any()


def _ask_if_years(name: str, column: Column) -> None:
    years = sorted(int(cell) for cell in column.cells if YEAR.fullmatch(str(cell)))
    if 2 < len(years) == len(column.cells) and set(np.diff(years)) == {1}:
        which = f"year={name!r} and " if name else ""
        raise ValueError(
            f"The rows run from {years[0]} to {years[-1]}. If they are years, and the columns "
            f"sites, give {which}sites_across=True. If they are sites, give sites_across=False."
        )
