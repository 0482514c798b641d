"""The advice in each of the reader's errors and warnings works when it is followed.

Nearly every file here holds the survey of the guide. A slash and a space end a row.
"""

import io
import json
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import openpyxl
import pandas as pd
import pytest

import spomlib as sp

VALUES = [[[3, 0], [5, 2]], [[0, 1], [4, 0]]]
ROWS = "bog,3,0,5,2/ fen,0,1,4,0"
WIDE = f"site,y2019.1,y2019.2,y2020.1,y2020.2/ {ROWS}"
JOINED = f"site,y11,y12,y21,y22/ {ROWS}"
BY_YEAR = "site,year,visit1,visit2/ bog,2019,3,0/ bog,2020,5,2/ fen,2019,0,1/ fen,2020,4,0"
ACROSS = "year,visit,bog,fen/ 2019,1,3,0/ 2019,2,0,1/ 2020,1,5,4/ 2020,2,2,0"
GROUPED = {"visits": 2, "first_year": 2019}
LONG = pd.MultiIndex.from_product(
    [["bog", "fen"], [2019, 2020], [1, 2]], names=["site", "year", "visit"]
).to_frame(index=False)
LONG["count"] = np.ravel(VALUES)
DATES = [f"{year}-0{visit + 3}-{13 + i}" for i, (_, year, visit, _) in enumerate(LONG.values)]
UNCLEAR = [f"0{visit + 3}/0{3 - visit}/{year}" for _, year, visit, _ in LONG.values]
WINTERS = ["2019-12-15", "2020-01-15", "2020-12-15", "2021-01-15"] * 2


def long(*dropped, **columns):
    """The long form, with columns left out, added or, where a name is given, renamed."""
    names = {new: old for new, old in columns.items() if isinstance(old, str) and old in LONG}
    added = {name: x for name, x in columns.items() if name not in names}
    table = LONG.assign(**added).drop(columns=list(dropped))
    return table.rename(columns={old: new for new, old in names.items()}).to_csv(index=False)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for row in text.split("/ "):
            sheet.append(row.split(","))
    book.save(file)
    return file.getvalue()


def source(table):
    if isinstance(table, str):
        return io.StringIO(table.replace("/ ", "\n"))
    return io.BytesIO(table.replace(b"/ ", b"\n") if table[:2] != b"PK" else table)


def attempt(table, options):
    """The counts, or None if they are refused, and all that the reader said."""
    if "attributes" in options:
        options = options | {"attributes": source(options["attributes"])}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            counts = sp.read_counts(source(table), **options)
        except ValueError as error:
            return None, str(error)
    return counts, " ".join(str(warning.message) for warning in caught)


def assert_reads_quietly(table, options, right):
    """`right` says how the result differs from the guide's survey, and gives its covariates."""
    counts, said = attempt(table, options)
    assert not said
    survey = {"values": VALUES, "sites": ("bog", "fen"), "periods": (2019, 2020)}
    for name, value in (survey | right).items():
        found = getattr(counts, name) if name in survey else counts.covariates[name].ravel()
        np.testing.assert_equal(np.asarray(found).tolist(), np.asarray(value).tolist(), name)


class Ask(NamedTuple):
    """A message that names arguments, which are then given. None means to leave one out."""

    table: Any
    advice: dict
    options: dict = {}  # noqa: RUF012
    right: dict = {}  # noqa: RUF012


BOG = {"values": VALUES[:1], "sites": ("1",)}
MISSED = {"values": [[[3, 0], [np.nan, 2]], [[0, 1], [4, 0]]]}
STAGED = {"values": np.stack([VALUES, np.ones((2, 2, 2))], axis=-1)}
ELEVATIONS = {"elev": [410, 655]}
FOUR = {"values": VALUES * 2, "sites": ("11", "12", "13", "14")}
THREE_YEARS = "when,bog,fen/ 2019,3,0/ 2020,5,4/ 2021,1,2"
COUNTS = ["a", "b", "c", "d"]

