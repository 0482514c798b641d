"""Named columns, under a header that may follow a title, take up several rows, or be absent."""

import os
import re
from collections import Counter
from contextlib import suppress
from itertools import groupby, islice, pairwise, zip_longest
from typing import Any, NamedTuple

import pandas as pd
from numpy.typing import NDArray

from ..options import Options, listed, plural, warn
from ..sheets import sources
from ..sheets.cells import (
    MONTHS,
    YEAR,
    Column,
    Columns,
    is_date,
    is_number,
    is_value,
    says_date,
    unescaped,
)
from ..sheets.sources import Row
from .names import NO_HEADER, candidates, is_key, names_counts, survey_name

DELIMITERS = ",;\t| "
#: How many rows that are not empty are searched for the header.
TOP = 60


class Table(NamedTuple):
    #: By name. The name "" holds row names, as R and pandas write them.
    columns: Columns
    #: None for a workbook or a DataFrame.
    delimiter: str | None = None


class Header(NamedTuple):
    names: list[str]
    #: It takes up top[start:stop].
    start: int
    stop: int
    #: Whether it names the counts, or is merely the first full row.
    recognised: bool = False


def read_table(source: Any, options: Options, *, of_counts: bool = True) -> Table:
    if not isinstance(source, str | os.PathLike | pd.DataFrame) and not hasattr(source, "read"):
        raise TypeError(
            f"read_counts takes a path, an open file or a DataFrame, not {type(source).__name__}. "
            "For an array, use Counts(array)."
        )
    content = None if isinstance(source, pd.DataFrame) else sources.read_limited(source)
    delimiter = None
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        grid = sources.grid_of(_sheet(content, options, of_counts))
    elif options.sheet is not None:
        raise ValueError("sheet= applies only to an xlsx workbook.")
    elif content is not None:
        text = sources.decode(content, options.encoding) if isinstance(content, bytes) else content
        delimiter = _delimiter(text[:1_000_000], options)
        grid = sources.grid_of(sources.gathered(sources.text_rows(text, delimiter)))
    elif options.header is False:
        raise ValueError("header=False needs the file itself, and not a DataFrame of it.")
    else:
        grid = sources.frame_grid(source, of_counts=of_counts)
    return Table(_columns(grid, options, delimiter, in_file=content is not None), delimiter)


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
        row = "".join(names)  # split at decimal commas, or inside dates, it holds the true one
        recognised &= ";" not in row and (delimiter != " " or row.count(",") < 2)
        return recognised and plausible, plausible and delimiter != " ", alike * split, lengths[2]

    return max(DELIMITERS, key=merit)


def _columns(grid: Any, options: Options, delimiter: str | None, *, in_file: bool) -> Columns:
    if grid.empty:
        raise ValueError("The table is empty.")
    top = [(place, list(cells.dropna())) for place, cells in grid.head(TOP).iterrows()]
    names, start, stop, _ = find_header(top, options)
    check_header(names, top[start:stop], options, in_file=in_file)
    body = grid.iloc[stop:]
    for cells in grid.to_numpy()[start:stop]:  # files that were joined end to end repeat these
        body = body[(body.to_numpy() != cells).any(axis=1)]
    if body.empty:
        raise ValueError("The table has no rows under its header.")
    if start:
        options.note("left out", f"{plural(start, 'row')} of title, above row {top[start][0]}")
    if repeats := len(grid) - stop - len(body):
        options.note("left out", f"{plural(repeats, 'repeat')} of the header")
    cells = body.to_numpy(na_value="")
    if delimiter:
        lengths = body.count(axis=1)
        if (lengths == len(names) + 1).all() and _has_row_names(cells, names, delimiter):
            names = ["", *names]
        _check_lengths(cells, lengths, names, delimiter)
    names += [""] * (cells.shape[1] - len(names))
    return _named(names, cells, body.index.to_numpy(), options)


def _has_row_names(cells: NDArray[Any], names: list[str], delimiter: str) -> bool:
    """Whether each row has a cell too many because R's write.table gives row names no heading."""
    first = set(cells[:, 0])
    # A delimiter at the end of each row, or a decimal comma in each, makes one cell more too.
    trailing = (cells[:, len(names)] == "").all()
    row_per_site = candidates("site", names) and not candidates("year", names)
    sites = delimiter == "," and row_per_site and not all(map(str.isdecimal, first))
    return len(first) == len(cells) and not trailing and not sites


