"""The rules that keep a chapter readable, tested on its stored cells."""

import ast
import re
import symtable
from itertools import takewhile

import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_output

import spomlib as sp
from spomlib.book.checks import RECORD_KEY
from spomlib.book.parameters import ranges
from tools.notebooks import BOOK, all_notebooks, read, records, tags
from tools.verification.privacy import foreign_private_names

NOT_CHAPTERS = (BOOK / "intro.ipynb", BOOK / "reference" / "errata.ipynb")
WITH_PARAMETERS = ("talk", "notes", "beyond")
ENDING = ("Summary", "Exercises", "Further reading")
KINDS = ("pencil", "predict", "project")
EXERCISE = re.compile(r"\{admonition\} Exercise (\d+) \((\w+)\): ")
VERDICT = re.compile(r"✓|✗|\b(?:PASS(?:ED)?|FAIL(?:ED)?)\b")


def code_cells(cells):
    return [(number, cell) for number, cell in enumerate(cells) if cell.cell_type == "code"]


def boxes_of_imports(cells):
    def is_setup(statement):
        is_import = isinstance(statement, ast.Import | ast.ImportFrom)
        return is_import or ast.unparse(statement).endswith("use_style()")

    for number, cell in code_cells(cells):
        is_removed = {"remove-cell", "remove-input"} & set(tags(cell))
        if not is_removed and all(map(is_setup, ast.parse(cell.source).body)):
            yield f"cell {number} holds only imports: tag it remove-cell, or give it work to do"


def raw_test_output(cells):
    for number, cell in code_cells(cells):
        if records(cell) and "check" not in tags(cell):
            yield f"cell {number} runs a check, but is not tagged `check`"
        if any(VERDICT.search(output.get("text", "")) for output in cell.outputs):
            yield f"cell {number} prints a verdict of its own"
        if any(isinstance(node, ast.Assert) for node in ast.walk(ast.parse(cell.source))):
            yield f"cell {number} has an assert, which the ledger cannot list"


