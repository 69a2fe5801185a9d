"""The cache of compiled kernels, and the plain twin that takes over when Numba's private parts change."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

import pathline
from pathline import compiled
from pathline.compiled import cache
from pathline.simulation.movies import filmed
from pathline.simulation.paths import swirling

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


def test_the_plain_twin_finds_the_same_spots(tmp_path):
    rng = np.random.default_rng(0)
    movie = filmed(swirling(rng, 25, 4, (74, 60)), (61, 75), rng, 6)  # rows that end within a lane
    np.save(tmp_path / "movie.npy", movie)
    script = "import numpy, pathline, pathline.compiled as c; assert c.IS_PLAIN\n"
    script += "numpy.save('spots.npy', pathline.detect(numpy.load('movie.npy'), objects='spots').to_numpy())"
    environment = os.environ | {"PATHLINE_PLAIN": "1"}
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=tmp_path, check=True)
    fast = pathline.detect(movie, objects="spots").to_numpy()
    assert len(fast) > 80
    np.testing.assert_allclose(np.load(tmp_path / "spots.npy"), fast, rtol=1e-3)
