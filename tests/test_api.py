"""The API page is a reference: each call of several arguments says what goes in and comes out."""

import doctest
import inspect
import re
from operator import attrgetter

import pytest

import spomlib as sp
from tests.release.record import interface


def arguments(name):
    return [x for x in inspect.signature(attrgetter(name)(sp)).parameters if x != "self"]


CALLS = [name for name, given in interface().items() if given and len(arguments(name)) > 1]


def sections(name):
    parts = re.split(r"^(\w[\w ]+)\n-{3,}\n", inspect.getdoc(attrgetter(name)(sp)), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def test_the_page_is_read():
    assert {"read_counts", "OpenPopulation", "Fit.forecast", "pgf.PGF.observe"} <= set(CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_lists_its_arguments_its_result_and_an_example(name):
    found = sections(name)
    entries = re.findall(r"^(\S.*?) : \S.*\n +\S", found.get("Parameters", ""), flags=re.M)
    listed = [x.strip(" *\\") for entry in entries for x in entry.split(",")]
    assert sorted(listed) == sorted(arguments(name))
    call = attrgetter(name)(sp)
    if not isinstance(call, type) and inspect.signature(call).return_annotation is not None:
        assert "Returns" in found
    # pytest runs the examples, as doctests.
    examples = doctest.DocTestParser().get_examples(found.get("Examples", ""))
    assert any(example.want for example in examples)
    assert any(name.rpartition(".")[2] in example.source for example in examples)
    assert any(example.source == "import spomlib as sp\n" for example in examples)
