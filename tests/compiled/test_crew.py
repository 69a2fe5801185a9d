"""Compiling ahead and side by side."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from pathline.compiled import IS_PLAIN, signatures
from pathline.detection.spots.model import SPOT, SpotPrior
from pathline.imaging.noise import Noise

pytestmark = pytest.mark.skipif(IS_PLAIN, reason="the plain twin compiles each kernel as it is called")

KERNELS = """
import os
from pathlib import Path

from pathline.compiled import kernel

Path(f"imported-{os.getpid()}").touch()

@kernel
def first(value):
    return value + 1

@kernel
def second(value):
    return value + 2

@kernel
def unrelated(value):
    return value + 3
"""
START = """
import threading

import some
from pathline.cli.app import main
from pathline.compiled import crew

redirect = "import pathlib, pathline.compiled.signatures as s; s.FILE = pathlib.Path('signatures.json'); "
exec(redirect)
crew._SERVE = redirect + crew._SERVE
"""
# The pause stands for the rest of a job, in which the helper gets to its kernel.
JOB = """
print(some.first(1))
for thread in set(threading.enumerate()) - {threading.current_thread()}:
    thread.join()
print(some.second(1), len(some.second.stats.cache_hits))
"""


@pytest.fixture
def run(tmp_path):
    """Run a script with three small kernels, two of which make a job, and an empty cache."""
    (tmp_path / "some.py").write_text(KERNELS)

    def run(script, second="int64", folder="cache"):
        kernels = {"some.second": [[second]], "some.first": [["int64"]], "some.unrelated": [["int64"]]}
        content = {"jobs": {"job": ["some.first", "some.second"]}, "kernels": kernels}
        (tmp_path / "signatures.json").write_text(json.dumps(content))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / folder), "PATHLINE_THREADS": "2"}
        command = [sys.executable, "-c", START + script]
        return subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)

    return run


def cached(folder):
    return sorted(file.name.split("-")[0] for file in folder.glob("cache/pathline/some.*"))


def test_a_helper_compiles_the_rest_of_the_job_and_no_more(run, tmp_path):
    assert run(JOB).stdout.split() == ["2", "3", "1"]
    assert cached(tmp_path) == ["some.first", "some.second"]
    assert run(JOB).stdout.split() == ["2", "3", "1"]
    assert len(list(tmp_path.glob("imported-*"))) == 3  # the second run started no helper


def test_a_signature_that_is_out_of_date_does_no_harm(run):
    assert run(JOB, second={"some.Gone": []}).stdout.split() == ["2", "3", "0"]


def test_the_command_compiles_everything_or_says_why_not(run, tmp_path):
    done = run("main(['compile'])")
    assert (done.returncode, str(tmp_path / "cache") in done.stderr) == (0, True)
    assert cached(tmp_path) == ["some.first", "some.second", "some.unrelated"]
    refused = run("main(['compile'])", folder="some.py")
    assert (refused.returncode, "NUMBA_CACHE_DIR" in refused.stderr) == (2, True)


def test_the_recorded_signatures_are_those_that_the_jobs_use(tmp_path):
    """If this fails, run `make signatures`."""
    subprocess.run([sys.executable, Path(__file__).with_name("jobs.py"), tmp_path / "now.json"], check=True)
    assert json.loads((tmp_path / "now.json").read_text()) == json.loads(signatures.FILE.read_text())


@pytest.mark.parametrize(
    "value",
    [
        np.zeros(2, SPOT)["position"],
        np.broadcast_to(np.zeros(2, SPOT), 2),
        (SpotPrior((1.0, 1.0, 1.0), 2), Noise(1.0, 0.0, 1.0), None, True, np.float32(1), ()),
        np.zeros((2, 3), bool, order="F"),
    ],
)
def test_a_type_comes_back_from_its_description(value):
    kind = numba.typeof(value)
    assert signatures.decoded(json.loads(json.dumps(signatures.encoded(kind)))) == kind
