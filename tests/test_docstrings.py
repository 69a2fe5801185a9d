"""Every public name has a numpydoc docstring that covers its arguments, and an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pathline

PUBLIC = {name: getattr(pathline, name) for name in pathline.__all__}
FUNCTIONS = [name for name, public in PUBLIC.items() if not inspect.isclass(public)]
CALLABLES = {name: public for name, public in PUBLIC.items() if name != "PathlineError"} | {
    f"{name}.{own}": getattr(public, own)
    for name, public in PUBLIC.items()
    if inspect.isclass(public)
    for own in vars(public)
    if own[0] != "_" and inspect.isroutine(getattr(public, own))
}


def sections(public):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(public.__doc__ or ""), flags=re.M)
    return {"Summary": parts[0].strip(), **dict(zip(parts[1::2], parts[2::2], strict=True))}


def described(section):
    """The names that have a description. Several may share one, as in "x, y : float"."""
    heads = re.findall(r"^(\S.*?)(?: : .+)?\n +\S", section, re.M)
    return {name.strip("* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", CALLABLES)
def test_a_docstring_covers_the_arguments_and_the_result(name):
    public = CALLABLES[name]
    found, signature = sections(public), inspect.signature(public)
    arguments = {one for one in signature.parameters if one != "self" and one[0] != "_"}
    assert found["Summary"]
    if inspect.isclass(public):  # one that only pathline makes has attributes instead
        assert arguments <= described(found.get("Parameters", "") + found.get("Attributes", ""))
    else:
        assert described(found.get("Parameters", "")) == arguments
        assert ("Returns" in found or "Yields" in found) == (
            signature.return_annotation not in (None, "None")
        )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_s_example_calls_it(name):
    examples = doctest.DocTestParser().get_examples(sections(PUBLIC[name]).get("Examples", ""))
    assert any(f"{name}(" in example.source for example in examples)


@pytest.mark.parametrize("name", [name for name, one in CALLABLES.items() if ">>>" in (one.__doc__ or "")])
def test_an_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np, "pd": pd, "pathline": pathline, **PUBLIC}
    test = doctest.DocTestParser().get_doctest(CALLABLES[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0


def test_the_version_is_the_one_to_cite():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {pathline.__version__}\n" in citation
