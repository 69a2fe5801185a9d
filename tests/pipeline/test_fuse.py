import logging
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from pathline import PathlineError, fuse, score
from pathline.formats.rigs.stored import read_rig, write_rig
from pathline.fusion.learning import learn, sample_frames
from pathline.fusion.sightings import sightings_of
from pathline.pipeline.fuse import fused_blocks
from pathline.pipeline.linking import LinkOptions
from pathline.pipeline.tracking.track import track
from pathline.pipeline.tracking.views import confirmed_tracks
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Rig
from pathline.sensors.walls import Cylinder, Flat
from pathline.simulation.movies import filmed
from pathline.simulation.paths import swirling
from pathline.simulation.views import aimed, camera_arc, sighted

CUBE = np.array([[0, 100.0]] * 3)


def rng():
    return np.random.default_rng(1)


def cloud(count, frames=1, axes="xyz", low=0, high=100):
    points = np.random.default_rng(0).uniform(low, high, (count * frames, len(axes)))
    return pd.DataFrame(points, columns=list(axes)).assign(frame=np.repeat(range(frames), count))


def stations(*places, volume=CUBE, noise=None):
    return Rig(tuple(Bearing(f"s{n}", np.array(p, float), noise) for n, p in enumerate(places)), volume)


def fuse_block(*arguments):
    return pd.concat([pd.DataFrame(block.columns) for block in fused_blocks(*arguments)], ignore_index=True)


def real(points, sightings):
    """Whether two of each point's sightings come from one particle."""
    sources = np.sort(np.append(sightings["source"], -1)[points.filter(regex="^row_")], axis=1)
    return ((np.diff(sources) == 0) & (sources[:, 1:] >= 0)).any(axis=1)


def f1(points, sightings, truth):
    return 2 * real(points, sightings).sum() / (len(points) + len(truth))


@pytest.mark.parametrize(("cameras", "method"), [(2, "auto"), (3, "exact"), (4, "relaxed"), (7, "auto")])
def test_cameras(cameras, method):
    truth, rig = cloud(60 if cameras == 2 else 400, 2), camera_arc(cameras)
    sightings = sighted(truth, rig, rng(), noise=0.3)
    before = sightings.copy()
    points = fuse(sightings, rig, method=method)
    assert f1(points, sightings, truth) > (0.9 if cameras == 2 else 0.98)
    assert points.attrs["pathline"]["sensors"]["cam1"]["noise"] == pytest.approx(0.3, rel=0.2)
    pd.testing.assert_frame_equal(sightings, before)


def test_errors_match_the_scatter_and_rates_are_learned():
    truth, rig = cloud(1000), camera_arc(4)
    points = fuse(sighted(truth, rig, rng(), missed=0.15), rig)
    nearest = truth.iloc[KDTree(truth[list("xyz")]).query(points[list("xyz")])[1]]
    for axis in "xyz":
        scaled = np.abs(points[axis].to_numpy() - nearest[axis]) / points[f"{axis}_error"].to_numpy()
        assert (scaled < 1).mean() == pytest.approx(0.683, abs=0.06)
    assert points.attrs["pathline"]["sensors"]["cam2"]["detection"] == pytest.approx(0.85, abs=0.03)


def test_the_stated_correlations_are_those_of_the_errors():
    """Cameras that all look along one diagonal stretch the errors along it."""
    centre, truth = np.full(3, 50.0), cloud(300)
    places = centre + 230 * np.array([[1.3, -0.7, 1], [0.7, -1.3, 1], [1, -1, 0.5]])
    rig = Rig(tuple(aimed(f"cam{n}", place, centre, 2000) for n, place in enumerate(places)), CUBE)
    points = fuse(sighted(truth, rig, rng(), missed=0, clutter=0), rig)
    found = points[list("xyz")].to_numpy()
    miss = found - truth[list("xyz")].to_numpy()[KDTree(truth[list("xyz")]).query(found)[1]]
    actual = np.corrcoef(miss.T)[[0, 0, 1], [1, 2, 2]]
    assert np.sign(actual).tolist() == [-1, 1, -1] and np.abs(actual).min() > 0.6
    assert points.filter(like="_correlation").mean().to_numpy() == pytest.approx(actual, abs=0.06)


