import os
import signal
from pathlib import Path
from typing import NamedTuple

import pytest

from pathline.cli.app import collect_seldom, main

# Most of the suite's time is compiling, and two workers that need the same kernel at once both compile it. So
# one starts on the docstrings, which need nearly all, while the other has tests that track nothing. The long
# files come next, so that both workers end together.
FIRST = (
    *("test_docstrings", "calibration/", "restoration/", "formats/", "waveforms/", "bearings_only/"),
    *(
        "pipeline/test_fixes",
        "pipeline/test_ranging",
        "pipeline/test_denoise",
        "fusion/",
        "pipeline/test_fuse",
    ),
    *("test_docs", "detection/", "pipeline/", "linking/", "formats/images/test_tracked"),
)

collect_seldom()


def pytest_collection_modifyitems(items):
    def place(item):
        starts = [start for start in FIRST if item.nodeid.startswith(f"tests/{start}")]
        return FIRST.index(max(starts, key=len)) if starts else len(FIRST)

    items.sort(key=place)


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

    # A shell starts a job in the background with Ctrl-C ignored, and some tests send it.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield run
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def data():
    """The folder of public data sets."""
    if not os.environ.get("PATHLINE_DATA"):
        pytest.skip("set PATHLINE_DATA to the folder of public data sets")
    return Path(os.environ["PATHLINE_DATA"])
