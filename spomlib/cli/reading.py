"""The flags that say how to read a table, which are the arguments of `read_counts`."""

import argparse
import json
import re
import shlex
import sys
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spomlib.surveys.counts import Counts


def condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


_LIST = {"nargs": "+", "action": "extend"}

#: The arguments of `read_counts`, each with its help and with what else argparse needs.
READING: dict[str, tuple[str, dict[str, Any]]] = {
    "site": ("the column of sites", {}),
    "year": ("the column of years", {}),
    "visit": ("the column of visits", {}),
    "stage": ("the column of stages, or one column of counts for each stage", _LIST),
    "count": ("the column of counts, or those of a wide table", _LIST),
    "visits": (
        "visits a year, in a wide table whose names hold no year",
        {"type": int, "metavar": "N"},
    ),
    "first_year": ("the first year of such a table", {"type": int, "metavar": "YEAR"}),
    "covariates": ("the covariates to keep (default: all)", {"nargs": "*"}),
    "site_covariates": ("the covariates that may not change within a site", {"nargs": "*"}),
    "text": ("covariates to keep as text", _LIST),
    "missing": ("further marks for a missing value", _LIST | {"metavar": "MARK"}),
    "sheet": ("the sheet of a workbook", {}),
    "encoding": ("such as cp1250", {}),
    "decimal": ("the decimal mark, . or ,", {"metavar": "MARK"}),
    "attributes": ("a second table, with covariates of the sites", {"metavar": "FILE"}),
    "where": (
        "keep only these rows, such as species=wren; repeat it for more",
        {"action": "append", "type": condition, "metavar": "NAME=VALUE"},
    ),
}

#: The flags that take no value, each with the argument that it sets, and its help.
SWITCHES = {
    "--no-header": ("header", False, "the file has no header: its columns are V1, V2, ..."),
    "--header": ("header", True, "the first row is the header, though it looks like counts"),
    "--sites-across": ("sites_across", True, "each column of counts is a site"),
    "--visits-across": ("sites_across", False, "the columns of counts are visits to one site"),
    "--day-first": ("day_first", True, "01/02/2015 is in February"),
    "--month-first": ("day_first", False, "01/02/2015 is in January"),
    "--fill-zeros": ("fill_zeros", True, "a survey without a row is a count of 0"),
}


def add_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading", "The usual column names need none of these.")
    for name, (text, more) in READING.items():
        group.add_argument(_flag(name), help=text, **{"metavar": "NAME", **more})
    for flag, (name, value, text) in SWITCHES.items():
        group.add_argument(flag, dest=name, action="store_const", const=value, help=text)


def read(options: argparse.Namespace) -> tuple["Counts", list[str]]:
    """The counts in `options.file`, and the warnings about it. These are also issued."""
    from spomlib.surveys.reading import read_counts

    names = [*READING, *(name for name, _, _ in SWITCHES.values())]
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    given["where"] = {}
    for name, value in options.where or ():
        given["where"].setdefault(name, []).append(value)
    source = sys.stdin.buffer if options.file == "-" else options.file
    try:
        with warnings.catch_warnings(record=True) as caught:
            counts = read_counts(source, **given)
    finally:  # a warning may explain the error that follows it
        about_file = [str(warning.message) for warning in caught]
        for message in about_file:
            warnings.warn(message, stacklevel=1)
    return counts, about_file


def tell(counts: "Counts") -> None:
    """Say what was understood, on stderr. Call it after the fit, so that an error is one line."""
    print("spomlib: the table was read thus", *counts.reading, sep="\n  ", file=sys.stderr)


def with_flags(message: str) -> str:
    """The library's messages name keyword arguments, which here are flags."""
    for flag, (name, value, _) in SWITCHES.items():
        message = message.replace(f"{name}={value}", flag)
    message = message.replace("degrees=True", "--degrees").replace("degrees=False", "--no-degrees")
    message = re.sub(r'\bwhere=(\{"(?:[^"\\]|\\.)*": "(?:[^"\\]|\\.)*"\})', _where_flag, message)
    pattern = rf"(?<![\w'-])({'|'.join(READING)})=(?:(\d+|'[^']*')|(?=[\s.,:;)]|$))"
    return re.sub(pattern, lambda match: f"{_flag(match[1])} {match[2] or ''}".strip(), message)


def _where_flag(match: re.Match[str]) -> str:
    ((name, value),) = json.loads(match[1]).items()
    return f"--where {shlex.quote(f'{name}={value}')}"


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
