"""Survey files from a seeded generator, and how one is read.

The generator knows what each file holds, so `record` keeps those that a release read rightly.
"""

import csv
import io
import itertools
import random
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import spomlib as sp

SITES = [
    ["bog", "fen", "heath"], ["007", "012", "100"], ["2", "9", "10"], ["s1", "s2", "s10"],
    ["Åbo", "Ås väst", "Öland"], ["A-1", "A-2", "B, north"], ["1.1", "1.10", "1.2"],
]  # fmt: skip
#: For each role, the usual names of its column, and last one that needs the argument.
NAMES = {
    "site": ["site", "site", "Site", "Plot", "site_id", "SITE", "Territory"],
    "year": ["year", "year", "Year", "Season", "when"],
    "visit": ["visit", "visit", "Visit", "Replicate", "go"],
    "count": ["count", "count", "Count", "N", "wrens"],
}
VISITS = [["1", "2", "3"], ["1", "2", "10"], ["a", "b", "c"], ["May", "June", "July"]]
DATES = ["{y}-0{m}-{d}", "{d}.0{m}.{y}", "{d}/{m}/{y}", "{m}/{d}/{y}", "{y}-0{m}-{d} 07:15:00"]


class Survey:
    """Some counts and covariates. Each layout gives their columns, and notes what reads them."""

    def __init__(self, rng):
        self.rng, self.options, self.beside = rng, {}, {}
        self.sites, self.first = rng.choice(SITES), rng.choice([1998, 2019])
        self.years = list(range(self.first, self.first + rng.randint(2, 3)))
        self.visits = ["1", "2", "3"][: rng.randint(2, 3)]
        self.mark = rng.choice(["", "", "NA", "NA", "-", "-999"])
        if self.mark.startswith("-"):
            self.options["missing"] = [self.mark]
        shape = 3, len(self.years), len(self.visits)
        self.values = self.drawn(shape, lambda: rng.choice([0, 0, 1, 2, 3, 5, 14, np.nan]))
        self.wind = self.drawn(shape, lambda: rng.randint(1, 60) / 10)
        steady = {
            "elevation": [410, 1655, 90],
            "forest (%)": [0.35, 12.5, 0.8],
            "soil": ["peat", "clay loam", "peat"],
            "wet": [True, False, False],
            "code": ["01", "02", "10"],
        }
        self.steady = dict(rng.sample(sorted(steady.items()), rng.randint(0, 3)))
        if "code" in self.steady:
            self.options["text"] = ["code"]
        #: The covariates that must be read, to broadcast against the counts.
        self.expected = {x: np.array(v, object)[:, None, None] for x, v in self.steady.items()}

    def drawn(self, shape, draw):
        return np.array([draw() for _ in np.ndindex(shape)], float).reshape(shape)

    def named(self, role):
        name = self.rng.choice(NAMES[role])
        if name == NAMES[role][-1] or self.rng.random() < 0.1:
            self.options[role] = name
        return name

    def cell(self, count):
        return self.mark if np.isnan(count) else int(count)

    def by_site(self, sites):
        columns = {self.named("site"): [self.sites[i] for i in sites]}
        if self.steady and self.rng.random() < 0.2:
            rows = zip(self.sites, *self.steady.values(), strict=True)
            self.beside["sites.csv"] = [[*columns, *self.steady], *self.rng.sample(list(rows), 3)]
            self.options["attributes"] = "sites.csv"
            return columns
        return columns | {name: [x[i] for i in sites] for name, x in self.steady.items()}

    def long(self, keep=lambda count: True):
        self.visits = self.rng.choice(VISITS)[: len(self.visits)]
        at = [at for at in np.ndindex(self.values.shape) if keep(self.values[at])]
        self.expected["wind"] = self.wind
        return self.by_site([i for i, _, _ in at]) | {
            self.named("year"): [self.years[t] for _, t, _ in at],
            self.named("visit"): [self.visits[v] for _, _, v in at],
            "wind": [float(self.wind[x]) for x in at],
            self.named("count"): [self.cell(self.values[x]) for x in at],
        }

    def missed_rows_absent(self):
        return self.long(lambda count: not np.isnan(count))

    def gap(self):
        self.years[-1] += 1
        columns = self.long()
        self.values = np.insert(self.values, -1, np.nan, axis=1)
        self.years.insert(-1, self.years[-1] - 1)
        del self.expected["wind"]
        return columns

    def some_covariates(self):
        self.options |= {"covariates": ["wind", *self.steady], "site_covariates": [*self.steady]}
        return {"remarks": ["wet day", *[""] * (self.values.size - 1)]} | self.long()

    def stage_column(self):
        *others, (name, counts) = self.long().items()
        self.values = np.stack([self.values, self.values * 2], axis=-1)
        counts += map(self.cell, self.values[..., 1].ravel())
        stages = ["adult"] * self.wind.size + ["juvenile"] * self.wind.size
        return {x: cells * 2 for x, cells in others} | {"stage": stages, name: counts}

    def stage_columns(self):
        *others, (_, counts) = self.long().items()
        self.options.pop("count", None)
        self.options["stage"] = ["adult", "juvenile"]
        self.values = np.stack([self.values, self.values * 2], axis=-1)
        young = [*map(self.cell, self.values[..., 1].ravel())]
        return dict(others) | {"adult": counts, "juvenile": young}

    def species(self):
        *others, (name, counts) = self.long().items()
        self.options["where"] = {"species": self.rng.choice(["wren", ["wren"]])}
        kinds = ["wren"] * len(counts) + ["robin"] * len(counts)
        columns = {x: cells * 2 for x, cells in others}
        return columns | {"species": kinds, name: counts + [1] * len(counts)}

    def sightings(self):
        columns = self.species()
        del columns["wind"], self.expected["wind"]
        self.options["fill_zeros"] = True
        rows = [row for row in zip(*columns.values(), strict=True) if row[-1] != 0]
        return dict(zip(columns, zip(*rows, strict=True), strict=True))

    def dates(self):
        form = self.rng.choice(DATES)
        if self.rng.random() < 0.3 and not form.startswith("{y}"):
            self.options["day_first"] = form.startswith("{d}")
        return [form.format(y=y, m=4 + int(v), d=26 - int(v)) for y, v in self.rounds()]

    def rounds(self):
        return list(itertools.product(self.years, self.visits))

    def date_column(self):
        sites = np.repeat(range(3), len(self.rounds()))
        counts = {self.named("count"): [*map(self.cell, self.values.ravel())]}
        return self.by_site(sites) | {self.rng.choice(["date", "Date"]): self.dates() * 3} | counts

    def date_and_time_beside(self):
        dates, times = self.dates() * 3, [f"{5 + i % 7:02}:30" for i in range(self.values.size)]
        return self.long() | {"date": dates, "time": times}

    def across(self, names):
        by_round = self.values.reshape(3, -1).T
        return {name: [*map(self.cell, x)] for name, x in zip(names, by_round, strict=True)}

    def wide(self):
        form = self.rng.choice(["y{}.{}", "{}_{}", "count_{}_{}", "X{}.{}", "{}-{}", "y{}v{}"])
        return self.by_site(range(3)) | self.across(form.format(*x) for x in self.rounds())

    def wide_with_covariates(self):
        self.expected["wind"] = self.wind
        winds = zip(self.rounds(), self.wind.reshape(3, -1).T.tolist(), strict=True)
        return self.wide() | {"wind_{}_{}".format(*at): cells for at, cells in winds}

    def years_across(self):
        self.values, form = self.values[..., :1], self.rng.choice(["{}", "X{}", "y{}", "n_{}"])
        return self.by_site(range(3)) | self.across(map(form.format, self.years))

    def months_across(self):
        names = (f"{['may', 'jun', 'jul'][int(v) - 1]}_{y}" for y, v in self.rounds())
        return self.by_site(range(3)) | self.across(names)

    def dates_across(self):
        return self.by_site(range(3)) | self.across(self.dates())

    def numbered(self):
        self.options |= {"visits": len(self.visits), "first_year": self.first}
        form = self.rng.choice(["y.{k}", "y{k}", "y{t}{v}", "y{t}.{v}", "C_{k}"])
        rounds = enumerate(self.rounds(), 1)
        names = [form.format(k=k, t=y - self.first + 1, v=v) for k, (y, v) in rounds]
        if self.rng.random() < 0.3:
            self.options["count"] = names
        return self.by_site(range(3)) | self.across(names)

    def no_sites(self):
        self.sites = ["1", "2", "3"]
        return self.steady | self.across("y{}.{}".format(*x) for x in self.rounds())

    def no_header(self):
        self.options |= {"visits": len(self.visits), "first_year": self.first, "header": False}
        self.options.pop("text", None)
        self.expected = {}
        return {"site": self.sites} | self.across(self.rounds())

    def two_rows(self):
        return self.by_site(range(3)) | self.across(self.rounds())

    def between(self):
        form = self.rng.choice(["visit{}", "y.{}", "count_{}", "V{}"])
        columns = self.by_site(np.repeat(range(3), len(self.years)))
        by_visit = zip(self.visits, self.values.reshape(-1, len(self.visits)).T, strict=True)
        counts = {form.format(visit): [*map(self.cell, x)] for visit, x in by_visit}
        return columns | {self.named("year"): self.years * 3} | counts

    def sites_across(self):
        self.options.pop("text", None)
        self.options["sites_across"], self.expected = True, {}
        years, visits = zip(*self.rounds(), strict=True)
        by_site = zip(self.sites, self.values.reshape(3, -1), strict=True)
        counts = {site: [*map(self.cell, x)] for site, x in by_site}
        return {self.named("year"): years, self.named("visit"): visits} | counts

    def is_read_as(self, counts):
        if sorted(counts.sites) != sorted(self.sites) or list(counts.periods) != self.years:
            return False
        counts = counts.select(self.sites)
        if not np.array_equal(counts.values, self.values, equal_nan=True):
            return False
        missed = np.isnan(self.values).reshape(*counts.shape[:3], -1).all(axis=-1)
        return set(counts.covariates) <= {
            *self.expected,
            "wind",
            "day",
            "date",
            "Date",
            "time",
        } and all(
            name in counts.covariates and ((counts.covariates[name] == x) | missed).all()
            for name, x in self.expected.items()
        )


