"""Named columns, from a file or a DataFrame."""

import os
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import sources
from .cells import Column, Columns
from .header import check_header, filled, find_header, number_visits
from .names import candidates, survey_name
from .options import Options, listed, plural, warn
from .sources import Row

DELIMITERS = ",;\t| "
#: How many rows that are not empty are searched for the header.
TOP = 60


class Table(NamedTuple):
    #: By name. The name "" holds row names, as R and pandas write them.
    columns: Columns
    #: None for a workbook or a DataFrame.
    delimiter: str | None = None


def read_table(source: Any, options: Options, *, of_counts: bool = True) -> Table:
    if not isinstance(source, str | os.PathLike | pd.DataFrame) and not hasattr(source, "read"):
        raise TypeError(
            f"read_counts takes a path, an open file or a DataFrame, not {type(source).__name__}. "
            "For an array, use Counts(array)."
        )
    content = None if isinstance(source, pd.DataFrame) else sources.read_limited(source)
    delimiter = None
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        rows = _sheet(content, options, of_counts)
    elif options.sheet is not None:
        raise ValueError("sheet= applies only to an xlsx workbook.")
    elif content is not None:
        text = sources.decode(content, options.encoding) if isinstance(content, bytes) else content
        delimiter = _delimiter(text[:1_000_000], options)
        rows = sources.gathered(sources.text_rows(text, delimiter))
    elif options.header is False:
        raise ValueError("header=False needs the file itself, and not a DataFrame of it.")
    else:
        rows = sources.gathered(sources.frame_rows(source))
    return Table(_columns(rows, options, delimiter, in_file=content is not None), delimiter)


def _sheet(content: bytes, options: Options, of_counts: bool) -> list[Row]:
    sheets = sources.workbook_sheets(content, options.sheet)
    used = [name for name, rows in sheets.items() if rows]
    if len(used) > 1 and not of_counts:
        raise ValueError(f"The workbook has the sheets {listed(used)}. Save the right one alone.")
    likely = [name for name in used if find_header(sheets[name][:TOP], options).recognised] or used
    if len(likely) > 1:
        raise ValueError(f"The counts may be in {' or '.join(map(repr, likely))}: give sheet=.")
    if len(used) > 1:
        options.note("left out", f"every sheet but {likely[0]!r}")
    return sheets[likely[0]] if likely else []


def _delimiter(text: str, options: Options) -> str:
    """The one under which the header makes sense, or else the one that splits the most."""
    if declared := re.match(r'\ufeff?"?sep=(.)"?[\r\n]', text):
        return declared[1]

    def merit(delimiter: str) -> tuple[int, ...]:
        top: list[Row] = []
        with suppress(ValueError):  # a fault is reported once the delimiter is chosen
            top.extend(islice(filter(filled, sources.text_rows(text, delimiter)), TOP))
        names, _, stop, recognised = find_header(top or [(1, [""])], options)
        lengths = Counter(len(cells) for _, cells in top[stop:])
        alike = max(lengths[len(names)], lengths[len(names) + 1])  # the second, with row names
        split = len(names) > 1
        plausible = split and (delimiter != " " or alike > len(top) / 3)
        recognised &= not any(";" in name for name in names)  # or decimal commas were split
        return recognised and plausible, plausible and delimiter != " ", alike * split, lengths[2]

    return max(DELIMITERS, key=merit)


def _columns(rows: list[Row], options: Options, delimiter: str | None, *, in_file: bool) -> Columns:
    if not rows:
        raise ValueError("The table is empty.")
    names, start, stop, _ = find_header(rows[:TOP], options)
    check_header(names, rows[start:stop], options, in_file=in_file)
    # Files that were joined end to end repeat their header.
    header_rows = [cells for _, cells in rows[start:stop]]
    if not (body := [row for row in rows[stop:] if row[1] not in header_rows]):
        raise ValueError("The table has no rows under its header.")
    if start:
        options.note("left out", f"{plural(start, 'row')} of title, above row {rows[start][0]}")
    if repeats := len(rows) - stop - len(body):
        options.note("left out", f"{plural(repeats, 'repeat')} of the header")
    if delimiter:
        names = ["", *names] if _has_row_names(body, names, delimiter) else names
        _check_lengths(body, names, delimiter)
    width = max([len(names), *(len(cells) for _, cells in body)])
    sources.refuse_oversize(width * len(body), sources.MAX_CELLS, "cells")
    grid = np.full((len(body), width), "", dtype=object)
    for i, (_, cells) in enumerate(body):
        grid[i, : len(cells)] = cells
    places = np.fromiter((place for place, _ in body), dtype=object)
    return _named(names + [""] * (width - len(names)), grid, places, options)


def _has_row_names(body: list[Row], names: list[str], delimiter: str) -> bool:
    """R's write.table starts each row with a name of its own, and gives those no heading."""
    if any(len(cells) != len(names) + 1 for _, cells in body):
        return False
    first = {str(cells[0]) for _, cells in body}
    # A delimiter at the end of each row, or a decimal comma in each, makes one cell more too.
    trailing = all(cells[-1] == "" for _, cells in body)
    row_per_site = candidates("site", names) and not candidates("year", names)
    sites = delimiter == "," and row_per_site and not all(map(str.isdecimal, first))
    return len(first) == len(body) and not trailing and not sites


def _check_lengths(body: list[Row], header: list[str], delimiter: str) -> None:
    for number, cells in body:
        if any(cell != "" for cell in cells[len(header) :]):
            raise ValueError(
                f"Row {number} has {len(cells)} cells, and the header has {len(header)}. "
                f"A value that holds {delimiter!r} needs quotation marks around it."
            )
    named = max(i for i, name in enumerate(header, start=1) if name != "")
    if short := [row for row in body if len(row[1]) < named]:
        number, cells = short[0]
        fault = f"Row {number} has {len(cells)} of the header's {named} cells"
        if delimiter == " ":
            raise ValueError(f"{fault}. Write NA for a missing value.")
        others = f", and {len(short) - 1:,} more rows are short" if len(short) > 1 else ""
        warn(f"{fault}{others}. The cells that are absent at the end were read as missing.")


def _named(names: list[str], grid: Any, rows: Any, options: Options) -> Columns:
    used = grid != ""
    kept = [i for i, name in enumerate(names) if name or used[:, i].any()]
    merged = options.covariates is None and not any(map(survey_name, names))
    visits = options.visits if merged else None
    position: dict[str, int] = {}
    for i, name in zip(kept, number_visits([names[i] for i in kept], visits), strict=True):
        if name and name in position:
            raise ValueError(
                f"{names.count(name)} columns have the name {name!r}. Give each its own."
            )
        if name or (not position and used[:, i].all()):
            position[name] = i
        elif options.covariates is None:
            raise ValueError(
                f"Row {rows[used[:, i]][0]}, column {i + 1}: {grid[used[:, i], i][0]!r} is in a "
                "column without a name. Name the column in the header. If the heading before it "
                "is merged over the visits, give their number in a year with visits=."
            )
        else:
            options.note("left out", f"column {i + 1}, which has no name")
    if not (full := used[:, list(position.values())].any(axis=1)).any():
        raise ValueError("The table is empty.")
    return {name: Column.of(name, grid[:, i], rows).take(full) for name, i in position.items()}
