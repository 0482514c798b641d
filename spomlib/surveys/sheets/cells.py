"""Columns of cells that remember where they came from, and the meaning of a cell's text."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

#: Text ("" where empty), or a number that the source itself holds as one.
Cell = str | int | float
Columns = dict[str, "Column"]

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a")) | {0xA0: " "}
MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "."})
TRUTH = {"true": 1.0, "false": 0.0}

_WHOLE = r"(?:[1-9]\d?\d?(?:[, '’\u202f\u2009]\d\d\d)+|\d+)"
_NUMBER = rf"(?a)[-+−]?(?:{_WHOLE}(?:[.]\d*)?|[.]\d+)(?:[eE][-+]?\d+)?"
#: By decimal mark. The other mark sets off thousands.
NUMBER = {".": re.compile(_NUMBER), ",": re.compile(_NUMBER.translate(str.maketrans(".,", ",.")))}

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTHS = {name[:n]: i for i, name in enumerate(_MONTHS.split(), start=1) for n in (3, 4, None)}
# R puts an X before a name that starts with a digit.
FILLERS = {"x", "st", "nd", "rd", "th", "of", *_WEEKDAYS, *(name[:3] for name in _WEEKDAYS)}
YEAR = re.compile(r"(1[7-9]|2[01])[0-9]{2}")
#: A time of day, alone or on the day that spreadsheets count from.
CLOCK = re.compile(r"\d{1,3}:\d|(1899-12-3[01]|190[04]-01-01)[ T]\d")
#: Excel numbers the days from here. Its numbers are taken from 1970 on, above those that R gives.
EXCEL_EPOCH, EXCEL_DAYS = pd.Timestamp("1899-12-30"), range(25_569, 60_000)


@dataclass(frozen=True)
class Column:
    """Cells, each with the row and the heading under which the user will find it."""

    cells: NDArray[Any]
    rows: NDArray[Any]
    headings: NDArray[Any]

    @classmethod
    def of(cls, heading: str, cells: NDArray[Any], rows: NDArray[Any]) -> "Column":
        """One column of the table. Its heading is stored once."""
        return cls(cells, rows, np.broadcast_to(np.array(heading, dtype=object), len(rows)))

    def take(self, kept: NDArray[np.bool_]) -> "Column":
        if kept.all():
            return self
        return Column(self.cells[kept], self.rows[kept], self.headings[kept])

    @cached_property
    def _coded(self) -> tuple[NDArray[Any], NDArray[Any]]:
        codes, distinct = pd.factorize(self.cells)
        return codes.astype(np.min_scalar_type(len(distinct))), distinct

    def distinct(self) -> list[Cell]:
        return list(self._coded[1])

    def map(self, function: Callable[[Any], Any], dtype: Any = object) -> NDArray[Any]:
        """Apply a function to the cells, once for each distinct one."""
        codes, distinct = self._coded
        return np.array([function(cell) for cell in distinct], dtype=dtype)[codes]

    @cached_property
    def folded(self) -> NDArray[Any]:
        return self.map(comparable)

    def missing(self, marks: Sequence[str]) -> NDArray[np.bool_]:
        return self.map(lambda cell: is_missing(cell, marks), bool)

    def present(self, marks: Sequence[str] = ()) -> list[Cell]:
        """The distinct cells that are not missing."""
        return [cell for cell in self.distinct() if not is_missing(cell, marks)]

    def is_text(self, marks: Sequence[str] = ()) -> bool:
        return {is_number(cell) for cell in self.present(marks)} == {False}

    def is_unique(self) -> bool:
        return len(self.distinct()) == len(self.cells)

    def numbers_the_rows(self) -> bool:
        return all(str(cell) == str(i) for i, cell in enumerate(self.distinct(), start=1))

    def place(self, index: Any) -> str:
        return f"Row {self.rows[index]}, column {self.headings[index]!r}"

    def fail(self, index: Any, cause: str) -> NoReturn:
        raise ValueError(f"{self.place(index)}: {cause}")

    def refuse(self, at_fault: NDArray[np.bool_], cause: str) -> None:
        """Raise at the first cell at fault, if there is one. In `cause`, {} is the cell."""
        if at_fault.any():
            first, others = at_fault.argmax(), at_fault.sum() - 1
            more = f" The same holds for {others:,} more." if others else ""
            self.fail(first, cause.replace("{}", repr(self.cells[first])[:60]) + more)


def as_cell(value: Any) -> Cell:
    if isinstance(value, str):
        if not value.isascii() or "\x1a" in value:
            value = unicodedata.normalize("NFC", value.translate(INVISIBLE))
            if re.fullmatch("[０-９．－]+", value):  # as East Asian keyboards type a number
                value = unicodedata.normalize("NFKC", value)
        return value.strip()
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, Real | Decimal):
        return int(float(value)) if float(value).is_integer() else float(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def number(cell: Cell, decimal: str) -> float | None:
    """The cell's value with this decimal mark, or None if it is then no number."""
    if not isinstance(cell, str):
        return float(cell)
    if not NUMBER[decimal].fullmatch(cell):
        return None
    digits = re.sub(rf"[^\deE+\-{decimal}]", "", cell.replace("−", "-"))
    return float(digits.replace(",", "."))


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or any(form.fullmatch(cell) for form in NUMBER.values())


def is_missing(cell: Cell, marks: Sequence[str] = ()) -> bool:
    """Whether the cell is a usual mark for a missing value, or one of the caller's."""
    if isinstance(cell, str) and cell.casefold() in MISSING:
        return True
    if not marks or (value := number(cell, ".")) is None:
        return any(str(cell).casefold() == mark.casefold() for mark in marks)
    return any(value == number(mark, ".") for mark in marks)


def is_value(cell: Cell, marks: Sequence[str] = ()) -> bool:
    return is_number(cell) or is_missing(cell, marks)


def plain(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def words_of(text: str) -> list[str]:
    """The runs of letters and the runs of digits."""
    return re.findall(r"[^\W\d_]+|[0-9]+", text)


def folded(label: str) -> str:
    """A label without its letter case and its spare spaces."""
    return " ".join(label.casefold().split())


def comparable(cell: Cell) -> str:
    return folded(unescaped(cell))


def needs_escape(text: str, *, label: bool = False) -> bool:
    """Whether text would be taken for something else. A label is never taken for a number."""
    bare = text.lstrip("'")
    core = bare.strip().casefold()  # spreadsheets, and this reader, skip spaces
    if bare[:1] in ("\t", "\r") or core.startswith(tuple("=+-@")) or (bare and core in MISSING):
        return True
    return (bare != text or not label) and (is_number(core) or core in TRUTH)


def escaped(value: Any, *, label: bool) -> Any:
    """Put an apostrophe before text that would be taken for something else."""
    return f"'{value}" if isinstance(value, str) and needs_escape(value, label=label) else value


def unescaped(cell: Cell) -> str:
    """Take off what marks a cell as text: the apostrophe of '=a but not of 't Zand, or ="007"."""
    text = str(cell)
    if text.startswith("'") and needs_escape(text):
        return text[1:]
    return text[2:-1] if re.fullmatch(r'="[^"]*"', text) else text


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
