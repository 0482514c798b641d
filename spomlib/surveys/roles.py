"""The role of each column, judged from its name and its values. No later step picks a column."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .cells import (
    YEAR,
    Column,
    Columns,
    folded,
    holds_dates,
    is_date,
    is_number,
    plain,
    says_date,
    unescaped,
)
from .names import (
    PRESENCE,
    SPECIES,
    candidates,
    count_families,
    covariate_sources,
    find,
    names_years,
    survey_families,
    surveys_of,
)
from .options import ROLES, Options, listed, warn
from .table import NO_HEADER


class Roles:
    """What each column is. The column "" holds the row names."""

    #: The column for each of `ROLES` that has one.
    keys: dict[str, str]
    #: The covariate that holds the dates of the visits, or "".
    dates: str

    def __init__(self, columns: Columns, attributes: Columns, options: Options) -> None:
        self.columns, self.options = columns, options
        #: The values to keep, by column.
        self.where = {find(name, list(columns), "where"): x for name, x in options.where.items()}
        constant = [name for name, wanted in self.where.items() if len(wanted) == 1]
        self.keys, counts = _keys_and_counts(columns, options)
        stage = self.keys.get("stage")
        #: The columns of `where` that say what was counted, and not which survey it was.
        self.of_animals = {name for name in self.where if plain(name) in SPECIES or name == stage}
        if stage in constant:
            del self.keys["stage"]
        #: The columns of the counts, each with the keys that its name gives.
        self.counts = surveys_of(counts, self.keys, options)
        taken = (*counts, *self.keys.values(), *constant)
        others = {name: column for name, column in columns.items() if name not in taken}
        #: Whether each row is a site that no column names.
        self.numbered = self._is_site_by_row(others, constant)
        if "" in others and "site" not in self.keys and options.across != "site":
            # Row names do not repeat, except where pandas numbers each part of a table from 0.
            repeated = not others[""].is_unique() and "0" not in others[""].folded()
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
        self.covariates = covariate_sources(list(filter(None, others)), self.counts)
        self._find_dates()

    def _is_site_by_row(self, others: Columns, constant: list[str]) -> bool:
        visit = self.keys.get("visit")
        if visit is None or visit in constant or len(self.columns[visit].distinct()) == 1:
            return not self.keys.keys() - {"visit"}
        return len(self.keys) == 1 and any(x.is_unique() and x.is_text() for x in others.values())

    def _join(self, others: Columns, attributes: Columns) -> str:
        """Pair the two tables. That tells the column of the sites, where its name did not."""
        site = known = self.keys.get("site")
        if self.options.across == "site":
            return paired({"site": self.counts}, attributes)[1]
        if site is not None and site not in others:
            sites: dict[str, Any] = {site: self.columns[site].distinct()}
        else:
            sites = {"": range(1, len(next(iter(self.columns.values())).cells) + 1)}
            repeats = self.where or not self.numbered
            sites |= {k: x.distinct() for k, x in others.items() if repeats or x.is_unique()}
        site, key = paired(sites, attributes)
        self.keys |= {"site": site} if site else {}
        own = set(map(str, sites[site]))
        rivals = [name for name, x in attributes.items() if name != key and own <= {*x.folded()}]
        rivals = list(filter(None, rivals)) if candidates("site", [key]) else rivals
        by_chance = all(map(is_number, own)) and (
            site != known or rivals or (key and key in others)
        )
        if by_chance and not (key and plain(site) == plain(key)):
            warn(
                f"The attributes were joined by matching {listed([site]) or 'the row numbers'} to "
                f"their {listed([key]) or 'row names'}. Numbers may match by chance: give the "
                "column of the sites one name in both tables, and name it with site=."
            )
        return key

    def _find_dates(self) -> None:
        year, covariates = self.keys.get("year"), self.covariates
        named = [keys.get("year") for keys in self.counts.values()]
        years = named if year is None else self.columns[year].distinct()
        self.dated_years = holds_dates(year or "date", years)
        if self.dated_years:
            self.dates = year if year and year not in ("year", "visit", "day") else "date"
            return
        found = []
        for name, parts in covariates.items():
            cells = (cell for part in set(parts) if part for cell in self.columns[part].distinct())
            found += [name] if holds_dates(name, cells) else []
        found = [name for name in found if name not in self.options.text] or found
        found = [name for name in found if plain(name) == "date"] or found
        self.dates, *rest = sorted(found, key=lambda name: (not says_date(name), name)) or [""]
        if rest:
            warn(
                f"The dates of the visits were taken from {self.dates!r}, and not {listed(rest)}. "
                "Name the columns of other dates with text=."
            )
        if self.dates == "day" and "date" not in covariates:
            self.dates, covariates["date"] = "date", covariates.pop("day")


def paired(sites: Mapping[str, Iterable[Any]], attributes: Columns) -> tuple[str, str]:
    """Which of the lists of `sites` goes with which column of the attributes."""
    keys = [key for key in attributes if len(sites) > 1 and plain(key) == "site"] or attributes
    merit = {}
    for name, cells in sites.items():
        own = {folded(unescaped(str(cell))) for cell in cells}
        for key in keys:
            column = attributes[key]
            share = len(own.intersection(column.folded())) / max(1, len(own))
            same_name = bool(name) and plain(name) == plain(key)
            same_words = share == 1 and column.is_text() and len(sites) > 1
            sure = (same_name or same_words) and (len(sites) == 1 or column.is_unique())
            merit[name, key] = (
                (sure, sure and column.numbers_the_rows()),
                (share, share == 1 and bool(name)),
                (bool(candidates("site", [key])), bool(key)),
            )
    best = [pair for pair in merit if merit[pair] == max(merit.values())]
    if len(names := {name for name, _ in best}) > 1 and "" not in names:
        raise ValueError(f"Any of {listed(sorted(names))} could be the site: choose with site=.")
    return best[0]


def _keys_and_counts(columns: Columns, options: Options) -> tuple[dict[str, str], list[str]]:
    """The columns that the caller named, or that have a usual name."""
    names = list(columns)
    given = {role: [find(x, names, role) for x in xs] for role, xs in options.columns.items()}
    taken = [name for chosen in given.values() for name in chosen]
    if len(set(taken)) < len(taken):
        raise ValueError(f"The column {max(taken, key=taken.count)!r} is named for two purposes.")
    counts = given.pop("stage" if options.across == "stage" else "count", [])
    keys = {role: chosen[0] for role, chosen in given.items()}
    free = [name for name in names if name not in taken]
    if not counts and not options.across:
        if (
            options.header is False
            and "site" not in keys
            and free
            and _are_sites(columns[free[0]], options)
        ):
            keys["site"] = free.pop(0)
        counts = _count_columns(free, names, grouped=options.visits is not None)
    for role in (role for role in ROLES if role not in (*keys, options.across)):
        found = candidates(role, (name for name in free if name not in counts))
        if len(found) > 1:
            raise ValueError(f"Any of {listed(found)} could be the {role}: choose with {role}=.")
        keys.update((role, name) for name in found)
    dates = [x for x in names if x not in counts and holds_dates(x, columns[x].distinct())]
    if not counts:
        named = {plain(name) for name in (*(options.covariates or ()), *options.where)}
        spare = [x for x in free if x not in ("", *keys.values(), *dates) and plain(x) not in named]
        if not (counts := [x for x in spare if not columns[x].is_text(options.missing)]):
            raise ValueError("No column is left for the counts of the sites.")
    if "year" not in keys and (options.across or not names_years(counts, options)):
        _year_elsewhere(columns, keys, counts, dates, options)
        if not keys.keys() & {"site", "year"} and options.sites_across is None:
            _ask_if_rows_are_years({x: columns[x] for x in names if x not in counts})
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


def _count_columns(free: list[str], names: list[str], *, grouped: bool) -> list[str]:
    single, families = candidates("count", free), count_families(free)
    has_year = bool(candidates("year", names))
    if has_year and [plain(name) for name in single] == ["count"] and f"{single[0]}.1" not in free:
        if len(visits := list(survey_families(free).get("", ()))) > 1:
            warn(f"The counts were taken from {single[0]!r}. Delete it to use {listed(visits)}.")
        return single
    if not families and (
        not single or {"x", *map(plain, single)} == {"x", "y"} & {*map(plain, names)}
    ):
        single = [name for name in free if plain(name) in PRESENCE] or single
    # Beside a wide table's counts, a lone y is a coordinate and a lone n a total.
    found = families if families and not has_year else [[name] for name in single] + families
    if not found and len(dates := list(filter(is_date, free))) > 1:
        found = [dates]
    if not found and grouped and not has_year:
        found = [list(family) for family in survey_families(free).values() if len(family) > 1]
    if not found:
        raise ValueError(
            f"No column is recognised as the counts among {listed(names)}. "
            "Name it with count=, or list there the columns of a wide table. "
            f"If the columns are sites, give sites_across=True. {NO_HEADER}"
        )
    if len(found) > 1:
        choices = " or in ".join(listed(family) for family in found)
        joint = " If they are in all of these, list them all there, year by year." * grouped
        raise ValueError(f"The counts could be in {choices}: choose with count=.{joint}")
    return found[0]


def _year_elsewhere(
    columns: Columns, keys: dict[str, str], counts: list[str], dates: list[str], options: Options
) -> None:
    """Let dates, or the row names beside sites, stand for the column of years."""
    needed = len(counts) == 1 or options.across
    row_per_site = options.visits or ("site" in keys and columns[keys["site"]].is_unique())
    dates = [name for name in dates if name != keys.get("site")]
    dates = [name for name in dates if plain(name) == "date"] or dates
    if len(dates) == 1 and (needed or not row_per_site):
        keys["year"] = dates[0]
        if keys.get("visit") == dates[0]:
            del keys["visit"]
    elif options.across == "site" and "" in columns:
        keys["year"] = ""
    elif needed:
        raise ValueError(
            f"No column is recognised as the year among {listed(columns)}. "
            "Name it, or the column of the surveys' dates, with year=."
        )


def _ask_if_rows_are_years(others: Columns) -> None:
    for name, column in others.items():
        years = sorted(int(cell) for cell in column.cells if YEAR.fullmatch(str(cell)))
        if 2 < len(years) == len(column.cells) and set(np.diff(years)) == {1}:
            which = f"year={name!r} and " if name else ""
            raise ValueError(
                f"The rows run from {years[0]} to {years[-1]}. If they are years, and the columns "
                f"sites, give {which}sites_across=True. If they are sites, give sites_across=False."
            )
