"""Made-up surveys, and the ways in which people write one down."""

import csv
import datetime
import io
from dataclasses import dataclass, field, replace
from itertools import product

import openpyxl
import pandas as pd

LABELS = (
    ["bog", "fen", "Mill Pond", "Öst", "heath, north"],
    ["Q2", "Q10", "Q1", "R7", "Q33"],
    ["007", "012", "101", "020", "003"],
    ["1-2-3", "1-2-4", "2-1-1", "3-10-2", "4-1-1"],
    [104, 17, 230, 9, 58],
    [1, 2, 3, 4, 5],  # these can be mistaken for the numbers of the rows
)
USUAL, UNFAMILIAR = ("site", "Site", "Plot", "site_id"), ("Territory", "Lake", "Name")
OF_SITE, OF_YEAR, OF_VISIT = ("elev", "soil"), ("snow",), ("wind", "SurveyDate", "StartTime")
MONTHS = ("apr", "may", "jun")


@dataclass
class Sheet:
    """A table, what it holds, and what its owner can tell the reader."""

    head: list[list]
    rows: list[list]
    #: The survey: a dict for each site, year, visit and stage, with None for a missed count.
    records: list[dict]
    covariates: list[str]
    #: The arguments that the call has from the start, and those given only if a message asks.
    options: dict = field(default_factory=dict)
    answers: dict = field(default_factory=dict)
    #: The heading of the sites' column, if there is one.
    site: str | None = None
    #: Runs of columns that move only as one. By default each column moves alone.
    blocks: list[list[int]] | None = None
    #: Whether the guide promises that no question is asked.
    usual: bool = True
    #: Whether a row is a site, so that the sites may be numbered by row.
    by_row: bool = False
    attributes: "Sheet | None" = None
    form: str = ","


