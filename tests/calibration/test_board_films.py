"""Films whose pictures are stood in for by their times, and whose corners are projected with noise."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pathline.calibration import (
    Board,
    BoardFilm,
    CornerFinder,
    UncalibratedCamera,
    in_step,
    search_films,
    synchronised,
)
from pathline.simulation.views import aimed

PLACES = np.array([(x, y, 0.0) for y in range(-48, 49, 24) for x in range(-72, 73, 24)])
CAMERAS = [
    aimed(f"cam{n}", np.array([x, -600.0, 40]), np.zeros(3), 800, 640) for n, x in enumerate((-200, 200))
]


def waved(time):
    turn = Rotation.from_rotvec(0.35 * np.sin(time * np.array([0.051, 0.083, 0.037]) + [0, 1, 2]))
    upright = Rotation.from_rotvec([np.pi / 2, 0, 0])
    return (turn * upright).apply(PLACES) + 55 * np.sin(time * np.array([0.071, 0.043, 0.097]) + [3, 4, 5])


class Projector(CornerFinder):
    def __init__(self, camera, visible):
        self.board, self.camera, self.visible = Board((8, 6), 24, None), camera, visible
        self.rng = np.random.default_rng(int(camera.name[-1]))

    def __call__(self, time):
        if not self.visible(time):
            return np.zeros((0, 3)), np.zeros((0, 2))
        pixels = self.camera.project(waved(time)) + self.rng.normal(0, 0.1, (len(PLACES), 2))
        return PLACES * self.rng.choice([-1, 1]), pixels  # a chequerboard may be seen half turned


def films(count, clock=lambda frame: frame, visible=(lambda time: True,) * 2):
    return [
        BoardFilm(
            UncalibratedCamera(camera.name, camera.size), np.arange(count), read, Projector(camera, sees)
        )
        for camera, read, sees in zip(
            CAMERAS, (iter, lambda frames: map(clock, frames)), visible, strict=True
        )
    ]


def test_a_long_film_is_searched_until_the_cameras_share_views():
    both = films(20_000, visible=(lambda time: time < 9_060, lambda time: time > 9_030))
    instants = search_films(both)
    assert (both[0].shows(instants) & both[1].shows(instants)).sum() >= 10
    assert len(instants) <= 150 and both[0].searched.sum() < 3000


@pytest.mark.parametrize(("count", "offset"), [(60, 0), (60, 1), (400, -21.3)])
def test_the_offset_between_films_is_found(count, offset):
    both = films(count, lambda frame: frame - offset)
    instants = synchronised(both, search_films(both))
    assert both[1].lags + both[1].fraction == pytest.approx([offset], abs=0.02)
    instant = instants[len(instants) // 2]
    pixels = both[1].corners(both[1].frames(instant)).pixels
    assert pixels == pytest.approx(CAMERAS[1].project(waved(instant)), abs=0.5)


def test_a_dropped_frame_changes_the_lag():
    both = films(80, lambda frame: frame + (frame >= 40))
    synchronised(both, search_films(both))
    assert both[1].frames(np.array([0, 38, 42, 79])).tolist() == [0, 38, 41, 78] and not both[1].fraction


@pytest.mark.parametrize("offset", [0, 3, -1.4])
def test_the_offset_between_a_wands_films_is_found(offset):
    sensor, frame, end = np.indices((2, 150, 2)).reshape(3, -1)
    true, filmed = (
        np.array(
            [
                CAMERAS[s].project(waved(f - late * s)[[0, -1]])[e]
                for s, f, e in zip(sensor, frame, end, strict=True)
            ]
        )
        for late in (0, offset)
    )
    pixels, offsets = in_step(
        sensor, frame, 2 * end - 1, filmed + np.random.default_rng(0).normal(0, 0.1, true.shape)
    )
    assert offsets == pytest.approx([0, offset], abs=0.05) and np.nanmax(np.abs(pixels - true)) < 0.6
