"""The docstrings, which make the interface's pages, are complete, and their examples run."""

import doctest
import inspect
import re

import invopt
from docs import interface
from docs.examples import scratch_folder

import pytest

PUBLIC = interface.everything()
WITH_EXAMPLES = [name for name, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")]


def failures_of(docstring, name):
    """What doctest reports of the examples that fail."""
    test = doctest.DocTestParser().get_doctest(docstring, {"invopt": invopt}, name, None, None)
    flags, report = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, []
    with scratch_folder():
        doctest.DocTestRunner(verbose=False, optionflags=flags).run(test, out=report.append)
    return "".join(report)


def undocumented(item):
    """The arguments that have no entry in the docstring, or "everything" if there is none."""
    text = item.__doc__ if inspect.isclass(item) else inspect.getdoc(item)
    if not text or text.startswith(f"{getattr(item, '__name__', '')}("):  # a dataclass's default
        return ["everything"]
    if inspect.isclass(item):
        is_constructed = item.__name__ in interface.EXPORTED and inspect.isfunction(item.__init__)
        item = item.__init__ if is_constructed else None
    arguments = inspect.signature(item).parameters if callable(item) else ()
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n?|\n)+)", inspect.cleandoc(text), re.M)
    entries = re.findall(r"^    ([\w*][\w*, ]*):\s+\S", "".join(sections), re.M)
    documented = {"self", *re.findall(r"\w+", " ".join(entries))}
    return [name for name in arguments if name not in documented and not name.startswith("_")]


def test_every_public_name_has_one_topic():
    listed = [path for paths in interface.topics().values() for path in paths]
    assert [path for path in interface.EXPORTED.values() if listed.count(path) != 1] == []


def test_returned_objects_are_covered():
    assert {"Verdict", "Laplace", "SavedResult", "Problem.solve", "Steady.steps"} <= set(PUBLIC)


def test_every_argument_is_documented():
    assert {name: gaps for name, item in PUBLIC.items() if (gaps := undocumented(item))} == {}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_example_runs(name):
    failures = failures_of(PUBLIC[name].__doc__, name)
    assert not failures, failures


def test_a_wrong_example_is_found():
    assert "Expected:\n    3" in failures_of(">>> 1 + 1\n3", "sum")


def test_a_missing_argument_is_found():
    def heat(flux, area, *, time=1.0):
        """The heat through an area.

        Args:
            flux: In W/m^2, over the whole
                time: that is asked for.
        """

    assert undocumented(heat) == ["area", "time"]
    assert undocumented(lambda: None) == ["everything"]
