"""Tagged bearings whose errors are biased, or last."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from pathline import PathlineError, fuse
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Rig
from pathline.simulation.views import camera_arc, sighted

TOWERS = np.array([[-30.0, 0, 0], [130, -10, 0], [120, 140, 0], [-20, 120, 0]])


def exact(fixes, places=TOWERS, repeats=1, height=0):
    """Sources, and a row for each bearing of each from each place."""
    truth = np.random.default_rng(0).uniform([20, 20, height], [80, 80, 2 * height], (fixes, 3))
    tag, station, _ = np.indices((fixes, len(places), repeats)).reshape(3, -1)
    angles = Bearing("").project(truth[tag], places[station])
    table = pd.DataFrame({"tag": tag, "place": station, "azimuth": angles[:, 0]})
    table[["sensor_x", "sensor_y"]] = places[station, :2]
    return truth, table.assign(elevation=angles[:, 1]) if height else table


def spoiled(table, errors):
    return table.assign(azimuth=table["azimuth"] + errors)


def coverage(fixes, truth):
    dx, dy = (fixes[["x", "y"]].to_numpy() - truth[fixes["tag"], :2]).T
    turned = (dy + 1j * dx) * np.exp(-1j * np.radians(fixes["ellipse_azimuth"].to_numpy()))
    return np.mean(np.hypot(turned.real / fixes["ellipse_major"], turned.imag / fixes["ellipse_minor"]) < 1)


@pytest.mark.parametrize("lasting", [0, 2])
def test_repeats_narrow_the_ellipse_only_as_far_as_they_are_independent(lasting):
    truth, table = exact(200, repeats=8)
    rng = np.random.default_rng(1)
    fixes = fuse(spoiled(table, rng.normal(0, 1, len(table)) + rng.normal(0, lasting, 800).repeat(8)))
    summary = fixes.attrs["pathline"]
    assert coverage(fixes, truth) == pytest.approx(0.95, abs=0.03)
    assert summary["lasting_share"] == pytest.approx(lasting**2 / (1 + lasting**2), abs=0.03)
    assert summary["noise"]["observer"] == pytest.approx(np.hypot(1, lasting), rel=0.07)
    assert not summary["bias"]


def test_many_repeats_from_one_station_do_not_outvote_the_others():
    rng, table = np.random.default_rng(1), exact(60, repeats=20)[1]
    table = spoiled(table, rng.normal(0, 0.1, len(table)) + rng.normal(0, 2, 240).repeat(20))
    uneven = table[(table["place"] == 0) | (table.index % 20 == 0)]
    np.testing.assert_allclose(fuse(uneven)[["x", "y"]], fuse(table)[["x", "y"]], atol=0.6)


def test_errors_that_last_through_a_tags_fixes_are_no_evidence_of_a_bias():
    rng, table = np.random.default_rng(1), exact(8, repeats=15)[1]
    table = spoiled(table, rng.normal(0, 0.2, len(table)) + rng.normal(0, 2, 32).repeat(15))
    assert not fuse(table.assign(frame=table.index % 15)).attrs["pathline"]["bias"]


def test_copies_of_a_bearing_add_nothing():
    table = spoiled(exact(40)[1], np.random.default_rng(1).normal(0, 1, 160))
    np.testing.assert_allclose(fuse(pd.concat([table] * 5))["x_error"], fuse(table)["x_error"], rtol=0.03)


def test_errors_that_wander_along_a_walk_are_allowed_for():
    path = np.column_stack([np.linspace(-60, 160, 60), np.full(60, -30), np.zeros(60)])
    truth, table = exact(120, path)
    wander = lfilter([0.44], [1, -0.9], np.random.default_rng(1).normal(size=len(table)))
    fixes = fuse(spoiled(table, wander).assign(observer="walker"))
    scores = (fixes[["x", "y"]].to_numpy() - truth[:, :2]) / fixes[["x_error", "y_error"]].to_numpy()
    assert 0.6 < scores.std() < 1.1  # Taken as independent, they would give over 3.


@pytest.mark.parametrize("named", [False, True])
def test_each_observers_bias_is_learned_and_taken_off(named):
    truth, table = exact(150)
    biases, noise = np.array([6, -3, 0, 10]), np.random.default_rng(1).normal(0, 1, len(table))
    observer = (table["place"] + named * table["tag"]) % 4
    seen = spoiled(table, biases[observer] + noise)
    fixes = fuse(seen.assign(Observer=np.array(list("abcd"))[observer]) if named else seen)
    summary = fixes.attrs["pathline"]
    names = "abcd" if named else [f"({x:g}, {y:g})" for x, y, _ in TOWERS]
    found, errors = (np.array([summary[key][name][0] for name in names]) for key in ("bias", "bias_error"))
    assert (np.abs(found - biases) < 3 * errors).all() and (errors < 0.7).all()
    assert summary["noise"]["observer"] == pytest.approx(1, abs=0.1)
    assert coverage(fixes, truth) > 0.9


def test_a_bias_in_elevation_is_learned_too():
    truth, table = exact(100, height=20)
    table[["azimuth", "elevation"]] += np.random.default_rng(1).normal(0, 0.3, (len(table), 2))
    table.loc[table["place"] == 1, "elevation"] += 4
    fixes = fuse(table)
    assert fixes.attrs["pathline"]["bias"]["(130, -10)"] == pytest.approx([0, 4], abs=0.6)
    assert np.sqrt(np.mean(((fixes["z"] - truth[:, 2]) / fixes["z_error"]) ** 2)) < 1.4


def test_a_stated_noise_that_the_bearings_belie_is_widened():
    truth, table = exact(100)
    seen = spoiled(table, np.random.default_rng(1).normal(0, 2, len(table)))
    for stated, used in ((0.7, 2), (3, 3)):
        fixes = fuse(seen, Rig((Bearing("observer", noise=stated),)))
        assert fixes.attrs["pathline"]["noise"]["observer"] == pytest.approx(used, rel=0.1)
        assert coverage(fixes, truth) > 0.9


def test_coarse_bearings_keep_their_coverage():
    truth, table = exact(300, np.array([[-40.0, -30, 0], [50, -70, 0], [140, -30, 0]]))
    fixes = fuse(spoiled(table, np.random.default_rng(1).normal(0, 15, len(table))))
    assert coverage(fixes, truth) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize(
    ("stations", "repeats", "words"),
    [(2, 1, "noise is unknown"), (2, 5, "No fix has a station to spare"), (3, 1, "3 independent angles")],
)
def test_what_the_bearings_cannot_show_is_said(stations, repeats, words):
    table = exact(20, TOWERS[:stations], repeats)[1]
    fixes = fuse(spoiled(table, np.random.default_rng(1).normal(0, 1, len(table))))
    assert len(fixes) == 20
    assert words in fixes.attrs["pathline"]["warnings"][0]


def test_known_places_show_errors_that_no_misfit_can():
    truth, table = exact(300)
    rng = np.random.default_rng(1)
    truth[:, :2] += rng.normal(0, 4, (300, 2))
    table = spoiled(table, rng.normal(0, 1, len(table)))
    assert coverage(fuse(table), truth) < 0.4
    table[["known_x", "known_y"]] = np.where(table[["tag"]] < 100, truth[table["tag"], :2], np.nan)
    fixes = fuse(table)
    assert coverage(fixes[100:], truth) == pytest.approx(0.95, abs=0.04)
    assert (fixes.attrs["pathline"]["trials"], fixes.attrs["pathline"]["warnings"]) == (100, [])


@pytest.mark.parametrize(
    ("known", "cause"),
    [
        ({"known_x": 1}, "row 1 needs numbers for both"),
        ({"known_x": 1, "known_y": [2, 2, "north", 2]}, "row 3 needs numbers"),
        ({"known_x": 1, "known_y": [2, 2, 2, 3]}, "tag 0 has two known places"),
    ],
)
def test_bad_known_places_are_refused(known, cause):
    with pytest.raises(PathlineError, match=cause):
        fuse(exact(1)[1].assign(**known))


def test_a_sighting_beyond_a_lenss_fold_costs_no_fix():
    barrel = np.array([-0.3])
    rig = Rig(tuple(replace(c, lens=replace(c.lens, distortion=barrel)) for c in camera_arc(3).sensors))
    truth = pd.DataFrame(exact(10, height=30)[0], columns=list("xyz")).assign(frame=0)
    table = sighted(truth, rig, np.random.default_rng(0), 0.1, 0, 0).rename(columns={"source": "tag"})
    table.loc[4, "x"] = 2400
    fixes = fuse(table, rig).sort_values("tag")
    np.testing.assert_allclose(fixes[list("xyz")], truth[list("xyz")], atol=0.2)
    assert "1 sighting(s), the first in row 5, have no ray" in fixes.attrs["pathline"]["warnings"][0]


def test_real_repeated_bearings_are_covered(data):
    table = pd.read_csv(data / "bearings_roh" / "roh.csv").query("frame < 100")
    codes, sites = pd.factorize(table["tag"])
    truth = np.array([site.split("_") for site in sites], float)
    assert coverage(fuse(table.assign(tag=codes, frame=table["frame"] // 10)), truth) > 0.88


def test_heavy_tails_are_learned_across_the_fixes():
    (truth, table), rng = exact(600), np.random.default_rng(1)
    errors = 2 * rng.normal(size=len(table)) / np.sqrt(rng.chisquare(3, 600) / 3)[table["tag"]]
    fixes = fuse(spoiled(table, errors))
    assert 2 < fixes.attrs["pathline"]["tail"] < 8
    assert 0.925 < coverage(fixes, truth) < 0.98
    # The ellipses hold at every stated size, and the noisiest fixes get wider ones.
    area = fixes["ellipse_major"] * fixes["ellipse_minor"]
    assert all(coverage(some, truth) > 0.88 for _, some in fixes.groupby(pd.qcut(area, 3), observed=True))
    noisiest = fixes["tag"].isin(np.argsort(np.bincount(table["tag"], errors**2))[-120:])
    assert area[noisiest].median() > 1.5 * area[~noisiest].median()
    assert fuse(spoiled(table, rng.normal(0, 2, len(table)))).attrs["pathline"]["tail"] is None


def test_bearings_that_were_made_to_agree_get_no_errors():
    (truth, table), rng = exact(80), np.random.default_rng(2)
    table = spoiled(table, rng.normal(0, 4, len(table)))[(table["tag"] < 30) | (table["place"] < 3)]
    assert fuse(table)["ellipse_major"].notna().all()
    first = fuse(table).set_index("tag").loc[table["tag"]]
    towards = np.degrees(
        np.arctan2(*(first[["x", "y"]].to_numpy() - table[["sensor_x", "sensor_y"]].to_numpy()).T)
    )
    table = spoiled(table, 0.7 * ((towards - table["azimuth"] + 180) % 360 - 180) * (table["tag"] >= 30))
    fixes = fuse(table)
    assert fixes["ellipse_major"].isna().all() and "retaken" in fixes.attrs["pathline"]["warnings"][0]
    assert coverage(fuse(table.assign(azimuth_error=4.0)), truth) > 0.88
