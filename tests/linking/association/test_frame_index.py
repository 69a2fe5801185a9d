import numpy as np
import pytest

from pathline.compiled import lean_kernel
from pathline.linking.association.frame_index import build_index, spots_within
from pathline.linking.spots import Spots


@lean_kernel
def search(index, frame, box, found):
    return spots_within(index, frame, box, found)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_search_misses_nothing(axes):
    rng = np.random.default_rng(axes)
    spots = Spots(np.repeat([0, 1, 7, 8], [1, 900, 12, 300]), rng.standard_cauchy((1213, axes)))
    index, order, _ = build_index(spots.position, spots.first, spots.field, np.ones(axes))
    spots, found = spots[order], np.empty(1000, np.int64)
    times = np.unique(spots.time)
    for frame in rng.integers(0, 4, 200):
        box = np.sort(rng.normal(0, 2, (2, 3)), axis=0)
        inside = ((spots.position >= box[0, -axes:]) & (spots.position <= box[1, -axes:])).all(axis=1)
        listed = found[: search(index, frame, box, found)]
        assert set(np.flatnonzero(inside & (spots.time == times[frame]))) <= set(listed)
        assert (spots.time[listed] == times[frame]).all()


def test_density_follows_the_spots():
    position = np.random.default_rng(0).random((6000, 2)) * 100
    position[2000:, 0] /= 2
    spots = Spots(np.zeros(6000, int), position)
    _, order, density = build_index(position, spots.first, spots.field, np.ones(2))
    x = position[order, 0]
    assert np.median(density[x < 45]) == pytest.approx(1.0, rel=0.1)
    assert np.median(density[x > 55]) == pytest.approx(0.2, rel=0.1)


def test_spots_that_differ_in_the_last_digits_are_in_order_whatever_the_input_s():
    rng = np.random.default_rng(0)
    position = np.append(1 + 1e-15 * rng.permutation(3000), [-50, 50])[:, None]
    spots = Spots(np.zeros(3002, int), position)
    order = build_index(position, spots.first, np.array([[-50.0], [50.0]]), np.ones(1))[1]
    assert (np.diff(position[order, 0]) > 0).all()
