from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.special import chdtri

from pathline.fusion.angle_tracks import angle_tracks
from pathline.fusion.candidates import candidates, charts_of
from pathline.fusion.intersect import fit, joined, sightlines_of
from pathline.fusion.sightings import sightings_of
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