def test_probabilities_are_calibrated_where_ghosts_abound():
    truth, rig = cloud(500, 4), camera_arc(2)
    sightings = sighted(truth, rig, rng())
    points = fuse(sightings, rig, min_probability=0).assign(real=lambda p: real(p, sightings))
    bins = points.groupby(pd.cut(points["probability"], [0, 0.6, 0.9, 1]), observed=False)[
        ["probability", "real"]
    ].mean()
    assert bins["real"].to_numpy() == pytest.approx(bins["probability"].to_numpy(), abs=0.07)


def test_units_and_a_missing_volume_do_not_matter():
    truth, rig, tiny = cloud(200), camera_arc(3), camera_arc(3, cube=1e-4)
    sightings = sighted(truth, rig, rng())
    assert fuse(sightings, tiny)["x"].to_numpy() * 1e6 == pytest.approx(fuse(sightings, rig)["x"].to_numpy())
    assert f1(fuse(sightings, replace(rig, volume=None)), sightings, truth) > 0.97


def test_threads_and_pickled_blocks_give_the_same_points(monkeypatch):
    rig = camera_arc(3)
    sightings = sightings_of(sighted(cloud(100, 4), rig, rng()).assign(frame=lambda t: t.frame + 10**12), rig)
    model = learn(sample_frames(sightings))
    monkeypatch.setenv("PATHLINE_THREADS", "3")
    whole = fuse_block(sightings, model, "auto", 0.5)
    monkeypatch.setenv("PATHLINE_THREADS", "1")
    blocks = [pickle.loads(pickle.dumps((sightings.take(rows), model))) for rows in sightings.frames()]
    pd.testing.assert_frame_equal(
        whole, pd.concat([fuse_block(*b, "auto", 0.5) for b in blocks], ignore_index=True)
    )


def test_a_prism_on_a_pipe_shows_two_views_in_one_picture(tmp_path):
    lens, along = aimed("", np.array([0, -500.0, 0]), np.zeros(3), 3000), np.array([1.0, 0, 0])
    halves = []
    for name, side, rows in (("upper", 1, [0, 511]), ("lower", -1, [512, 1023])):
        walls = (
            Flat(np.array([0, -80.0, 0]), np.array([0, -1.0, side]), 1.49),
            Cylinder(np.zeros(3), along, 30, 1.33),
        )
        halves.append(
            replace(lens, name=name, walls=walls, picture="film", region=np.array([[0, 1023], rows]))
        )
    write_rig(rig := Rig(tuple(halves), np.array([[-40, 40], [-30, 30], [-30, 30]])), tmp_path / "rig.json")
    truth = cloud(30, 3, low=-10, high=10)
    points = fuse(sighted(truth, rig, rng(), 0.05, 0, 0).assign(sensor="film"), tmp_path / "rig.json")
    assert (KDTree(points[list("xyz")]).query(truth[list("xyz")])[0] < 0.1).mean() > 0.85


def test_a_camera_with_an_azimuth_sensor_and_one_that_moves():
    truth, camera = cloud(15, 6), camera_arc(2).sensors[0]
    fixed, tables = Bearing("mast", np.array([200.0, 50, 0])), []
    for frame, now in truth.groupby("frame"):
        drone = Bearing("drone", np.array([20.0 * frame, 250, 150]))
        seen = sighted(now, Rig((camera, fixed, drone)), rng(), 0.03, 0, 0)
        seen.loc[seen.sensor == "mast", "elevation"] = np.nan
        seen.loc[seen.sensor == "drone", ["sensor_x", "sensor_y", "sensor_z"]] = drone.position
        tables.append(seen)
    points = fuse(pd.concat(tables), Rig((camera, fixed, Bearing("drone")), CUBE))
    assert (KDTree(points[list("xyz")]).query(truth[list("xyz")])[0] < 0.7).mean() > 0.95
    assert (points["sightings"] == 3).mean() > 0.95


