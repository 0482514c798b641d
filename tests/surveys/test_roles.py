"""Files in which a column, or a row of the header, is easily taken for something else."""

import io
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import spomlib as sp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAN = np.nan
SURVEY = [[[3, 0], [5, 2]], [[0, 1], [4, 0]]]


def file(rows):
    return io.StringIO(rows.replace(" / ", "\n") + "\n")


def read(rows, attributes=None, **options):
    return sp.read_counts(file(rows), attributes=attributes and file(attributes), **options)


def by_site(counts, name):
    return dict(zip(counts.sites, counts.covariates[name].ravel().tolist(), strict=True))


@pytest.mark.parametrize(
    "counts",
    [
        "Territory,2019,2020 / 3,3,1 / 1,0,2 / 2,1,1",
        ",Territory,2019,2020 / 1,3,3,1 / 2,1,0,2 / 3,2,1,1",
        "year,count,Territory / 1,3,3 / 2,1,3 / 1,0,1 / 2,2,1 / 1,1,2 / 2,1,2",
    ],
)
@pytest.mark.parametrize(
    "attributes",
    [
        "Territory,elev / 1,100 / 2,200 / 3,300",
        ",elev,territory / 1,200,2 / 2,300,3 / 3,100,1",
        "elev;Territory / 300,0;3 / 100,0;1 / 200,0;2",
    ],
)
def test_attributes_follow_a_site_column_of_any_name(counts, attributes):
    found = read(counts, attributes)
    assert found.values[:, 0, 0].tolist() == [0, 1, 3]
    assert by_site(found, "elev") == {"1": 100, "2": 200, "3": 300}


def test_attributes_are_found_by_their_words_under_another_name():
    found = read("Lake,2019,2020 / fen,0,2 / bog,3,1", "elev,Name / 410,bog / 655,fen")
    assert by_site(found, "elev") == {"bog": 410, "fen": 655}


@pytest.mark.parametrize(
    ("counts", "attributes"),
    [
        ("2019,2020 / 3,1 / 0,2", "site,elev / 1,100 / 2,200"),
        ("site,2019,2020 / 1,3,1 / 2,0,2", "rank,Lake,elev / 1,2,200 / 2,1,100"),
        ("id,Lake,2019,2020 / 1,2,3,1 / 2,1,0,2", "Lake,elev / 1,100 / 2,200"),
    ],
)
def test_a_join_that_may_match_by_chance_says_so(counts, attributes):
    with pytest.warns(UserWarning, match="one name in both tables"):
        read(counts, attributes)


@pytest.mark.parametrize(
    "attributes",
    [
        '"","elev" / "bog",410 / "fen",655',
        '"elev" / "bog" 410 / "fen" 655',
        "elev / bog\t410 / fen\t655",
    ],
)
def test_one_attribute_beside_row_names(attributes):
    found = read("site,2019,2020 / bog,3,1 / fen,0,2", attributes)
    assert by_site(found, "elev") == {"bog": 410, "fen": 655}


def test_rows_that_are_numbered_keep_their_order_and_say_so():
    with pytest.warns(UserWarning, match="If 'Lake' holds the sites"):
        found = read("Lake,2019,2020 / fen,0,2 / bog,3,1")
    assert by_site(found, "Lake") == {"1": "fen", "2": "bog"}


@pytest.mark.parametrize(
    "times", [("07:15:00", "06:20:00"), ("1899-12-31 07:15", "1899-12-31 06:20")]
)
@pytest.mark.parametrize("year", ["", "2019,"])
def test_a_time_of_day_is_no_date(times, year):
    rows = f"A,{year}2019-05-13,{times[1]},2 / A,{year}2019-05-10,{times[0]},1"
    found = read(f"site,{year and 'year,'}SurveyDate,Begin,count / {rows}")
    assert found.values.ravel().tolist() == [1, 2] and found.dates == ("SurveyDate",)
    assert found.covariates["day"].ravel().tolist() == [130, 133]


def test_the_dates_of_the_visits_among_others():
    rows = "site,year,Entered,SurveyDate,count / a,2019,2019-09-02,2019-05-10,1"
    rows += " / a,2019,2019-09-01,2019-05-13,2"
    with pytest.warns(UserWarning, match="taken from 'SurveyDate', and not 'Entered'"):
        assert read(rows).values.ravel().tolist() == [1, 2]
    assert read(rows, text=["SurveyDate"]).values.ravel().tolist() == [2, 1]


@pytest.mark.parametrize("upper", [",2019,,2020,", ",2019,2019,2020,2020"])
def test_the_second_row_of_a_header_is_no_site(upper):
    rows = f"{upper} / Lake,1,2,1,2 / bog,3,0,5,2 / fen,0,1,4,0"
    with pytest.warns(UserWarning, match="Row 2 was read as part of the header"):
        doubted = read(rows)
    for found in (doubted, read(rows, site="Lake"), read(rows.replace("Lake", "Site"))):
        assert found.sites == ("bog", "fen") and found.values.tolist() == SURVEY


