"""The compiled lanes against their own NumPy bodies."""

import numba
import numpy as np
import pytest

from pathline import lanes
from pathline.compiled import IS_PLAIN


def everything(source, out):
    a, b = lanes.load(source, (0, 2)), lanes.load_within(source, (1, 9))
    mixed = (a + 2) * b - 1.5 / (3 + lanes.absolute(a)) + lanes.sqrt(lanes.numbers()) * (a < b)
    mixed -= lanes.maximum(a, b) / lanes.full(7) + lanes.minimum(b, 0.25)
    one = other = lanes.full(1)
    one += a
    mixed *= one - 2 * other
    lanes.store(out[0], 1, mixed)
    lanes.store_within(out, (1, 15), a)
    lanes.store_within(out, (2, 4), lanes.load_within(source, (2, 4)))
    return lanes.total(mixed), lanes.bits(b > 0), lanes.first_bit(lanes.bits(a > 1))


@pytest.fixture(params=["intrinsics", "lane by lane"])
def either_way(request, monkeypatch):
    if request.param == "lane by lane":
        monkeypatch.setattr(lanes, "_has_intrinsic", lambda _: False)


def test_llvm_knows_each_intrinsic_but_not_one_that_has_changed(monkeypatch):
    assert all(map(lanes._has_intrinsic, lanes._INTRINSICS)) != IS_PLAIN
    name, result, arguments = lanes._INTRINSICS["sqrt"]
    changed = {"renamed": ("llvm.root.v16f32", result, arguments), "longer": (name, result, arguments * 2)}
    monkeypatch.setattr(lanes, "_INTRINSICS", changed)
    assert not any(map(lanes._has_intrinsic, changed))


def test_compiled_lanes_mean_what_their_bodies_say(either_way):
    source = np.random.default_rng(0).normal(size=(3, 20)).astype(np.float32)
    compiled, plain = np.full((2, 3, 20), 9, np.float32)
    assert numba.njit(everything)(source, compiled) == pytest.approx(everything(source, plain), rel=1e-5)
    assert compiled == pytest.approx(plain, abs=1e-5)
    assert (compiled[2] == [9] * 4 + source[2, 4:].tolist()).all()


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_bounds_checks_cover_the_last_lane():
    summed = numba.njit(lambda row, at: lanes.total(lanes.load(row, at)), boundscheck=True)
    assert summed(np.ones(20, np.float32), 4) == 16
    with pytest.raises(IndexError):
        summed(np.ones(20, np.float32), 5)


def test_arrays_begin_on_a_cache_line():
    assert all(lanes.empty(3, length).ctypes.data % 64 == 0 for length in range(1, 20))
