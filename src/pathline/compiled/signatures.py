"""The kernels that each job calls, and the types of their arguments, so that they can be compiled ahead.

`make signatures` records them in signatures.json, with the slowest to compile first. If that file is out of
date, kernels are still compiled as they are called, but one after the other.
"""

import ast
import json
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np

types: Any = numba.types  # its annotations leave out the tuples' attributes
FILE = Path(__file__).with_name("signatures.json")


class Recorded(NamedTuple):
    """The kernels of each job, and each kernel's signatures as `encoded` gives them."""

    jobs: dict[str, list[str]]
    kernels: dict[str, list[list[Any]]]


@cache
def recorded() -> Recorded:
    """Read the file."""
    content = json.loads(FILE.read_text(encoding="utf-8"))
    return Recorded(content["jobs"], content["kernels"])


def name_of(thing: Any) -> str:
    """Return the name under which a function or a class is `found`."""
    return f"{thing.__module__}.{thing.__name__}"


def found(name: str) -> Any:
    """Import a function or a class by its full name."""
    module, _, own = name.rpartition(".")
    return getattr(import_module(module), own)


def encoded(kind: Any) -> Any:
    """Describe a Numba type in JSON. An array is its dimensions, layout, access and dtype: "2Cw float32"."""
    if isinstance(kind, types.BaseNamedTuple):
        return {name_of(kind.instance_class): [*map(encoded, kind)]}
    if isinstance(kind, types.BaseTuple):
        return [*map(encoded, kind)]
    if isinstance(kind, types.Array):
        return f"{kind.ndim}{kind.layout}{'w' if kind.mutable else 'r'} {encoded(kind.dtype)}"
    if isinstance(kind, types.Record):
        return str(kind.dtype)
    return None if kind == types.none else str(kind)


def decoded(described: Any) -> Any:
    """Return the Numba type that was `encoded`."""
    if described is None:
        return types.none
    if isinstance(described, dict):
        ((name, fields),) = described.items()
        return types.BaseTuple.from_types([*map(decoded, fields)], found(name))
    if isinstance(described, list):
        return types.BaseTuple.from_types([*map(decoded, described)])
    if described[0].isdigit():
        dimensions, layout, access = described[:3]
        return types.Array(decoded(described[4:]), int(dimensions), layout, readonly=access == "r")
    return numba.from_dtype(np.dtype(described if described.isalnum() else ast.literal_eval(described)))


def compile_kernel(name: str) -> None:
    """Compile a kernel for all of its recorded signatures, or load it from the cache."""
    for signature in recorded().kernels[name]:
        found(name).compile(tuple(map(decoded, signature)))
