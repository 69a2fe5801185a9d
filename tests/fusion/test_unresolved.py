import numpy as np
import pandas as pd
import pytest

from pathline import fuse, score
from pathline.fusion.sightings import sightings_of
from pathline.fusion.unresolved import resolution_of
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Rig
from pathline.simulation.views import merged, sighted

STATIONS = tuple(Bearing(f"s{n}", np.array([east, 0, 0.0]), 0.3) for n, east in enumerate((-50, 0, 50)))
RIG = Rig(STATIONS, np.array([[-50.0, 50], [40, 80]]))


def layouts(count, sources=7):
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.uniform([-35, 45], [35, 75], (count * sources, 2)), columns=["x", "y"])
    truth = truth.assign(frame=truth.index // sources, particle=truth.index)
    return truth, sighted(truth, RIG, rng, noise=0.3, missed=0, clutter=0)


def test_a_resolution_is_found_only_where_close_pairs_are_missing():
    sharp, noise = layouts(100)[1], np.full(3, 0.3)
    assert not resolution_of(sightings_of(sharp, RIG), noise).any()
    assert resolution_of(sightings_of(merged(sharp, 1.5), RIG), noise) == pytest.approx(1.5, rel=0.05)
    formation = pd.DataFrame({"x": np.tile([-20, -10, 0, 10], 99), "y": 60, "frame": np.arange(396) // 4})
    apart = sighted(formation, RIG, np.random.default_rng(0), noise=0.3, missed=0, clutter=0)
    assert not resolution_of(sightings_of(apart, RIG), noise).any()


def test_sources_in_line_with_two_stations_share_their_sightings():
    """The middle source has a bearing of its own at the third station only."""
    truth, sharp = layouts(40)
    hidden = pd.DataFrame({"x": [0, 0, -12.5], "y": [60, 74, 45.0], "frame": 40, "particle": [-1, -2, -3]})
    last = sighted(hidden, RIG, np.random.default_rng(0), noise=0.01, missed=0, clutter=0)
    points = fuse(merged(pd.concat([sharp, last]), 2), RIG)
    found = points[points["frame"] == 40].sort_values("y")
    assert found[["x", "y"]].to_numpy() == pytest.approx(
        hidden.sort_values("y")[["x", "y"]].to_numpy(), abs=0.1
    )
    assert found.filter(like="row_").nunique().tolist() == [2, 2, 3]
    assert score(points[points["frame"] < 40], truth, radius=3)["point_f1"] > 0.85