def _check_lengths(cells: Any, lengths: pd.Series, header: list[str], delimiter: str) -> None:
    if len(long := lengths[(cells[:, len(header) :] != "").any(axis=1)]):
        raise ValueError(
            f"Row {long.index[0]} has {long.iloc[0]} cells, and the header has {len(header)}. "
            f"A value that holds {delimiter!r} needs quotation marks around it."
        )
    named = max(i for i, name in enumerate(header, start=1) if name != "")
    if len(short := lengths[lengths < named]):
        fault = f"Row {short.index[0]} has {short.iloc[0]} of the header's {named} cells"
        if delimiter == " ":
            raise ValueError(f"{fault}. Write NA for a missing value.")
        others = f", and {len(short) - 1:,} more rows are short" if len(short) > 1 else ""
        warn(f"{fault}{others}. The cells that are absent at the end were read as missing.")


def _named(names: list[str], cells: NDArray[Any], rows: NDArray[Any], options: Options) -> Columns:
    """The columns by name. One without a name is empty, holds row names, or is not wanted."""
    used = cells != ""
    kept = {i: name for i, name in enumerate(names) if name or used[:, i].any()}
    named_apart = any(survey_name(a) and survey_name(b) for a, b in pairwise(names))
    named_apart |= options.covariates is not None and "count" in options.columns
    headings = number_visits(list(kept.values()), None if named_apart else options.visits)
    position: dict[str, int] = {}
    for i, name in zip(kept, headings, strict=True):
        if name and name in position:
            times = names.count(name)
            raise ValueError(f"{times} columns have the name {name!r}. Give each its own.")
        is_row_names = not position and used[:, i].all()
        if name or is_row_names:
            position[name] = i
        elif options.covariates is None:
            row = used[:, i].argmax()
            raise ValueError(
                f"Row {rows[row]}, column {i + 1}: {cells[row, i]!r} is in a column without a "
                "name. Name the column. If a heading is merged over a year's visits, give visits=."
            )
        else:
            options.note("left out", f"column {i + 1}, which has no name")
    if not (full := used[:, list(position.values())].any(axis=1)).any():
        raise ValueError("The table is empty.")
    return {name: Column.of(name, cells[:, i], rows).take(full) for name, i in position.items()}


def filled(row: Row) -> int:
    return len(row[1]) - row[1].count("")


