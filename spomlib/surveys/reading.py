"""From a file or a DataFrame to `Counts`, by the steps of `sheets` and `layouts`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from .counts import KEY_COLUMNS, Counts
from .layouts.assembly import Assembly
from .layouts.header import Table, read_table
from .layouts.roles import Roles, paired
from .layouts.tidy import selected, tidied
from .layouts.values import Parser, rows_of
from .options import Options, blaming
from .sheets.cells import as_cell, plain


def read_counts(
    source: str | os.PathLike[str] | IO[Any] | pd.DataFrame,
    *,
    site: str | None = None,
    year: str | None = None,
    visit: str | None = None,
    stage: str | Sequence[str] | None = None,
    count: str | Sequence[str] | None = None,
    visits: int | None = None,
    first_year: int | None = None,
    covariates: Iterable[str] | None = None,
    site_covariates: Iterable[str] | None = None,
    text: Iterable[str] = (),
    missing: Iterable[str | float] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    attributes: str | os.PathLike[str] | IO[Any] | pd.DataFrame | None = None,
    where: Mapping[str, Any] | None = None,
    header: bool | None = None,
    sites_across: bool | None = None,
    day_first: bool | None = None,
    fill_zeros: bool = False,
) -> Counts:
    """Read a survey from a CSV, TSV or xlsx file, or from a DataFrame.

    The *long* form has a row for each count, with the columns site, year (or date) and count, and
    perhaps visit and stage. The *wide* form has a row for each site, and a column for each survey:
    ``2004``, ``y2004.1``, ``jun_2004``, or ``y.1``, ``y.2``, ... with `visits`. Other columns are
    covariates. The guide's page "Files of counts" shows these forms and others.

    A blank or NA count is a missed visit, and so is a survey without a row, unless `fill_zeros`.
    Labels are sorted, and sites without one are numbered by row. The result's `reading` says what
    was understood.

    Parameters
    ----------
    source : str or pandas.DataFrame
        A path, an open file or a DataFrame, of at most 100 MB and 20 million cells.
    site, year, visit : str
        The columns, where their names are not the usual ones. `year` may name a column of dates.
    stage : str or list[str]
        The column of stages, or several columns that each count one stage.
    count : str or list[str]
        The column of counts, or the columns of a wide table, in the order of time.
    visits, first_year : int
        For a wide table whose column names hold no year: the number of visits in each year, and
        the first year (1 unless given).
    covariates : str or list[str]
        The covariates to keep. By default, all.
    site_covariates : str or list[str]
        The covariates that may not change within a site. By default these are elevation, latitude
        and longitude, and any that differs between sites and changes within hardly any.
    text : str or list[str]
        Covariates to keep exactly as written, such as codes that look like numbers.
    missing : str, float or list
        Further marks for a missing value, such as ``"-"`` or ``-999``.
    sheet : str
        The sheet of a workbook in which several hold counts.
    encoding : str
        For text that is neither UTF-8 nor UTF-16. Without it, Windows-1252 is used with a warning.
    decimal : str
        ``"."`` or ``","``, where the file leaves a number such as 1,250 in doubt.
    attributes : str or pandas.DataFrame
        A second table, with a row for each site, whose columns become covariates. It is joined by
        the sites' names, and must have them all.
    where : dict
        The rows to keep, such as ``{"species": "wren"}``. A list keeps any of its values.
    header : bool
        False where the file has none: its columns are then V1, V2, ... True where the header is
        numbers that look like counts.
    sites_across : bool
        True where each column of counts is a site, and False where they are visits to one site.
    day_first : bool
        Whether 01/02/2015 is in February, where no date in the file settles it.
    fill_zeros : bool
        True for a table of sightings alone: a survey without a row, or a blank in a wide table, is
        a count of 0, if some site has a row for that visit. NA stays a missed visit.

    Returns
    -------
    Counts
        Of shape (site, period, visit), or (site, period, visit, class) if there are stages. It has
        a period for every year from the first to the last, surveyed or not.

    Raises
    ------
    ValueError
        Where the table is wrong or ambiguous. The message names the cause, and any cell at fault.

    Examples
    --------
    A wide table, with decimal commas, a missed visit and a year without a survey:

    >>> import io
    >>> import spomlib as sp
    >>> sp.read_counts(io.StringIO('''Plot;Forest;2019;2020;2022
    ... 007;0,35;4;NA;6
    ... 012;0,8;0;1;3'''))
    Counts: 2 sites, 4 periods (2019 to 2022), 1 visit
      5 counts from 0 to 6, 3 missing
      covariates: Forest (by site)

    One species from a list of sightings. In 2021 the fen was surveyed, and had no wrens:

    >>> sightings = io.StringIO('''site,year,species,count
    ... bog,2020,wren,3
    ... bog,2021,wren,1
    ... fen,2020,wren,2
    ... fen,2021,robin,5''')
    >>> wrens = sp.read_counts(sightings, where={"species": "wren"}, fill_zeros=True)
    >>> wrens.values[:, :, 0].tolist()
    [[3.0, 1.0], [2.0, 0.0]]
    """
    given = {
        k: x for k, x in locals().items() if x is not None and k not in ("source", "attributes")
    }
    if not isinstance(where, Mapping | None):
        raise TypeError(f'where= takes a dict such as {{"species": "wren"}}, not {where!r}.')
    for name in given.keys() & {"covariates", "site_covariates", "text", "missing"}:
        given[name] = _as_names(given[name])
    given["where"] = {str(name): _as_names(values) for name, values in (where or {}).items()}
    columns = {role: _as_names(given.pop(role)) for role in KEY_COLUMNS if role in given}
    options = Options(columns, **given)
    with blaming(source):
        table = read_table(source, options)
        sites = Table({}) if attributes is None else _read_attributes(attributes, options)
        roles = Roles(table.columns, sites.columns, options)
        tidy = tidied(selected(table.columns, roles, options), roles, options)
        return Assembly(tidy, table.delimiter, options).counts(sites, roles.attribute_key)


def _as_names(given: Any) -> tuple[str, ...]:
    several = np.iterable(given) and not isinstance(given, str)
    return tuple(str(as_cell(name)) for name in (given if several else [given]))


def as_counts(counts: Any) -> Counts:
    """Take what a model accepts as counts: a `Counts`, a DataFrame or an array."""
    if isinstance(counts, Counts):
        return counts
    if isinstance(counts, str | os.PathLike):
        raise TypeError(f"Read the file first: counts = read_counts({os.fspath(counts)!r}).")
    return read_counts(counts) if isinstance(counts, pd.DataFrame) else Counts(counts)


def read_sites(source: Any, known: Sequence[str], site: str | None, options: Options) -> Any:
    """A table of attributes on its own, by site. Those that are `known` are spelt as there."""
    table = _read_attributes(source, options)
    columns, text = table.columns, set(map(plain, options.text))
    with blaming(source):
        names, rows = rows_of(known, columns.pop(paired({site or "": known}, columns)[1]))
        spelling = dict(zip(rows, known, strict=True))
        parser = Parser(columns.values(), table.delimiter, options)
        columns.pop("", None)  # row names
        values = {n: parser.covariate(x, n, as_text=plain(n) in text) for n, x in columns.items()}
    return pd.DataFrame(values, pd.Index([spelling.get(*x) for x in enumerate(names)], name="site"))


def _read_attributes(source: Any, options: Options) -> Table:
    own = Options(header=True, encoding=options.encoding, covariates=options.covariates)
    with blaming(source if not isinstance(source, pd.DataFrame) else "the attributes"):
        return read_table(source, own, of_counts=False)
