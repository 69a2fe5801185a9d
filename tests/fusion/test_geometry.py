from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.special import chdtri

from pathline.fusion.angle_tracks import angle_tracks
from pathline.fusion.candidates import _compact, _seed_pairs, candidates, charts_of
from pathline.fusion.intersect import FAR, Fits, fit, joined, sightlines_of
from pathline.fusion.prefilter import _grid, crossings, search_boxes
from pathline.fusion.sightings import bounded, sightings_of
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Rig
from pathline.simulation.views import camera_arc, sighted

GATES = chdtri(np.maximum(np.arange(9), 1), 1e-3)


def scene(count, cameras, noise):
    rng, rig = np.random.default_rng(count), camera_arc(cameras)
    truth = pd.DataFrame(rng.uniform(40, 60, (count, 3)), columns=list("xyz")).assign(frame=0)
    return sightlines_of(sightings_of(sighted(truth, rig, rng, noise, 0, 0), rig), np.full(cameras, noise))


def test_the_fit_is_the_least_squares_of_the_pixels():
    lines = scene(1, 3, 0.5)
    views = list(zip(lines.sightings.rig.sensors, lines.sightings.measured, strict=True))
    best = least_squares(
        lambda X: np.ravel([c.project(X[None])[0] - seen for c, seen in views]) / 0.5, [50.0] * 3
    )
    fits = fit(lines, np.array([[0, 1, 2]]), np.full((1, 3), 30.0))
    assert fits.point[0] == pytest.approx(best.x, abs=1e-3)
    assert fits.chi_squared[0] == pytest.approx(2 * best.cost, rel=0.01)
    assert fits.matrices()[0] == pytest.approx(np.linalg.inv(best.jac.T @ best.jac), rel=0.01, abs=2e-5)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_the_prefilter_finds_what_trying_every_tuple_finds(size):
    lines, every = scene(14, 4, 2.0), []
    for used in combinations(range(4), size):
        every += product(*(range(14 * k, 14 * k + 14) if k in used else [-1] for k in range(4)))
    tried = fit(lines, np.array(every), np.full((len(every), 3), 50.0))
    inside = (np.abs(tried.point - 50) < 50).all(axis=1)
    good = tried.members[inside & (tried.chi_squared < GATES[1])]
    found = joined(
        list(candidates(lines, charts_of(lines, np.ones(56, bool), GATES), size, GATES)), 4
    ).members
    assert len(good) > 10
    assert set(map(tuple, good)) <= set(map(tuple, found))
    assert len(found) < len(every) / 3


def test_a_large_frame_comes_in_batches_that_hold_the_same_tuples(monkeypatch):
    lines = scene(40, 2, 2.0)
    charts = charts_of(lines, np.ones(80, bool), GATES)
    (whole,) = candidates(lines, charts, 2, GATES)
    monkeypatch.setattr("pathline.fusion.candidates.BATCH", 50)
    batches = list(candidates(lines, charts, 2, GATES))
    assert len(batches) > 3
    assert sorted(joined(batches, 2).members.tolist()) == sorted(whole.members.tolist())


def test_the_first_pairs_are_of_sensors_that_look_across_each_other():
    angles = np.radians([0, 10, 90, 100])
    charts = {n: SimpleNamespace(facing=np.array([np.cos(a), np.sin(a), 0])) for n, a in enumerate(angles)}
    assert sorted(_seed_pairs(charts, 3)) == [(0, 2), (1, 3)]


def test_a_grid_spreads_its_boxes_over_its_cells():
    corners = np.random.default_rng(0).uniform(0, 0.01, (400, 2)).repeat(2, axis=1)
    assert np.diff(_grid(np.arange(400), corners, 2).starts).max() < 6


def at_heights(heights, errors):
    """Make tuples on the cube's upright axis that are unsure in z alone."""
    zeros = np.zeros(len(heights))
    covariance = np.outer(zeros + np.square(errors), [0, 0, 1, 0, 0, 0])
    covariance[:, :2] = 1e-4
    return Fits(zeros[:, None], np.column_stack([zeros + 50, zeros + 50, heights]), covariance, zeros)


def test_a_point_may_lie_three_errors_outside_the_volume_and_must_fix_a_place():
    fits = at_heights([-6.1, -5.9, 105.9, 106.1, 50, 50], [2, 2, 2, 2, 40, 45])
    assert _compact(scene(1, 2, 1.0), fits).tolist() == [False, True, True, False, True, False]


def test_a_very_unsure_point_is_sought_in_the_whole_chart():
    chart = charts_of(scene(5, 2, 1.0), np.ones(10, bool), GATES)[0]
    sure, unsure = search_boxes(at_heights([50, 50], [1, 100]), chart, 3.0)
    assert np.ptp(sure.reshape(2, 2), axis=1).max() < 0.05
    assert (unsure * [-1, 1, -1, 1] > 1).all()


def test_a_missing_volume_is_guessed_around_the_crossings():
    rig = Rig((Bearing("a", np.zeros(3)), Bearing("b", np.array([100.0, 0, 0]))))
    table = pd.DataFrame({"sensor": ["a", "b"], "azimuth": np.degrees(np.arctan2([30, -70], 120))})
    volume = bounded(sightings_of(table, rig)).volume
    assert volume.mean(axis=1) == pytest.approx([30, 120]) and np.ptp(volume, axis=1).max() < 5


def north_and_east(y):
    """Sight (50, y, 30) from due south, with an elevation, and from the east, coarsely and without one."""
    rig = Rig(
        (Bearing("south", np.array([50.0, -100, 0])), Bearing("east", np.array([250.0, y, 0]))),
        np.array([[0, 100.0]] * 3),
    )
    elevations = [np.degrees(np.arctan2(30, y + 100)), np.nan]
    table = pd.DataFrame({"sensor": ["south", "east"], "azimuth": [0, 270], "elevation": elevations})
    return sightlines_of(sightings_of(table, rig), np.array([1e-3, 0.5]))


def test_rays_cross_at_the_height_of_the_one_that_has_an_elevation():
    _, points = crossings(north_and_east(60), np.array([0, 1]), np.array([1, 0]))
    assert points == pytest.approx(np.tile([50, 60, 30], (2, 1)))


@pytest.mark.parametrize(("y", "kept"), [(105, 1), (-5, 1), (120, 0), (-20, 0)])
def test_rays_may_cross_outside_the_volume_as_far_as_their_noise_explains(y, kept):
    lines = north_and_east(y)  # the coarse bearing is unsure by 1.75 at the crossing
    lines.packed[1, FAR] = 200
    assert len(crossings(lines, np.array([0]), np.array([1]))[0]) == kept


def test_angle_tracks_cross_north_and_each_other_and_leave_clutter_out():
    frame = np.repeat(np.arange(20), 2)
    azimuth = np.where(np.arange(40) % 2, 350 + frame, 12.5 - 1.5 * frame) + np.random.default_rng(0).normal(
        0, 0.03, 40
    )
    measured = np.column_stack([np.append(azimuth % 360, 180), np.full(41, np.nan)])
    track = angle_tracks(np.append(frame, 19), measured, 0.03, circular=True)
    assert (track[:16] == [0, 1] * 8).all()
    assert (track[22:40] == [0, 1] * 9).all()
    assert track[40] == -1
