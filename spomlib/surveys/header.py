"""The header, which may stand under a title, take up several rows, or be absent."""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate, groupby, pairwise, zip_longest
from typing import NamedTuple

from .cells import is_missing, is_number, unescaped
from .dates import MONTHS, YEAR, is_date, says_date
from .names import candidates, is_key, names_counts, survey_name
from .options import Options, listed, warn
from .sources import Row

NO_HEADER = "If the file has no header, give header=False, which names the columns V1, V2, ..."


class Header(NamedTuple):
    names: list[str]
    #: It takes up top[start:stop].
    start: int
    stop: int
    #: Whether it names the counts, or is merely the first full row.
    recognised: bool = False


def filled(row: Row) -> int:
    return len(row[1]) - row[1].count("")


def find_header(top: list[Row], options: Options) -> Header:
    """The likeliest header among the first rows that are not empty."""
    width = max(len(cells) for _, cells in top)
    if options.header is False:
        start = next((i for i, row in enumerate(top) if filled(row) > 1 or is_number(row[1][0])), 0)
        return Header([f"V{i + 1}" for i in range(width)], start, start)
    rows = [[unescaped(str(cell)) for cell in cells] for _, cells in top]
    usual = max(2, sorted(map(filled, top))[len(top) // 2])
    full = None
    for start, names in enumerate(rows):
        stop = start + 1
        while stop < len(rows) and (joined := _joined(names, rows[stop], options)):
            names, stop = joined, stop + 1
        if (spread := number_visits(names + [""] * (width - len(names))))[: len(names)] != names:
            names = spread
        given = list(filter(None, names))
        twice = len(set(given)) < len(given)
        is_data = _are_counts(given, options) and (
            twice or not (options.header or _counting(given))
        )
        if is_data and full is None and start and filled(top[start - 1]) > 1:
            full = start - 1  # a header with merged cells is no full row
        # Under a full row, numbers that look like years are data and not names.
        in_place = full is None or any(is_key(name, options) for name in given)
        names_them = stop > start + 1 or names_counts(given, options)
        if len(given) > usual / 2 and in_place and names_them:
            return Header(names, start, stop, recognised=True)
        # R writes no heading over its row names. Over one more column, that looks like a title.
        below = [*rows, [""]][start + 1]
        lone = width == 2 and not any(map(is_key, below)) and (not names[0] or is_number(below[-1]))
        if full is None and len(given) + (lone or (not names[0] and len(given) > 1)) >= usual:
            full = start
    return Header(rows[full or 0], full or 0, (full or 0) + 1)


def _joined(upper: list[str], lower: list[str], options: Options) -> list[str] | None:
    """One row of names from two, if cells of the upper are merged over several of the lower."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    above, below = Counter(filter(None, upper)), Counter(filter(None, lower))
    spans = any(low and above[top] != 1 for top, low in pairs)
    years = sum(bool(YEAR.fullmatch(top)) for top in above)
    needed = years > 1 or any(below[low] > 1 or (top and not low) for top, low in pairs)
    if not (len(above) > 1 and spans and needed and _holds_labels(pairs, options)):
        return None
    names, group = [], ""
    for top, low in pairs:
        group = top or group
        partial = below[low] > 1 or survey_name(low) or low.casefold() in MONTHS
        names.append(f"{group}_{low}".strip("_") if partial and not is_date(low) else low or top)
    labels_rows = candidates("year", upper[:1]) and candidates("visit", lower[:1])
    alone = [name for name in names if name in lower and not is_date(name)] == names[:1]
    if labels_rows or (alone and not upper[0] and not any(is_key(x, options) for x in names)):
        names[0] = ""  # the first column holds row names
    return names if years > 1 or names_counts(list(filter(None, names)), options) else None


def _holds_labels(pairs: list[tuple[str, str]], options: Options) -> bool:
    """Whether the lower row labels the columns, and is not the first row of data."""
    heads: Iterator[str] = accumulate((top for top, _ in pairs), lambda head, top: top or head)
    under: dict[str, list[str]] = {}
    for head, (_, low) in zip(heads, pairs, strict=True):
        under.setdefault(head, []).extend([low] if head and low and low != head else [])
    runs = [run for head, run in under.items() if run[1:] or YEAR.fullmatch(head)]
    values = [[x for x in run if is_number(x) or is_missing(x, options.missing)] for run in runs]
    if runs and all(runs) and not any(values):
        return True
    numbered = bool(runs) and all(run and run[0] == "1" and _counting(run) for run in values)
    (corner, first), *_ = pairs
    begins_so = first in ("", corner) or any(is_key(low, options) for top, low in pairs if not top)
    own_value = any(len(run) == 1 and not candidates("year", [head]) for head, run in under.items())
    # No one sign is enough: counts may run 1, 2, and units may stand under a name.
    return numbered + (begins_so or is_key(first, options)) + (not own_value) > 1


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
    numbered = [
        f"{name}_{i + 1}" if merged.get(name, 1) > 1 else None
        for name, span in runs
        for i in range(span)
    ]
    return [new or name for new, name in zip(numbered, names, strict=True)]


def _are_counts(names: list[str], options: Options) -> bool:
    values = [name for name in names if is_number(name) or is_missing(name)]
    named = any(is_key(x, options) or says_date(x) for x in names) or all(map(YEAR.match, values))
    return 2 * len(values) >= len(names) and not named


def _counting(names: list[str]) -> bool:
    values = [name for name in names if is_number(name) or is_missing(name)]
    return all(a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(values))


def check_header(names: list[str], rows: list[Row], options: Options, *, in_file: bool) -> None:
    """Refuse a row of counts that stands where the header should, and warn of one that may."""
    for number, (first, *rest) in rows[1:]:
        if (
            first
            and is_number(rest[0])
            and not any(is_key(str(x), options) for x in (first, *names))
        ):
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