ASKED = {
    # Which column is which
    "unfamiliar counts": Ask(long(wrens="count"), {"count": "wrens"}),
    "unfamiliar wide counts": Ask(f"site,a,b,c,d/ {ROWS}", {"count": COUNTS}, GROUPED),
    "two columns of counts": Ask(long(N="count", number=7), {"count": "N"}),
    "two sets of counts": Ask(
        "site,det1,det2,det3,det4,t1,t2,t3,t4/ bog,3,0,5,2,9,8,7,6/ fen,0,1,4,0,6,7,8,9",
        {"count": ["det1", "det2", "det3", "det4"]},
        GROUPED,
    ),
    "counts in two sets": Ask(
        f"site,early1,late1,early2,late2/ {ROWS}",
        {"count": ["early1", "late1", "early2", "late2"]},
        GROUPED,
    ),
    "two columns of sites": Ask(long(plot="site", route="A"), {"site": "plot"}),
    "two columns of years": Ask(long(yr="year", season="wet"), {"year": "yr"}),
    "two columns of visits": Ask(long(rep="visit", round=1), {"visit": "rep"}),
    "unfamiliar sites": Ask(long(Lake="site"), {"site": "Lake"}),
    "unfamiliar sites, by year": Ask(BY_YEAR.replace("site", "Lake"), {"site": "Lake"}),
    "unfamiliar sites, dated": Ask(long("visit", Lake="site", date=DATES), {"site": "Lake"}),
    "unfamiliar sites, with elevations": Ask(
        long("visit", Lake="site", date=DATES, elev=[410] * 4 + [655] * 4), {"site": "Lake"}
    ),
    "unfamiliar years": Ask(long(Jahr="year"), {"year": "Jahr"}),
    "unfamiliar years beside visits": Ask(BY_YEAR.replace("year", "Jahr"), {"year": "Jahr"}),
    "unfamiliar visits": Ask(long(Besuch="visit"), {"visit": "Besuch"}),
    "unfamiliar stages": Ask(
        long(age="adult") + long(age="young", count=1).partition("\n")[2],
        {"stage": "age"},
        right=STAGED,
    ),
    "stages that look like visits": Ask(
        long(y1="count", y2=1), {"stage": ["y1", "y2"]}, right=STAGED
    ),
    "one site, dated": Ask(
        "\n".join(long("site", "visit", date=DATES, sky=["sun", "fog"] * 4).split()[:5]),
        {"covariates": ["sky"]},
        right=BOG,
    ),
    "a covariate called count": Ask(
        long(wrens="count").replace("\n", ",7\n").replace(",7", ",count", 1),
        {"covariates": []},
        {"count": "wrens"},
    ),
    # Wide tables
    "unfamiliar sites, wide": Ask(WIDE.replace("site", "Lake"), {"site": "Lake"}),
    "no sites, wide": Ask(
        WIDE.replace("site", "soil"), {"covariates": ["soil"]}, right={"sites": ("1", "2")}
    ),
    "unfamiliar sites under merged years": Ask(
        f",2019,,2020,/ Lake,1,2,1,2/ {ROWS}", {"site": "Lake"}
    ),
    "one heading over the visits": Ask(
        f"site,hares,,,/ {ROWS}", {"visits": 2}, {"first_year": 2019}
    ),
    "no years in the names": Ask(JOINED, {"visits": 2}, {"first_year": 2019}),
    "the wrong number of visits": Ask(JOINED, {"visits": 2}, GROUPED | {"visits": 4}),
    "years given twice": Ask(WIDE, {"first_year": None}, {"first_year": 2019}),
    "no header": Ask(ROWS, {"header": False}, GROUPED),
    "no header, and counts that rise": Ask(
        "bog,1,2,3,4/ fen,0,1,4,0",
        {"header": False},
        GROUPED,
        {"values": [[[1, 2], [3, 4]], VALUES[1]]},
    ),
    "a header of numbers": Ask(f",1,2,3,4/ {ROWS}", {"header": True}, GROUPED),
    "no header, and numbered sites": Ask(
        "11,3,0,5,2/ 12,0,1,4,0/ 13,3,0,5,2/ 14,0,1,4,0",
        {"site": "V1"},
        GROUPED | {"header": False},
        FOUR,
    ),
    "no header, and a first count that rises": Ask(
        "0,1/ 1,0/ 2,2/ 3,1",
        {"count": ["V1", "V2"]},
        {"header": False, "visits": 1, "first_year": 2019},
        {"values": [[[0], [1]], [[1], [0]], [[2], [2]], [[3], [1]]], "sites": tuple("1234")},
    ),
    "no header, and sites in no order": Ask(
        "104,0,1,4,0/ 17,3,0,5,2",
        {"site": "V1"},
        GROUPED | {"header": False},
        {"sites": ("17", "104")},
    ),
    "sites across": Ask(ACROSS, {"sites_across": True}),
    "sites across, named like counts": Ask(
        ACROSS.replace("bog,fen", "C1,C2"), {"sites_across": True}, right={"sites": ("C1", "C2")}
    ),
    "sites across, numbered": Ask(
        "year,C4,C7/ 2019,3,0/ 2020,5,4",
        {"sites_across": True},
        right={"values": np.array(VALUES)[..., :1], "sites": ("C4", "C7")},
    ),
    "visits to one site": Ask("year,y1,y2/ 2019,3,0/ 2020,5,2", {"sites_across": False}, right=BOG),
    "years down the side": Ask(
        THREE_YEARS,
        {"year": "when", "sites_across": True},
        {"count": ["bog", "fen"]},
        {"values": [[[3], [5], [1]], [[0], [4], [2]]], "periods": (2019, 2020, 2021)},
    ),
    "sites that look like years": Ask(
        "Lake,y1,y2/ 2001,3,0/ 2002,5,4/ 2003,1,2",
        {"sites_across": False},
        {"visits": 1, "first_year": 2019},
        {"values": [[[3], [0]], [[5], [4]], [[1], [2]]], "sites": ("1", "2", "3")},
    ),
    "site= with sites across": Ask(
        ACROSS, {"site": None, "count": ["bog", "fen"]}, {"site": "bog", "sites_across": True}
    ),
    "count= with stages across": Ask(
        long(adult="count", young=1),
        {"count": None},
        {"stage": ["adult", "young"], "count": "adult"},
        STAGED,
    ),
    # Cells
    "a word among the counts": Ask(WIDE.replace(",5", ",rain"), {"missing": "rain"}, right=MISSED),
    "a negative count": Ask(WIDE.replace(",5", ",-999"), {"missing": [-999]}, right=MISSED),
    "a word among a covariate's numbers": Ask(
        long(wind=["calm", *range(1, 8)]),
        {"missing": ["calm"]},
        right={"wind": [np.nan, *range(1, 8)]},
    ),
    "codes that look like numbers": Ask(
        long(square=["12"] * 4 + ["12b"] * 4), {"text": ["square"]}, right={"square": ["12", "12b"]}
    ),
    "thousands or decimals": Ask(
        long(area=["1,250"] * 4 + ["2,500"] * 4), {"decimal": "."}, right={"area": [1250, 2500]}
    ),
    "a site covariate that changes": Ask(
        long(elev=range(8)), {"site_covariates": []}, right={"elev": range(8)}
    ),
    "a covariate that differs between stages": Ask(
        long(stage="adult", mass=9) + long(stage="young", mass=4, count=1).partition("\n")[2],
        {"covariates": []},
        right=STAGED,
    ),
    "a word among the attributes": Ask(
        WIDE,
        {"missing": ["?"]},
        {"attributes": "site,elev/ bog,410/ fen,?"},
        {"elev": [410, np.nan]},
    ),
    # Dates
    "day or month": Ask(long("year", "visit", date=UNCLEAR), {"day_first": False}),
    "day or month, beside visits": Ask(
        long(date=UNCLEAR), {"day_first": False}, right={"day": [92, 121, 93, 122] * 2}
    ),
    "two visits on one day": Ask(
        long("visit", "year", date=sorted(DATES[::2] * 2, key=DATES.index), time=["6h", "18h"] * 4),
        {"visit": "time"},
    ),
    "winters": Ask(long("visit", winter="year", date=WINTERS), {"year": "winter"}),
    "two columns of dates": Ask(
        long("visit", surveyed=DATES, typed=DATES[::-1]), {"text": ["typed"]}
    ),
    "the wrong column of dates": Ask(
        long("visit", surveyed=DATES, entered=DATES[::-1]), {"text": ["entered"]}
    ),
    "dates of no visit": Ask(
        long(burned=["2019-05-13"] * 4 + ["2009-06-14"] * 4), {"text": ["burned"]}
    ),
    "seasons within the years": Ask(long("year", season="visit", date=DATES), {"year": "date"}),
    "dates as visits": Ask(long("visit", date=DATES), {"visit": None}, {"visit": "date"}),
    "zeros without visits": Ask(
        long(Besuch="visit", date=DATES), {"visit": "Besuch"}, {"fill_zeros": True}
    ),
    # Files
    "a code page": Ask(
        WIDE.replace("fen", "łąka").encode("cp1250"),
        {"encoding": "cp1250"},
        right={"sites": ("bog", "łąka")},
    ),
    "the wrong encoding": Ask(
        WIDE.replace("fen", "fén").encode("latin-1"),
        {"encoding": "latin-1"},
        {"encoding": "utf-8"},
        {"sites": ("bog", "fén")},
    ),
    "two sheets": Ask(workbook(old=WIDE.replace("3", "9"), new=WIDE), {"sheet": "new"}),
    "a sheet of a text file": Ask(WIDE, {"sheet": None}, {"sheet": "counts"}),
    "two columns that the attributes fit": Ask(
        "Lake,nearest,2019_1,2019_2,2020_1,2020_2/ bog,fen,3,0,5,2/ fen,bog,0,1,4,0",
        {"site": "Lake"},
        {"attributes": "site,elev/ fen,655/ bog,410"},
        ELEVATIONS,
    ),
}