@pytest.mark.parametrize("axes", ["xy", "xyz"])
def test_bearings_all_around_and_across_north(axes):
    rig = stations([50, -30, 0], [40, 55, 0], [130, 40, 0], volume=CUBE[: len(axes)])
    truth = cloud(6, 12, axes)
    sightings = sighted(truth, rig, rng(), noise=0.2)
    points = fuse(sightings.assign(azimuth=sightings["azimuth"] % 360), rig)
    assert f1(points, sightings, truth) > 0.9
    signed = fuse(sightings.assign(azimuth=(sightings["azimuth"] + 180) % 360 - 180), rig)
    assert signed["x"].to_numpy() == pytest.approx(points["x"].to_numpy())


@pytest.fixture(scope="module")
def two_cameras():
    truth, rig = swirling(rng(), 700, 10, (100, 100, 100), speed=0.25), camera_arc(2)
    sightings = sighted(truth, rig, rng())
    return truth, rig, sightings, f1(fuse(sightings, rig), sightings, truth)


@pytest.mark.parametrize(("method", "least"), [("tracks", 0.9), ("hinge", 0.9), ("first-fit", 0.85)])
def test_paths_resolve_ghosts_that_no_single_frame_can(two_cameras, method, least):
    truth, rig, sightings, single = two_cameras
    assert single < 0.8
    assert f1(fuse(sightings, rig, method=method), sightings, truth) > least


def test_tracks_confirm_doubtful_points(two_cameras):
    _, rig, sightings, _ = two_cameras
    points = fuse(sightings, rig, min_probability=0.05)
    tracks = pd.concat(confirmed_tracks([points], LinkOptions(), {}))
    doubtful, confirmed = (table[table["probability"] < 0.5] for table in (points, tracks))
    assert len(confirmed) > 100
    assert real(confirmed, sightings).mean() > real(doubtful, sightings).mean() + 0.2


def test_from_pictures_to_tracks(tmp_path):
    truth, rig = swirling(rng(), 40, 8, (100, 100, 100), speed=1), camera_arc(3, side=200)
    seen = sighted(truth, rig, rng(), 0, 0, 0)
    movies = [
        filmed(view.sort_values("frame"), (200, 200), rng(), snr=12) for _, view in seen.groupby("sensor")
    ]
    assert score(track(movies, rig=rig), truth, radius=1)["link_f1"] > 0.93
    knocked = replace(rig, sensors=(rig.sensors[0].turned(np.array([0.05, 0, 0.1])), *rig.sensors[1:]))
    refined = track(movies, rig=knocked, refine_rig=tmp_path / "better.json")
    assert score(refined, truth, radius=1)["link_f1"] > 0.93
    after = fuse(seen.assign(x=seen.x + rng().normal(0, 0.1, len(seen))), tmp_path / "better.json")
    assert all(np.abs(sensor["bias"]).max() < 0.05 for sensor in after.attrs["pathline"]["sensors"].values())
    with pytest.raises(PathlineError, match="no rig to refine"):
        track(movies[0], refine_rig=tmp_path / "other.json")
    with pytest.raises(PathlineError, match="number of frames"):
        track([movies[0][:5], *movies[1:]], rig=rig)
    with pytest.raises(PathlineError, match="3 pictures"):
        track(movies[:2], rig=rig)


def test_a_pointing_error_shows_as_bias_and_is_refined_away(tmp_path):
    truth, rig = cloud(300, 2), camera_arc(4)
    sightings = sighted(truth, rig, rng())
    knocked = replace(rig, sensors=(rig.sensors[0].turned(np.array([0.05, 0, 0.1])), *rig.sensors[1:]))
    assert abs(fuse(sightings, knocked).attrs["pathline"]["sensors"]["cam1"]["bias"][1]) > 1
    fuse(sightings, knocked, refine_rig=tmp_path / "better.json")
    after = fuse(sightings, read_rig(tmp_path / "better.json")).attrs["pathline"]["sensors"]
    assert all(sensor["noise"] < 0.23 and np.abs(sensor["bias"]).max() < 0.03 for sensor in after.values())


