import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import regionprops

from pathline.detection.regions import moments_of, region_columns


def test_moments_are_scikit_image_s():
    rng = np.random.default_rng(0)
    picture = ndimage.gaussian_filter(rng.normal(size=(90, 120)), 3)
    labels, count = ndimage.label(picture > 0.05)
    at = np.flatnonzero(labels)
    moments = moments_of(at, labels.take(at) - 1, count, picture)
    ours = region_columns(moments, 2, np.ones(count), moments.mean)
    for k, theirs in enumerate(regionprops(labels, picture)):
        assert (ours["y"][k], ours["x"][k]) == pytest.approx(theirs.centroid)
        assert (ours["area"][k], ours["brightness"][k]) == pytest.approx((theirs.area, theirs.intensity_mean))
        assert ours["length"][k] ** 2 == pytest.approx(theirs.axis_major_length**2 + 16 / 12)
        assert ours["width"][k] ** 2 == pytest.approx(theirs.axis_minor_length**2 + 16 / 12)
        if theirs.eccentricity > 0.3:  # their angle runs from +y towards +x
            assert np.sin(ours["orientation"][k] + theirs.orientation) ** 2 == pytest.approx(1)


def test_binned_moments_return_to_the_frame_s_pixels():
    small = np.zeros((3, 8, 9))
    small[1:, 2:5, 3:8] = small[1, 5, 3] = 1
    large = np.kron(small, np.ones((2, 3, 4)))
    binned, whole = (moments_of(np.flatnonzero(v), v[v > 0] * 0, 1, v) for v in (small, large))
    np.testing.assert_allclose(binned.unbinned((2, 3, 4)), whole)