def test_a_first_site_whose_counts_run_like_visits_is_a_site():
    assert read("site,2019,,2020, / bog,1,2,1,2 / fen,0,1,4,0").sites == ("bog", "fen")


@pytest.mark.parametrize("header", [0, [0, 1]])
def test_two_rows_of_header_as_pandas_reads_them(header):
    frame = pd.read_csv(
        file("site,2019,,2020, / ,1,2,1,2 / bog,3,0,5,2 / fen,0,1,4,0"), header=header
    )
    assert sp.read_counts(frame).values.tolist() == SURVEY


def test_one_heading_over_all_the_visits():
    rows = "site,hares,,,,elev / bog,3,0,5,2,410 / fen,0,1,4,0,655"
    with pytest.raises(ValueError, match=r"column 3.*without a name.*visits="):
        read(rows)
    found = read(rows, visits=2)
    assert found.values.tolist() == SURVEY and by_site(found, "elev") == {"bog": 410, "fen": 655}


def test_winters():
    found = read("site,2019/20,2020/21,2021/22 / bog,3,0,5")
    assert found.periods == (2019, 2020, 2021) and found.values.tolist() == [[[3], [0], [5]]]


def test_the_order_of_the_conditions_changes_no_zero():
    rows = (
        "site,year,season,species,stage,count,wind / A,1,winter,wren,adult,3,1 / "
        "B,1,summer,robin,adult,1,2 / B,1,winter,tit,adult,NA,4 / B,1,winter,robin,adult,2,4 / "
        "C,1,winter,wren,young,5,6 / D,1,winter,tit,adult,NA,7"
    )
    for where in permutations({"season": "winter", "species": "wren", "stage": "adult"}.items()):
        with pytest.warns(UserWarning, match="no counts at all, and were kept: 'D'"):
            found = read(rows, where=dict(where), fill_zeros=True)
        np.testing.assert_array_equal(found.values.ravel(), [3, 0, 0, NAN])
        assert by_site(found, "wind") == {"A": 1, "B": 4, "C": 6, "D": 7}


@pytest.mark.parametrize(
    ("rows", "sign"),
    [
        ("site,visit,2019,2020 / a,1,1,2 / a,2,0,1 / b,1,2,2 / b,rain,1,1", "Row 5.*'rain'"),
        ("site,2019,2020 / a,1,2 / b,3,4 / Gesamt,4,6", "'Gesamt' is the sum of the others"),
        ("site,2019,,2020, / ,1,rain,1,2 / a,3,0,5,2", "'2019_rain' was read as a covariate"),
        ("site,2019,,2020, / ,1,2,rain,2 / a,3,0,5,2", "'2020_rain' was read as a covariate"),
        ("site,2019,2020 / date,121,130 / a,1,2", "'date' was read as the name of a site"),
        (
            "id,year,count / " + " / ".join(f"{i},{2019 + i % 2},{i % 3}" for i in range(12)),
            "No two counts differ in their year alone",
        ),
        (
            "site,season,date,count / a,1,2019-05-01,1 / a,1,2020-06-01,2",
            "lie over a year apart",
        ),
    ],
)
def test_signs_of_a_wrong_role_draw_a_warning(rows, sign):
    with pytest.warns(UserWarning, match=sign):
        read(rows)


def test_a_small_file_cannot_ask_for_a_vast_array():
    diagonal = " / ".join(f"s{i},{1700 + i},{i + 1},3" for i in range(120))
    with pytest.raises(sp.LimitError, match="120 sites × 120 years × 120 visits"):
        read(f"site,year,visit,count / {diagonal}")


@pytest.mark.parametrize("label", [" =2", "\t=2", "\n@x", " -a", "\xa0+1"])
def test_a_formula_after_a_space_is_written_as_text(label):
    text = sp.Counts([[[1]]], sites=[label], covariates={"note": [label]}).to_csv()
    cells = pd.read_csv(io.StringIO(text), dtype=str).iloc[0]
    assert cells["site"] == cells["note"] == f"'{label}"
    assert sp.read_counts(io.StringIO(text)).sites[0].strip() == label.strip()


def test_a_small_file_cannot_ask_for_a_long_fit():
    rows = " / ".join(f"s{i},{1 + 25 * i},3" for i in range(70))
    with pytest.raises(sp.LimitError, match="70 sites × 1,726 years would be"):
        read(f"site,year,count / {rows}")
    with pytest.raises(ValueError, match="visits= must be"):
        read("site,y1,y2 / a,1,2", visits=10**6)


