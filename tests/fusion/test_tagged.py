import numpy as np
import pandas as pd
import pytest

from pathline.fusion import sightings_of, tagged
from pathline.fusion.ellipses import ellipse_columns
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Rig
from pathline.simulation.views import sighted

RIG = Rig(tuple(Bearing(f"s{n}", np.array([100 * np.sin(n), 100 * np.cos(n), 0])) for n in range(6)))


def bearings(fixes):
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.uniform(-30, 30, (fixes, 2)), columns=["x", "y"]).assign(frame=0)
    return sighted(truth, RIG, rng, 2, 0, 0)


def located(table, method):
    sightings = sightings_of(table, RIG)
    fix = table["source"].to_numpy()[sightings.row]
    return tagged.locate(sightings, fix, method, tagged.Labels(fix, None))


def test_the_noise_comes_from_the_bearings_that_are_to_spare():
    table = bearings(40).query("sensor in ['s0', 's2'] or (sensor == 's4' and source < 10)")
    three = table.query("source < 10")
    fixes = located(three, "ml")
    rays = three.merge(
        pd.DataFrame([(s.name, *s.position[:2]) for s in RIG.sensors], columns=["sensor", "x", "y"])
    )
    east, north = (fixes.point[rays["source"]] - rays[["x", "y"]].to_numpy()).T
    misses = (np.degrees(np.arctan2(east, north)) - rays["azimuth"] + 180) % 360 - 180
    for each in (fixes, located(table, "ml")):
        assert each.noise["s0"] == pytest.approx(np.sqrt(np.sum(misses**2) / 10), rel=0.01)
        assert each.spare == pytest.approx(10)


def test_a_wild_bearing_stays_out_when_the_fixes_are_fitted_again():
    table = bearings(400).query("source < 12 or sensor in ['s0', 's2']").copy()
    table.loc[(table["source"] == 0) & (table["sensor"] == "s1"), "azimuth"] += 60
    fixes, without = (
        located(table, "andrews"),
        located(table.query("source != 0 or sensor != 's1'"), "andrews"),
    )
    assert np.flatnonzero(fixes.outliers).tolist() == [0]
    assert fixes.point[0] == pytest.approx(without.point[0], abs=0.1)
    assert fixes.noise["s0"] == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("azimuth", [0.5, 20, 100, 160])
def test_an_ellipse_has_the_axes_of_its_covariance(azimuth):
    east, north = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    axes = np.array([[3 * east, 3 * north], [north, -east]])
    columns = ellipse_columns((axes.T @ axes)[None], np.array([np.inf]))
    radius = np.sqrt(-2 * np.log(0.05))
    assert np.ravel(list(columns.values())) == pytest.approx([3 * radius, radius, azimuth], rel=1e-4)
