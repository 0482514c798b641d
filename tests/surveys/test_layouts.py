"""One survey, laid out in the ways that people keep it."""

import io
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spomlib as sp
from spomlib.cli import commands, main
from spomlib.cli.arguments import as_flags, parser
from spomlib.surveys.options import Options
from spomlib.surveys.reading import read_sites

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FILES = Path(__file__).parent / "files"
LONG = pd.read_csv(FILES / "dates.csv", parse_dates=["date"])
CLEAN = pd.read_csv(FILES / "clean.csv")
VALUES = CLEAN["count"].to_numpy().reshape(20, 4, 3)
SITES, YEARS = tuple(CLEAN["site"].unique()), (2015, 2016, 2017, 2018)
SURVEYS = [(year, visit) for year in (1, 2, 3, 4) for visit in (1, 2, 3)]
DAYS = [pd.Timestamp(2014 + year, 3 + visit, 20) for year, visit in SURVEYS]
ROWS = [[site, *row] for site, row in zip(SITES, VALUES.reshape(20, -1).tolist(), strict=True)]


def read(table, **options):
    text = table if isinstance(table, str) else table.to_csv(index=False)
    return sp.read_counts(io.StringIO(text), **options)


def wide(names):
    return pd.DataFrame(ROWS, columns=["site", *names])


def workbook(rows, merged=()):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(file)
    return io.BytesIO(file.getvalue())


def assert_clean(counts):
    assert (counts.sites, counts.periods) == (SITES, YEARS)
    np.testing.assert_array_equal(counts.values, VALUES)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("joined_names", {"visits": 3, "first_year": 2015}),
        ("row_names", {}),
        ("dates", {}),
        ("dates_only", {}),
        ("two_species", {"where": {"species": "wren"}}),
    ],
)
def test_twins_of_the_clean_file(name, options):
    assert_clean(sp.read_counts(FILES / f"{name}.csv", **options))


