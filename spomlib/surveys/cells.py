"""Columns of cells that remember where they came from, and the meaning of a cell's text."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .sources import Cell

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "."})
TRUTH = {"true": 1.0, "false": 0.0}
FORMULA_STARTS = ("=", "+", "-", "@")


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping} '’\u202f\u2009]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


@dataclass(frozen=True)
class Column:
    """Cells, each with the row and the heading under which the user will find it."""

    cells: NDArray[Any]
    rows: NDArray[Any]
    headings: NDArray[Any]

    @classmethod
    def of(cls, heading: str, cells: Any, rows: NDArray[Any]) -> "Column":
        """One column of the table. A single cell stands for the same in each row."""
        cells, headings = (
            np.broadcast_to(np.asarray(x, dtype=object), len(rows)) for x in (cells, heading)
        )
        return cls(cells, rows, headings)

    @classmethod
    def stacked(cls, columns: Sequence["Column"]) -> "Column":
        if len(columns) == 1:
            return columns[0]
        parts = ((column.cells, column.rows, column.headings) for column in columns)
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, kept: NDArray[np.bool_]) -> "Column":
        return (
            self if kept.all() else Column(self.cells[kept], self.rows[kept], self.headings[kept])
        )

    def distinct(self) -> list[Cell]:
        return list(pd.unique(self.cells))

    def map(self, function: Callable[[Any], Any], dtype: Any = object) -> NDArray[Any]:
        """Apply a function to the cells, once for each distinct one."""
        codes, distinct = pd.factorize(self.cells)
        return np.array([function(cell) for cell in distinct], dtype=dtype)[codes]

    def folded(self) -> NDArray[Any]:
        return self.map(lambda cell: folded(unescaped(str(cell))))

    def missing(self, marks: Sequence[str]) -> NDArray[np.bool_]:
        return self.map(lambda cell: is_missing(cell, marks), bool)

    def is_text(self, marks: Sequence[str] = ()) -> bool:
        cells = [cell for cell in self.distinct() if not is_missing(cell, marks)]
        return bool(cells) and not any(map(is_number, cells))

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


Columns = dict[str, Column]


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
    value = number(cell, ".") if marks else None
    if value is None:
        return any(str(cell).casefold() == mark.casefold() for mark in marks)
    return any(value == number(mark, ".") for mark in marks)


def words_of(text: str) -> list[str]:
    """The runs of letters and the runs of digits."""
    return re.findall(r"[^\W\d_]+|[0-9]+", text)


def folded(label: str) -> str:
    """A label without its letter case and its spare spaces."""
    return " ".join(label.casefold().split())


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The marks that some cell needs in order to be a number."""
    marks = set()
    for cell in cells:
        if isinstance(cell, str):
            possible = [mark for mark, form in NUMBER.items() if form.fullmatch(cell)]
            if len(possible) == 1:
                marks.add(possible[0])
    return marks


def needs_escape(text: str, *, label: bool = False) -> bool:
    """Whether text would be taken for something else. A label is never taken for a number."""
    bare = text.lstrip("'")
    core = bare.strip().casefold()  # spreadsheets, and this reader, skip spaces
    if bare[:1] in ("\t", "\r") or core.startswith(FORMULA_STARTS) or (bare and core in MISSING):
        return True
    return (bare != text or not label) and (is_number(core) or core in TRUTH)


def unescaped(text: str) -> str:
    """Take off what marks a cell as text: the apostrophe of '=a but not of 't Zand, or ="007"."""
    if text.startswith("'") and needs_escape(text):
        return text[1:]
    return text[2:-1] if re.fullmatch(r'="[^"]*"', text) else text