def test_a_warning_comes_for_unrelated_views_only(caplog):
    rig = camera_arc(3)
    sightings = sighted(cloud(300, 3), rig, rng())
    fuse(sightings, rig)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    fuse(sightings.assign(frame=(sightings["frame"] + sightings["sensor"].str[-1].astype(int)) % 3), rig)
    assert "chance" in caplog.text


def test_overlap_is_the_share_of_images_with_a_close_neighbour():
    rig = camera_arc(3)
    sightings = sighted(cloud(2500), rig, rng())
    pixels, figures = (
        sightings.query("sensor == 'cam1'")[["x", "y"]],
        fuse(sightings, rig).attrs["pathline"]["sensors"]["cam1"],
    )
    assert figures["overlap"] == pytest.approx((KDTree(pixels).query(pixels, [2])[0] < 2).mean(), rel=0.25)
    assert figures["confusion"] > figures["overlap"]


def test_unequal_frame_counts_are_fused_with_a_warning(caplog):
    truth, rig = cloud(40, 4), camera_arc(3)
    sightings = sighted(truth, rig, rng()).query("sensor != 'cam3' or frame < 2")
    assert f1(fuse(sightings, rig), sightings, truth) > 0.9
    assert "cam3 0 to 1" in caplog.text


def two_bearings(*azimuths):
    return pd.DataFrame({"sensor": ["s0", "s1"], "frame": 0, "azimuth": azimuths})


def test_one_crossing_and_parallel_rays():
    rig = stations([0, 0, 0], [100, 0, 0], volume=CUBE[:2], noise=1)
    assert fuse(two_bearings(45, 315), rig)[["x", "y"]].to_numpy() == pytest.approx(np.array([[50, 50]]))
    for azimuths in [(0, 0), (90, 270), (225, 135)]:
        assert fuse(two_bearings(*azimuths), rig).empty
        assert fuse(two_bearings(*azimuths).assign(tag="a"), rig).empty


@pytest.mark.parametrize(
    ("sightings", "second", "words"),
    [
        (two_bearings(45, 315).assign(sensor=["s0", "east"]), 100, "'east' is not in the rig"),
        (two_bearings(45, 315), 0, "one place"),
        (two_bearings(45, np.nan), 100, "azimuth"),
        (two_bearings(45, 315).assign(frame=[0, 1]), 100, "no frame holds"),
    ],
)
def test_mistakes_are_named(sightings, second, words):
    with pytest.raises(PathlineError, match=words):
        fuse(sightings, stations([0, 0, 0], [second, 0, 0]))


def test_the_command(cli, tmp_path):
    table, rig, out = (tmp_path / name for name in ("sightings.csv", "rig.json", "points.csv"))
    sighted(cloud(50), camera_arc(3), rng()).to_csv(table, index=False)
    write_rig(camera_arc(3), rig)
    run = cli("fuse", table, "--rig", rig, "-o", out, "--method", "relaxed")
    assert run.status == 0 and "scores over 0.000% more" in run.err and "by chance" in run.err
    assert len(pd.read_csv(out)) == pytest.approx(50, abs=2)
    assert cli("fuse", table, "--rig", rig, "-o", out, "--refine-rig", rig).status == 2


def test_tagged_ellipses_cover_the_truth_and_a_wild_bearing_is_set_aside():
    truth = cloud(300, 1, "xy", 20, 80)
    rig = stations(*[[50 + 90 * np.sin(a), 50 + 90 * np.cos(a), 0] for a in range(6)], volume=None)
    sightings = sighted(truth, rig, rng(), 2, 0, 0).rename(columns={"source": "tag"})
    sightings.loc[(sightings.tag == 0) & (sightings.sensor == "s1"), "azimuth"] += 40
    fixes = fuse(sightings, rig).sort_values("tag")
    (dx, dy), turn = (
        (fixes[["x", "y"]].to_numpy() - truth[["x", "y"]].to_numpy()).T,
        np.radians(fixes.ellipse_azimuth),
    )
    along, across = dx * np.sin(turn) + dy * np.cos(turn), dx * np.cos(turn) - dy * np.sin(turn)
    assert (np.hypot(along / fixes.ellipse_major, across / fixes.ellipse_minor) < 1).mean() == pytest.approx(
        0.94, abs=0.04
    )
    assert fixes["outliers"].tolist()[:2] == [1, 0]


