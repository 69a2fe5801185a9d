"""Lets several verbs and commands share a group of options that is written down once.

A group is a dataclass, whose fields may be groups too. Its docstring describes the fields under "Parameters".
"""

import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import Field, fields, is_dataclass
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
G = TypeVar("G")

ENTRY = re.compile(r"^(\S+?)(?: : .*)?\n(?: +.*\n)+", re.MULTILINE)  # of a numpydoc section


def keywords_of(*groups: type, without: Collection[str] = ()) -> Callable[[F], F]:
    """Spell out a function's `**options` as the groups' fields, in its signature and in its docstring.

    The function is given all of those keywords, defaults included. Any other raises a TypeError.
    """
    own = {
        field.name: field for group in groups for field in _fields(group) if field.name not in without
    }.values()
    entries = {name: text for group in groups for name, text in _entries(group)}

    def decorated(function: F) -> F:
        signature = inspect.signature(function)
        *explicit, _ = signature.parameters.values()
        kind = inspect.Parameter.KEYWORD_ONLY
        added = [inspect.Parameter(one.name, kind, default=one.default, annotation=one.type) for one in own]
        signature = signature.replace(parameters=explicit + added)

        @wraps(function)
        def spelled_out(*arguments: Any, **keywords: Any) -> Any:
            if unknown := [name for name in keywords if name not in signature.parameters]:
                raise TypeError(f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}")
            return function(*arguments, **{one.name: one.default for one in own} | keywords)

        described = "".join(entries.get(one.name, "") for one in own)
        spelled_out.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("**options\n", described)
        spelled_out.__signature__ = signature  # type: ignore[attr-defined]
        return cast(F, spelled_out)

    return decorated


def gathered(group: type[G], options: Mapping[str, Any]) -> G:
    """Build a group, and the groups within it, from those options that it has fields for."""
    values: dict[str, Any] = {}
    for field in fields(cast(Any, group)):
        if is_dataclass(field.type):
            values[field.name] = gathered(cast(type, field.type), options)
        elif field.name in options:
            values[field.name] = options[field.name]
    return group(**values)


def _fields(group: Any) -> Iterator[Field]:
    for field in fields(group):
        yield from _fields(field.type) if is_dataclass(field.type) else [field]


def _entries(group: Any) -> Iterator[tuple[str, str]]:
    section = inspect.cleandoc(group.__doc__ or "").partition("----------\n")[2]
    yield from ((entry[1], entry[0]) for entry in ENTRY.finditer(section + "\n"))
    for field in fields(group):
        if is_dataclass(field.type):
            yield from _entries(field.type)