@pytest.mark.parametrize("case", ASKED.values(), ids=ASKED)
def test_giving_the_argument_that_a_message_names(case):
    _, said = attempt(case.table, case.options)
    for name, value in case.advice.items():
        assert f"{name}={value if isinstance(value, bool) else ''}" in said
    options = {x: value for x, value in (case.options | case.advice).items() if value is not None}
    assert_reads_quietly(case.table, options, case.right)


@pytest.mark.parametrize(
    "table",
    [
        long(species="wren") + long(species="robin", count=7).partition("\n")[2],
        long(bird='wren "Ö"') + long(bird="robin", count=7).partition("\n")[2],
        long(method=1) + long(method=2, count=7).partition("\n")[2],
        long(species="wren") + "moor,2019,1,7,robin",
        "site,species,2019_1,2019_2,2020_1,2020_2/ bog,wren,3,0,5,2/ bog,robin,7,7,7,7/ "
        "fen,wren,0,1,4,0",
    ],
    ids=["species", "quotes", "numbers", "no survey twice", "wide"],
)
def test_copying_where_from_a_message(table):
    _, said = attempt(table, {})
    where = json.loads(re.search(r"where=(\{.*?\})", said)[1])
    assert_reads_quietly(table, {"where": where}, {})


def test_keeping_as_text_the_column_that_a_message_names():
    table = "site,2019,2020,sky2019,sky2020/ bog,3,5,1,rain/ fen,0,4,2,3"
    _, said = attempt(table, {})
    name = re.search(r"text=\[?['\"](\w+)", said) or re.search(r"column '(\w+)'.*text=", said)
    right = {"values": np.array(VALUES)[..., :1], "sky": ["1", "rain", "2", "3"]}
    assert_reads_quietly(table, {"text": [name[1]]}, right)


