"""What holds for every survey, however it is written down.

For a longer search, give pytest `--hypothesis-profile=default`.
"""

import random
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st

import spomlib as sp
from tests.surveys import layouts
from tests.surveys.layouts import LAYOUTS, Sheet, as_source, as_text, draw, shuffled


def over_seeds(share):
    """Run at the seeds 0, 1, 2, ..., so that an edit of the code does not change the surveys."""
    number = round(share * settings().max_examples)
    # A smaller seed makes no smaller survey, so nothing is shrunk.
    chosen = settings(max_examples=number, deadline=None, phases=[Phase.generate])
    return lambda test: chosen(given(seed=st.integers(0, number - 1))(test))


def attempt(sheet, **answers):
    """The counts, or None if they are refused, and all that the reader said."""
    options = sheet.options | answers
    note(f"{as_text(sheet)}as {sheet.form!r}, with {options}")
    if sheet.attributes:
        note(f"{as_text(sheet.attributes)}as {sheet.attributes.form!r}, for the attributes")
        options["attributes"] = as_source(sheet.attributes)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            counts = sp.read_counts(as_source(sheet), **options)
            said = " ".join(str(warning.message) for warning in caught)
        except ValueError as error:
            counts, said = None, str(error)
    note(f"-> {counts!r} {said}\n")
    return counts, said


def read_as_advised(sheet):
    """Answer each question that the reader asks, and no other."""
    answers = {}
    while True:
        counts, said = attempt(sheet, **answers)
        assert counts is not None or not sheet.usual, f"a usual layout was refused: {said}"
        asked = {x: sheet.answers[x] for x in sheet.answers.keys() - answers if f"{x}=" in said}
        if not asked:
            assert counts is not None, f"the refusal does not say what would mend it: {said}"
            return counts
        if counts is not None and sheet.by_row:  # numbered by row, it must be right even so
            assert_is_the_survey(counts, sheet)
        answers |= asked


def contents(counts, sheet):
    """The sites' labels, and each survey's count and covariates, whatever their order."""
    covariates = {x: np.broadcast_to(y, counts.shape[:3]) for x, y in counts.covariates.items()}
    sites = counts.sites
    if sheet.by_row and sheet.site not in layouts.USUAL and sheet.site in covariates:
        # The sites are numbered by row, and their labels are kept as a covariate.
        labels = covariates.pop(sheet.site)[:, 0, 0]
        sites = [f"{x:g}" if isinstance(x, float) else str(x) for x in labels]
    values = counts.values if counts.classes else counts.values[..., None]
    found = {}
    for i, t, j, k in np.ndindex(values.shape):
        key = (sites[i], counts.periods[t], j + 1, counts.classes and counts.classes[k])
        cells = {"count": values[i, t, j, k]} | {x: y[i, t, j] for x, y in covariates.items()}
        found[key] = {name: None if pd.isna(x) else x for name, x in cells.items()}
    return sorted(sites), found


def assert_is_the_survey(counts, sheet):
    sites, found = contents(counts, sheet)
    records = {(str(x["site"]), x["year"], x["visit"], x["stage"]): x for x in sheet.records}
    assert sites == sorted({site for site, *_ in records})
    last = sheet.records[-1]
    assert counts.periods == tuple(range(sheet.records[0]["year"], last["year"] + 1))
    assert len(counts.visits) == last["visit"]
    made = {key: x for key, x in found.items() if x["count"] is not None}
    assert made.keys() == {key for key, x in records.items() if x["count"] is not None}
    dates = {"SurveyDate", "date"} & {*sheet.covariates}
    for key, cells in made.items():
        right = {name: records[key][name] for name in ("count", *sheet.covariates)}
        for name in dates:  # kept as they were spelt, so `day` is checked in their place
            right |= {name: cells.get(name, "absent"), "day": right[name].timetuple().tm_yday}
        assert cells == right, key