LAYOUTS = """long long missed_rows_absent gap some_covariates stage_column stage_columns species
sightings date_column date_and_time_beside wide wide_with_covariates years_across months_across
dates_across numbered no_sites no_header two_rows between sites_across""".split()  # noqa: SIM905


def as_text(rows, delimiter=",", end="\n", quoting=csv.QUOTE_MINIMAL):
    def shown(cell):
        if isinstance(cell, float) and delimiter == ";":
            return str(cell).replace(".", ",")
        return str(cell).upper() if isinstance(cell, bool) else cell

    writer = csv.writer(
        text := io.StringIO(), delimiter=delimiter, lineterminator=end, quoting=quoting
    )
    writer.writerows(map(shown, row) for row in rows)
    return text.getvalue()


def drawn(layout, rng):
    """A file, as `read` takes it, and the survey that it holds."""
    survey = Survey(rng)
    columns, options = list(getattr(survey, layout)().items()), survey.options
    if layout not in ("numbered", "no_header", "two_rows") and rng.random() < 0.4:
        rng.shuffle(columns)
    head = [[name for name, _ in columns]]
    rows = [list(row) for row in zip(*(cells for _, cells in columns), strict=True)]
    if layout != "no_sites" and rng.random() < 0.5:
        rng.shuffle(rows)
    if layout == "two_rows":
        pairs = [
            (x[0] if x[1] == "1" else "", x[1]) if type(x) is tuple else (x, "") for x in head[0]
        ]
        head = [list(row) for row in zip(*pairs, strict=True)]
    elif layout == "no_header":
        head = []
    elif (extra := rng.random()) < 0.15:
        head, rows = [["", *head[0]]], [[str(i), *row] for i, row in enumerate(rows, 1)]
    elif extra < 0.3:
        head, rows = [["Wrens of the north"], [], *head], [*rows, []]
    file = {"beside": {name: as_text(x) for name, x in survey.beside.items()}, "options": options}
    if (form := rng.random()) < 0.08:
        return file | {"workbook": head + rows}, survey
    if form < 0.2 and len(head) == 1:
        return file | {"frame": head + rows}, survey
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC])
    text = as_text(
        head + rows, rng.choice(",,,;\t"), rng.choice(["\n", "\n", "\r\n", "\r"]), quoting
    )
    encoding = rng.choice(["utf-8", "utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return file | {"text": text, "encoding": encoding}, survey


#: Files whose reading is recorded though it may be wrong. `corrections` says where it was.
KNOWN = {
    "attributes by row": {
        "text": "Territory,y2019.1,y2020.1\n3,1,2\n1,0,4\n2,5,1\n",
        "beside": {"sites.csv": "Territory,elevation\n1,100\n2,200\n3,300\n"},
        "options": {"attributes": "sites.csv"},
    },
    "clock time": {
        "text": "site,year,SurveyDate,StartTime,count\na,2019,2019-05-10,07:15:00,1\n"
        "a,2019,2019-05-13,06:20:00,2\n"
    },
    "second row of a header": {"text": "Territory,2019,,2020,\n,1,2,1,2\n7,3,0,5,2\n9,0,1,4,0\n"},
    "order of where": {
        "text": "site,year,season,species,count\nA,2019,winter,wren,3\nB,2019,winter,robin,1\n"
        "B,2019,summer,robin,2\n",
        "options": {"where": {"species": "wren", "season": "winter"}, "fill_zeros": True},
    },
}


def candidates(seed, rounds=3):
    """By name, lists of files with their surveys. Keep the first that a release reads rightly."""
    rng = random.Random(seed)
    names = enumerate(LAYOUTS * rounds)
    return {f"{layout} {i}": [drawn(layout, rng) for _ in range(3)] for i, layout in names}


def read(file):
    """Write the file in the current folder, and read it."""
    for name, text in file.get("beside", {}).items():
        Path(name).write_text(text, "utf-8")
    if "frame" in file:
        source = pd.DataFrame(file["frame"][1:], columns=file["frame"][0])
    elif "workbook" in file:
        workbook, source = openpyxl.Workbook(), "counts.xlsx"
        for row in file["workbook"]:
            workbook.active.append(row)
        workbook.save(source)
    else:
        source = Path("counts.csv")
        source.write_bytes(file["text"].encode(file.get("encoding", "utf-8")))
    return sp.read_counts(source, **file.get("options", {}))
