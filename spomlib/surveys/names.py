"""What a column's name says about it."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .cells import words_of
from .dates import MONTHS, YEAR, is_date
from .options import Options, listed

USUAL = {
    "site": "site siteid sitename sitecode siteno sites plot plotid location locality station "
    "transect route quadrat patch point stream pond unit id",
    "year": "year yr years surveyyear season period primary primaryperiod session",
    "visit": "visit visitid visitno visitnumber visits rep replicate repeat occasion survey "
    "secondary round",
    "stage": "stage lifestage class ageclass stageclass",
    "count": "count counts n y abundance number individuals numberseen observed",
}
VISIT_WORDS = {"v", "r", *USUAL["visit"].split()}
# R puts an X before a name that starts with a digit.
COUNT_STEMS = {"", "x", "c", "year", "yr", *USUAL["count"].split()}
#: Names of the counts where none of the usual ones is there.
PRESENCE = {"occupied", "occupancy", "presence", "present", "detected", "detection", "detections"}
SPECIES = {stem + end for stem in ("species", "taxon") for end in ("", "code", "id", "name")}
SPECIES |= {f"{kind}name" for kind in ("common", "english", "latin", "scientific", "vernacular")}
SPECIES |= {"sp", "spp"}
#: Words for visits whose order is not that of the alphabet.
SEQUENCES = (
    MONTHS,
    {word: i for i, word in enumerate(["first", "second", "third", "fourth", "fifth", "sixth"])},
    {word: i for i, word in enumerate(["early", "mid", "middle", "late"])},
)


class SurveyName(NamedTuple):
    """The parts of a name such as ``wind_2004_1``, ``y.7`` or ``jun2005``."""

    stem: str
    year: int | None
    visit: str | None


def plain(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def find(wanted: str, names: Sequence[str], option: str) -> str:
    """The one of `names` that the caller means."""
    close = [name for name in names if name and plain(name) == plain(wanted)]
    if wanted not in names and len(close) != 1:
        raise ValueError(f"{option}= names {wanted!r}, which is not among {listed(names)}.")
    return wanted if wanted in names else close[0]


def candidates(role: str, names: Iterable[str]) -> list[str]:
    """The columns that have a usual name for the role. The role's own name beats the others."""
    usual = [name for name in names if plain(name) in USUAL[role].split()]
    return [name for name in usual if plain(name) == role] or usual


def is_key(name: str, options: Options | None = None) -> bool:
    """Whether it is a usual name for some role, or one that the caller gave."""
    given = [x for names in options.columns.values() for x in names] if options else []
    return plain(name) in {*" ".join(USUAL.values()).split(), *map(plain, given)}


def survey_name(name: str) -> SurveyName | None:
    """Split a name that holds a year, a visit or both. In y2_3 the visit is "2.3"."""
    words = words_of(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", name))
    years = [word for word in words if YEAR.fullmatch(word)]
    visits = [word for word in words if word.isdecimal() and word not in years]
    if years and not visits:
        lettered = len(words) > 1 and words[-2] in years and words[-1].lower() in set("abcdef")
        visits = words[-1:] if lettered else [word for word in words if word.lower() in MONTHS]
    if len(years) > 1 or len(years + visits) not in (1, 2):
        return None
    rest = [word for word in words if word not in years + visits]
    stem = "_".join(word for word in rest if not (visits and word.lower() in VISIT_WORDS))
    visit = ".".join(str(int(word)) if word.isdecimal() else word.lower() for word in visits)
    return SurveyName(stem, int(years[0]) if years else None, visit or None)


def survey_families(names: Iterable[str]) -> dict[str, dict[str, SurveyName]]:
    """The columns that are named after surveys, by their common stem."""
    families: dict[str, dict[str, SurveyName]] = {}
    for name in names:
        if parts := survey_name(name):
            families.setdefault(plain(parts.stem), {})[name] = parts
    return families


def count_families(names: Sequence[str]) -> list[list[str]]:
    """The sets of columns that may be the counts of a wide table."""
    dates = [name for name in names if is_date(name)]
    # A title may hold dates too.
    dates = dates if 2 * len(dates) > len(names) or candidates("site", names) else []
    families = survey_families(name for name in names if name not in dates)
    found = [list(family) for stem, family in families.items() if stem in COUNT_STEMS]
    return [family for family in (*found, dates) if len(family) > 1]


def names_counts(names: Sequence[str], options: Options) -> bool:
    """Whether a row with these cells could be the header."""
    if wanted := options.columns.get("stage" if options.across == "stage" else "count"):
        return plain(wanted[0]) in map(plain, names)
    if options.across:
        return bool(candidates("year", names))
    return bool(candidates("count", names) or count_families(names))


def natural_order(label: str) -> tuple[object, ...]:
    """A key that sorts Q2 before Q10."""
    parts = re.split(r"([0-9]{1,30})", label.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], label


def in_order(labels: Iterable[str], role: str) -> list[str]:
    """Sites, visits or stages as they are stored."""
    labels = sorted(set(labels), key=natural_order)
    order = next((x for x in SEQUENCES if all(label.casefold() in x for label in labels)), {})
    return sorted(labels, key=lambda x: order.get(x.casefold(), 0)) if role == "visit" else labels
