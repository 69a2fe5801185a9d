"""Whether spots keep apart."""

import numpy as np

from pathline.linking.motion.replacement import is_packed


def packed(places):
    spacing = np.ptp(places, axis=0) / len(places) ** 0.5
    return is_packed(np.zeros(len(places), int), places, np.full(len(places), 1 / spacing.prod()), spacing)


def test_a_loosely_packed_sheet_is_packed_and_random_spots_never_are():
    rng, grid = np.random.default_rng(0), np.mgrid[:18, :18].reshape(2, -1).T
    assert np.mean([packed(rng.normal(grid, 0.32)) for _ in range(40)]) > 0.8
    assert not any(packed(rng.uniform(0, 18, grid.shape)) for _ in range(200))