@pytest.mark.parametrize(
    "table",
    [
        "site,2019,2020,wind2019,wind2020/ bog,3,5,1,2/ bog,0,4,2,3",
        "site,year,visit,date,count/ bog,2019,1,2019-04-13,3/ bog,2019,1,2019-05-13,0",
        "site,year,count,note/ bog,2019,3,/ bog,2019,0,again",
    ],
    ids=["a set of columns", "dates", "a blank"],
)
def test_any_where_that_is_offered_for_a_repeat_can_be_used(table):
    counts, said = attempt(table, {})
    assert counts is None
    for where in re.findall(r"where=(\{.*?\})", said):
        counts, said = attempt(table, {"where": json.loads(where)})
        assert counts is not None, said


class Edit(NamedTuple):
    """A message that asks for a change in a file: each match of `old` then becomes `new`."""

    table: str
    says: str
    old: str
    new: str
    options: dict = {}  # noqa: RUF012
    right: dict = {}  # noqa: RUF012


def in_attributes(table, says, old, new, counts=WIDE):
    return Edit(counts, says, old, new, {"attributes": table}, ELEVATIONS)


FILL = {"fill_zeros": True}
SHORT_YEARS = [f"{date[8:]}.{date[5:7]}.{date[2:4]}" for date in DATES]
STAGES = long(stage="adult") + long(stage="", count=1).partition("\n")[2]