@pytest.mark.parametrize(
    "header", [",hares,,,", "site,Year 1,,Year 2,", "site,2019,,2020, / ,I,II,I,II"]
)
def test_other_merged_headings(header):
    found = read(f"{header} / bog,3,0,5,2 / fen,0,1,4,0", visits=2)
    assert found.sites == ("bog", "fen") and found.values.tolist() == SURVEY


def test_a_merged_heading_over_counts_that_run_like_visits():
    found = read("site,hares,,,,bio1,note / bog,1,2,3,4,5,6", visits=2, covariates=["bio1"])
    assert found.values.tolist() == [[[1, 2], [3, 4]]] and by_site(found, "bio1") == {"bog": 5}


@pytest.mark.parametrize(("name", "header"), [("site", 0), ("Lake", [0, 1])])
def test_repeated_years_over_the_visits_as_pandas_reads_them(name, header):
    rows = f",2019,2019,2020,2020 / {name},1,2,1,2 / bog,3,0,5,2 / fen,0,1,4,0"
    found = sp.read_counts(pd.read_csv(file(rows), header=header))
    assert found.sites == ("bog", "fen") and found.values.tolist() == SURVEY


def test_spaces_within_dates_are_no_delimiter():
    dates = "21 May 2019,22 May 2019,21 May 2020,22 May 2020"
    with pytest.raises(ValueError, match="'det1', 'det2' or in 'on1'"):
        read(f",det1,det2,on1,on2,on3,on4 / 1-2,5,1,{dates} / 1-3,5,1,{dates}", visits=2)


def test_an_index_of_numbers_names_the_sites_of_the_attributes():
    sites = pd.DataFrame({"elev": [655, 410]}, index=[2, 1])
    found = sp.read_counts(file("site,2019,2020 / 1,3,1 / 2,0,2"), attributes=sites)
    assert by_site(found, "elev") == {"1": 410, "2": 655}


def test_two_columns_of_the_attributes_that_name_the_sites():
    counts = "site,2019,2020 / a,3,1 / b,0,2"
    with pytest.warns(UserWarning, match="to their 'nearest'"):
        read(counts, "nearest,name,elev / b,a,410 / a,b,655")
    assert list(read(counts, ",name,elev / a,a,410 / b,b,655").covariates) == ["name", "elev"]


@pytest.mark.parametrize(("year", "text"), [(2005, []), (2019, ["burned"])])
def test_dates_of_no_visit_give_no_day(year, text):
    found = read(f"site,burned,2019,2020 / a,2003-05-10,1,2 / b,{year}-06-10,2,3", text=text)
    assert list(found.covariates) == ["burned"]


def test_text_names_the_other_dates_where_no_column_gives_the_year():
    rows = "site,typed,made,count / a,2021-09-01,2019-05-13,2 / a,2021-09-02,2019-05-10,1"
    found = read(rows, text=["typed"])
    assert found.periods == (2019,) and found.values.ravel().tolist() == [1, 2]


def test_a_year_that_where_leaves_out_is_not_lost_in_silence():
    rows = "site,year,bird,count / a,2019,wren,1 / a,2020,wren,1 / a,2021,robin,2"
    with pytest.warns(UserWarning, match="left out 1 year"):
        read(rows, where={"bird": "wren"}, fill_zeros=True)
    found = read(f"{rows} / a,2021,wren,0", where={"bird": "wren"}, fill_zeros=True)
    assert found.values.ravel().tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    "rows",
    [
        "year,count,observer / 2019,1,JB / 2020,2,AK",
        "site,2018,2020,burn2019,2020 area / a,1,2,1,9",
    ],
)
def test_ordinary_covariates_draw_no_warning(rows):
    assert read(rows).values[0, [0, -1], 0].tolist() == [1, 2]


@pytest.mark.parametrize("spelt", [str.lower, str.title])
def test_two_columns_of_attributes_that_could_name_the_sites_get_a_warning(spelt):
    names = [spelt(name) for name in ("ash", "bog", "cove")]
    counts = pd.DataFrame({"site": names, "year": 2020, "count": [1, 2, 3]})
    attributes = pd.DataFrame({"this": names, "nearest": names[::-1], "area": [1.5, 2.5, 3.5]})
    with pytest.warns(UserWarning, match="may match by chance"):
        sp.read_counts(counts, attributes=attributes)


def test_a_file_without_years_is_one_season_only_if_its_rows_can_be():
    rows = "site,visit,count / a,1,3 / a,2,0 / b,1,5 / b,2,2"
    with pytest.warns(UserWarning, match="one season.*first_year="):
        assert read(rows).values.tolist() == [[[3, 0]], [[5, 2]]]
    assert read(rows, first_year=2020).periods == (2020,)
    with pytest.raises(ValueError, match="No column is recognised as the year"):
        read(f"{rows} / a,1,4")
