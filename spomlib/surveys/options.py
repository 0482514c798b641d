"""What the caller of `read_counts` asked for, and the ways to tell them what was done."""

import codecs
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

from spomlib.common.limits import LimitError

from .sheets.cells import plain

ROLES = ("site", "year", "visit", "stage")


@dataclass(frozen=True)
class Options:
    """The arguments of `read_counts`, with those that name columns gathered by role."""

    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    visits: int | None = None
    first_year: int | None = None
    covariates: tuple[str, ...] | None = None
    site_covariates: tuple[str, ...] | None = None
    text: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    where: dict[str, tuple[str, ...]] = field(default_factory=dict)
    header: bool | None = None
    sites_across: bool | None = None
    day_first: bool | None = None
    fill_zeros: bool = False
    #: The lines of `Counts.reading` that are known so far.
    account: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for role, names in self.columns.items():
            if not names or (len(names) > 1 and role not in ("count", "stage")):
                raise ValueError(f"{role}= must name one column, not {len(names)}.")
        if self.across == "stage" and ("count" in self.columns or self.sites_across):
            raise ValueError("Where stage= lists the columns of the counts, leave out count=.")
        if self.sites_across and "site" in self.columns:
            raise ValueError("With sites_across=True, leave out site=, and list them with count=.")
        visits = 1 if self.visits is None else self.visits
        if not (isinstance(visits, Integral) and 0 < visits <= 100_000):
            raise ValueError(f"visits= must be a whole number from 1 to 100,000, not {visits!r}.")
        if self.first_year is not None and not isinstance(self.first_year, Integral):
            raise ValueError(f"first_year= must be a whole number, not {self.first_year!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal= must be '.' or ',', not {self.decimal!r}.")
        for name in ("header", "sites_across", "day_first", "fill_zeros"):
            if not isinstance(value := getattr(self, name), bool | None):
                raise ValueError(f"{name}= must be True or False, not {value!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"There is no encoding {self.encoding!r}.") from None

    @property
    def across(self) -> str | None:
        """The role that the names of the columns of counts are said to play."""
        if len(self.columns.get("stage", ())) > 1:
            return "stage"
        return "site" if self.sites_across else None

    @cached_property
    def named(self) -> set[str]:
        """The plain names of the columns that were given a role."""
        return {plain(name) for names in self.columns.values() for name in names}

    def note(self, topic: str, text: str) -> None:
        self.account.append(f"{topic}: {text}")


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Iterable[str], between: str = ", ") -> str:
    shown = [repr(name) for name in names if name]
    return between.join(shown[:12]) + (", ..." if len(shown) > 12 else "")


def abridged(names: list[str], most: int) -> str:
    return ", ".join([*names[:2], "...", names[-1]] if names[most:] else names)


def warn(message: str) -> None:
    """Warn at the line that called the library."""
    frame: Any = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("spomlib."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextmanager
def blaming(source: Any) -> Iterator[None]:
    """Put the file's name before an error's message."""
    try:
        yield
    except ValueError as error:
        if not isinstance(source, str | os.PathLike):
            raise
        kind = LimitError if isinstance(error, LimitError) else ValueError
        raise kind(f"{os.fspath(source)}: {error}") from None
