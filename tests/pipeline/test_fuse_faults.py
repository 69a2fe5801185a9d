"""Other programs' points as sightings, and the mistakes that fusion must notice."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pathline import PathlineError, fuse
from pathline.formats.rigs.stored import write_rig
from pathline.simulation.paths import swirling
from pathline.simulation.views import camera_arc, sighted

RIG = camera_arc(3)
PATHS = 50 + 30 * np.sin(
    np.arange(40)[:, None, None] * np.random.default_rng(0).uniform(0.1, 0.3, (2, 3)) + [[0], [2]]
)
PIXELS = np.array([camera.project(PATHS.reshape(-1, 3)).reshape(40, 2, 2) for camera in RIG.sensors])


def rng():
    return np.random.default_rng(1)


def warnings_of(points):
    return " ".join(points.attrs["pathline"]["warnings"])


def dltdv(pixels=PIXELS):
    names = [f"pt{point}_cam{camera}_{axis}" for point in (1, 2) for camera in (1, 2, 3) for axis in "XY"]
    return pd.DataFrame(pixels.transpose(1, 2, 0, 3).reshape(40, -1), columns=names)


def deeplabcut(pixels, likelihood=1.0):
    levels = [["model"], ["nose", "tail"], ["x", "y", "likelihood"]]
    columns = pd.MultiIndex.from_product(levels, names=["scorer", "bodyparts", "coords"])
    cells = np.dstack([pixels, np.broadcast_to(likelihood, pixels.shape[:2])])
    return pd.DataFrame(cells.reshape(len(pixels), -1), columns=columns)


@pytest.mark.parametrize("saved", [{"na_rep": "NaN"}, {}, {"sep": ";", "decimal": ",", "na_rep": "NaN"}])
def test_dltdv_points_keep_their_frames_across_empty_rows(tmp_path, saved):
    pixels = PIXELS.copy()
    pixels[:, [0, 1, 7]], pixels[2, 10:20] = np.nan, np.nan
    dltdv(pixels).to_csv(tmp_path / "xypts.csv", index=False, **saved)
    points = fuse(tmp_path / "xypts.csv", RIG)
    assert len(points) == 74 and not warnings_of(points)
    expected = PATHS[points["frame"], (points["tag"] == "pt2").astype(int)]
    assert points[list("xyz")].to_numpy() == pytest.approx(expected, abs=1e-6)


def test_a_fault_in_dltdv_points_is_named():
    with pytest.raises(PathlineError, match="pt1_cam2_X holds 'lost'"):
        fuse(dltdv().assign(pt1_cam2_X="lost"), RIG)
    with pytest.raises(PathlineError, match="pt2 has only one coordinate in camera 3"):
        fuse(dltdv().drop(columns="pt2_cam3_Y"), RIG)
    assert "y runs as in the calibration" in warnings_of(fuse(dltdv(PIXELS * [1, -1] + [0, 1023]), RIG))


def test_deeplabcut_files_find_their_cameras_and_hidden_parts_are_left_out(cli, tmp_path):
    files, likelihood, pixels = [], np.ones((3, 40, 2)), PIXELS.copy()
    likelihood[0, :9], pixels[0, :9] = 0.1, 5.0
    for camera in (2, 0, 1):
        files.append(tmp_path / f"mouse-cam{camera + 1}DLC_resnet50_cam1shuffle1.csv")
        deeplabcut(pixels[camera], likelihood[camera]).to_csv(files[-1])
    write_rig(RIG, tmp_path / "rig.json")
    run = cli("fuse", *files, "--rig", tmp_path / "rig.json", "-o", tmp_path / "points.csv", "--method", "ml")
    assert run.status == 0 and "Warning" not in run.err
    points = pd.read_csv(tmp_path / "points.csv").sort_values(["frame", "tag"])
    assert points[list("xyz")].to_numpy() == pytest.approx(PATHS.reshape(-1, 3), abs=1e-4)
    assert points["tag"].tolist()[:2] == ["nose", "tail"]


def test_tables_with_no_names_go_in_the_order_of_the_rig():
    tables = [deeplabcut(own) for own in PIXELS]
    assert fuse(tables, RIG)[list("xyz")].to_numpy() == pytest.approx(PATHS.reshape(-1, 3), abs=1e-6)
    assert "belong to these cameras" in warnings_of(fuse([tables[1], tables[0], tables[2]], RIG))
    with pytest.raises(PathlineError, match="2 tables, and 3 sensors"):
        fuse(tables[:2], RIG)


def test_rows_are_counted_in_each_sensor_s_own_table():
    sightings = sighted(swirling(rng(), 30, 2, (100, 100, 100)), RIG, rng(), missed=0, clutter=0)
    tables = [own.drop(columns="sensor") for _, own in sightings.groupby("sensor")]
    points = fuse(tables, RIG)
    sources = [own["source"].to_numpy()[points[f"row_cam{n}"]] for n, own in enumerate(tables, 1)]
    assert len(points) == 60 and (np.ptp(sources, axis=0) == 0).all()


def test_one_animal_is_not_called_chance():
    rig, truth = camera_arc(4), swirling(rng(), 1, 60, (100, 100, 100), speed=5)
    points = fuse(sighted(truth, rig, rng(), 2, 0, 0), replace(rig, volume=None))
    assert len(points) == 60 and not warnings_of(points)


@pytest.mark.parametrize("count", [2, 200])
@pytest.mark.parametrize("tagged", [False, True])
def test_a_camera_that_dropped_a_frame_is_named(count, tagged):
    truth = swirling(rng(), count, 2400 // count // (1 + 5 * (count == 2)), (100, 100, 100), speed=1)
    sightings, middle = sighted(truth, RIG, rng(), clutter=0), truth["frame"].max() // 2
    if tagged:
        sightings["tag"] = truth["particle"].to_numpy()[sightings["source"]]
    assert "out of step" not in warnings_of(fuse(sightings, RIG))
    sightings = sightings.query(f"sensor != 'cam3' or frame != {middle}")
    early = (sightings["sensor"] == "cam3") & (sightings["frame"] > middle)
    said = warnings_of(fuse(sightings.assign(frame=sightings["frame"] - early), RIG))
    assert "cam3 is out of step" in said and "n - 1 fits frame n of cam1" in said


def test_a_wrong_volume_is_named_with_the_place_where_the_rays_meet():
    truth = swirling(rng(), 30, 5, (100, 100, 20)).assign(z=lambda table: table["z"] + 70)
    thin = replace(RIG, volume=np.array([[0, 100.0], [0, 100], [0, 30]]))
    assert "z 71.97 to 89.76" in warnings_of(fuse(sighted(truth, RIG, rng()), thin))
