import numpy as np
import pytest
from scipy import ndimage, spatial

from pathline.detection.spots import learn_spots
from pathline.imaging.psf import render


def positions(found):
    return np.column_stack([found.columns["x"], found.columns["y"]])


def test_stated_errors_hold_in_correlated_noise():
    """Correlation raises the noise at a spot's scale more than its slope, and positions feel the slope."""
    rng = np.random.default_rng(0)
    grid = np.mgrid[16:256:32, 16:256:32].reshape(2, -1).T
    truths = [grid + rng.random(grid.shape) for _ in range(6)]
    noise = ndimage.gaussian_filter(rng.normal(size=(6, 256, 256)), (0, 1.5, 1.5), mode="wrap")
    noise += rng.normal(0, 0.05, noise.shape)
    frames = [render((256, 256), truth, 1.4, 150) + n for truth, n in zip(truths, noise, strict=True)]
    detector, ratios = learn_spots(frames, 0.01), []
    for frame, truth in zip(frames, truths, strict=True):
        found = detector.find(frame)
        nearest = spatial.KDTree(positions(found)).query(truth)[1]
        ratios.append((positions(found)[nearest] - truth) / found.columns["x_error"][nearest, None])
    assert np.std(ratios) == pytest.approx(1, abs=0.12)
