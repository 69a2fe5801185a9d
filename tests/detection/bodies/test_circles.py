"""Circles against drawings whose centres and radii are known."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

import pathline
from pathline.detection.bodies.circles import fitted_circles


def drawn(places, radii, profile, shape=(110, 130)):
    y, x = (np.mgrid[: 4 * shape[0], : 4 * shape[1]] + 0.5) / 4 - 0.5
    fine = sum(profile(np.hypot(x - px, y - py) / r) for (px, py), r in zip(places, radii, strict=True))
    return ndimage.gaussian_filter(fine.reshape(shape[0], 4, shape[1], 4).mean(axis=(1, 3)), 0.8).astype("f4")


def lattice(spacing, shift=0.0):
    j, i = np.mgrid[:5, :6].reshape(2, -1)
    return np.column_stack([i + j % 2 / 2, j * 0.75**0.5]) * spacing + 15.3 + shift


def test_centres_and_radii_are_found_to_a_fraction_of_a_pixel():
    rng = np.random.default_rng(0)
    places, radii = lattice(19) + rng.uniform(-0.5, 0.5, (30, 2)), rng.uniform(4.5, 7.5, 30)
    found = fitted_circles(drawn(places, radii, lambda r: r < 1), 1.3, 0.02)
    distance, near = KDTree(places).query(np.column_stack([found.x, found.y]))
    assert sorted(near) == list(range(30))
    assert distance.max() < 0.1
    assert np.allclose(found.radius, radii[near], atol=0.25)
    assert found.support.min() > 0.95


def test_discs_in_contact_come_apart_and_their_gaps_are_no_circles():
    picture = drawn(places := lattice(16), np.full(30, 8), lambda r: r < 1)
    found = fitted_circles(picture, 1.6, 0.02)
    distance, near = KDTree(places).query(np.column_stack([found.x, found.y]))
    assert sorted(near) == list(range(30))
    assert distance.max() < 0.7
    assert not (fitted_circles(-picture, 1.6, 0.02).support > 0.6).any()


def test_a_bar_has_no_whole_rim_and_a_flat_picture_none_at_all():
    bar = np.zeros((40, 80), "f4")
    bar[14:26, 10:70] = 1
    assert (fitted_circles(ndimage.gaussian_filter(bar, 0.8), 1.3, 0.02).support < 0.6).all()
    assert not len(fitted_circles(0 * bar, 1.3, 0.02).x)


def test_asking_for_circles_gives_the_outer_rims_of_rings():
    rings = [drawn(lattice(18, k), np.full(30, 8), lambda r: (r < 1) & (r > 0.6)) for k in range(3)]
    found = pathline.detect(np.random.default_rng(0).normal(rings, 0.03), objects="circles", dark=False)
    assert len(found) == 90
    assert np.median(found.width) == pytest.approx(16, abs=0.6)
    assert found.attrs["pathline"]["outline"] == "circle"


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((3, 40, 40), {}, "No circles"),
        ((3, 4, 40, 40), {}, "circles are flat"),
        ((3, 40, 40), {"split": 0.5}, "is for bodies"),
    ],
)
def test_circles_that_cannot_be_had_are_refused(shape, options, cause):
    with pytest.raises(pathline.PathlineError, match=cause):
        pathline.detect(np.zeros(shape), objects="circles", **options)
