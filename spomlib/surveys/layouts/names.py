"""What a column's name says: its role, and in a wide table the survey that it belongs to."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from ..options import Options, listed, warn
from ..sheets.cells import MONTHS, YEAR, is_date, parse_date, plain, words_of

USUAL = {
    "site": "site siteid sitename sitecode siteno sites plot plotid location locality station "
    "transect route quadrat patch point stream pond unit id",
    "year": "year yr years surveyyear season period primary primaryperiod session",
    "visit": "visit visitid visitno visitnumber visits rep replicate repeat occasion survey "
    "secondary round",
    "stage": "stage lifestage class ageclass stageclass",
    "count": "count counts n y abundance number individuals numberseen observed",
}
KEY_NAMES = set(" ".join(USUAL.values()).split())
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
#: What may tell one visit from another, beside a number.
LETTERS = (*"abcdef", "i", "ii", "iii", "iv")
ORDINALS = ("st", "nd", "rd", "th", *SEQUENCES[1], *LETTERS)
NO_HEADER = "If the file has no header, give header=False, which names the columns V1, V2, ..."

#: For each column of counts, what its name tells: some of site, year (or date), visit and stage.
Surveys = dict[str, dict[str, str | int]]


class SurveyName(NamedTuple):
    """The parts of a name such as ``wind_2004_1``, ``y.7`` or ``jun2005``."""

    stem: str
    year: int | None
    visit: str | None


def find(wanted: Collection[str], names: Collection[str], option: str) -> list[str]:
    """Those of `names` that the caller means."""
    exact, alike = set(names), Counter(plain(name) for name in names if name)
    loose = {plain(name): name for name in names if name and alike[plain(name)] == 1}
    if absent := [name for name in wanted if name not in exact and plain(name) not in loose]:
        raise ValueError(f"{option}= names {absent[0]!r}, which is not among {listed(names)}.")
    return [name if name in exact else loose[plain(name)] for name in wanted]


def candidates(role: str, names: Iterable[str]) -> list[str]:
    """The columns that have a usual name for the role. The role's own name beats the others."""
    usual = [name for name in names if plain(name) in USUAL[role].split()]
    return [name for name in usual if plain(name) == role] or usual


def is_key(name: str, options: Options | None = None) -> bool:
    """Whether it is a usual name for some role, or one that the caller gave."""
    return plain(name) in KEY_NAMES or (options is not None and plain(name) in options.named)