EDITED = {
    "totals": Edit(f"{WIDE}/ Total,3,1,9,2", "'Total'.*[Dd]elete", "/ Total.*", ""),
    "totals under another name": Edit(
        "site,2019,2020/ bog,3,5/ fen,1,4/ Summe,4,9",
        "'Summe'.*Delete",
        "/ Summe.*",
        "",
        right={"values": [[[3], [5]], [[1], [4]]]},
    ),
    "a row of days": Edit(
        WIDE.replace("/ b", "/ date,121,140,122,150/ b"), "'date'.*delete", "/ date[^/]*", ""
    ),
    "a word among the visits": Edit(
        long(visit=[1, 2, 1, "rain"] + [1, 2] * 2), "'rain'.*correct", "rain", "2"
    ),
    "a site that looks like a header": Edit(
        ",2019,,2020,/ bog,1,2,1,2/ fen,0,1,4,0",
        "write 'site' above",
        "^",
        "site",
        right={"values": [[[1, 2], [1, 2]], VALUES[1]]},
    ),
    "a row's number called id": Edit(
        "id,year,count/ " + "/ ".join(f"{i},{2010 + i},{i % 3}" for i in range(10)),
        "'id'.*Rename",
        "id,",
        "row,",
        right={
            "values": [[[i % 3] for i in range(10)]],
            "sites": ("1",),
            "periods": range(2010, 2020),
        },
    ),
    "a slip in a date": Edit(
        long("visit", date=["2017-04-13", *DATES[1:]]), "year apart. Correct", "2017", "2019"
    ),
    "a total called count": Edit(
        "site,year,visit1,visit2,count/ bog,2019,3,0,3/ bog,2020,5,2,7/ fen,2019,0,1,1/ "
        "fen,2020,4,0,4",
        "'count'. Delete it",
        r",\w+(?=/|$)",
        "",
    ),
    "a remark in a heading": Edit(WIDE.replace("0.2", "0.2 fog"), "like the others", " fog", ""),
    "a site called Sum": Edit(WIDE.replace("fen", "Sum"), "'Sum'.*rename", "Sum", "fen"),
    "units": Edit(WIDE.replace("/ b", "/ ,n,n,n,n/ b"), "Row 2.*row of units", "/ ,n,n,n,n", ""),
    "merged sites": Edit(BY_YEAR.replace("fen,2020", ",2020"), "Row 5.*fill", "/ ,", "/ fen,"),
    "merged years": Edit(
        ACROSS.replace("2020,2", ",2"), "fill", "/ ,", "/ 2020,", {"sites_across": True}
    ),
    "animals not aged": Edit(STAGES, "such as 'unknown'", ",\n", ",unknown\n", right=STAGED),
    "a slip in a year": Edit(
        BY_YEAR.replace("g,2020", "g,202"), "Check the year 202", "202,", "2020,"
    ),
    "a far year": Edit(BY_YEAR.replace("g,2020", "g,2090"), "Check the year 2090", "2090", "2020"),
    "a season for a year": Edit(
        BY_YEAR.replace("2020", "2020/21"), "whole number, such as", "/21", ""
    ),
    "names that seem joined": Edit(
        JOINED,
        "number the columns 1, 2, 3",
        "y11,y12,y21,y22",
        "y1,y2,y3,y4",
        GROUPED | {"visits": 4},
        {"values": np.reshape(VALUES, (2, 1, 4)), "periods": (2019,)},
    ),
    "a date without its year": Edit(
        long("visit", date=["13 April", *DATES[1:]]), "Write it like", "13 April", "2019-04-13"
    ),
    "short years in dates": Edit(
        long("year", "visit", date=SHORT_YEARS), "years in full", r"\.(\d\d)\n", r".20\1\n"
    ),
    "a missing date": Edit(
        long("visit", date=["", *DATES[1:]]), "Row 2.*date is missing", ",\n", ",2019-04-13\n"
    ),
    "dates called visit": Edit(long(visit=DATES), "call that column 'date'", "visit", "date"),
    "one name twice": Edit(WIDE.replace("2020.2", "2020.1"), "its own", r"1/ b", "2/ b"),
    "a column without a name": Edit(
        long(wind=4).replace("wind", ""), "[Nn]ame the column", "count,", "count,wind"
    ),
    "a comma in a name": Edit(
        WIDE.replace("fen", "fen, east"),
        "Row 3.*quotation marks",
        "fen, east",
        '"fen, east"',
        right={"sites": ("bog", "fen, east")},
    ),
    "a gap between spaces": Edit(
        "site 2019_1 2019_2 2020_1 2020_2/ bog 3 0 2/ fen 0 1 4 0",
        "Row 2.*Write NA",
        "0 2/",
        "0 NA 2/",
        right=MISSED,
    ),
    "a round without rows": Edit(
        long().replace("bog,2020,2,2\n", "").replace("fen,2020,2,0\n", ""),
        "2020, visit 2.*give any site a row with a 0",
        r"\Z",
        "fen,2020,2,0",
        FILL,
        {"values": [[[3, 0], [5, 0]], VALUES[1]]},
    ),
    "a site without rows of the kind": Edit(
        long(method="point") + "moor,2019,1,7,net\n",
        "such a row, with a 0",
        r"\Z",
        "moor,2019,1,0,point",
        FILL | {"where": {"method": "point"}},
        {"values": [*VALUES, [[0, 0], [0, 0]]], "sites": ("bog", "fen", "moor")},
    ),
    "a misspelt site": in_attributes("site,elev/ bog,410/ fenn,655", "'fenn'.*alike", "nn", "n"),
    "an attribute beside the counts too": in_attributes(
        "site,elev/ bog,410/ fen,655",
        "Rename or delete",
        "count,elev",
        "count,height",
        long(elev=[410] * 4 + [600] * 4),
    ),
}


