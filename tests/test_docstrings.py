"""Each public name is in the reference, describes its arguments, and has an example that gives what it shows."""

import doctest
import inspect
import operator
import re
from pathlib import Path

import pytest

import torchproxy as tp

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
NAMES = [name for name in tp.__all__ if name != "datasets"] + [f"datasets.{name}" for name in tp.datasets.__all__]
LISTED = re.findall(r":: torchproxy\.((?:datasets\.)?\w+)(\(\))?\n(?:   :members: (.*))?", PAGE)
MEMBERS = [f"{name}.{member}" for name, _, members in LISTED for member in filter(None, members.split(", "))]
NOT_BUILT_BY_USERS = [name for name, no_arguments, _ in LISTED if no_arguments]
REAL_FILES = {
    "datasets.load_books": "books/books.csv",
    "datasets.load_retail": "retail/onlineretail.rda",
    "datasets.load_tastes": "tastes/food-world-cup-data.csv",
}


def test_the_reference_lists_every_public_name_once():
    assert sorted(name for name, _, _ in LISTED) == sorted(NAMES)


def test_every_argument_is_described():
    """A method may name one in its text."""
    lacking = []
    for name in [*NAMES, *MEMBERS]:
        value = operator.attrgetter(name)(tp)
        if not callable(value) or name in NOT_BUILT_BY_USERS or name.endswith(("Error", "Warning")):
            continue
        text = inspect.getdoc(value)
        described = {key for keys in re.findall(r"^ {4}([\w, ]+):", text, re.MULTILINE) for key in keys.split(", ")}
        if name in MEMBERS:
            described |= set(re.findall(r"``(\w+)``", text))
        arguments = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters
        lacking += [f"{name}({each})" for each in arguments if each not in {*described, "self", "args", "kwargs"}]
    assert not lacking


@pytest.mark.heavy
@pytest.mark.parametrize("name", NAMES)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch, real_file):
    if name in REAL_FILES:
        real_file(REAL_FILES[name])
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(operator.attrgetter(name)(tp))
    example = doctest.DocTestParser().get_doctest(text, {"tp": tp}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted
    assert not failed