def assert_order_changes_nothing(sheet, rng):
    outcomes = []
    for _ in range(2):
        counts, _ = attempt(shuffled(sheet, rng))
        outcomes.append("refused" if counts is None else (counts.visits, contents(counts, sheet)))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("layout", LAYOUTS)
@over_seeds(0.6)
def test_a_survey_reads_back_or_the_refusal_says_how(layout, seed):
    rng = random.Random(f"{layout.__name__} {seed}")
    sheet = draw(layout, rng)
    if rng.random() < 0.8:
        sheet = shuffled(sheet, rng)
    assert_is_the_survey(read_as_advised(sheet), sheet)


@pytest.mark.parametrize("layout", LAYOUTS)
@over_seeds(0.2)
def test_order_changes_nothing_even_in_a_table_with_a_slip(layout, seed):
    rng = random.Random(f"{layout.__name__} {seed}")
    sheet = draw(layout, rng)
    row, slip = rng.choice(sheet.rows), rng.choice(["none", "none", "twice", "cell"])
    if slip == "twice" and not sheet.by_row:
        sheet.rows.append(row)
    if slip == "cell":
        row[rng.randrange(1, len(row))] = rng.choice(["", "NA", "rain", 7])
    assert_order_changes_nothing(sheet, rng)


@over_seeds(1.5)
def test_order_changes_nothing_in_any_list_of_sightings(seed):
    """Nothing here is regular: the rows of one visit may disagree on whether it was made."""
    rng = random.Random(seed)
    levels = {
        "site": ["bog", "fen", "moor"],
        "year": [2019, 2020],
        rng.choice(["species", "species", "bird"]): ["wren", "robin", "tit"],
        "method": ["point", "net"],
    }
    levels |= rng.choice([{}, {}, {"visit": [1, 2]}, {"stage": ["adult", "juvenile"]}])
    keys = list(product(*levels.values()))
    names = [*levels, "count", *layouts.some(rng, ["distance"])]
    rows = [
        [*key, rng.choice([1, 2, 3, "NA"]), rng.randint(1, 99)][: len(names)]
        for key in rng.sample(keys, len(keys) // rng.randint(2, 4))
    ]
    chosen = [*list(levels)[2:4], *layouts.some(rng, ["site", "year", *list(levels)[4:]])]
    where = {name: rows[0][names.index(name)] for name in chosen}
    options = {"where": where, "fill_zeros": rng.random() < 0.8}
    assert_order_changes_nothing(Sheet([names], rows, [], [], options), rng)


@pytest.mark.parametrize("layout", [layouts.wide, layouts.two_rows, layouts.date_headings])
@over_seeds(0.3)
def test_a_row_of_totals_is_never_a_site(layout, seed):
    rng = random.Random(f"{layout.__name__} {seed}")
    sheet = layout(rng, rng.choice(["site", *layouts.UNFAMILIAR, ""]))
    sheet.rows = [["" if cell is None else cell for cell in row] for row in sheet.rows]
    columns = list(zip(*sheet.rows, strict=True))[1:]
    totals = [sum(x for x in column if isinstance(x, int)) or "" for column in columns]
    label = rng.choice(["Total", "TOTAL", "Sum"])
    sheet = shuffled(replace(sheet, rows=[*sheet.rows, [label, *totals]]), rng)
    counts, said = attempt(sheet)
    if "site=" in said and label not in said:
        counts, said = attempt(sheet, site=sheet.site)
    assert counts is None
    assert label in said


@over_seeds(0.3)
def test_a_word_among_the_numbers_of_the_visits_is_named(seed):
    rng = random.Random(seed)
    records = layouts.survey(rng, visits=rng.randint(2, 3))
    side, across = ["site", "visit"], {"count": lambda record: record["year"]}
    if rng.random() < 0.5:
        side, across = [*side, "year", "count"], {}
    head, rows = layouts.pivot(records, layouts.same(side), across)
    rng.choice(rows)[1] = "rain"
    _, said = attempt(shuffled(Sheet(head, rows, records, []), rng))
    assert "'rain'" in said
