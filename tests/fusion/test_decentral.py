from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pathline import PathlineError
from pathline.fusion import decentral, learning, sightings_of
from pathline.fusion.intersect import fit, sightlines_of
from pathline.simulation.views import camera_arc, sighted

RIG = camera_arc(2)


def filmed(frames):
    """Sight two particles that rise side by side. Rows go by frame, camera and particle."""
    frame, particle = np.divmod(np.arange(2 * frames), 2)
    truth = pd.DataFrame({"frame": frame, "x": 50, "y": 50, "z": 30 + 20 * particle + 0.2 * frame})
    table = sighted(truth, RIG, np.random.default_rng(0), 0.2, 0, 0).sort_values(
        ["frame", "sensor", "source"]
    )
    sightings = sightings_of(table, RIG)
    return sightings, replace(learning._first_model([sightings]), noise=np.full(2, 0.2))


def test_too_few_frames_for_any_track_are_refused():
    with pytest.raises(PathlineError, match="needs tracks of 3 frames"):
        decentral.TrackFusion(*filmed(2), "tracks")


def test_a_pair_is_judged_by_the_scans_of_its_own_tracks_alone():
    sightings, model = filmed(5)
    fusion, pairs, start = (
        decentral.TrackFusion(sightings, model, "tracks"),
        [[0, 2], [1, 3]],
        np.full((2, 3), 50.0),
    )
    each = [fit(fusion.lines, np.add(pairs, 4 * frame), start) for frame in range(5)]
    for rows in sightings.frames():
        chi_squared, dof, scans = fusion._history(each[0], rows)
        assert chi_squared == pytest.approx(sum(fits.chi_squared for fits in each), abs=0.05)
        assert dof.tolist() == scans.tolist() == [5, 5]


@pytest.mark.parametrize(("method", "is_packed"), [("tracks", True), ("first-fit", False)])
def test_only_first_fit_does_without_the_best_packing(method, is_packed):
    sightings, model = filmed(5)
    matches = decentral.TrackFusion(sightings, model, method).match(sightings.frames()[2])
    assert sorted(matches.fits.members.tolist()) == [[0, 2], [1, 3]]
    assert (matches.total > 0) == is_packed


def test_the_hinge_angles_of_a_pair_give_the_chi_squared_of_its_fit():
    sightings, model = filmed(1)
    lines, members = sightlines_of(sightings, model.noise), np.array([[0, 2], [2, 0], [1, 3]])
    fits = fit(lines, members, np.full((3, 3), 50.0))
    chi_squared, dof = decentral.hinge_chi_squared(lines, members, fits.point)
    assert chi_squared == pytest.approx(fits.chi_squared, rel=0.01) and dof.tolist() == [1, 1, 1]


def test_first_fit_goes_in_the_order_of_the_first_sensor_s_tracks():
    members = np.array([[1, 2, 5], [0, 3, 5]])
    assert decentral._first_fit(members, np.arange(7)).tolist() == [False, True]
