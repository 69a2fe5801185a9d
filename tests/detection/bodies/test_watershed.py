import numpy as np
import pytest
from scipy import ndimage
from skimage.morphology import h_maxima
from skimage.segmentation import watershed

from pathline.detection.bodies.watershed import basins_of


def hills(seed, shape):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 3)
    return (field / field.std()).astype(np.float32)


@pytest.mark.parametrize("shape", [(1, 90, 70), (20, 30, 40)])
def test_basins_are_those_of_scikit_image(shape):
    field, around = hills(0, shape), np.ones((3, 3, 3))
    basins = basins_of(field, 0.2, 1.01, -1.0)
    peaks, count = ndimage.label((field == ndimage.maximum_filter(field, 3)) & (field > 0.2), around)
    theirs = watershed(-field, peaks, around, mask=field > 0.2).take(basins.at)
    assert len(basins.peak) == count
    assert np.mean(basins.peak[basins.basin] == ndimage.maximum(field, peaks, theirs)) > 0.95


@pytest.mark.parametrize("depth", [0.1, 0.5, 1.5])
def test_peaks_merge_as_in_the_h_maxima_transform(depth):
    field = hills(1, (1, 90, 70))
    ours = np.sort(basins_of(field, -9.0, np.inf, depth).peak)
    ours = ours[ours > 0]
    theirs = np.sort(field[0][h_maxima(field[0], depth) > 0])
    assert np.array_equal(ours, theirs[theirs > 0])