def private_interface(cells):
    code = "\n".join(cell.source for _, cell in code_cells(cells))
    yield from (f"{name} is private" for _, name in foreign_private_names(code))
    nodes, meanings = list(ast.walk(ast.parse(code))), {}
    for node in nodes:
        if isinstance(node, ast.Import):
            meanings |= {alias.asname or alias.name: alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            meanings |= {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}
    used = set(meanings.values())
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            if first in meanings and re.fullmatch(r"[\w.]+", rest):
                used.add(f"{meanings[first]}.{rest}")
    yield from (f"{path} is not public" for path in sorted(used) if not is_public(path))


def is_public(path):
    top, *names = path.split(".")
    owner = sp
    for name in names if top == "spomlib" else ():
        if name not in getattr(owner, "__all__", [name]):
            return False
        owner = getattr(owner, name, None)
    return top not in ("tools", "tests", "benchmarks")


def no_aims(cells):
    box = cells[0].source.partition(":class: aims")[2]
    for lead in ("**You will learn**", "**You will need**"):
        if lead not in box:
            yield f"the first cell has no box of class `aims` with {lead}"


def wrong_ending(cells, ending=ENDING):
    text = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    if tuple(re.findall(r"^## (.*)", text, re.M)[-len(ending) :]) != ending:
        yield f"the chapter does not end with the sections {', '.join(ending)}"
    elif cells[-1].cell_type != "markdown" or "{cite" not in text.rpartition("\n## ")[2]:
        yield "its further reading cites nothing"


def no_conclusions(cells):
    return wrong_ending(cells, ("Conclusions", *ENDING))


def exercises(cells):
    """The number and kind of each exercise, and the cells of its solution."""
    for at, cell in enumerate(cells):
        for number, kind in EXERCISE.findall(cell.source):
            solution = takewhile(lambda later: "solution" in tags(later), cells[at + 1 :])
            yield int(number), kind, list(solution)


def poor_exercises(cells):
    found = list(exercises(cells))
    boxes = sum(cell.source.count(":class: exercise") for cell in cells)
    if [number for number, _, _ in found] != list(range(1, boxes + 1)):
        yield "the exercises are not titled `Exercise 1 (kind): ...`, and so on in order"
    if {kind for _, kind, _ in found} != set(KINDS):
        yield f"the exercises are not of the three kinds {', '.join(KINDS)}"
    for number, _, solution in found:
        if not any(records(cell) for _, cell in code_cells(solution)):
            yield f"the solution of exercise {number} runs no check"


def uncaptioned_figures(cells):
    for number, cell in code_cells(cells):
        shown = (output.get("data", {}).get("text/plain", "") for output in cell.outputs)
        has_figure = any(text.startswith(("<Figure", "Slider")) for text in shown)
        if has_figure and not cell.metadata.get("mystnb", {}).get("figure", {}).get("caption"):
            yield f"the figure of cell {number} has no caption"


def loose_parameters(cells):
    """A parameter is set once, within its range, and the code below uses it."""
    declared, assigned, code = [], set(), ""
    for number, cell in code_cells(cells):
        if "parameters" not in tags(cell):
            symbols = symtable.symtable(cell.source, "", "exec").get_symbols()
            assigned |= {symbol.get_name() for symbol in symbols if symbol.is_assigned()}
            code += cell.source + "\n"
            continue
        if len(tags(cell)) > 1:
            yield f"cell {number} holds parameters, so it must be in plain view"
        found = ranges(cell.source)
        if len(found) != len(cell.source.splitlines()):
            yield f"cell {number} has a line that is not `name = value  # range: meaning`"
        for parameter in found:
            default = ast.literal_eval(parameter.value)
            if {type(end) for end in parameter.ends} != {type(default)}:
                yield f"{parameter.name} and the ends of its range differ in type"
            yield from filter(None, [parameter.complaint(default)])
        declared += [parameter.name for parameter in found]
    used = {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}
    for name in declared:
        if name in assigned or declared.count(name) > 1:
            yield f"the parameter {name} is set a second time"
        if name not in used:
            yield f"the parameter {name} is never used"


def idle_checks(cells):
    for number, cell in code_cells(cells):
        if any(o.get("data", {}).get("text/plain", "").startswith("– ") for o in cell.outputs):
            yield f"cell {number} has a check that does not apply at the book's own values"


def too_few_parameters(cells):
    found = [p for cell in cells if "parameters" in tags(cell) for p in ranges(cell.source)]
    if sum(not parameter.is_choice for parameter in found) < 2:
        yield "the chapter has fewer than two numbers for a reader to change"


@pytest.mark.parametrize("path", all_notebooks(), ids=lambda path: path.stem)
def test_the_rules_hold(path):
    rules = [boxes_of_imports, raw_test_output, private_interface, idle_checks, uncaptioned_figures]
    rules += [loose_parameters, too_few_parameters] * (path.parent.name in WITH_PARAMETERS)
    rules += [no_aims, wrong_ending, poor_exercises] * (path not in NOT_CHAPTERS)
    rules += [no_conclusions] * (path.parent.name == "field")
    faults = [fault for rule in rules for fault in rule(read(path).cells)]
    assert not faults, "\n".join(faults)


RECORD = dict.fromkeys(["claim", "what", "kind", "routes", "discrepancy", "tolerance", "passed"])
CHECKED = new_output("display_data", metadata={RECORD_KEY: RECORD})
FIGURE = new_output("display_data", {"text/plain": "<Figure size 700x380 with 1 Axes>"})
SKIPPED = new_output("display_data", {"text/plain": "– the fixed point: there is none"})


@pytest.mark.parametrize(
    ("rule", "cell"),
    [
        (boxes_of_imports, new_code_cell("from spomlib import book\nbook.use_style()")),
        (raw_test_output, new_code_cell("assert 1 + 1 == 2")),
        (raw_test_output, new_code_cell("f()", outputs=[new_output("stream", text="PASS")])),
        (raw_test_output, new_code_cell("f()", outputs=[CHECKED])),
        (idle_checks, new_code_cell("f()", outputs=[SKIPPED])),
        (private_interface, new_code_cell("from spomlib.engine import taylor")),
        (private_interface, new_code_cell("import spomlib as sp\nsp.pgf.series.product")),
        (private_interface, new_code_cell("fit._problem")),
        (no_aims, new_markdown_cell("# A title\n**You will learn** and **You will need**")),
        (wrong_ending, new_markdown_cell("## Exercises\n## Further reading\n{cite}`a`")),
        (wrong_ending, new_markdown_cell("## Summary\n## Exercises\n## Further reading\nNone.")),
        (no_conclusions, new_markdown_cell("\n## ".join(["", "Fit", *ENDING]) + "\n{cite}`a`")),
        (uncaptioned_figures, new_code_cell("f()", outputs=[FIGURE])),
    ],
)
def test_each_rule_can_be_broken(rule, cell):
    assert list(rule([cell]))


def test_each_exercise_needs_a_number_a_kind_and_a_checked_solution():
    cells = []
    for number, kind in enumerate(KINDS, 1):
        box = f":::{{admonition}} Exercise {number} ({kind}): a title\n:class: exercise\n:::"
        solution = new_code_cell("f()", outputs=[CHECKED], metadata={"tags": ["solution"]})
        cells += [new_markdown_cell(box), solution]
    assert not list(poor_exercises(cells))
    assert "runs no check" in "".join(poor_exercises(cells[:-1]))
    assert "three kinds" in "".join(poor_exercises(cells[:-2]))
    assert "in order" in "".join(poor_exercises(cells[2:] + cells[:2]))


@pytest.mark.parametrize(
    ("line", "code", "fault"),
    [
        ("s = 0.8", "print(s)", "not `name = value"),
        ("s = 0.8  # 0.1 to 0.5: survival", "print(s)", "outside 0.1 to 0.5"),
        ("r = 4.0  # 1 to 6: growth", "print(r)", "differ in type"),
        ("s = 0.8  # 0.1 to 0.9: survival", "for s in (0.5, 0.8): print(s)", "second time"),
        ("s = 0.8  # 0.1 to 0.9: survival", "print(0.8)", "never used"),
    ],
)
def test_a_loose_parameter_is_found(line, code, fault):
    cells = [new_code_cell(line, metadata={"tags": ["parameters"]}), new_code_cell(code)]
    assert fault in "\n".join(loose_parameters(cells))
    assert list(too_few_parameters(cells))
