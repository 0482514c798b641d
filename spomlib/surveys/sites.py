"""Part of assigning roles: the column of the sites, where its name does not give it away."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from .cells import Column, Columns, folded, unescaped
from .dates import holds_dates
from .names import candidates, plain
from .options import Options, listed, warn

ONE_NAME = "Give the column of the sites one name in both tables, and name it with site=."


def site_without_header(first: Column, options: Options) -> dict[str, str]:
    """A first column of text holds the sites, and one of numbers may."""
    name = first.headings[0]
    if first.is_text(options.missing):
        return {"site": name}
    numbers = pd.to_numeric(pd.Series(first.cells), errors="coerce")
    doubt = (
        f"The column {name!r} may number the sites. If so, name it with site=. "
        "If not, list the columns of the counts with count=."
    )
    in_a_run = numbers.min() > 0 and numbers.max() - numbers.min() < len(numbers)
    if numbers.nunique() > 3 and (numbers.is_monotonic_increasing or numbers.is_unique & in_a_run):
        raise ValueError(doubt)
    if len(numbers) > 2 and numbers.is_unique:
        warn(doubt)
    return {}


def site_by_values(others: Columns, attributes: Columns, *, by_row: bool) -> str | None:
    """The column that the attributes are keyed by, or else the row names."""
    keys = {name: column for name, column in attributes.items() if name and column.is_unique()}
    keys = {name: keys[name] for name in candidates("site", keys)} or keys
    names = [set(column.folded()) for column in keys.values()]
    merit = {}
    for name, column in others.items():
        if name and keys and (column.could_name_rows() if by_row else column.distinct()[1:]):
            same_name = plain(name) in map(plain, keys)
            same_values = any(set(column.folded()) <= known for known in names)
            if same_name or (same_values and (by_row or column.is_text())):
                merit[name] = (column.is_text(), column.numbers_the_rows(), same_name)
    found = [name for name in merit if merit[name] == max(merit.values())]
    if len(found) > 1:
        raise ValueError(f"Any of {listed(found)} could be the site: choose with site=.")
    if (first := others.get("")) and not (found and first.numbers_the_rows()):
        return "" if by_row or (first.is_text() and not first.is_unique()) else None
    return found[0] if found else None


def ask_for_sites(others: Columns, *, by_row: bool) -> None:
    """Warn of the columns that may hold the sites, where none is known to."""

    def may(name: str, column: Column) -> bool:
        kinds, rows = len(column.distinct()), len(column.cells)
        if column.is_text():
            return kinds > (rows / 2 if by_row else 1) and not holds_dates(name, column.distinct())
        shuffled = set(column.folded()) == set(map(str, range(1, rows + 1)))
        return shuffled and not column.numbers_the_rows() if by_row else 1 < kinds <= rows / 2

    if names := [name for name, column in others.items() if may(name, column)]:
        reading = (
            "the rows were numbered" if by_row else "each date was read as a visit to one site"
        )
        warn(
            f"No column is recognised as the site, so {reading}. If {listed(names, ' or ')} holds "
            "the sites, name it with site=. If not, list the covariates with covariates=."
        )


def attribute_key(attributes: Columns, heading: str | None, sites: Iterable[Any]) -> str:
    """The attributes' column that has the sites' `heading`, or else the most of their names."""
    if same := [name for name in attributes if name and plain(name) == plain(heading or "")]:
        return same[0]
    known = {folded(unescaped(str(site))) for site in sites}
    shared = {name: len(known.intersection(x.folded())) for name, x in attributes.items()}
    best = [name for name in attributes if shared[name] == max(shared.values())]
    key = (candidates("site", best) or list(filter(None, best)) or best)[0]
    rivals = [x for x in best if (attributes[x].folded() != attributes[key].folded()).any()]
    if rivals and shared[key]:
        warn(
            f"The sites were looked up in the attributes' column {key!r}, but {rivals[0]!r} holds "
            f"their names too. {ONE_NAME}"
        )
    return key