@pytest.mark.parametrize("case", EDITED.values(), ids=EDITED)
def test_changing_the_file_as_a_message_asks(case):
    _, said = attempt(case.table, case.options)
    assert re.search(case.says, said), said
    options = dict(case.options)
    if "attributes" in options:
        options["attributes"] = re.sub(case.old, case.new, options["attributes"])
    assert_reads_quietly(re.sub(case.old, case.new, case.table), options, case.right)


MIXED = WIDE.replace("bog", "bög").encode().replace(b"fen", "fén".encode("cp1252"))
FORMULA = workbook(counts=WIDE.replace(",5", ",=2+3"))
SAVED = {
    "an old workbook": (b"\xd0\xcf\x11\xe0" + bytes(60), "Save it as .*CSV", WIDE),
    "a broken workbook": (workbook(counts=WIDE)[:900], "Save it as .*xlsx", workbook(counts=WIDE)),
    "a formula without its result": (FORMULA, "Row 2.*save it again", workbook(counts=WIDE)),
    "no known encoding": (WIDE.encode() + b"\x81", "Save the file as UTF-8", WIDE.encode()),
    "two encodings": (MIXED, "Line 3.*Retype", WIDE.encode()),
}


@pytest.mark.parametrize(("table", "says", "saved"), SAVED.values(), ids=SAVED)
def test_saving_the_file_again(table, says, saved):
    counts, said = attempt(table, {})
    assert counts is None
    assert re.search(says, said), said
    assert_reads_quietly(saved, {}, {})


def test_giving_the_sites_one_name_in_both_tables():
    table, sites = WIDE.replace("bog", "2").replace("fen", "1"), "rank,Lake,elev/ 1,2,410/ 2,1,655"
    _, said = attempt(table, {"attributes": sites})
    assert re.search("one name in both tables.*site=", said), said
    right = {"values": VALUES[::-1], "sites": ("1", "2"), "elev": [655, 410]}
    assert_reads_quietly(
        table.replace("site", "Lake"), {"attributes": sites, "site": "Lake"}, right
    )


def test_saving_the_sheet_of_attributes_alone():
    sites = "site,elev/ fen,655/ bog,410"
    _, said = attempt(WIDE, {"attributes": workbook(sites=sites, notes="by,on/ JB,Monday")})
    assert re.search("'sites', 'notes'.*alone", said), said
    assert_reads_quietly(WIDE, {"attributes": workbook(sites=sites)}, ELEVATIONS)


def test_giving_the_file_in_place_of_its_frame():
    options = GROUPED | {"header": False}
    with pytest.raises(ValueError, match="needs the file itself"):
        sp.read_counts(pd.read_csv(source(ROWS)), **options)
    assert_reads_quietly(ROWS, options, {})


def test_an_array_goes_to_counts():
    with pytest.raises(TypeError, match=re.escape("use Counts(array)")):
        sp.read_counts(np.array(VALUES))
    assert sp.Counts(np.array(VALUES)).values.tolist() == VALUES


def test_where_takes_the_dict_that_its_message_shows():
    with pytest.raises(TypeError, match="where= takes a dict") as caught:
        attempt(long(species="wren"), {"where": "species=wren"})
    where = json.loads(re.search(r"\{.*?\}", str(caught.value))[0])
    assert_reads_quietly(long(species="wren"), {"where": where}, {})
