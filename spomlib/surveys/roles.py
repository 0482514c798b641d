"""The role of each column, judged from its name and its values. No later step picks a column."""

from typing import NamedTuple

import numpy as np

from .cells import Columns
from .dates import YEAR, holds_dates, says_date
from .header import NO_HEADER
from .names import PRESENCE, SPECIES, candidates, count_families, find, plain, survey_families
from .options import ROLES, Options, listed, warn
from .sites import ONE_NAME, ask_for_sites, attribute_key, site_by_values, site_without_header
from .wide import Keys, Sources, covariate_sources, names_years, surveys_of


class Roles(NamedTuple):
    """What each column is. The column "" holds the row names."""

    #: The column for each of `ROLES` that has one.
    keys: dict[str, str]
    #: The columns of the counts, each with the keys that its name gives.
    counts: dict[str, Keys]
    covariates: Sources
    #: Whether each row is a site that no column names.
    numbered: bool
    #: The covariate that holds the dates of the visits, and whether they stand for the years.
    dates: str | None
    dated_years: bool
    #: The values to keep, by column, and the columns among these that say what was counted.
    where: dict[str, tuple[str, ...]]
    of_animals: set[str]
    #: The column of the attributes that names the sites.
    attribute_key: str


def assign_roles(columns: Columns, attributes: Columns, options: Options) -> Roles:
    where = {find(name, list(columns), "where"): x for name, x in options.where.items()}
    constant = [name for name, wanted in where.items() if len(wanted) == 1]
    keys, names = _keys_and_counts(columns, options)
    of_animals = {name for name in where if plain(name) in SPECIES or name == keys.get("stage")}
    if keys.get("stage") in constant:
        del keys["stage"]
    counts = surveys_of(names, keys, options)
    others = {k: x for k, x in columns.items() if k not in (*names, *keys.values(), *constant)}

    by_row = not keys.keys() & {"year", "stage"}
    if "visit" in keys and keys["visit"] not in constant and columns[keys["visit"]].distinct()[1:]:
        by_row &= any(x.could_name_rows() for name, x in others.items() if name)
    unsited = "site" not in keys and options.across != "site"
    if unsited and (site := site_by_values(others, attributes, by_row=by_row)) is not None:
        keys["site"], unsited = site, False
        if not (site and others[site].numbers_the_rows()):  # which stays a covariate, as ever
            del others[site]
    if others.pop("", None):
        options.note("left out", "the row names")

    covariates = covariate_sources(list(others), counts, options)
    year = keys.get("year")
    years = [x["year"] for x in counts.values()] if year is None else columns[year].distinct()
    if dated_years := holds_dates(year or "date", years):
        dates = year if year and year not in ("year", "visit", "day") else "date"
    elif (dates := _dates(columns, covariates, options)) == "day" and "date" not in covariates:
        dates, covariates["date"] = "date", covariates.pop("day")
    # Dates tell all rows apart, so no survey is listed twice where the sites were overlooked.
    by_date = dates and year is not None and len(names) == 1 and "visit" not in keys
    by_date = by_date and (dated_years or len(years) < len(columns[names[0]].cells))
    if unsited and options.covariates is None and (by_row or by_date):
        ask_for_sites({k: x for k, x in others.items() if k in covariates}, by_row=by_row)
    numbered = unsited and by_row
    key = _join(columns, keys.get("site"), counts, attributes, numbered) if attributes else ""
    of_animals = set() if numbered else of_animals
    return Roles(keys, counts, covariates, numbered, dates, dated_years, where, of_animals, key)


def _join(
    columns: Columns, site: str | None, counts: dict[str, Keys], attributes: Columns, numbered: bool
) -> str:
    if site is not None:
        key = attribute_key(attributes, site, columns[site].distinct())
        twin = next((x for name, x in columns.items() if key and plain(name) == plain(key)), None)
        if twin and (twin.folded() != columns[site].folded()).any():
            warn(f"Both tables have {key!r}, but the counts' sites are in {site!r}. {ONE_NAME}")
        return key
    if numbered:
        warn(f"No column names the sites, so the attributes were joined by row number. {ONE_NAME}")
    rows = range(1, len(columns[next(iter(counts))].cells) + 1)
    return attribute_key(
        attributes, None, rows if numbered else [x.get("site", 1) for x in counts.values()]
    )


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
        if options.header is False and "site" not in keys and free:
            keys |= site_without_header(columns[free[0]], options)
        unused = [name for name in free if name not in keys.values()]
        counts = _count_columns(unused, names, grouped=options.visits is not None)
    for role in (role for role in ROLES if role not in (*keys, options.across)):
        found = candidates(role, (name for name in free if name not in counts))
        if len(found) > 1:
            raise ValueError(f"Any of {listed(found)} could be the {role}: choose with {role}=.")
        keys |= {role: name for name in found}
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


def _count_columns(free: list[str], names: list[str], *, grouped: bool) -> list[str]:
    single, families = candidates("count", free), count_families(free)
    has_year = bool(candidates("year", names))
    if has_year and [plain(name) for name in single] == ["count"] and f"{single[0]}.1" not in free:
        if len(visits := list(survey_families(free).get("", ()))) > 1:
            warn(f"The counts were taken from {single[0]!r}, not {listed(visits)}: give count=.")
        return single
    if not families and (
        not single or {"x", *map(plain, single)} == {"x", "y"} & {*map(plain, names)}
    ):
        single = [name for name in free if plain(name) in PRESENCE] or single
    # Beside a wide table's counts, a lone y is a coordinate and a lone n a total.
    found = families if families and not has_year else [[name] for name in single] + families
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


def _dates(columns: Columns, covariates: Sources, options: Options) -> str | None:
    """The covariate that holds the dates of the visits."""
    found = [
        name
        for name, parts in covariates.items()
        if holds_dates(name, {x for part in set(parts) if part for x in columns[part].distinct()})
    ]
    found = [name for name in found if name not in options.text] or found
    found = [name for name in found if plain(name) == "date"] or found
    found.sort(key=lambda name: (not says_date(name), name))
    if len(found) > 1:
        warn(
            f"The dates of the visits were taken from {found[0]!r}, and not {listed(found[1:])}. "
            "Name the columns of other dates with text=."
        )
    return found[0] if found else None
