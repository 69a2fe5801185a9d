import os
from pathlib import Path
from typing import NamedTuple

import pytest

from pathline.cli.app import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process: cli("link", path, "-o", out)."""

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def data():
    """The folder of public data sets."""
    if not os.environ.get("PATHLINE_DATA"):
        pytest.skip("set PATHLINE_DATA to the folder of public data sets")
    return Path(os.environ["PATHLINE_DATA"])
