import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spomlib as sp
from spomlib.surveys.sheets import sources

CLEAN = """site,year,visit,count,forest
007,2019,1,3,0.5
007,2019,2,NA,0.5
007,2021,1,0,0.5
007,2021,2,12,0.5
Åbo,2019,1,1,0.25
Åbo,2019,2,2,0.25
Åbo,2021,1,4,0.25
Åbo,2021,2,5,0.25
"""
HEADER, *ROWS = CLEAN.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "survey.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sp.read_counts(path, **options)

    return read


def assert_clean(counts):
    assert (counts.sites, counts.periods) == (("007", "Åbo"), (2019, 2020, 2021))
    gap = [np.nan, np.nan]
    np.testing.assert_array_equal(
        counts.values, [[[3, np.nan], gap, [0, 12]], [[1, 2], gap, [4, 5]]]
    )
    assert [x.ravel().tolist() for x in counts.covariates.values()] == [[0.5, 0.25]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " , ").replace("site", "SITE").replace("count", "Count"),
        "Woodpecker survey,,,,\n\n" + CLEAN.replace("\nÅ", "\n,,,,\n\nÅ"),
        CLEAN.replace("NA", "").replace(",3,", ",3.0,"),
        "\n".join([HEADER, *ROWS[::-1]]),
        CLEAN.replace("007,2019,2,NA,0.5\n", ""),
        "Plot,forest,y2019.1,y2019.2,y2021.1,y2021.2\n007,0.5,3,,0,12\nÅbo,0.25,1,2,4,5\n",
        "site,year,visit1,visit2,forest\n007,2019,3,,.5\n007,2021,0,12,.5\nÅbo,2019,1,2,.25\nÅbo,2021,4,5,.25",
    ],
)
def test_files_as_people_save_them(read, content):
    assert_clean(read(content))


def test_a_windows_code_page(read):
    with pytest.warns(UserWarning, match="1252"):
        assert_clean(read(CLEAN.encode("cp1252")))
    assert_clean(read(CLEAN.encode("cp850"), encoding="cp850"))


def test_one_stray_byte_does_not_turn_the_rest_into_a_code_page(read):
    with pytest.raises(ValueError, match="Line 2 is not UTF-8"):
        read(CLEAN.encode().replace(b"007", b"00\xe9", 1))


def test_unmarked_columns(read):
    wide = "site,y.1,y.2,y.3,y.4,y.5,y.6,forest\n007,3,NA,NA,NA,0,12,0.5\nÅbo,1,2,NA,NA,4,5,0.25\n"
    assert_clean(read(wide, visits=2, first_year=2019))
    with pytest.raises(ValueError, match="visits="):
        read(wide)


def test_explicit_columns_and_marks(read):
    text = CLEAN.replace("site,year,visit,count", "a,b,c,d").replace("NA", "-9")
    assert_clean(read(text, site="a", year="b", visit="c", count="d", missing=[-9]))


def test_a_workbook_and_a_data_frame(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"site": str})
    assert_clean(sp.read_counts(frame))
    book = openpyxl.Workbook()
    for row in [
        ["A title"],
        [],
        list(frame),
        *frame.astype(object).where(frame.notna(), None).values.tolist(),
    ]:
        book.active.append(row)
    book.save(tmp_path / "survey.xlsx")
    assert_clean(sp.read_counts(tmp_path / "survey.xlsx"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1,3,", "1,-3,", "Row 2, column 'count'.*negative"),
        ("1,3,", "1,3.5,", "Row 2, column 'count'.*not a whole number"),
        ("1,3,", "1,many,", "Row 2, column 'count'.*not a number"),
        ("007,2021,1", "007,2019,1", "Row 4.*listed twice.*row 2"),
        ("007,2021,1", "007,,1", "Row 4, column 'year'.*missing"),
        ("007,2021,1", "007,21,1", "Row 4, column 'year'.*write years in full"),
        ("12,0.5", "12,0.5,7", "Row 5 has 6 cells"),
        ("count", "birds", "No column is recognised as the counts"),
    ],
)
def test_faults_name_the_row_the_column_and_the_cause(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN.replace(old, new))


def test_a_site_covariate_that_changes(read):
    with pytest.raises(ValueError, match=r"Row 5, column 'elevation'.*changes within site 007"):
        read(CLEAN.replace("forest", "elevation").replace("12,0.5", "12,0.6"))


def test_past_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(sources, "MAX_CELLS", 20)
    with pytest.raises(sp.LimitError, match="limit"):
        read(CLEAN)


LABELS = ["007", "7", "1e3", "=1+1", "@x", "-a", "NA", "a,b", 'say "hi"', "Åbo", "'q", "two\nlines"]


@given(st.lists(st.sampled_from(LABELS), min_size=1, max_size=4, unique=True), st.integers(0, 999))
def test_what_is_written_is_read_back(labels, seed):
    values = np.random.default_rng(seed).poisson(3, (len(labels), 2, 2, 2))
    counts = sp.Counts(values, sites=labels, classes=("a", "j"), covariates={"note": labels})
    text = counts.to_csv()
    again = sp.read_counts(io.StringIO(text)).select(labels)
    np.testing.assert_array_equal(again.values, values)
    assert again.covariates["note"].ravel().tolist() == labels
    cells = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False).to_numpy().ravel()
    assert not any(cell[0] in "=@+-" for cell in cells)