def find_header(top: list[Row], options: Options) -> Header:
    """The likeliest header among the first rows that are not empty."""
    width = max(len(cells) for _, cells in top)
    if options.header is False:
        start = next((i for i, row in enumerate(top) if filled(row) > 1 or is_number(row[1][0])), 0)
        return Header([f"V{i + 1}" for i in range(width)], start, start)
    rows = [[unescaped(cell) for cell in cells] for _, cells in top]
    usual = max(2, sorted(map(filled, top))[len(top) // 2])
    full = None
    for start, names in enumerate(rows):
        stop = start + 1
        while stop < len(rows) and (joined := _joined(names, rows[stop], options)):
            names, stop = joined, stop + 1
        if (spread := number_visits(names + [""] * (width - len(names))))[: len(names)] != names:
            names = spread
        given = list(filter(None, names))
        is_site = start and names[0] and candidates("site", rows[start - 1][:1])
        may_name = len(set(given)) == len(given) and (options.header or _counting(given))
        is_data = _are_counts(given, options) and (is_site or not may_name)
        if is_data and full is None and start and any(rows[start - 1][1:]):
            full = start - 1  # a header with merged cells is no full row; a title has one cell
        # Under a full row, numbers that look like years are data and not names.
        in_place = full is None or any(is_key(name, options) for name in given)
        names_them = stop > start + 1 or names_counts(given, options)
        if len(given) > usual / 2 and in_place and names_them:
            return Header(names, start, stop, recognised=True)
        # R writes no heading over its row names. Over one more column, that looks like a title.
        below = [*rows, [""]][start + 1]
        lone = width == 2 and not any(map(is_key, below)) and (not names[0] or is_number(below[-1]))
        row_names = lone or (not names[0] and len(given) > 1)
        if full is None and len(given) + row_names >= usual:
            full = start
    return Header(rows[full or 0], full or 0, (full or 0) + 1)


def _joined(upper: list[str], lower: list[str], options: Options) -> list[str] | None:
    """One row of names from two, if cells of the upper are merged over several of the lower."""
    cells = set(upper)  # R and pandas tell a repeated name apart as 2015, 2015.1
    upper = [head if (head := re.sub(r"\.\d+$", "", x)) in cells else x for x in upper]
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    above, below = Counter(filter(None, upper)), Counter(filter(None, lower))
    head = ""
    heads = [head := top or head for top, _ in pairs]  # each heading runs on over the blanks
    years = Counter(head for head in heads if YEAR.fullmatch(head))
    names = []
    under: dict[str, list[str]] = {}
    for head, (top, low) in zip(heads, pairs, strict=True):
        under.setdefault(head, []).extend([low] if head and low and low != head else [])
        partial = below[low] > 1 or survey_name(low) or low.casefold() in MONTHS
        if not partial and head in years and not is_key(low, options):  # such as "rain"
            partial = top != "" or (head != [*years][-1] and years[head] == min(years.values()))
        names.append(f"{head}_{low}".strip("_") if partial and not is_date(low) else low or top)

    spans = len(above) > 1 and any(low and above[top] != 1 for top, low in pairs)
    needed = len(years) > 1 or any(below[low] > 1 or (top and not low) for top, low in pairs)
    if not (spans and needed and _holds_labels(pairs, under, options)):
        return None

    labels_rows = candidates("year", upper[:1]) and candidates("visit", lower[:1])
    unchanged = set(lower)
    alone = [name for name in names if name in unchanged and not is_date(name)] == names[:1]
    if labels_rows or (alone and not upper[0] and not any(is_key(x, options) for x in names)):
        names[0] = ""  # the first column holds row names
    return names if len(years) > 1 or names_counts(list(filter(None, names)), options) else None


def _holds_labels(pairs: list[Any], under: dict[str, list[str]], options: Options) -> bool:
    """Whether the cells `under` each heading label the columns, and are no first row of data."""
    runs = [run for head, run in under.items() if run[1:] or YEAR.fullmatch(head)]
    values = [[x for x in run if is_value(x, options.missing)] for run in runs]
    if runs and all(runs) and not any(values):
        return True
    numbered = bool(runs) and all(run[:1] == ["1"] and _counting(run) for run in values)
    corner, first = pairs[0]
    unheaded = [first, *(low for top, low in pairs if not top)]
    no_site = first in ("", corner) or any(is_key(low, options) for low in unheaded)
    own_value = any(len(run) == 1 and not candidates("year", [head]) for head, run in under.items())
    # No one sign is enough: counts may run 1, 2, and units may stand under a name.
    return sum([numbered, no_site, not own_value]) > 1


def number_visits(names: list[str], visits: int | None = None) -> list[str]:
    """Name the columns under a heading that is merged over, or repeated for, several surveys.

    Years must each span as many. Any other heading must span whole years of `visits`.
    """
    spread = names[:1]
    for name in names[1:]:
        spread.append(name or (spread[-1] if visits or YEAR.fullmatch(spread[-1]) else ""))
    runs = [(name, len(list(run))) for name, run in groupby(spread)]
    merged = {name: span for name, span in runs if YEAR.fullmatch(name)}
    if len(merged) < 2 or len(set(merged.values())) > 1:
        merged = {name: span for name, span in runs if visits and name and not span % visits}
    places = [(name, i) for name, span in runs for i in range(1, span + 1)]
    return [
        f"{head}_{i}" if merged.get(head, 1) > 1 else name
        for (head, i), name in zip(places, names, strict=True)
    ]


def _are_counts(names: list[str], options: Options) -> bool:
    """Whether the cells of a row look more like counts than like names."""
    values = list(filter(is_value, names))
    named = any(is_key(x, options) or says_date(x) for x in names) or all(map(YEAR.match, values))
    return 2 * len(values) >= len(names) and not named


def _counting(names: list[str]) -> bool:
    return all(a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(filter(is_value, names)))


def check_header(names: list[str], rows: list[Row], options: Options, *, in_file: bool) -> None:
    """Refuse a row of counts that stands where the header should, and warn of one that may."""
    for number, (first, *rest) in rows[1:]:
        known = any(is_key(str(cell), options) for cell in (first, *names))
        if first and not known and is_number(rest[0]) and number != rows[0][0]:
            warn(
                f"Row {number} was read as part of the header. If it is, name the column of the "
                "sites with site=. If it is a site, write 'site' above its name."
            )
    given = list(filter(None, names))
    if options.header or not _are_counts(given, options):
        return
    doubt = (
        f"The header, {listed(given)}, looks like a row of counts. {NO_HEADER} "
        "If it is the header, give header=True."
    )
    if not _counting(given):
        raise ValueError(doubt)
    if in_file:  # 1, 2, 3 are likelier to number the surveys
        warn(doubt)
