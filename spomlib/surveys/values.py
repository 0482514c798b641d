"""Columns as numbers, years, counts, labels or text."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .cells import TRUTH, Column, decimal_marks, folded, is_missing, is_number, number, unescaped
from .counts import LARGEST_COUNT
from .names import plain
from .options import Options, warn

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
        self.delimiter = delimiter
        self.decimal = options.decimal
        self.missing = options.missing
        self.marks: set[str] = set()
        for column in columns:
            present = [cell for cell in column.distinct() if not is_missing(cell, self.missing)]
            if all(map(is_number, present)):
                self.marks |= decimal_marks(present)

    def numbers(self, column: Column, advice: str, *, whole: bool = False) -> NDArray[np.float64]:
        missing = column.missing(self.missing)
        column.refuse(~missing & ~column.map(is_number, bool), f"{{}} is not a number. {advice}")
        decimal = self.decimal or self._decimal(column.take(~missing), whole)
        values = column.map(lambda cell: number(cell, decimal), float)
        column.refuse(
            ~missing & np.isnan(values), f"{{}} is not a number with the decimal mark {decimal!r}."
        )
        column.refuse(np.isinf(values), "{} is infinite.")
        return np.where(missing, np.nan, values)

    def _decimal(self, column: Column, whole: bool) -> str:
        cells = column.distinct()
        own = decimal_marks(cells)
        if len(own) == 2:  # the rarer mark is then reported as the fault
            return Counter(m for x in cells for m in decimal_marks([x])).most_common(1)[0][0]
        if len(marks := own or self.marks) == 1:
            return next(iter(marks))
        # Each mark here has three digits after it, so the delimiter is the only clue.
        usual, other = (",", ".") if self.delimiter == ";" else (".", ",")
        in_doubt = column.map(lambda cell: number(cell, ".") != number(cell, ","), bool)
        hundreds = any(re.fullmatch(r"\d{3}", str(cell)) for cell in cells)
        if self.delimiter == "," or not (whole or hundreds):
            in_doubt &= column.map(lambda cell: other in str(cell), bool)
        column.refuse(
            in_doubt,
            "in {} the mark may set off decimals or thousands. Say which with decimal=.",
        )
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
        missing = column.missing(self.missing)
        cells = column.take(~missing).distinct()
        if not as_text:
            if cells and all(str(cell).casefold() in TRUTH for cell in cells):
                return column.map(lambda cell: TRUTH.get(str(cell).casefold()), float)
            coded = any(re.fullmatch(r"0\d+", str(cell)) for cell in cells)
            numeric = column.map(is_number, bool)[~missing]
            if not coded and 2 * numeric.sum() >= numeric.size:
                advice = f"Correct it, give it with missing=, or give text={name!r}."
                return self.numbers(column, f"Others in the column are. {advice}")
        text = column.map(lambda cell: unescaped(str(cell)))
        text[missing] = None
        return text if as_text else one_spelling(text, column)


def labels(column: Column, role: str) -> NDArray[Any]:
    """The labels of sites, visits or stages, which stay text."""
    marked, text = column.missing(()), column.map(lambda cell: unescaped(str(cell)))
    advice = UNAGED if role == "stage" else EACH_ROW
    column.refuse(text == "" if role == "site" else marked, f"the {role} is missing. {advice}")
    totals = column.map(lambda cell: role == "site" and plain(str(cell)) in TOTALS, bool)
    column.refuse(totals, "{} is a summary and no site. Delete it, or rename it.")
    whole = column.map(lambda x: bool(re.fullmatch(r"\d+([.,]0+)?", unescaped(str(x)))), bool)
    if role == "visit" and whole.all():
        return column.map(lambda cell: str(int(re.split("[.,]", unescaped(str(cell)))[0])))
    odd = marked | column.map(lambda cell: plain(str(cell)) in NO_LABELS, bool)
    if (odd := odd | ~whole & (role == "visit" and whole.mean() >= 0.5)).any():
        cell = f"{column.place(odd.argmax())}: {text[odd.argmax()]!r}"
        warn(f"{cell} was read as the name of a {role}. If it is none, correct or delete its row.")
    return text


def one_spelling(
    text: NDArray[Any], column: Column, surveys: NDArray[np.int64] | None = None
) -> NDArray[Any]:
    """Join labels that differ only in letter case or spacing, under the commonest.

    Spellings that meet in one of the `surveys` name different things, and stay apart.
    """
    spellings: dict[str, list[str]] = {}
    for label, _ in sorted(Counter(filter(None, text)).items(), key=lambda x: (-x[1], x[0])):
        spellings.setdefault(folded(label), []).append(label)
    changes: dict[str, str] = {}
    for usual, *others in spellings.values():
        if others and surveys is not None:
            shared = surveys[np.isin(text, [usual, *others])]
            if len(np.unique(shared)) < len(shared):
                place = column.place((text == others[0]).argmax())
                warn(f"{place}: {others[0]!r} and {usual!r} share a survey, and were kept apart.")
                continue
        changes.update(dict.fromkeys(others, usual))
    if not changes:
        return text
    first = pd.Series(text).isin(changes).to_numpy().argmax()
    more = f", and likewise {len(changes) - 1:,} more spellings" if len(changes) > 1 else ""
    warn(f"{column.place(first)}: {text[first]!r} was read as {changes[text[first]]!r}{more}.")
    return np.array([changes.get(label, label) for label in text], dtype=object)
