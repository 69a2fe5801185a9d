"""What compiled.py assumes of Numba's private parts. It passes over their absence, so these must notice."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from pathline.compiled import kernel, lean_kernel

FULL_DISK = """
from numba.core.caching import IndexDataCacheFile

def refuse(*_):
    raise OSError("No space left on device")

IndexDataCacheFile._save_data = refuse
"""
CALLER = """
import first
from callee import value
from pathline.compiled import kernel

@kernel
def call():
    return value()

print(call(), sum(call.stats.cache_hits.values()))
"""
CALLEE = "from pathline.compiled import inner\n\n@inner\ndef value():\n    return {}\n"


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_a_cached_kernel_is_dropped_when_a_function_that_it_calls_changes(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    plain = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}

    def run(value, first=""):
        (tmp_path / "callee.py").write_text(CALLEE.format(value))
        (tmp_path / "first.py").write_text(first)
        command = [sys.executable, "-B", tmp_path / "caller.py"]
        return subprocess.run(command, env=plain, capture_output=True, text=True, check=True).stdout.split()

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
    # A full disk, with room for the index but not for the code; then a cache that is cut short.
    assert [run(3, FULL_DISK), run(3)] == [["3", "0"], ["3", "0"]]
    for file in tmp_path.rglob("*.nbi"):
        file.write_bytes(file.read_bytes()[:40])
    assert run(3) == ["3", "0"]


def _allocates(count):
    return np.zeros(count).sum()


def test_the_stamp_is_where_it_is_patched():
    assert kernel(_allocates)._cache._cache_file._source_stamp


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_a_lean_kernel_really_has_no_runtime():
    assert numba.njit(_allocates)(3) == 0
    with pytest.raises(numba.core.errors.NumbaError):
        lean_kernel(_allocates)(3)
