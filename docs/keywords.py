"""Shows in the API reference the keywords that `keywords_of` spells out. mkdocs.yml names this file."""

import inspect
from importlib import import_module

import griffe


class SpelledOut(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        if ".cli." in func.path or not any("keywords_of" in str(one.value) for one in func.decorators):
            return
        function = getattr(import_module(func.module.path), func.name)
        func.docstring.value = function.__doc__
        del func.parameters["options"]
        for name, one in inspect.signature(function).parameters.items():
            if name not in func.parameters:
                kind = griffe.ParameterKind.keyword_only
                func.parameters.add(griffe.Parameter(name, kind=kind, default=repr(one.default)))
