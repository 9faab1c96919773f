"""The public interface, as the manual shows it and the tests check it.

docs/reference/names.md sorts the public names into topics, with a heading and a table for each.
A topic also takes in the classes that its functions return, such as `Verdict`, which users meet
but never import.
"""

import inspect
import re
import sys
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import invopt
from invopt import physics
from invopt.uncertainty.standard_errors import Uncertainty

NAMES = Path(__file__).parent / "reference" / "names.md"
EXPORTED = {
    name: f"{module.__name__}.{name}"
    for module in (invopt, physics)
    for name in module.__all__
    if name != "physics"
}
# These classes, and those derived from them, also have members that serve only invopt's own layers.
# Users are shown the ones listed.
FOR_USERS = {
    "Model": {"solve", "steps", "reaction", "frequencies", "mode_shapes", "response", "misfit"},
    "Term": {"pairs"},
    "Shape": {"moved"},
    "MappedField": set(),
    "Periodic": set(),
    "PointLoads": set(),
}


def find(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(sys.modules[module], name)


def members(owner: Any) -> dict[str, Any]:
    """The methods and properties of a class that are meant for users."""
    if not inspect.isclass(owner):
        return {}
    bases = [base for base in owner.__mro__ if base.__module__.startswith("invopt")]
    limits = [FOR_USERS[base.__name__] for base in bases if base.__name__ in FOR_USERS]
    found = {}
    for name in (name for base in bases for name in vars(base) if not name.startswith("_")):
        member = inspect.getattr_static(owner, name)
        is_callable = inspect.isroutine(member) and callable(getattr(owner, name))
        is_shown = all(name in limit for limit in limits)
        is_shown &= ":meta private:" not in (member.__doc__ or "")
        if is_shown and (is_callable or isinstance(member, property | cached_property)):
            found[name] = getattr(owner, name)
    return found


def returned(item: Any) -> Iterator[type]:
    """invopt's classes that a function or property returns, or that a class's attributes hold."""
    if item is invopt.Result:
        yield Uncertainty  # the optimiser's layer cannot name it in an annotation
    item = getattr(item, "fget", None) or getattr(item, "func", item)
    hints = inspect.get_annotations(item)
    if inspect.isclass(item):
        hints = [hint for name, hint in hints.items() if f"{name}:" in (item.__doc__ or "")]
    else:
        hints = [hints.get("return")]
    for path in re.findall(r"[\w.]+", str(hints)):
        module, _, name = path.rpartition(".")
        found = getattr(sys.modules.get(module or item.__module__), name, None)
        if inspect.isclass(found) and found.__module__.startswith("invopt"):
            yield found


@cache
def topics() -> dict[str, list[str]]:
    """For each heading of names.md, the dotted paths of its functions and classes."""
    found: dict[str, list[str]] = {}
    seen = {find(path) for path in EXPORTED.values()}
    for section in NAMES.read_text(encoding="utf-8").split("\n## ")[1:]:
        first_column = " ".join(re.findall(r"^\|([^|]*)", section, re.MULTILINE))
        names = re.findall(r"`(\w+)[^`]*`", first_column)
        paths = found[section.partition("\n")[0]] = [EXPORTED[n] for n in names if n != "physics"]
        for path in paths:  # the list grows as the loop finds classes
            for item in (find(path), *members(find(path)).values()):
                for kind in returned(item):
                    if kind not in seen and not kind.__name__.startswith("_"):
                        seen.add(kind)
                        paths.append(f"{kind.__module__}.{kind.__name__}")
    return found


def everything() -> dict[str, Any]:
    """Each public function, class, method and property, under the first name that it has."""
    names: dict[Any, str] = {}
    for path in (path for paths in topics().values() for path in paths):
        item = find(path)
        names.setdefault(item, item.__name__)
        for name, member in members(item).items():
            names.setdefault(member, f"{item.__name__}.{name}")
    return {name: item for item, name in names.items()}
