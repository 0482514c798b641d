"""CSV in which text stays text, and files that are written whole or not at all."""

import os
import uuid
from collections.abc import Container
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from .sheets.cells import needs_escape


def write_csv(
    frame: pd.DataFrame, labels: Container[str], path: str | os.PathLike[str] | None = None
) -> str | None:
    """Write a table without its index, or without a path return its text."""
    safe = frame.rename(columns=partial(_escaped, label=True))
    for (name, column), heading in zip(frame.items(), safe.columns, strict=True):
        if column.dtype.kind not in "biuf":
            safe[heading] = column.map(partial(_escaped, label=name in labels))
    text = safe.to_csv(index=False, na_rep="NA", lineterminator="\n", float_format=_shortest)
    if path is None:
        return text
    # Without the mark, Excel reads UTF-8 as a Windows code page.
    write_whole(path, text if text.isascii() else "\ufeff" + text)
    return None


def write_whole(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text, so that a failure leaves any earlier file as it was."""
    target = Path(path)
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        target.write_bytes(text.encode())
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(text.encode())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _escaped(value: Any, *, label: bool) -> Any:
    return f"'{value}" if isinstance(value, str) and needs_escape(value, label=label) else value


def _shortest(value: Any) -> str:
    return repr(float(value)).removesuffix(".0")
