"""The lines of a `parameters` cell: a name, a value, and in the comment its range and meaning.

::

    s = 0.8  # 0.3 to 0.95: the probability that an occupied patch survives
    N = 100  # 20 to 400: the number of patches
    form = "Ricker"  # "Ricker", "Hassell" or "Logistic": the colonization form

A range whose ends are both integers holds whole numbers only.
"""

import ast
import re
from numbers import Integral, Real
from typing import Any, NamedTuple

_NUMBER = r"-?\d[\d_]*(?:\.\d*)?(?:e[-+]?\d+)?"
PARAMETER_LINE = re.compile(
    r"^(?P<name>\w+) *= *(?P<value>[^#\n]+?) *# *"
    rf'(?P<span>(?P<low>{_NUMBER}) to (?P<high>{_NUMBER})|"[^"\n]+"(?:(?:, | or )"[^"\n]+")+):',
    re.MULTILINE,
)


class Range(NamedTuple):
    """One parameter. `ends` holds its least and greatest values, or all of its choices."""

    name: str
    value: str
    span: str
    ends: tuple[Any, ...]

    @property
    def is_choice(self) -> bool:
        return isinstance(self.ends[0], str)

    @property
    def is_whole(self) -> bool:
        return all(isinstance(end, int) for end in self.ends)

    def complaint(self, value: object) -> str:
        """What is wrong with this value, or "" if it is in range."""
        if self.is_choice:
            fault = "" if isinstance(value, str) and value in self.ends else "is not"
        elif not isinstance(value, Integral if self.is_whole else Real):
            fault = f"is not a {'whole ' * self.is_whole}number from"
        else:
            fault = "" if self.ends[0] <= value <= self.ends[1] else "is outside"
        return fault and f"{self.name} = {value!r} {fault} {self.span}"


def ranges(source: str) -> list[Range]:
    """The parameters that a cell's code sets."""
    found = []
    for line in PARAMETER_LINE.finditer(source):
        ends = line.group("low", "high") if line["low"] else re.findall('"[^"]+"', line["span"])
        values = tuple(map(ast.literal_eval, ends))
        found.append(Range(line["name"], line["value"], line["span"], values))
    return found