@pytest.mark.parametrize(
    "pattern",
    [
        "y{}{}",
        "C{}{}",
        "y.{}.{}",
        "count_{}_{}",
        "y{}0{}",
        "y0{}0{}",
        "yr{}v{}",
        "X{}.{}",
        "wren{}{}",
        "season{}_survey{}",
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_joined_names(pattern, step):
    table = wide(pattern.format(*survey) for survey in SURVEYS).iloc[:, ::step]
    assert_clean(read(table, visits=3, first_year=2015))


@pytest.mark.parametrize("pattern", ["y{}{}", "{}{}", "y{}_{}", "{} visit {}", "v{1}_{0}"])
def test_names_that_join_a_calendar_year_and_a_visit(pattern):
    table = wide(pattern.format(2014 + year, visit) for year, visit in SURVEYS)
    assert_clean(read(table, visits=3))


def test_joined_names_whose_visits_start_at_zero():
    assert_clean(read(wide(f"y{t}{j - 1}" for t, j in SURVEYS), visits=3, first_year=2015))


def test_two_sets_of_unusual_names_are_asked_about():
    table = wide(f"wren{t}{j}" for t, j in SURVEYS).assign(wind1=0, wind2=1)
    with pytest.raises(ValueError, match="choose with count="):
        read(table, visits=3)


def test_repeated_names_that_pandas_or_r_told_apart():
    table = pd.read_csv(io.StringIO(wide(2014 + t for t, _ in SURVEYS).to_csv(index=False)))
    assert_clean(sp.read_counts(table))
    assert_clean(read(table.set_index("site").add_prefix("X").reset_index()))
    with pytest.raises(ValueError, match="choose with count="):
        read("site,year,count,count.1,count.2\na,2015,1,2,3\n")


def test_joined_names_past_nine_years():
    names = [f"y{year}{visit}" for year in range(1, 13) for visit in (1, 2)]
    counts = read(pd.DataFrame([range(24)], columns=names), visits=2)
    np.testing.assert_array_equal(counts.values, np.arange(24).reshape(1, 12, 2))


def test_joined_names_with_the_wrong_number_of_visits():
    with pytest.raises(ValueError, match="visits=3"):
        sp.read_counts(FILES / "joined_names.csv", visits=1)


def test_covariates_with_joined_names():
    table = wide(f"y{year}{visit}" for year, visit in SURVEYS)
    table = table.assign(**{f"wind{t}{j}": 10 * t + j for t, j in SURVEYS[::-1]})
    wind = read(table, visits=3).covariates["wind"]
    assert wind[0].ravel().tolist() == [10 * t + j for t, j in SURVEYS]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("table", [wide(range(12)), wide(range(12)).iloc[:, 1:], CLEAN, LONG])
def test_no_header_is_noticed(table, delimiter):
    with pytest.raises(ValueError, match="header=False"):
        read(table.to_csv(index=False, header=False, sep=delimiter), visits=3)


def test_no_header_is_read_on_request():
    counts = sp.read_counts(FILES / "no_header.csv", visits=1, header=False)
    expected = np.loadtxt(FILES / "no_header.csv", delimiter=",")
    np.testing.assert_array_equal(counts.values[..., 0], expected)
    text = wide(range(12)).to_csv(index=False, header=False)
    assert_clean(read(text, header=False, visits=3, first_year=2015))
    text = CLEAN.to_csv(index=False, header=False)
    assert_clean(read(text, header=False, site="V1", year="V2", visit="V3", count="V4"))


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("label", [False, ""])
@pytest.mark.parametrize("quoting", [0, 2])
def test_row_names(delimiter, label, quoting):
    style = {"sep": delimiter, "index_label": label, "quoting": 2 if label == "" else quoting}
    assert_clean(read(CLEAN.to_csv(**style)))
    assert_clean(read(CLEAN.rename(index="r{}".format).to_csv(**style)))
    table = wide(f"y{2014 + t}.{j}" for t, j in SURVEYS).set_index("site")
    assert_clean(read(table.to_csv(**style)))


def test_sites_across():
    ponds = [f"pond{i}" for i in range(1, 6)]
    for options in ({"count": ponds}, {}):
        with pytest.raises(ValueError, match="sites_across=True"):
            sp.read_counts(FILES / "sites_across.csv", **options)
    expected = pd.read_csv(FILES / "sites_across.csv")[ponds].to_numpy()
    counts = sp.read_counts(FILES / "sites_across.csv", sites_across=True)
    assert counts.sites == tuple(ponds)
    np.testing.assert_array_equal(counts.values[..., 0], expected.T)
    counts = sp.read_counts(FILES / "sites_across.csv", count=ponds, sites_across=False)
    np.testing.assert_array_equal(counts.values[0], expected)


def test_sites_across_with_visits_or_dates():
    table = CLEAN.pivot(index=["year", "visit"], columns="site", values="count")
    assert_clean(sp.read_counts(table, sites_across=True))
    table = table.reset_index(drop=True).assign(date=DAYS, rain=range(12), sky="clear")
    assert_clean(read(table, sites_across=True, count=SITES))
    assert_clean(read(table, sites_across=True, covariates=["rain", "day"]))


def test_sites_whose_names_look_like_visits_are_asked_about():
    with pytest.raises(ValueError, match="sites_across=True"):
        read("year,May Isle,June Lake\n2015,1,2\n", count=["May Isle", "June Lake"])
    with pytest.warns(UserWarning, match="sites_across=True"):
        read("year,R1,R2\n2015,1,2\n")
    for names in (["visit1", "visit2"], ["May count", "June count"], ["1st visit", "2nd visit"]):
        assert read(f"year,{','.join(names)}\n2015,1,2\n", count=names).shape == (1, 1, 2)


def test_sites_with_numbers_for_names_are_asked_about():
    table = CLEAN.query("visit == 1").pivot(index="year", columns="site", values="count")
    for names in (range(101, 121), [f"site{i}" for i in range(20)]):
        with pytest.raises(ValueError, match="sites_across=True"):
            read(table.set_axis(names, axis=1).reset_index())


@pytest.mark.parametrize(
    "spelling",
    [
        "%d.%m.%Y",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d-%b-%Y",
        "%B %d, %Y",
        "%FT06:30Z",
    ],
)
@pytest.mark.parametrize("name", ["date", "Survey date"])
def test_dates_give_the_year_the_visit_and_the_day(spelling, name):
    table = LONG[["site", "count"]].assign(**{name: LONG["date"].dt.strftime(spelling)})
    counts = read(table.sample(frac=1, random_state=0))
    assert_clean(counts)
    assert counts.covariates["day"].ravel().tolist() == LONG["date"].dt.day_of_year.tolist()


def test_dates_are_known_as_such():
    counts = sp.read_counts(LONG.assign(observer="A-1"))
    assert counts.dates == ("date",) and counts.covariates["day"][0, 0, 0] == 31 + 28 + 31 + 26


def test_dates_under_the_name_visit():
    assert_clean(read(LONG[["site", "count"]].assign(visit=LONG["date"])))


def test_dates_under_the_name_day():
    for table in (LONG, LONG[["site", "count", "date"]]):
        counts = read(table.rename(columns={"date": "day"}))
        assert counts.covariates["day"].ravel().tolist() == LONG["date"].dt.day_of_year.tolist()


def test_the_order_of_day_and_month_is_never_guessed():
    text = "site,date,count\na,01/06/2015,1\na,05/04/2015,2\n"
    with pytest.raises(ValueError, match=r"Row 2.*day_first=True or day_first=False"):
        read(text)
    assert read(text, day_first=True).values.ravel().tolist() == [2, 1]
    assert read(text, day_first=False).values.ravel().tolist() == [1, 2]
    with pytest.raises(ValueError, match="in the order of the other dates"):
        read(text + "a,13/04/2015,2\na,04/14/2015,2\n")


def test_a_winter_that_is_cut_in_two_draws_a_warning():
    with pytest.warns(UserWarning, match="New Year"):
        read("site,date,count\na,2015-12-20,1\na,2016-01-10,2\n")


def test_dates_as_headers():
    assert_clean(sp.read_counts(workbook([["site", *DAYS], *ROWS])))
    assert_clean(sp.read_counts(workbook([["Wrens"], [None, *DAYS], *ROWS])))
    assert_clean(sp.read_counts(wide(DAYS)))
    assert_clean(read(wide(f"{day:X%d.%m.%Y}" for day in DAYS)))


YEAR_ROW = [cell for year in YEARS for cell in (year, None, None)]


@pytest.mark.parametrize(
    "header",
    [
        [["site", *YEAR_ROW], [None, *[1, 2, 3] * 4]],
        [[None, *YEAR_ROW], ["site", *[1, 2, 3] * 4]],
        [[None, *YEAR_ROW], ["Pond name", *["v1", "v2", "v3"] * 4]],
        [["Wren counts"], ["site", *YEAR_ROW], [None, *["visit 1", "visit 2", "visit 3"] * 4]],
        [["site", *YEAR_ROW], [None, *["Apr", "May", "June"] * 4]],
        [["site", *YEAR_ROW], [None, *"ABC" * 4]],
        [["site", *YEAR_ROW], [None, *["1st", "2nd", "3rd"] * 4]],
        [["site", *YEAR_ROW], [None, *DAYS]],
        [["site", *(year and f"Year {year}" for year in YEAR_ROW)], [None, *[1, 2, 3] * 4]],
        [["year", *YEAR_ROW], ["visit", *[1, 2, 3] * 4]],
        [[None, "Counts"], ["site", *YEAR_ROW], [None, *[1, 2, 3] * 4]],
        [["site", *YEAR_ROW]],
    ],
)
def test_merged_header_cells(header):
    row = next(i for i, cells in enumerate(header, start=1) if cells[2:4] == [None, None])
    merged = [f"{first}{row}:{last}{row}" for first, last in ("BD", "EG", "HJ", "KM")]
    site = "Pond name" if header[-1][0] == "Pond name" else None
    assert_clean(sp.read_counts(workbook([*header, *ROWS], merged), site=site))


def test_cells_that_are_merged_down_the_rows():
    file = io.BytesIO()
    CLEAN.set_index(["site", "year", "visit"]).to_excel(file)
    with pytest.raises(ValueError, match=r"Row 3, column 'year'.*fill merged cells down"):
        sp.read_counts(io.BytesIO(file.getvalue()))


def test_words_under_the_years_are_not_taken_for_visits():
    header = [["site", *YEAR_ROW], [None, *["egg", "larva", "adult"] * 4]]
    with pytest.raises(ValueError, match="as the counts among 'site', '2015_egg'"):
        sp.read_counts(workbook([*header, *ROWS]))


def test_zeros_are_filled_in_on_request():
    sightings = CLEAN[CLEAN["count"] > 0]
    assert np.isnan(read(sightings).values).sum() == (VALUES == 0).sum()
    assert_clean(read(sightings, fill_zeros=True))
    table = wide(f"y{2014 + t}.{j}" for t, j in SURVEYS)
    assert_clean(read(table.replace(0, ""), fill_zeros=True))


def test_a_file_of_sightings():
    counts = sp.read_counts(FILES / "no_zeros.csv", fill_zeros=True)
    typed = pd.read_csv(FILES / "no_zeros.csv")["count"]
    assert (counts.values == 0).sum() == counts.values.size - len(typed)
    assert counts.values.sum() == typed.sum()


def test_filling_keeps_a_missed_visit_and_a_year_without_surveys():
    text = "site,year,count\na,1,2\nb,1,NA\nb,3,4\n"
    with pytest.warns(UserWarning, match="No site has a row for '2, visit 1'"):
        values = read(text, fill_zeros=True).values[..., 0]
    np.testing.assert_array_equal(values, [[2, np.nan, 0], [np.nan, np.nan, 4]])


def test_rows_of_another_species_show_where_the_zeros_are():
    text = "site,year,species,count\na,1,wren,2\nb,1,robin,1\nb,2,robin,3\n"
    counts = read(text, where={"species": "wren"}, fill_zeros=True)
    assert counts.values[..., 0].tolist() == [[2, 0], [0, 0]]


def test_filled_zeros_keep_the_covariates_of_the_site():
    sightings = CLEAN[CLEAN["count"] > 0].assign(height=lambda x: x["site"].str[1:].astype(int))
    assert read(sightings, fill_zeros=True).covariates["height"].shape == (20, 1, 1)


def test_where():
    path = FILES / "two_species.csv"
    with pytest.raises(ValueError, match=r'where=\{"species": "wren"\}'):
        sp.read_counts(path)
    with pytest.raises(ValueError, match="asks for 'wern', but the column 'species' has 'wren'"):
        sp.read_counts(path, where={"species": "wern"})
    counts = sp.read_counts(path, where={"Species": "Wren", "year": range(2016, 2018)})
    np.testing.assert_array_equal(counts.values, VALUES[:, 1:3])


def test_animals_that_were_not_aged_are_a_class():
    assert sp.read_counts(FILES / "unaged.csv").classes == ("adult", "juvenile", "unknown")
    with pytest.raises(ValueError, match="unclassified="):
        read("site,year,stage,count\na,1,adult,2\na,1,,3\n")


ATTRIBUTES = pd.DataFrame(
    {"Site": SITES, "height": np.arange(20) / 2, "soil": ["peat", "clay"] * 10}
)


def test_attributes_are_joined_by_name():
    shuffled = ATTRIBUTES.sample(frac=1, random_state=0)
    text = shuffled.to_csv(index=False, sep=";", decimal=",").replace("P0", "p0")
    for attributes in (shuffled, shuffled.set_index("Site"), io.StringIO(text)):
        covariates = read(CLEAN, attributes=attributes).covariates
        assert {name: x.ravel().tolist() for name, x in covariates.items()} == {
            name: ATTRIBUTES[name].tolist() for name in ("height", "soil")
        }


def test_attributes_that_do_not_match():
    with pytest.raises(ValueError, match=r"lacks 1 of the 20 sites.*'P03'.*match no site: 'P3'"):
        read(CLEAN, attributes=ATTRIBUTES.replace("P03", "P3"))
    with pytest.raises(ValueError, match="'P02' is listed twice"):
        read(CLEAN, attributes=ATTRIBUTES.replace("P03", "P02"))
    with pytest.raises(ValueError, match="differs from the value beside the counts"):
        read(CLEAN.assign(soil="peat"), attributes=ATTRIBUTES)
    with pytest.warns(UserWarning, match="attributes but no counts.*'P20'"):
        read(CLEAN[CLEAN["site"] != "P20"], attributes=ATTRIBUTES)


def test_a_table_of_sites_on_its_own():
    text = "area;Patch;code\n1,5;p02;7\n-;new one;8\n2;007;9\n"
    options = Options(missing=("-",), text=("code", "other"))
    sites = read_sites(io.StringIO(text), ["P01", "P02"], None, options)
    assert list(sites.index) == ["P02", "new one", "007"]
    np.testing.assert_array_equal(sites["area"], [1.5, np.nan, 2])
    assert list(sites["code"]) == ["7", "8", "9"]
    with pytest.raises(ValueError, match="'007' is listed twice"):
        read_sites(io.StringIO(text + "3;007;9\n"), [], None, options)


def test_the_reading_says_what_was_understood():
    counts = sp.read_counts(FILES / "two_species.csv", where={"species": "wren"})
    assert counts.reading == (
        "layout: long, with a row for each count",
        "sites: 20 (P01, P02, ..., P20), from column 'site'",
        "years: 4 (2015, 2016, 2017, 2018), from column 'year'",
        "visits: 3 (1, 2, 3), from column 'visit'",
        "counts: 240 and 0 missing, from column 'count'",
        "left out: 240 rows in which 'species' is not 'wren'",
    )
    assert counts.drop("P01").reading == ()


def test_a_warning_is_shown_before_the_error_that_it_explains(capsys, tmp_path):
    warnings.simplefilter("default")  # as outside the tests
    table = LONG.drop(columns="visit").rename(columns={"date": "made"})
    table.assign(DateEntered="2020-01-05").to_csv(tmp_path / "counts.csv", index=False)
    assert main(["fit", str(tmp_path / "counts.csv")]) == 1
    warning, error = capsys.readouterr().err.splitlines()
    assert "--text" in warning and "listed twice" in error


def test_the_flags(capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("SPOMLIB_QUIET", "")
    ATTRIBUTES.to_csv(tmp_path / "sites.csv", index=False)
    command = ["fit", str(FILES / "two_species.csv"), "--attributes", str(tmp_path / "sites.csv")]
    assert main(command) == 1 and "--where species=wren" in capsys.readouterr().err
    assert main(["fit", str(FILES / "no_header.csv"), "--visits", "1"]) == 1
    assert "--no-header" in capsys.readouterr().err
    assert main([*command, "--save", command[-1]]) == 1
    assert "would lose what it holds" in capsys.readouterr().err
    assert main([*command, "--where", "species=wren", "--abundance", "~ height"]) == 0
    out, err = capsys.readouterr()
    assert "height" in out and "left out: 240 rows" in err and "left out" not in out


@pytest.mark.parametrize(
    ("name", "flags", "options"),
    [
        ("joined_names", "--visits 3 --first-year 2015", {"visits": 3, "first_year": 2015}),
        ("no_header", "--visits 1 --no-header", {"visits": 1, "header": False}),
        ("sites_across", "--sites-across", {"sites_across": True}),
        ("dates_only", "--day-first", {"day_first": True}),
        ("no_zeros", "--fill-zeros", {"fill_zeros": True}),
        ("two_species", "--where species=wren", {"where": {"species": "wren"}}),
    ],
)
def test_each_flag_reads_as_its_argument_does(name, flags, options):
    path = FILES / f"{name}.csv"
    counts, _ = commands.read(parser().parse_args(["fit", str(path), *flags.split()]))
    expected = sp.read_counts(path, **options)
    assert (counts.to_csv(), counts.reading) == (expected.to_csv(), expected.reading)


@given(
    st.sampled_from(["y{year}.{j}", "v{j}_{year}", "y{t}{j}", "y.{n}", "{day:%d.%m.%Y}"]),
    st.permutations(range(13)),
    st.permutations(range(20)),
)
def test_the_order_of_a_wide_table_changes_nothing(pattern, columns, rows):
    table = wide(
        pattern.format(year=2014 + t, t=t, j=j, n=i + 1, day=DAYS[i])
        for i, (t, j) in enumerate(SURVEYS)
    )
    grouping = {"visits": 3, "first_year": 2015} if pattern in ("y{t}{j}", "y.{n}") else {}
    assert_clean(read(table.iloc[rows, columns], **grouping))


NAMES = ["1-", "1+", "a:b", "007", "7", "x y", "Åbo", "a,b", "y1", "2015", "[z]", "10", "m²"]
names = st.permutations(NAMES).map(lambda names: names[:3])


@given(names, names, names, st.permutations(range(5)), st.integers(0, 999))
def test_names_and_orders_change_nothing(sites, stages, levels, order, seed):
    rng = np.random.default_rng(seed)
    values = rng.poisson(5, (3, 2, 3))
    rows = [
        (sites[i], 2020 + t, stages[k], values[i, t, k], levels[i])
        for i, t, k in rng.permutation(list(np.ndindex(values.shape)))
    ]
    table = pd.DataFrame(rows, columns=["site", "year", "stage", "count", "zone"]).iloc[:, order]
    counts = read(table, text=["zone"]).select(sites)
    by_stage = [counts.classes.index(stage) for stage in stages]
    np.testing.assert_array_equal(counts.values[:, :, 0, by_stage], values)
    assert counts.covariates["zone"].ravel().tolist() == levels


@pytest.mark.parametrize("pattern", ["v{1}y{0}", "y{0}v{1}", "rep{1}_season{0}", "y{0}{2}"])
@pytest.mark.parametrize("by_visit", [False, True])
def test_names_that_say_which_number_is_the_year(pattern, by_visit):
    square = sorted(SURVEYS[:9], key=lambda survey: survey[::-1] if by_visit else survey)
    table = pd.DataFrame(
        {pattern.format(t, j, "abc"[j - 1]): VALUES[:, t - 1, j - 1] for t, j in square}
    )
    np.testing.assert_array_equal(read(table, visits=3, count=list(table)).values, VALUES[:, :3])


def test_short_years_that_cross_a_century():
    for pattern in ("y{:02}.{}", "det{:02}{}"):
        table = wide(pattern.format((97 + t) % 100, j) for t, j in SURVEYS)
        assert_clean(read(table.iloc[:, ::-1], visits=3, first_year=2015))
    counts = read("site,y00,y98,y99\na,3,1,2\n", visits=1, first_year=1998)
    assert counts.periods == (1998, 1999, 2000) and counts.values.ravel().tolist() == [1, 2, 3]


@pytest.mark.parametrize("words", [("Early", "Mid", "Late"), ("second", "third", "fourth")])
def test_visits_in_words_keep_their_order(words):
    assert_clean(read(CLEAN.assign(visit=np.array(words)[CLEAN["visit"] - 1])))


def test_dates_hide_neither_the_sites_nor_a_second_species():
    days = pd.date_range("2015-05-01", periods=8)
    table = pd.DataFrame({"date": days, "count": range(8), "Lake": ["Ohrid", "Prespa"] * 4})
    with pytest.warns(UserWarning, match="If 'Lake' holds the sites"):
        read(table)
    assert read(table, site="Lake").shape == (2, 1, 4)
    assert read(table, covariates=["Lake"]).shape == (1, 1, 8)
    with pytest.warns(UserWarning, match="several species"):
        read(table.assign(site="A").rename(columns={"Lake": "Common name"}))


@pytest.mark.parametrize("heading", ["", "Jahr"])
def test_years_down_the_side_under_no_usual_name(heading):
    names = [f"V{i}" for i in range(1, 21)]
    text = pd.DataFrame(VALUES[..., 0].T, YEARS, names).to_csv(index_label=heading)
    with pytest.raises(ValueError, match=r"run from 2015 to 2018.*sites_across=True"):
        read(text, visits=1)
    counts = read(text, sites_across=True, year=heading or None)
    np.testing.assert_array_equal(counts.values, VALUES[..., :1])
    assert read(text, visits=1, sites_across=False).shape == (4, 20, 1)


def test_a_header_over_row_names_is_found_though_its_counts_are_not():
    with pytest.raises(ValueError, match="among 'site', 'year', 'visit', 'wren'"):
        read(CLEAN.rename(columns={"count": "wren"}).to_csv())


def test_a_named_column_in_a_message_becomes_a_flag():
    message = as_flags("give year='Jahr' and sites_across=True")
    assert message == "give --year 'Jahr' and --sites-across"
