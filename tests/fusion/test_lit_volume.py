from dataclasses import replace

import numpy as np
import pandas as pd

from pathline.fusion import bounded, diagnostics, sightings_of
from pathline.fusion.lit_volume import _narrowed, lit_volume
from pathline.simulation.views import camera_arc, sighted


def test_a_lit_sheet_is_found_and_unrelated_spots_show_none():
    rng, rig = np.random.default_rng(0), replace(camera_arc(2), volume=None)
    truth = pd.DataFrame(rng.uniform([0, 60, 0], [100, 70, 100], (1000, 3)), columns=list("xyz"))
    spots = sighted(truth.assign(frame=0), rig, rng, missed=0.3, clutter=0.5)
    low, high = lit_volume(bounded(sightings_of(spots, rig))).T
    assert ((truth > low) & (truth < high)).to_numpy().all()
    assert high[1] - low[1] < 35
    spots[["x", "y"]] += rng.normal(0, 40, (len(spots), 2))
    assert lit_volume(bounded(sightings_of(spots, rig))) is None


def test_the_volume_is_not_cut_down_to_the_brighter_of_two_sheets():
    rng, cube = np.random.default_rng(0), np.array([[0, 100.0]] * 3)
    chance = rng.uniform(0, 100, (9000, 3))  # one in nine is a near miss
    bright, dim = (rng.uniform([0, y, 0], [100, y + 4, 100], (n, 3)) for y, n in ((10, 600), (80, 200)))
    for sheets, is_cut in (([bright], True), ([bright, dim], False)):
        points = np.vstack([chance, *sheets])
        box, _ = _narrowed(points, np.arange(len(points)) >= 8000, cube)
        assert (box != cube).any(axis=1).tolist() == [False, is_cut, False]


def test_only_sizes_that_chance_explains_are_doubted():
    summary = {"matches": {4: 50.0, 3: 500.0, 2: 2.0}, "chance": {4: 40.0, 3: 20.0, 2: 70.0}}
    summary["sensors"] = {"cam1": {"strays": 100.0}}
    np.testing.assert_allclose(diagnostics.credible(summary, np.array([4, 3, 2])), [0.2, 1, 1])
