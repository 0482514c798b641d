"""A second table, with a row for each site, that is joined by the sites' names."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .cells import Column, folded
from .names import plain
from .options import Options, blaming, listed, warn
from .roles import paired
from .table import Table, read_table
from .values import Parser, labels


def read_attributes(source: Any, options: Options) -> Table:
    own = Options(header=True, encoding=options.encoding, covariates=options.covariates)
    with blaming(source if not isinstance(source, pd.DataFrame) else "the attributes"):
        return read_table(source, own, of_counts=False)


def joined(table: Table, key: str, sites: list[str], options: Options) -> Table:
    """The table's other columns, with a row for each of `sites`."""
    if not table.columns:
        return table
    places = table.columns[key].rows.astype(str).astype(object) + " of the attributes"
    names, rows = _rows_of(sites, replace(table.columns[key], rows=places))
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


def read_sites(source: Any, known: Sequence[str], site: str | None, options: Options) -> Any:
    """Such a table on its own, indexed by name. Those that are `known` are spelt as there."""
    table = read_attributes(source, options)
    columns, text = table.columns, set(map(plain, options.text))
    with blaming(source):
        names, rows = _rows_of(known, columns.pop(paired({site or "": known}, columns)[1]))
        spelling = dict(zip(rows, known, strict=True))
        parser = Parser(columns.values(), table.delimiter, options)
        values = {
            n: parser.covariate(x, n, as_text=plain(n) in text) for n, x in columns.items() if n
        }
    return pd.DataFrame(values, pd.Index([spelling.get(*x) for x in enumerate(names)], name="site"))


def _rows_of(sites: Sequence[str], column: Column) -> tuple[pd.Index, NDArray[np.intp]]:
    """The names in the column, and the row of each of `sites` among them, or -1."""
    names = pd.Index(labels(column, "site"), dtype=object)
    column.refuse(names.duplicated(), "the site {} is listed twice.")
    # Letter case and spacing are ignored, unless they tell two sites apart.
    loose = names.map(folded).is_unique and len(set(map(folded, sites))) == len(sites)
    key = folded if loose else str
    return names, names.map(key).get_indexer(pd.Index([key(site) for site in sites], dtype=object))
