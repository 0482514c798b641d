"""Columns as numbers, years, dates, counts, labels or text."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..counts import LARGEST_COUNT
from ..options import Options, warn
from ..sheets.cells import TRUTH, Column, folded, is_number, number, parse_date, plain, unescaped

#: A longer step between two years is refused as a slip; past the second it draws a warning.
LONGEST_GAP, LONG_GAP = 200, 30
EACH_ROW = "Each row needs its own: fill merged cells down, and delete a row of units or totals."
TOTALS = {"total", "totals", "grandtotal", "sum", "mean", "average"}
#: Words that label a row of something else than counts.
NO_LABELS = {*TOTALS, "all", "date", "year", "month", "time", "visit", "effort", "observer"}
UNAGED = (
    "Give animals that were seen but not aged a class of their own, such as 'unknown', and name "
    "it to the model with unclassified=."
)


class Parser:
    """Reads the values of one table, whose columns share their decimal mark."""

    def __init__(self, columns: Iterable[Column], delimiter: str | None, options: Options) -> None:
        self.delimiter, self.decimal, self.missing = delimiter, options.decimal, options.missing
        cells = (column.present(self.missing) for column in columns)
        self.marks = {mark for x in cells if all(map(is_number, x)) for mark in _decimal_marks(x)}

    def numbers(self, column: Column, advice: str, *, whole: bool = False) -> NDArray[np.float64]:
        missing = column.missing(self.missing)
        column.refuse(~missing & ~column.map(is_number, bool), f"{{}} is not a number. {advice}")
        decimal = self.decimal or self._decimal(column.take(~missing), whole)
        values = column.map(lambda cell: number(cell, decimal), float)
        unread = ~missing & np.isnan(values)
        column.refuse(unread, f"{{}} is not a number with the decimal mark {decimal!r}.")
        column.refuse(np.isinf(values), "{} is infinite.")
        return np.where(missing, np.nan, values)

    def _decimal(self, column: Column, whole: bool) -> str:
        cells = column.distinct()
        if own := _decimal_marks(cells):  # of two marks, the rarer is then reported as the fault
            return own.most_common(1)[0][0]
        if len(self.marks) == 1:
            return next(iter(self.marks))
        # Each mark here has three digits after it, so the delimiter is the only clue.
        usual, other = (",", ".") if self.delimiter == ";" else (".", ",")
        in_doubt = column.map(lambda cell: number(cell, ".") != number(cell, ","), bool)
        hundreds = any(re.fullmatch(r"\d{3}", str(cell)) for cell in cells)
        if self.delimiter == "," or not (whole or hundreds):
            in_doubt &= column.map(lambda cell: other in str(cell), bool)
        column.refuse(in_doubt, "in {} the mark may set off decimals or thousands. Give decimal=.")
        return usual

    def counts(self, column: Column) -> NDArray[np.float64]:
        advice = "If it marks a missed visit, give it with missing=."
        values = self.numbers(column, advice, whole=True)
        column.refuse(values < 0, f"the count {{}} is negative. {advice}")
        column.refuse(values > np.floor(values), "the count {} is not a whole number.")
        column.refuse(values > LARGEST_COUNT, "the count {} is too large.")
        if np.isnan(values).all():
            raise ValueError(f"The column {column.headings[0]!r} holds no counts.")
        return values

    def years(self, column: Column) -> NDArray[np.int64]:
        values = self.numbers(column, "A year is a whole number, such as 2019 or 3.", whole=True)
        column.refuse(np.isnan(values), f"the year is missing. {EACH_ROW}")
        column.refuse(values > np.floor(values), "the year {} is not a whole number.")
        column.refuse(abs(values) > 1e9, "the year {} is too large.")
        years = values.astype(np.int64)
        distinct = np.unique(years)
        gaps = np.diff(distinct)
        if gaps.size and gaps.max() > LONG_GAP:
            before, after = distinct[gaps.argmax() :][:2]
            odd = before if (years <= before).mean() < 0.5 else after
            index = (years == odd).argmax()
            gap = f"no row has a year between {before} and {after}"
            if gaps.max() > LONGEST_GAP or (distinct[-1] < 100 and gaps.max() > 50):
                column.fail(index, f"{gap}. Check the year {odd}, and write years in full.")
            warn(f"{column.place(index)}: {gap}. Check the year {odd}.")
        return years

    def covariate(self, column: Column, name: str, *, as_text: bool) -> NDArray[Any]:
        """Floats with NaN for missing, or text with None."""
        missing, cells = column.missing(self.missing), column.present(self.missing)
        if not as_text:
            if cells and all(str(cell).casefold() in TRUTH for cell in cells):
                return column.map(lambda cell: TRUTH.get(str(cell).casefold()), float)
            coded = any(re.fullmatch(r"0\d+", str(cell)) for cell in cells)
            numeric = column.map(is_number, bool)[~missing]
            if not coded and 2 * numeric.sum() >= numeric.size:
                advice = f"Correct it, give it with missing=, or give text={name!r}."
                return self.numbers(column, f"Others in the column are. {advice}")
        text = column.map(unescaped)
        text[missing] = None
        return text if as_text else one_spelling(text, column)


def _decimal_marks(cells: Iterable[Any]) -> Counter[str]:
    """How many of the cells need each mark in order to be a number."""
    possible = ([mark for mark in ".," if number(cell, mark) is not None] for cell in cells)
    return Counter(marks[0] for marks in possible if len(marks) == 1)


def _tell(column: Column, doubtful: NDArray[np.bool_], readings: Any, form: str) -> None:
    """Warn of the first doubtful cell, if there is one. `form` takes the cell and its reading."""
    if doubtful.any():
        first, others = doubtful.argmax(), len(set(column.cells[doubtful])) - 1
        said = form.format(unescaped(column.cells[first]), readings[first])
        more = f" The same holds for {others:,} more." if others else ""
        warn(f"{column.place(first)}: {said}{more}")


def labels(column: Column, role: str) -> NDArray[Any]:
    """The labels of sites, visits or stages, which stay text."""
    marked, text = column.missing(()), column.map(unescaped)
    advice = UNAGED if role == "stage" else EACH_ROW
    column.refuse(text == "" if role == "site" else marked, f"the {role} is missing. {advice}")
    words = pd.Index(column.map(lambda cell: plain(str(cell))), dtype=object)
    odd = marked | words.isin(NO_LABELS)
    if role == "site":
        column.refuse(words.isin(TOTALS), "{} is a summary and no site. Delete it, or rename it.")
    elif role == "visit":
        whole = column.map(lambda cell: re.fullmatch(r"\d+([.,]0+)?", unescaped(cell)), bool)
        if whole.all():
            return column.map(lambda cell: str(int(re.split("[.,]", unescaped(cell))[0])))
        odd |= ~whole & (whole.mean() >= 0.5)
    advice = "If it is none, correct or delete its row."
    _tell(column, odd, text, f"{{!r}} was read as the name of a {role}. {advice}")
    return text


def one_spelling(text: NDArray[Any], column: Column, surveys: Any = None) -> NDArray[Any]:
    """Join labels that differ only in letter case or spacing, under the commonest.

    Spellings that meet in one of the `surveys` name different things, and stay apart.
    """
    tally = Counter(filter(None, text))
    ranked = sorted(tally, key=lambda label: (-tally[label], label))
    usual = {folded(label): label for label in reversed(ranked)}
    if len(usual) == len(tally):
        return text
    joined = np.array([label and usual[folded(label)] for label in text], dtype=object)
    if surveys is not None:
        meeting = joined[pd.MultiIndex.from_arrays([joined, surveys]).duplicated()]
        apart = pd.Index(joined).isin(meeting) & (joined != text)
        _tell(column, apart, joined, "{!r} and {!r} share a survey, and were kept apart.")
        joined[apart] = text[apart]
    _tell(column, joined != text, joined, "{!r} was read as {!r}.")
    return joined


def read_dates(column: Column, options: Options) -> pd.DatetimeIndex:
    """The column's dates, with NaT for missing. Day and month keep one order throughout."""
    present = ~column.missing(options.missing)
    orders = (True, False) if options.day_first is None else (options.day_first,)
    readings = [pd.DatetimeIndex(column.map(partial(parse_date, day_first=x))) for x in orders]
    readings.sort(key=lambda dates: np.count_nonzero(dates.isna()))
    dates, other = readings[0], readings[-1]
    column.refuse(
        present & dates.isna(),
        "{} is not a date with a day, a month and a year, in the order of the other dates. "
        "Write it like 2015-04-26.",
    )
    column.refuse(
        present & (dates != other) & other[present].notna().all(),
        "in {} the day or the month may come first. Give day_first=True or day_first=False.",
    )
    short = present & column.map(lambda cell: not re.search(r"\d{4}", str(cell)), bool)
    _tell(column, short, dates, "{!r} was read as {:%Y-%m-%d}. If wrongly, write years in full.")
    return pd.DatetimeIndex(dates.where(present))


def rows_of(sites: Sequence[str], column: Column) -> tuple[pd.Index, NDArray[np.intp]]:
    """The names in the column, and the row of each of `sites` among them, or -1."""
    names = pd.Index(labels(column, "site"), dtype=object)
    column.refuse(names.duplicated(), "the site {} is listed twice.")
    # Letter case and spacing are ignored, unless they tell two sites apart.
    loose = names.map(folded).is_unique and len(set(map(folded, sites))) == len(sites)
    key = folded if loose else str
    return names, names.map(key).get_indexer(pd.Index([key(site) for site in sites], dtype=object))
