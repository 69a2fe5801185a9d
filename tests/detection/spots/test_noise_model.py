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


def packing(kind, spacing, rng, side=160):
    row, column = np.mgrid[:40, :40].reshape(2, -1)
    at = np.column_stack([column, row] if kind == "square" else [column + row % 2 / 2, 0.87 * row])
    at = spacing * (at + 0.6 + rng.normal(0, 0.08 if kind == "glass" else 0.03, at.shape))
    return at[(at < [side * (0.6 if kind == "part" else 1) - 3, side - 3]).all(axis=1)]


@pytest.mark.parametrize(
    ("kind", "width", "gap", "sign"),
    [
        ("hexagonal", 3, 4, 1),
        ("hexagonal", 1.3, 4, -1),
        ("square", 2, 4, 1),
        ("glass", 2, 4.5, 1),
        ("part", 2, 4, 1),
    ],
)
def test_packed_spots_are_not_taken_for_noise(kind, width, gap, sign):
    rng = np.random.default_rng(0)
    truth = packing(kind, gap * width, rng)
    clean = 300 + sign * render((160, 160), truth, width, 600 * width**2 * rng.normal(1, 0.05, len(truth)))
    detector = learn_spots([rng.normal(clean, 2) for _ in range(3)], 0.01)
    found = positions(detector.find(rng.normal(clean, 2)))
    assert 0.985 * len(truth) <= len(found) <= len(truth)
    assert spatial.KDTree(truth).query(found)[0].mean() < 0.04 * width
    assert detector.settings()["pixel noise"] < 6  # it is 2; taken for noise, the spots would make it 90
    # With no bare background, the skirts of the spots pass for it, and the size comes out a little small.
    assert 0.88 * width < detector.settings()["spot size"] < 1.02 * width


@pytest.mark.parametrize("grain", [1.5, 3, 6])
def test_a_still_texture_is_not_packed_spots(grain):
    rng = np.random.default_rng(1)
    texture = ndimage.gaussian_filter(rng.normal(size=(160, 160)), grain, mode="wrap")
    frames = [rng.normal(40 * texture / texture.std(), 2) for _ in range(4)]
    assert len(learn_spots(frames, 0.01).find(frames[0]).support) == 0
