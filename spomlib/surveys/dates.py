"""Dates in their usual spellings. Which of day and month comes first is never guessed."""

import re
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .cells import Column, is_missing, is_number, words_of
from .options import Options, warn

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
MONTHS = {name[:n]: i for i, name in enumerate(_MONTHS.split(), start=1) for n in (3, 4, None)}
# R puts an X before a name that starts with a digit.
FILLERS = {"x", "st", "nd", "rd", "th", "of"} | {
    name[:n] for name in _WEEKDAYS.split() for n in (3, None)
}
YEAR = re.compile(r"(1[7-9]|2[01])[0-9]{2}")
#: A time of day, alone or on the day that spreadsheets count from.
CLOCK = re.compile(r"\d{1,3}:\d|(1899-12-3[01]|190[04]-01-01)[ T]\d")
#: Excel numbers the days from here. Its numbers are taken from 1970 on, above those that R gives.
EXCEL_EPOCH, EXCEL_DAYS = pd.Timestamp("1899-12-30"), range(25_569, 60_000)


def parse_date(cell: Any, day_first: bool) -> pd.Timestamp | None:
    """The moment that a cell names. `day_first` matters only to the likes of 01/02/2015."""
    if re.fullmatch(r"[0-9]{5}(\.[0-9]+)?", str(cell)) and int(float(cell)) in EXCEL_DAYS:
        return EXCEL_EPOCH + pd.Timedelta(days=float(cell))
    if CLOCK.match(str(cell)):
        return None
    calendar, *clock = re.split(r"[ ,T]+(?=\d\d?:\d\d)", str(cell), maxsplit=1)
    calendar = re.sub(r"^X?(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", calendar)
    words = [word for word in words_of(calendar.casefold()) if word not in FILLERS]
    numbers = [word for word in words if word.isdecimal()]
    named = [str(MONTHS[word]) for word in words if word in MONTHS]
    if len(words) != 3 or len(numbers) + len(named) != 3 or len(named) > 1:
        return None
    year_first = len(numbers[0]) == 4
    year = numbers.pop(0 if year_first else -1)
    if len(year) == 2:
        year = ("19" if year > "68" else "20") + year
    day, month = numbers + named if named or (day_first and not year_first) else numbers[::-1]
    if not YEAR.fullmatch(year) or len(day) > 2 or len(month) > 2:
        return None
    try:
        return pd.Timestamp(" ".join([f"{year}-{month:0>2}-{day:0>2}", *clock])).tz_localize(None)
    except ValueError:
        return None


def is_date(cell: Any) -> bool:
    return any(parse_date(cell, day_first) for day_first in (True, False))


def says_date(name: str) -> bool:
    return re.search(r"(?<![a-z])(date|datum|fecha)|Date|DATE|Datum|Fecha", name) is not None


def holds_dates(name: str, cells: Iterable[Any]) -> bool:
    """Whether most cells are dates. Numbers, and the likes of 26-Apr, need a name that says so."""

    def dated(cell: str) -> bool:
        if is_number(cell):
            return says_date(name) and is_date(cell)
        partial = says_date(name) and re.search(r"\d\W+\w|\w\W+\d", cell) and not CLOCK.match(cell)
        return is_date(cell) or bool(partial)

    present = sorted({str(cell) for cell in cells if cell})
    sample = [cell for cell in present[:: 1 + len(present) // 100] if not is_missing(cell)]
    return 2 * sum(map(dated, sample)) > len(sample)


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
    if other[present].notna().all():
        column.refuse(
            present & (dates != other),
            "in {} the day or the month may come first. "
            "Say which with day_first=True or day_first=False.",
        )
    short = present & column.map(lambda cell: not re.search(r"\d{4}", str(cell)), bool)
    if short.any():
        first = int(np.argmax(short))
        warn(
            f"{column.place(first)}: {column.cells[first]!r} was read as {dates[first]:%Y-%m-%d}. "
            "If that is wrong, write the years in full."
        )
    return pd.DatetimeIndex(dates.where(present))