def survey(rng, *, visits=None, gaps=True, staged=False, own_dates=True):
    """Records, in order. Every site, year and visit has some count."""
    pool = rng.choice([*LABELS, LABELS[-1]])
    sites = pool[: rng.randint(2, 5)]
    rng.shuffle(sites)
    first, length = rng.choice([1998, 2019]), rng.randint(2, 3)
    years = sorted(rng.sample(range(first, first + length + gaps), length))
    visits = range(1, (visits or rng.randint(1, 3)) + 1)
    stages = ("adult", "juvenile") if staged else (None,)
    surveys = list(product(sites, years, visits))
    optional = [key for key in surveys if key[0] != sites[0] and key[1:] != (years[0], 1)]
    missed = rng.sample(optional, rng.randint(0, len(optional) // 2))
    minutes = rng.sample(range(60, 720), len(surveys))
    records = []
    for minute, (site, year, visit) in zip(minutes, surveys, strict=True):
        i = sites.index(site)
        shared = {
            "site": site,
            "year": year,
            "visit": visit,
            "elev": 410 + 35 * i,
            "soil": ("peat", "clay")[i % 2],
            "area": 20.5 + i,
            "owner": ("state", "trust", "farm")[i % 3],
            "snow": year % 7 + 0.5,
            "wind": minute / 4,
            "SurveyDate": datetime.date(year, 3 + visit, 13 + year % 5 + i * own_dates),
            "StartTime": datetime.time(*divmod(minute, 60)),
        }
        for stage in stages:
            count = None if (site, year, visit) in missed else rng.choice([0, 0, 1, 2, 3, 5, 14])
            records.append(shared | {"stage": stage, "count": count})
    return records


def some(rng, names):
    return [name for name in names if rng.random() < 0.4]


def pivot(records, side, across):
    """A row for each set of values of `side`, which maps headings to fields.

    `across` maps further fields to a function that gives a record's heading.
    """
    rows, names = {}, dict.fromkeys(side)
    for record in records:
        key = tuple(record[name] for name in side.values())
        row = rows.setdefault(key, dict(zip(side, key, strict=True)))
        row.update({heading(record): record[name] for name, heading in across.items()})
    for heading in across.values():
        names |= dict.fromkeys(map(heading, records))
    return [list(names)], [[row[name] for name in names] for row in rows.values()]


def same(names):
    return {name: name for name in names}


def long(rng, site):
    staged, visits = rng.random() < 0.3, rng.randint(1, 3)
    records, covariates = survey(rng, visits=visits, staged=staged), some(rng, OF_SITE + OF_YEAR)
    covariates += some(rng, OF_VISIT)
    year, visit, count = rng.choice([("year", "visit", "count"), ("Season", "Replicate", "N")])
    side = {site: "site", year: "year", count: "count"} | same(covariates + ["stage"] * staged)
    if visits > 1 or rng.random() < 0.5:
        side[visit] = "visit"
    written = records if rng.random() < 0.5 else [x for x in records if x["count"] is not None]
    return Sheet(*pivot(written, side, {}), records, covariates, site=site)


def dated(rng, site):
    """Dates give the visits, and perhaps the years."""
    records, covariates = survey(rng), ["SurveyDate", *some(rng, (*OF_SITE, "wind", "StartTime"))]
    side = {site: "site"} | same(["count", *covariates, *some(rng, ["year"])])
    return Sheet(*pivot(records, side, {}), records, covariates, site=site)


def sightings(rng, site):
    """Several species and two methods, with few of the zeros written out."""
    staged = rng.random() < 0.3
    records, covariates = survey(rng, staged=staged), some(rng, OF_SITE + OF_YEAR)
    first, written = records[0], []
    for record in records:
        seen = ["wren"] if record["count"] != 0 or record is first else []
        # The first site shows which rounds were made, and the first round which sites there are.
        needed = record["site"] == first["site"] or record["year"] == first["year"]
        if record["count"] is not None:
            seen += some(rng, ["robin", "tit"]) or ["robin"] * needed
        for species in seen:
            count = record["count"] if species == "wren" else rng.randint(1, 9)
            written.append(record | {"species": species, "method": "point", "count": count})
        if rng.random() < 0.3:
            written.append(record | {"species": "wren", "method": "net", "count": 99})
    fields = ["year", "visit", "species", "method", "count", *covariates, *["stage"] * staged]
    options = {"where": {"species": "wren", "method": "point"}, "fill_zeros": True}
    table = pivot(written, {site: "site"} | same(fields), {})
    return Sheet(*table, records, covariates, options, site=site)


def _named(pattern, stem, records):
    first, visits = records[0]["year"], records[-1]["visit"]

    def heading(record):
        year, v = record["year"], record["visit"]
        t, k = year - first + 1, (year - first) * visits + v
        parts = {"year": year, "t": t, "v": v, "k": k, "month": MONTHS[v - 1], "a": "abc"[v - 1]}
        return pattern.format(stem=stem, **parts).strip("_ ")

    return heading


def _wide(rng, site, records, pattern, stem, yearly):
    fixed, changing = some(rng, OF_SITE), some(rng, OF_YEAR + OF_VISIT)
    across = {"count": _named(pattern, stem, records)}
    across |= {x: _named(yearly if x in OF_YEAR else pattern, x, records) for x in changing}
    table = pivot(records, {site: "site"} | same(fixed), across)
    return Sheet(*table, records, fixed + changing, site=site, by_row=True)


def wide(rng, site):
    """The names hold the calendar year."""
    pattern, stem = rng.choice(
        [
            ("{stem}{year}", ""),
            ("{stem}{year}", "X"),
            ("{stem}{year}.{v}", "y"),
            ("{stem}_{year}_{v}", ""),
            ("{stem}_{year}_{v}", "count"),
            ("{stem} {year} visit {v}", ""),
            ("{stem}_{month}_{year}", ""),
            ("{stem}{year}{a}", ""),
        ]
    )
    records = survey(rng, visits=1 if pattern == "{stem}{year}" else None)
    return _wide(rng, site, records, pattern, stem, "{stem}{year}")


def numbered(rng, site):
    """The names hold no calendar year."""
    pattern = rng.choice(["{stem}.{k}", "{stem}{k}", "{stem}{t}{v}", "{stem}{t}.{v}"])
    records, stem = survey(rng, gaps=False), rng.choice(["y", "y", "count", "det"])
    sheet = _wide(rng, site, records, pattern, stem, "{stem}{t}")
    first, last = records[0], records[-1]
    counts = list(dict.fromkeys(map(_named(pattern, stem, records), records)))
    sheet.options = {"visits": last["visit"], "first_year": first["year"]}
    sheet.answers, sheet.usual = {"count": counts}, stem != "det"
    if "{t}" in pattern and last["visit"] == last["year"] - first["year"] + 1:
        # With as many visits as years, only the order tells y12 from R's visit 1 of year 2.
        together = [sheet.head[0].index(name) for name in counts]
        alone = [[i] for i in range(len(sheet.head[0])) if i not in together]
        sheet.blocks = [alone[0], together, *alone[1:]]
    return sheet


def date_headings(rng, site):
    records, covariates = survey(rng, own_dates=False), some(rng, OF_SITE)
    table = pivot(records, {site: "site"} | same(covariates), {"count": lambda x: x["SurveyDate"]})
    records = [record | {"date": record["SurveyDate"]} for record in records]
    return Sheet(*table, records, [*covariates, "date"], site=site, by_row=True)


def two_rows(rng, site):
    """Each year is merged over its visits, or repeated. The visits may have no row of their own."""
    visits = rng.randint(2, 3)
    records, covariates = survey(rng, visits=visits), some(rng, OF_SITE)
    side = {site: "site"} | same(covariates)
    (names,), rows = pivot(records, side, {"count": lambda x: (x["year"], x["visit"])})
    surveys, merged, blank = names[len(side) :], rng.random() < 0.7, [""] * len(side)
    years = [year if visit == 1 or not merged else "" for year, visit in surveys]
    words = rng.choice([(1, 2, 3), (1, 2, 3), ("visit 1", "visit 2", "visit 3"), MONTHS])
    below = [words[visit - 1] for _, visit in surveys]
    head = rng.choice(
        [[[*side, *years], blank + below], [blank + years, [*side, *below]], [[*side, *years]]]
    )
    blocks = [[i] for i in range(len(side))]
    blocks += [list(range(i, i + visits)) for i in range(len(side), len(names), visits)]
    return Sheet(head, rows, records, covariates, site=site, blocks=blocks, by_row=True)


def site_and_year(rng, site):
    records = survey(rng, visits=rng.randint(2, 3))
    fixed, changing = some(rng, OF_SITE + OF_YEAR), some(rng, OF_VISIT)
    pattern = rng.choice(["{stem}{v}", "{stem}.{v}", "{stem}_{v}"])
    across = {"count": _named(pattern, rng.choice(["visit", "y", "count"]), records)}
    across |= {name: _named(pattern, name, records) for name in changing}
    table = pivot(records, {site: "site"} | same(["year", *fixed]), across)
    return Sheet(*table, records, fixed + changing, site=site)


def stages_across(rng, site):
    records, covariates = survey(rng, staged=True), some(rng, OF_SITE + OF_YEAR + OF_VISIT)
    side = {site: "site"} | same(["year", "visit", *covariates])
    table = pivot(records, side, {"count": lambda x: x["stage"]})
    return Sheet(*table, records, covariates, {"stage": ["juvenile", "adult"]}, site=site)


def sites_across(rng, site):
    records, covariates = survey(rng, own_dates=False), some(rng, ["snow", "SurveyDate"])
    keys = [] if "SurveyDate" in covariates and rng.random() < 0.5 else ["year", "visit"]
    table = pivot(records, same(keys + covariates), {"count": lambda x: x["site"]})
    options = {"sites_across": True}
    if "snow" in covariates:
        options["count"] = list(dict.fromkeys(str(record["site"]) for record in records))
    return Sheet(*table, records, covariates, options)


def no_header(rng, site):
    records = survey(rng, gaps=False)
    (names,), rows = pivot(records, same(["site"]), {"count": lambda x: (x["year"], x["visit"])})
    options = {"header": False, "visits": records[-1]["visit"], "first_year": records[0]["year"]}
    text = not str(rows[0][0]).isdecimal()
    if not text and options["visits"] == 1:  # nothing tells such labels from a year of counts
        options["site"] = "V1"
    blocks = [list(range(len(names)))]
    return Sheet([], rows, records, [], options, {"site": "V1"}, blocks=blocks, usual=text)


LAYOUTS = (
    long,
    dated,
    sightings,
    wide,
    numbered,
    date_headings,
    two_rows,
    site_and_year,
    stages_across,
    sites_across,
    no_header,
)


def draw(layout, rng):
    """A survey in this layout, with a choice of site heading, spellings, attributes and format."""
    sheet = layout(rng, rng.choice([*USUAL, *UNFAMILIAR, ""]))
    if sheet.site not in (None, *USUAL):
        sheet.answers["site"], sheet.usual = sheet.site, False
    frames = ["frame"] * 4 if len(sheet.head) == 1 and layout is not two_rows else []
    sheet.form = rng.choice([*",,,,,,;;;\t\t|", "xlsx", *frames])
    _spell(sheet, rng)
    if len(sheet.head) == 1 and sheet.site and layout is not two_rows and rng.random() < 0.2:
        _add_row_names(sheet, rng)
    if rng.random() < 0.4:
        _add_attributes(sheet, rng)
    return sheet


def _spell(sheet, rng):
    """Choose how missed visits, dates and times are written."""
    mark = rng.choice(["NA", "NA", "", "", "", "rain", -999])
    if mark == "" and sheet.options.get("fill_zeros"):
        mark = "NA"
    if mark in ("rain", -999):
        sheet.answers["missing"], sheet.usual = [mark], False
    date = rng.choice(["{:%Y-%m-%d}", "{:%d.%m.%Y}", "{:%m/%d/%Y}", "{:%d %b %Y}"])
    time = rng.choice(["{:%H:%M:%S}", "{:%H:%M:%S}", "{0.hour}:{0:%M}"])
    spellings = {datetime.date: date, datetime.time: time}
    if sheet.form in ("frame", "xlsx"):
        spellings = {}

    def spelt(cell):
        if cell is None:
            return mark
        return spellings[type(cell)].format(cell) if type(cell) in spellings else cell

    sheet.head = [list(map(spelt, row)) for row in sheet.head]
    sheet.rows = [list(map(spelt, row)) for row in sheet.rows]
    sheet.records = [x | {"StartTime": str(spelt(x["StartTime"]))} for x in sheet.records]


def _add_row_names(sheet, rng):
    """As R writes them: numbers, which keep no order once the rows have been sorted."""
    numbers = rng.sample(range(1, len(sheet.rows) + 1), len(sheet.rows))
    sheet.head = [["", *sheet.head[0]]]
    sheet.rows = [[n, *row] for n, row in zip(numbers, sheet.rows, strict=True)]
    if sheet.blocks:
        sheet.blocks = [[0], *([i + 1 for i in block] for block in sheet.blocks)]


def _add_attributes(sheet, rng):
    names = rng.choice([["area"], ["owner"], ["area", "owner"]])
    key = rng.choice([sheet.site or "", sheet.site or "site", "site"])
    table = pivot(sheet.records, {key: "site"} | same(names), {})
    sheet.attributes = Sheet(*table, [], names, form=rng.choice([",", ";", "frame"]))
    sheet.covariates = sheet.covariates + names
    if key and rng.random() < 0.3:
        _add_row_names(sheet.attributes, rng)


def shuffled(sheet, rng):
    """The same table with its rows, its columns and the keys of `where` in another order."""
    blocks = sheet.blocks or [[i] for i in range(len(sheet.rows[0]))]
    # A column without a name is known only by standing first.
    fixed = all(row[0] == "" for row in sheet.head)
    blocks = blocks[:fixed] + rng.sample(blocks[fixed:], len(blocks) - fixed)
    order = [i for block in blocks for i in block]
    options = dict(sheet.options)
    if where := options.get("where"):
        options["where"] = dict(rng.sample(list(where.items()), len(where)))
    return replace(
        sheet,
        head=[[row[i] for i in order] for row in sheet.head],
        rows=[[row[i] for i in order] for row in rng.sample(sheet.rows, len(sheet.rows))],
        options=options,
        blocks=None,
        attributes=sheet.attributes and shuffled(sheet.attributes, rng),
    )


def as_text(sheet):
    delimiter = sheet.form if len(sheet.form) == 1 else ","
    file = io.StringIO()
    for row in sheet.head + sheet.rows:
        if delimiter == ";":
            row = [str(x).replace(".", ",") if isinstance(x, float) else x for x in row]
        csv.writer(file, delimiter=delimiter, lineterminator="\n").writerow(row)
    return file.getvalue()


def as_source(sheet):
    """What `read_counts` takes."""
    if len(sheet.form) == 1:
        return io.StringIO(as_text(sheet))
    rows = [[None if cell == "" else cell for cell in row] for row in sheet.rows]
    if sheet.form == "frame":
        return pd.DataFrame(rows, columns=sheet.head[0])
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in sheet.head + rows:
        book.active.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())
