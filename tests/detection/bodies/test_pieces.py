"""Rods with a neck are one body; rods that touch are two."""

import numpy as np
import pytest
from scipy import ndimage

import pathline
from pathline.detection.regions import moments_of, united


def test_united_parts_have_the_moments_of_the_whole():
    rng = np.random.default_rng(0)
    picture, part, at = rng.random((20, 30)), rng.integers(0, 6, 600), np.arange(600)
    whole = np.array([0, 1, 0, 2, 1, 0])
    expected = moments_of(at, whole[part], 3, picture)
    assert np.allclose(united(moments_of(at, part, 6, picture), whole), expected)


def movie_of(neck, apart):
    """Short rods, and in the last rows pairs of them in line. `neck` is the light where a pair meets."""
    y, x = np.mgrid[:160, :180]
    frames = []
    for t in range(4):
        along, across, pair = (x + t) % 60 - 30, (y + t) % 20 - 10, y + t >= 100
        rods = np.hypot(np.maximum(abs(np.where(pair, abs(along) - 10 - apart, along)) - 7, 0), across) < 3
        bridge = pair & (abs(along) < 2) & (abs(across) < 3) & (apart == 0)
        frames.append(ndimage.gaussian_filter(np.where(bridge, neck, 1.0 * rods), 1))
    return np.random.default_rng(0).normal(frames, 0.02)


@pytest.mark.parametrize(("neck", "apart", "bodies"), [(0.6, 0, 9), (0.0, 1.0, 18)])
def test_a_shallow_neck_is_within_a_body(neck, apart, bodies):
    found = pathline.detect(movie_of(neck, apart), objects="bodies", size=1.6)
    assert len(found.query("y > 100")) == 4 * bodies
    assert len(found.query("y < 100")) == 4 * 15


def test_a_high_split_cuts_at_the_neck_all_the_same():
    assert len(pathline.detect(movie_of(0.6, 0), size=1.6, split=0.9).query("y > 100")) == 4 * 18
