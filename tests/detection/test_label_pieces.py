"""Label images and masks as segmenters really leave them."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from pathline import PathlineError
from pathline.detection.labels import learn_labels, measured


def cells(rows, columns=None, depth=None):
    """Discs, or balls, of radius 5 on a grid of 14, numbered in a random order."""
    grid = np.indices((14 * rows, 14 * (columns or rows)))
    numbers = 1 + np.random.default_rng(0).permutation(rows * (columns or rows)).reshape(rows, -1)
    squares = ((grid % 14 - 7) ** 2).sum(axis=0)
    if depth:
        squares = squares + (np.arange(depth)[:, None, None] - depth // 2) ** 2
    return np.where(squares < 25, numbers[tuple(grid // 14)], 0)


def misses(frame, truth, kind=None):
    """Count the objects too many, and the true ones with none within half a pixel."""
    found = measured(learn_labels([frame], "m", kind).regions(frame), frame.shape)
    centres = np.array(ndimage.center_of_mass(truth > 0, truth, np.unique(truth)[1:]))[:, -2:]
    distances = KDTree(np.column_stack([found["y"], found["x"]])).query(centres)[0]
    return len(found["x"]) - len(centres), int((distances > 0.5).sum())


@pytest.mark.parametrize("depth", [None, 11])
@pytest.mark.parametrize("rows", [2, 8])
def test_cells_that_are_cut_in_two_or_four_stay_whole(rows, depth):
    frame = (truth := cells(rows, depth=depth)).copy()
    frame[..., 7::14] = 0
    assert misses(frame, truth) == (0, 0)
    assert misses(frame, truth, "mask")[0] == rows**2
    frame[..., 7::14, :] = 0
    assert misses(frame, truth) == (0, 0)


def test_stray_pixels_near_and_far_move_no_centre():
    frame = (truth := cells(8)).copy()
    numbers = truth[7::14, 7::14]
    frame[7::14, ::14], frame[::14, ::14] = numbers, np.roll(numbers, 4, axis=0)
    assert misses(frame, truth) == misses(frame > 0, truth) == (0, 0)
    assert misses(frame, truth, "labels")[1] == 64
    assert misses(frame > 0, truth, "mask") == (128, 0)


def test_one_number_in_two_places_far_apart():
    frame = (truth := cells(8)).copy()
    frame[truth == truth[-7, -7]] = truth[7, 7]
    assert misses(frame, truth) == (0, 0)
    assert misses(frame, truth, "labels") == (-1, 2)


@pytest.mark.parametrize(
    ("saved", "lost"),
    [(lambda n: n.astype("u1"), 3), (lambda n: n.astype("i1"), 3), (lambda n: n.clip(0, 255), 0)],
    ids=["wrapped", "signed", "clipped"],
)
def test_labels_in_8_bits(saved, lost):
    frame = saved(truth := cells(30))
    assert misses(frame, truth) == (-lost, lost)
    assert "16 bits" in learn_labels([frame], "m").doubts[0] and not learn_labels([truth], "m").doubts


@pytest.mark.parametrize("rows", [2, 4, 12])
def test_classes_and_tiles_that_count_afresh(rows):
    truth = cells(rows, 6)
    for period in (2, 3, 10):
        assert misses(np.where(truth > 0, truth % period + 1, 0), truth) == (0, 0)


def test_small_things_are_no_specks_where_they_are_the_rule():
    frame = np.zeros((90, 90), bool)
    frame[:30, :30] = frame[40::5, 40::5] = True
    assert len(learn_labels([frame], "m").regions(frame).labels) == 101


def test_a_movie_is_refused_unless_the_user_knows_better():
    rng = np.random.default_rng(0)
    spots = ndimage.gaussian_filter(3000.0 * (rng.random((80, 80)) < 0.002), 1.5)
    smooth = 99 + 100 * ndimage.gaussian_filter(rng.normal(size=(80, 80)), 12) + rng.normal(0, 0.25, (80, 80))
    for frame in (smooth.astype(int), rng.poisson(spots + 9), rng.poisson(spots), spots.astype(int)):
        with pytest.raises(PathlineError, match="looks like a movie"):
            learn_labels([frame], "m")
    assert len(learn_labels([frame], "m", "labels").regions(frame).labels) == len(np.unique(frame)) - 1
