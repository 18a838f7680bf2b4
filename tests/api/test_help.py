"""`help(pca)` is enough: every keyword is in the signature and is explained, and the example runs."""

import doctest
import inspect
import re

import pytest

from superfast_lra import approximate, pca

pytestmark = pytest.mark.parametrize("entrance", [approximate, pca])


def test_every_keyword_is_explained_in_order(entrance):
    section = inspect.getdoc(entrance).split("Parameters\n----------\n")[1].split("\n\nReturns")[0]
    explained = [name for line in re.findall(r"^(\w.*)\n    \S", section, re.M) for name in line.split(", ")]
    assert explained == list(inspect.signature(entrance).parameters) == list(inspect.signature(approximate).parameters)


def test_the_example_gives_what_it_shows(entrance):
    [example] = doctest.DocTestFinder().find(entrance)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