def test_the_noise_of_many_three_bearing_fixes_does_not_collapse():
    rig = stations([-30, 0, 0], [130, 0, 0], [50, 140, 0], volume=None)
    sightings = sighted(cloud(200, 1, "xy", 30, 70), rig, rng(), 5, 0, 0).rename(columns={"source": "tag"})
    assert fuse(sightings, rig).attrs["pathline"]["noise"]["s0"] == pytest.approx(5, rel=0.2)


def test_tagged_cameras():
    truth, rig = cloud(20), camera_arc(3)
    fixes = fuse(sighted(truth, rig, rng(), 0.1, 0, 0).rename(columns={"source": "tag"}), rig).sort_values(
        "tag"
    )
    assert fixes[list("xyz")].to_numpy() == pytest.approx(truth[list("xyz")].to_numpy(), abs=0.1)


@pytest.mark.parametrize(("method", "name"), [("ml", "MLE"), ("andrews", "A-1.5")])
@pytest.mark.parametrize("count", [7, 8])
def test_lenths_table(data, method, name, count):
    bearings, table = (
        pd.read_csv(data / "bearings_lenth" / f, sep=r"\s+") for f in ("lenth.dat", "lenthresults.dat")
    )
    bearings = bearings.drop(index=[6] * (count == 7)).rename(columns={"bearing": "azimuth"})
    fix = fuse(bearings.assign(tag=1), method=method).iloc[0]
    paper, used = table[(table.nobs == count) & (table.estimator == name)].iloc[0], count - fix.outliers
    assert [fix.x, fix.y] == pytest.approx([paper.xhat, paper.yhat], abs=0.006)
    if used == 7:  # with the wild bearing in the fit, his approximate information matrix is not ours
        assert fix.x_error * np.sqrt(1 - 2 / used) == pytest.approx(paper.sex, rel=0.06)


BEARINGS = {
    "sensor": ["west", "east"],
    "frame": 0,
    "azimuth": [45.0, 315.0],
    "elevation": [10.0, 10.0],
    "azimuth_error": [2.0, 3.0],
    "sensor_x": [-60.0, 60.0],
    "sensor_y": 0.0,
}
STATIONS = Rig(tuple(Bearing(name, np.array([x, 0, 0.0]), 0.5) for name, x in (("west", -50), ("east", 50))))


@pytest.mark.parametrize("tags", [{}, {"tag": "a"}], ids=["matched", "tagged"])
@pytest.mark.parametrize("spelling", ["upper", "aliases"])
def test_sightings_are_read_however_their_columns_are_spelled(tmp_path, tags, spelling):
    plain = pd.DataFrame(BEARINGS | tags)
    if spelling == "upper":
        saved = plain.rename(columns=str.upper)
    else:
        angles = {
            "azimuth": "Bearing (rad)",
            "elevation": "Elev [rad]",
            "azimuth_error": "Azimuth error (rad)",
        }
        saved = plain.assign(**{name: np.radians(plain[name]) for name in angles})
        saved = saved.rename(columns=angles | {"sensor": "Station", "sensor_x": "Sensor X"})
    saved.to_csv(tmp_path / "sightings.csv", index=False, sep=";", decimal=",")
    rig = replace(STATIONS, volume=np.array([[-30.0, 30], [30, 90], [0, 30]]))
    points = fuse(tmp_path / "sightings.csv", rig, min_probability=0)
    assert points[["x", "y", "z"]].to_numpy().tolist() == [pytest.approx([0, 60, 14.962], abs=1e-3)]
    assert points["x_error"][0] == pytest.approx(fuse(plain, rig, min_probability=0)["x_error"][0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"frame": [0, None]}, "frame is empty in row 2"),
        ({"sensor": ["west", None]}, "row 2 has no sensor"),
        ({"sensor_x": [-60, "sixty"]}, "sensor_x is 'sixty'"),
    ],
)
def test_a_bad_cell_among_sightings_is_named(change, cause):
    with pytest.raises(PathlineError, match=cause):
        fuse(BEARINGS | {"tag": "a"} | change, STATIONS)
