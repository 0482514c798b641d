"""Rows of cells, from delimited text, a workbook or a DataFrame."""

import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.limits import LimitError

from ..options import warn
from .cells import Cell, as_cell

MAX_BYTES = 100_000_000
MAX_CELLS = 20_000_000

#: The number that a spreadsheet shows beside the row, and its cells.
Row = tuple[Any, list[Cell]]

OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}


def refuse_oversize(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise LimitError(f"The table has more than {limit:,} {unit}, which is the limit.")


def gathered(rows: Iterable[Row]) -> list[Row]:
    """The rows that are not empty, up to the limit on cells."""
    kept, size = [], 0
    for row in rows:
        size += len(row[1])
        refuse_oversize(size, MAX_CELLS, "cells")
        if row[1].count("") < len(row[1]):
            kept.append(row)
    return kept


def read_limited(source: Any) -> bytes | str:
    with nullcontext(source) if hasattr(source, "read") else open(source, "rb") as file:
        content: bytes | str = file.read(MAX_BYTES + 1)
    refuse_oversize(len(content), MAX_BYTES, "bytes")
    return content


def decode(content: bytes, encoding: str | None) -> str:
    for start, kind in OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"The file is {kind}. Save it as plain CSV or xlsx.")
    detected = json.detect_encoding(content)  # by a byte-order mark, or the zeros of UTF-16
    known = encoding if detected == "utf-8" else detected.removesuffix("-sig")
    if not known and b"\0" in content:
        raise ValueError("The file is neither text nor an xlsx workbook.")
    try:
        return content.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(known or "utf-8", "replace")
    line = len((before + ".").splitlines())
    text = content.decode("cp1252", "replace")
    if known or "\ufffd" in text:
        raise ValueError(
            f"Line {line} is not {known or 'UTF-8 or Windows-1252'} text. "
            "Save the file as UTF-8, or give the right encoding=."
        )
    # A code page makes a valid UTF-8 letter only by accident, and seldom.
    as_utf8 = content.decode("utf-8", "replace")
    letters = len(re.findall(r"[^\0-\x7f\ufffd]", as_utf8))
    if letters >= as_utf8.count("\ufffd") or not before.isascii():
        raise ValueError(f"Line {line} is not UTF-8, though other text in the file is. Retype it.")
    word = re.split(r'[,;\t"\r\n]', before[-30:])[-1]
    word += re.split(r'[,;\t"\r\n]', text[len(before) :][:30])[0]
    warn(
        f"The file is not UTF-8, and was read as Windows-1252: line {line} has {word!r}. "
        "If that is misspelt, give the right encoding=."
    )
    return text


def text_rows(text: str, delimiter: str) -> Iterator[Row]:
    text = re.sub(r"(?m)^```\w*(?=\r?$)", "", text)  # pasted from Markdown
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    number = 1
    seen: dict[str, Cell] = {}  # equal cells share one string, which saves most of the memory
    try:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            for cell in row:
                if cell not in seen:
                    if "\n" in cell and cell.count(delimiter) >= len(row):
                        raise csv.Error
                    seen[cell] = as_cell(cell)
            yield number, [seen[cell] for cell in row]
            number += 1
    except csv.Error:
        raise ValueError(f"Row {number} opens a quotation mark and does not close it.") from None


def workbook_sheets(content: bytes, only: str | None) -> dict[str, list[Row]]:
    """The rows of each sheet, or of the one that is named."""
    import openpyxl  # slow to import, and most files are text

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            unpacked = sum(entry.file_size for entry in archive.infolist())
            refuse_oversize(unpacked, 10 * MAX_BYTES, "bytes once unpacked")
            warnings.simplefilter("ignore")  # about styles and drop-down lists
            written, computed = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
                for values in (False, True)
            )
            names = [sheet.title for sheet in written.worksheets]
            chosen = [name for name in names if not only or name.casefold() == only.casefold()]
            if not chosen:
                raise ValueError(f"There is no sheet {only!r}; the sheets are {', '.join(names)}.")
            return {name: gathered(_sheet_rows(written[name], computed[name])) for name in chosen}
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, EOFError):
        raise ValueError(
            "The file is damaged, or is an archive but no xlsx workbook. Save it as CSV or xlsx."
        ) from None


def _sheet_rows(written: Any, computed: Any) -> Iterator[Row]:
    written.reset_dimensions()  # some programs record too small a range
    computed.reset_dimensions()
    results = None
    for number, cells in enumerate(written.iter_rows(), start=1):
        if results is None and any(cell.data_type == "f" for cell in cells):
            results = computed.iter_rows(min_row=number)
        shown = cells if results is None else next(results)
        yield number, [_shown(*pair) for pair in zip(cells, shown, strict=True)]


def _shown(written: Any, computed: Any) -> Cell:
    if written.data_type == "f" and computed.value is None and computed.data_type == "n":
        raise ValueError(
            f"Row {written.row}, column {written.column_letter}: the formula has no stored "
            "result. Open the workbook in a spreadsheet and save it again."
        )
    cell = as_cell(computed.value)
    if isinstance(cell, int) and re.fullmatch("00+", computed.number_format or ""):
        return str(cell).zfill(len(computed.number_format))  # 7, shown as 007
    return cell


def grid_of(rows: list[Row]) -> pd.DataFrame:
    """The cells, indexed by their rows' numbers. A short row ends in None."""
    number, longest = max(rows, key=lambda row: len(row[1]), default=(0, []))
    refuse_oversize(len(rows) * len(longest), MAX_CELLS, f"cells (row {number} has {len(longest)})")
    grid = np.full((len(rows), len(longest)), None)
    for i, (_, cells) in enumerate(rows):
        grid[i, : len(cells)] = cells
    return pd.DataFrame(grid, [number for number, _ in rows], dtype=object, copy=False)


def frame_grid(frame: pd.DataFrame, *, of_counts: bool) -> pd.DataFrame:
    """The cells of a DataFrame, under its names. An index that says something is a column."""
    refuse_oversize(frame.size, MAX_CELLS, "cells")
    names: list[Any] = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    series: list[Any] = [frame.iloc[:, i] for i in range(len(names))]
    for level, name in reversed(list(enumerate(frame.index.names))):
        labels = frame.index.get_level_values(level)
        numbers_rows = labels.dtype.kind in "iu" and (of_counts or 0 in labels)
        if name not in frame.columns and (name is not None or not numbers_rows):
            names.insert(0, (name, *[""] * (frame.columns.nlevels - 1)))
            series.insert(0, labels)
    # pandas writes these for an empty cell of a header.
    parts = [[re.sub(r"^Unnamed: \d.*", "", str(as_cell(x))) for x in name] for name in names]
    if frame.columns.nlevels == 1 or "Unnamed: " not in str(names):
        parts = [["_".join(name).strip("_")] for name in parts]
    depth = max(map(len, parts), default=1)
    cells = np.empty((depth + len(frame), len(parts)), dtype=object)
    for i, (codes, distinct) in enumerate(map(pd.factorize, series)):
        cells[:, i] = np.append(parts[i], np.array([*map(as_cell, distinct), ""], object)[codes])
    places = pd.Index(["of names"] * depth + list(frame.index), dtype=object, tupleize_cols=False)
    return pd.DataFrame(cells, places, dtype=object)[(cells != "").any(axis=1)]
