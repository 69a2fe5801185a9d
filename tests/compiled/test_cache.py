"""The cache of compiled kernels, and the plain twin that takes over when Numba's private parts change."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from pathline import compiled
from pathline.compiled import cache

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

CALLER = """
import first
from callee import value
from pathline.compiled import IS_PLAIN, kernel

@kernel
def call():
    return value()

print(call(), "cached" if call.stats.cache_hits else "compiled", "plain" if IS_PLAIN else "fast")
"""
CALLEE = "from pathline.compiled import inner\n\n@inner\ndef value():\n    return {}\n"
CHANGED_NUMBA = """
from numba.core.codegen import JITCodeLibrary

JITCodeLibrary.get_defined_functions = None
"""


@pytest.fixture
def run(tmp_path):
    """Run a kernel that calls a function in another file, which returns the value."""
    (tmp_path / "caller.py").write_text(CALLER)

    def run(value, first=""):
        (tmp_path / "callee.py").write_text(CALLEE.format(value))
        (tmp_path / "first.py").write_text(first)
        command = [sys.executable, "-B", tmp_path / "caller.py"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PATHLINE_PLAIN": ""}
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout

    return run


def test_a_cached_kernel_is_dropped_when_a_function_that_it_calls_changes(run):
    assert [run(1), run(1), run(2)] == ["1 compiled fast\n", "1 cached fast\n", "2 compiled fast\n"]


def test_the_plain_twin_takes_over_if_a_private_part_has_changed(run):
    outputs = [run(value, CHANGED_NUMBA) for value in (1, 1, 2)]
    assert outputs == ["1 compiled plain\n", "1 cached plain\n", "2 compiled plain\n"]


def test_a_damaged_file_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    file = cache.write("one", b"machine code") / "one"
    assert cache.read("one") == b"machine code"
    file.write_bytes(file.read_bytes()[:-1])
    assert cache.read("one") is None


def test_a_folder_that_cannot_be_written_is_still_read(tmp_path, monkeypatch):
    shared, own = tmp_path / "shared", tmp_path / "own"
    monkeypatch.setattr(cache, "folders", lambda: [shared, own])
    assert cache.write("old", b"1") == shared
    (shared / "new").mkdir()  # this stops even root from writing that file
    assert cache.write("new", b"2") == own
    assert (cache.read("old"), cache.read("new")) == (b"1", b"2")
    assert sorted(file.name for file in shared.iterdir()) == ["new", "old"]


def _allocates(count):
    return np.zeros(count).sum()


@pytest.mark.skipif(bool(os.environ.get("PATHLINE_PLAIN")), reason="the twin counts references")
def test_a_lean_kernel_really_has_no_runtime():
    assert numba.njit(_allocates)(3) == 0
    with pytest.raises(numba.core.errors.NumbaError):
        compiled.lean_kernel(_allocates)(3)


# The fit is left out, since the twin takes most of a minute to compile it. It uses no other shortcut.
PEAKS = """
import numpy as np
from pathline.detection.spots.peaks import find_peaks
from pathline.imaging.filters import blur

response = blur(np.random.default_rng(0).normal(size=(2, 61, 75)), (1.0, 1.4, 1.4), "noise")
peaks = find_peaks(response, 1.0, 1.4)
"""


def test_the_plain_twin_finds_the_same_peaks(tmp_path):
    script = f"{PEAKS}from pathline.compiled import IS_PLAIN\nassert IS_PLAIN\n"
    script += "np.savez('plain', response=response, peaks=peaks)"
    environment = os.environ | {"PATHLINE_PLAIN": "1"}
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=tmp_path, check=True)
    exec(PEAKS, fast := {})
    with np.load(tmp_path / "plain.npz") as plain:
        assert len(fast["peaks"]) > 30 and plain["peaks"].tolist() == fast["peaks"].tolist()
        np.testing.assert_allclose(plain["response"], fast["response"], atol=1e-5)