def survey_name(name: str) -> SurveyName | None:
    """Split a name that holds a year, a visit or both. In y2_3 the visit is "2.3"."""
    words = words_of(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", name))
    years = [word for word in words if YEAR.fullmatch(word)]
    visits = [word for word in words if word.isdecimal() and word not in years]
    if years and not visits:
        lettered = len(words) > 1 and words[-2] in years and words[-1].lower() in LETTERS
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


def _count_families(names: Sequence[str]) -> list[list[str]]:
    """The sets of columns that may be the counts of a wide table."""
    dates = [name for name in names if is_date(name)]
    # A title may hold dates too.
    dates = dates if 2 * len(dates) > len(names) or candidates("site", names) else []
    families = survey_families(name for name in names if not (dates and is_date(name)))
    found = [list(family) for stem, family in families.items() if stem in COUNT_STEMS]
    return [family for family in (*found, dates) if len(family) > 1]


def names_counts(names: Sequence[str], options: Options) -> bool:
    """Whether a row with these cells could be the header."""
    if wanted := options.columns.get("stage" if options.across == "stage" else "count"):
        return plain(wanted[0]) in map(plain, names)
    if options.across:
        return bool(candidates("year", names))
    return bool(candidates("count", names) or _count_families(names))


def count_columns(free: list[str], names: list[str], *, grouped: bool) -> list[str]:
    """Those of the `free` columns whose names say that they hold the counts."""
    single, families = candidates("count", free), _count_families(free)
    has_year = bool(candidates("year", names))
    if has_year and [plain(name) for name in single] == ["count"] and f"{single[0]}.1" not in free:
        if len(visits := list(survey_families(free).get("", ()))) > 1:
            warn(f"The counts were taken from {single[0]!r}. Delete it to use {listed(visits)}.")
        return single
    coordinates = {"x", *map(plain, single)} == {"x", "y"} & {*map(plain, names)}
    if not families and (not single or coordinates):
        single = [name for name in free if plain(name) in PRESENCE] or single
    # Beside a wide table's counts, a lone y is a coordinate and a lone n a total.
    found = families if families and not has_year else [[name] for name in single] + families
    if not found and len(dates := list(filter(is_date, free))) > 1:
        found = [dates]
    if not found and grouped and not has_year:
        found = [list(family) for family in survey_families(free).values() if len(family) > 1]
    if not found:
        raise ValueError(
            f"No column is recognised as the counts among {listed(names)}. "
            "Name it with count=, or list there the columns of a wide table. "
            f"If the columns are sites, give sites_across=True. {NO_HEADER}"
        )
    if len(found) > 1:
        choices = " or in ".join(listed(family) for family in found)
        joint = " If they are in all of these, list them all there, year by year." * grouped
        raise ValueError(f"The counts could be in {choices}: choose with count=.{joint}")
    return found[0]


def _natural_order(label: str) -> tuple[object, ...]:
    """A key that sorts Q2 before Q10."""
    parts = re.split(r"([0-9]{1,30})", label.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], label


def in_order(labels: Iterable[str], role: str) -> list[str]:
    """Sites, visits or stages as they are stored."""
    labels = sorted(set(labels), key=_natural_order)
    order = next((x for x in SEQUENCES if all(label.casefold() in x for label in labels)), {})
    return sorted(labels, key=lambda x: order.get(x.casefold(), 0)) if role == "visit" else labels


def _parts(name: str) -> SurveyName:
    return survey_name(name) or SurveyName(name, None, None)


def names_years(counts: list[str], options: Options) -> bool:
    """Whether each name holds a year, or is a date. Those that the caller groups are not read."""
    grouped = options.visits and "count" in options.columns
    return all(_parts(name).year or (is_date(name) and not grouped) for name in counts)


def surveys_of(counts: list[str], roles: dict[str, str], options: Options) -> Surveys:
    """For each column of counts, the keys that no column gives, in the order of time."""
    surveys = _surveys(counts, roles, options)
    if "visit" in roles and "visit" in surveys[counts[0]]:
        raise ValueError(
            f"Both {roles['visit']!r} and the names {listed(counts)} give the visit. "
            "If those columns are stages, list them with stage=. If sites, give sites_across=True."
        )
    if "year" not in surveys[counts[0]]:
        return surveys
    day_first = options.day_first is not False and all(parse_date(x, True) for x in counts)
    years = {name: parse_date(x["year"], day_first) or x["year"] for name, x in surveys.items()}
    visits = {name: str(keys.get("visit", "")) for name, keys in surveys.items()}
    rank = {visit: i for i, visit in enumerate(in_order(visits.values(), "visit"))}
    if counts == sorted(counts, key=lambda name: (rank[visits[name]], years[name])):
        return surveys  # visit by visit, as wind1, wind2, ... beside them then are
    return {x: surveys[x] for x in sorted(counts, key=lambda x: (years[x], rank[visits[x]]))}


def _surveys(counts: list[str], roles: dict[str, str], options: Options) -> Surveys:
    parts = {name: _parts(name) for name in counts}
    if options.across:
        return {name: {options.across: name} for name in counts}
    if "year" in roles:
        if len(counts) == 1:
            return {counts[0]: {}}
        if any(part.year for part in parts.values()):
            raise ValueError(f"Both {roles['year']!r} and the names {listed(parts)} give the year.")
        if "site" not in roles and options.sites_across is None:
            _ask_if_sites(parts)
        return {name: {"visit": part.visit or name} for name, part in parts.items()}
    if not names_years(counts, options):
        visits = options.visits or (1 if "visit" in roles else None)
        return _numbered(parts, visits, options.first_year)
    if any(map(is_date, counts)):
        return {name: {"year": name} for name in counts}
    # R and pandas tell a repeated name apart as 2015, 2015.1, 2015.2.
    repeated = {part.year for name, part in parts.items() if f"{name}.1" in parts}
    for name, part in parts.items():
        if part.year in repeated and (part.visit or "0").isdecimal():
            parts[name] = part._replace(visit=str(int(part.visit or 0) + 1))
    winters = all(x.visit == str(((x.year or 0) + 1) % 100) for x in parts.values())  # 2019/20
    by_visit = any(part.visit for part in parts.values()) and not winters
    return {
        name: {"year": part.year or 0, **({"visit": part.visit or "1"} if by_visit else {})}
        for name, part in parts.items()
    }


def _ask_if_sites(parts: dict[str, SurveyName]) -> None:
    """With no column of sites, several columns of counts may be sites, or visits to one."""
    visit_words = {*VISIT_WORDS, *MONTHS} - {"r"}  # R1 may be a reach or a route
    words = [set(filter(str.isalpha, words_of(name.casefold()))) for name in parts]
    if all(own & visit_words and own - visit_words <= {*ORDINALS, *words[0]} for own in words):
        return
    question = (
        f"Are the columns {listed(parts)} sites? If so, give sites_across=True. "
        "If they are visits to one site, give sites_across=False."
    )
    from_one = any(part.visit == "1" for part in parts.values())
    if not from_one or any(plain(part.stem) not in COUNT_STEMS for part in parts.values()):
        raise ValueError(question)
    warn(f"{question} They were read as visits.")


def _numbered(parts: dict[str, SurveyName], visits: int | None, first: int | None) -> Surveys:
    """Columns such as y.1, y.2, ... or y11, y12, ..., whose names hold no calendar year."""
    if visits is None:
        raise ValueError(
            f"The columns {listed(parts)} do not say which year each belongs to. Give the number "
            "of visits in a year with visits=, or name a column of years with year=."
        )
    labels, names = [part.visit or "" for part in parts.values()], listed(parts)
    one_series = len({plain(part.stem) for part in parts.values()}) == 1
    if not (one_series and len(set(labels)) == len(parts) and all(x[:1].isdigit() for x in labels)):
        labels = [str(i) for i in range(len(parts))]
    pairs = _spelt_out(parts, visits) or _year_and_visit(labels, visits, names)
    pairs = pairs or _in_turn(labels, visits, names)
    years = _past_99([year for year, _ in pairs])
    start = min(years)
    if first is None:
        first = start if YEAR.fullmatch(str(start)) else 1
    return {
        name: {"year": first + year - start, **({"visit": visit} if visits > 1 else {})}
        for name, year, (_, visit) in zip(parts, years, pairs, strict=True)
    }


def _past_99(years: list[int]) -> list[int]:
    """Years of two digits, in which 00 follows 99."""
    before = max((a for a, b in pairwise(sorted(years)) if b - a > 50), default=-1)
    return [year + 100 * (year <= before) for year in years] if max(years) < 100 else years


def _spelt_out(names: Iterable[str], visits: int) -> list[tuple[int, int]] | None:
    """The years and visits of names such as v1y2 or y2a, which say which is which."""
    pairs = []
    for name in map(str.casefold, names):
        if not (year := re.search(r"(?<![a-z])(?:y|yr|year|season|period)[\W_]*(\d+)", name)):
            return None
        rest = name.replace(year[0], " ")
        if visit := re.search(rf"(?<![a-z])(?:{'|'.join(VISIT_WORDS)})[\W_]*(\d+)", rest):
            pairs.append((int(year[1]), int(visit[1])))
        elif visit := re.fullmatch(r"[\W_]+([a-f])", rest):
            pairs.append((int(year[1]), "abcdef".index(visit[1]) + 1))
        else:
            return None
    whole = {visit for _, visit in pairs} == set(range(1, visits + 1))
    return pairs if whole and len(set(pairs)) == len(pairs) else None


def _year_and_visit(labels: list[str], visits: int, names: str) -> list[tuple[int, int]] | None:
    """Split the numbers of y2.3, y23 or y203, if they hold both a year and a visit."""
    if all("." in label for label in labels):
        splits = [[(int(a), int(b)) for a, b in (label.split(".") for label in labels)]]
    elif all(map(str.isdecimal, labels)):
        splits = [[divmod(int(label), base) for label in labels] for base in (100, 10)]
    else:
        return None
    for pairs in splits:
        firsts, lasts = ({pair[i] for pair in pairs} for i in (0, 1))
        grid = len(pairs) == len(firsts) * len(lasts)
        if grid and visits > 1 and lasts == set(range(visits)):
            return [(year, visit + 1) for year, visit in pairs]
        if len(firsts) == 1 or lasts != set(range(1, len(lasts) + 1)):
            continue
        # R writes an array of (site, visit, year) with the visit first, and changing fastest.
        visit_first = grid and firsts == set(range(1, visits + 1))
        if visit_first and (len(lasts) != visits or pairs == sorted(pairs, key=lambda x: x[::-1])):
            warn(f"In {names}, the first number was read as the visit, and the last as the year.")
            return [(year, visit) for visit, year in pairs]
        if len(lasts) == visits:
            return pairs
        if grid:
            raise ValueError(
                f"The names {names} seem to hold a year and a visit, with {len(lasts)} visits a "
                f"year. Give visits={len(lasts)}, or number the columns 1, 2, 3, ..."
            )
    return None


def _in_turn(labels: list[str], visits: int, names: str) -> list[tuple[int, int]]:
    """Surveys that are numbered through, with the visits of a year side by side."""
    numbers = list(map(int, labels) if all(map(str.isdecimal, labels)) else range(len(labels)))
    numbers = _past_99(numbers) if visits == 1 else numbers
    first = min(numbers)
    size = max(numbers) - first + 1
    if size % visits:
        raise ValueError(
            f"The {size} surveys in {names} do not make whole years of {visits} visits. "
            "If one of these columns is no count, name it with site=, or list the rest with count=."
        )
    if size > len(numbers):
        warn(f"The numbers in {names} skip {size - len(numbers):,}, read as surveys not made.")
    return [((n - first) // visits, (n - first) % visits + 1) for n in numbers]


def covariates_of(others: list[str], surveys: Surveys, options: Options) -> dict[str, list[Any]]:
    """For each covariate, its one column, or the column that goes with each column of counts."""
    sources: dict[str, list[str | None]] = {name: [name] for name in others}
    alone, numberings = set(others), _numberings(surveys)
    for family in survey_families(others).values():
        stem = next(iter(family.values())).stem
        column = {(part.year, part.visit): name for name, part in family.items()}
        if not stem or stem in alone or not len(column) == len(family) > 1:
            continue
        for numbering, spare in numberings:
            if set(numbering) - spare <= set(column) <= set(numbering):
                for name in family:
                    del sources[name]
                sources[stem] = [column.get(key) for key in numbering]
                break
    # One such as "2019 (rain)" starts like the counts, and names a survey that they lack.
    parts = list(map(_parts, surveys))
    years = Counter(part.year for part in parts)
    made = {x[1:] for x in parts} | {(x, None) for x in years if years[x] == max(years.values())}
    for name in sources if options.covariates is None else ():
        _, year, visit = _parts(name)
        if (year, visit) not in made and plain(name).startswith(plain(f"{parts[0].stem}{year}")):
            warn(f"{name!r} was read as a covariate. If it holds counts, name it like the others.")
    return sources


def _numberings(surveys: Surveys) -> list[tuple[list[Any], set[Any]]]:
    """The years and visits that a covariate's names may hold, and those that it can do without."""
    years = [year if isinstance(year := keys.get("year"), int) else 0 for keys in surveys.values()]
    first, last = min(years), years.index(max(years))
    like_the_counts = [_parts(name)[1:] for name in surveys]
    by_survey = [(None, str(i)) for i in range(1, len(surveys) + 1)]
    by_year: Any = [(year, None) for year in years], [(None, str(x - first + 1)) for x in years]
    # A covariate of the dynamics needs no value in the last year.
    return [(like_the_counts, set()), (by_survey, set()), *((x, {x[last]}) for x in by_year)]
