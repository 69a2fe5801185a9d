"""Imports the libraries that only some formats need."""

import importlib
from typing import Any

from pathline.errors import PathlineError


def library(module: str, extra: str, name: object, kind: str) -> Any:
    """Import a module, or say what kind of file `name` is and which command installs its reader."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PathlineError(
            f"{name} is {kind}, which needs {module.partition('.')[0]}; "
            f"install it with: pip install 'pathline[{extra}]'"
        ) from error
