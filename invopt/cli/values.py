"""Converts the VALUE of `--set NAME=VALUE` to the type that `build` has annotated for NAME."""

import ast
import collections.abc
import enum
import math
import types
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, TypeAliasType, Union, get_args, get_origin

import numpy as np

_TRUTHS = {"true": True, "yes": True, "on": True, "1": True}
_TRUTHS |= {"false": False, "no": False, "off": False, "0": False}
_SEQUENCES = (list, tuple, collections.abc.Sequence, collections.abc.Iterable, np.ndarray)


def converted(text: str, kind: Any) -> Any:
    """The text as a value of the type `kind`. A ValueError names what that type would accept."""
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if isinstance(kind, TypeAliasType):
        return converted(text, kind.__value__)
    if origin is Annotated:
        return converted(text, parts[0])
    if origin in (Union, types.UnionType):
        return _first_that_fits(text, parts)
    if origin is Literal:
        return _one_of(text, {str(part): part for part in parts})
    if origin in _SEQUENCES:
        return _sequence(text, origin, parts)
    if kind is bool:
        return _one_of(text.lower(), _TRUTHS, "true or false")
    if kind in (None, types.NoneType):
        return _one_of(text.lower(), {"none": None}, "none")
    if kind in (int, float):
        return _number(text, kind)
    if kind is str:
        return text
    if isinstance(kind, type) and issubclass(kind, PurePath):
        return Path(text).expanduser()
    if isinstance(kind, type) and issubclass(kind, enum.Enum):
        return _one_of(text, {str(m.value): m for m in kind} | dict(kind.__members__))
    try:
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError):
        value = text
    if isinstance(origin, type) and origin is not Any and not isinstance(value, origin):
        raise ValueError(f"a {origin.__name__}")
    return value


def _first_that_fits(text: str, kinds: tuple[Any, ...]) -> Any:
    wanted = []
    for kind in sorted(kinds, key=lambda kind: kind in (str, Path)):  # these take anything
        try:
            return converted(text, kind)
        except ValueError as error:
            wanted.append(str(error))
    raise ValueError(" or ".join(wanted))


def _one_of(text: str, choices: dict[str, Any], wanted: str = "") -> Any:
    if text.strip() not in choices:
        raise ValueError(wanted or f"one of {', '.join(choices)}")
    return choices[text.strip()]


def _number(text: str, kind: type) -> Any:
    for read in (kind, float):  # 1e4 is a whole number too
        try:
            number = read(text)
            if not math.isnan(number) and kind(number) == number:
                return kind(number)
        except (ValueError, OverflowError):
            pass
    raise ValueError("a whole number" if kind is int else "a number")


def _sequence(text: str, origin: Any, parts: tuple[Any, ...]) -> Any:
    try:
        items = ast.literal_eval(text)
    except (ValueError, SyntaxError):
        items = [word.strip() for word in text.strip("()[] ").split(",") if word.strip()]
    words = list(map(str, items)) if isinstance(items, list | tuple) else [text]
    if origin is np.ndarray:
        return np.array([converted(word, float | list[float]) for word in words])
    if origin is not tuple or not parts or parts[-1] is ...:
        parts = (parts[0] if parts else Any,) * len(words)
    if len(parts) != len(words):
        raise ValueError(f"{len(parts)} values with commas between them")
    try:
        values = list(map(converted, words, parts))
    except ValueError as error:
        raise ValueError(f"values with commas between them, each {error}") from None
    return tuple(values) if origin is tuple else values
