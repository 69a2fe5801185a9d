import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pathline import PathlineError, calibrate, fuse
from pathline.formats.rigs.stored import read_rig
from pathline.sensors.lens import Lens
from pathline.sensors.rays import unit
from pathline.sensors.walls import Flat
from pathline.simulation.views import aimed, camera_arc

WORLD = ["world_x", "world_y", "world_z"]
CENTRE = np.full(3, 50.0)
PLAIN = camera_arc(3).sensors[0]
CLOSE = aimed("cam1", np.array([40.0, -45, 60]), CENTRE, 420)
OPTICS = {
    "perspective": PLAIN,
    "perspective with k1": replace(CLOSE, lens=Lens(CLOSE.lens.matrix, np.array([-0.05, 0, 0, 0]))),
    "fisheye with k1": replace(CLOSE, lens=Lens(CLOSE.lens.matrix, np.array([-0.02, 0, 0, 0]), fisheye=True)),
    "telecentric": aimed("cam1", CENTRE + 1e9 * unit(np.array([1, -2, 0.5])), CENTRE, 6e9),
    "perspective with window": replace(PLAIN, walls=(Flat(np.array([0, -40.0, 0]), np.eye(3)[1], 1.33),)),
}


def known(cameras, count=120, noise=0.1, seed=0, depth=(0, 100)):
    rng = np.random.default_rng(seed)
    points = rng.uniform([0, depth[0], 0], [100, depth[1], 100], (count, 3))
    views = [np.hstack([rng.normal(camera.project(points), noise), points]) for camera in cameras]
    table = pd.DataFrame(np.vstack(views), columns=["x", "y", *WORLD])
    return table.assign(sensor=np.repeat([camera.name for camera in cameras], count))


def miss(camera, marks):
    return np.sqrt(((camera.project(marks[WORLD].to_numpy()) - marks[["x", "y"]]) ** 2).sum(axis=1).mean())


@pytest.mark.parametrize("name", OPTICS)
def test_the_optics_are_recognised(name, tmp_path):
    rig = calibrate(known([OPTICS[name]]), size=(1024, 1024))
    rig.save(tmp_path / "rig.json")
    assert rig.summary["sensors"]["cam1"]["optics"] == name
    assert miss(read_rig(tmp_path / "rig.json").sensors[0], known([OPTICS[name]], noise=0, seed=1)) < 0.06
    assert json.loads((tmp_path / "rig.json").read_text())["version"] == 1 + ("fisheye" in name)


def test_telecentric_cameras_fuse():
    cameras = [aimed(f"c{x}", CENTRE + 1e9 * unit(np.array([x, -2, 0.5])), CENTRE, 6e9) for x in (-1, 1)]
    rig, seen = calibrate(known(cameras, 40), lens="telecentric"), known(cameras, 20, seed=1)
    points = fuse(seen[["sensor", "x", "y"]].assign(frame=0, tag=seen.index % 20), rig).sort_values("tag")
    assert points[list("xyz")].to_numpy() == pytest.approx(seen[WORLD][:20].to_numpy(), abs=0.1)


def test_the_command_names_wrong_marks_and_states_true_errors(cli, tmp_path):
    cameras = camera_arc(2).sensors
    table, fresh = known(cameras, noise=0.3), known(cameras, 400, noise=0.3, seed=1)
    wrong = np.arange(3, 120, 6)
    table.loc[wrong, WORLD] = table.loc[np.roll(wrong, 1), WORLD].to_numpy()
    table.to_csv(tmp_path / "marks.csv", index=False)
    out, plot, residuals = (tmp_path / name for name in ("rig.json", "plot.png", "residuals.csv"))
    run = cli("calibrate", tmp_path / "marks.csv", "-o", out, "--plot", plot, "--residuals", residuals)
    assert "20 of 240. cam1 (" in run.err and "too many for slips" in run.err
    marks = pd.read_csv(residuals)
    assert np.flatnonzero(marks["left_out"]).tolist() == wrong.tolist()
    fitted = read_rig(out).sensors[1].project(marks[WORLD][120:].to_numpy())
    assert marks[["x", "y"]][120:].to_numpy() - fitted == pytest.approx(
        marks[["x_residual", "y_residual"]][120:]
    )
    assert plot.read_bytes().startswith(b"\x89PNG")
    points = fuse(fresh[["sensor", "x", "y"]].assign(frame=0, tag=fresh.index % 400), out).sort_values("tag")
    error = np.median(np.linalg.norm(points[list("xyz")].to_numpy() - fresh[WORLD][:400].to_numpy(), axis=1))
    assert float(run.err.split("marks are off by ")[1].split()[0]) == pytest.approx(error, rel=0.15)


def test_a_tilted_plane_of_marks_does_not_bend_the_rays():
    """Two of three planes are not quite where they are said to be."""
    cameras, rng = camera_arc(3).sensors, np.random.default_rng(0)
    stated = np.mgrid[0:101:20, 0:101:50, 0:101:20].reshape(3, -1).T.astype(float)
    true = stated + np.outer((stated[:, 1] == 0) * (stated[:, 0] - 50) / 100, [0, 1, 0])
    true += np.outer(stated[:, 1] == 50, [0.3, 0, -0.2])
    views = [np.hstack([rng.normal(camera.project(true), 0.02), stated]) for camera in cameras]
    table = pd.DataFrame(np.vstack(views), columns=["x", "y", *WORLD])
    rig = calibrate(table.assign(sensor=np.repeat(["cam1", "cam2", "cam3"], len(true))))
    fresh = known(cameras, 50, noise=0, seed=1)
    points = fuse(fresh[["sensor", "x", "y"]].assign(frame=0, tag=fresh.index % 50), rig, method="ml")
    assert points.attrs["pathline"]["noise"]["cam1"] < 0.03


def test_the_stated_error_of_the_focal_length_is_true():
    figures = [
        calibrate(known([PLAIN], 15, 0.5, seed), lens="perspective").summary["sensors"]["cam1"]
        for seed in range(5)
    ]
    scores = [
        (each["focal_length"] - PLAIN.lens.matrix[0, 0]) / each["focal_length_error"] for each in figures
    ]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 2


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (known([PLAIN], 40, depth=(50, 50)), "one plane"),
        (known([PLAIN], 40).eval("world_z = -world_z"), "mirrored"),
        (known([PLAIN, replace(PLAIN, name="twin")], 12), "a copy"),
        (known([PLAIN], 40, noise=8), "fits poorly"),
        (known([PLAIN], 60).eval("world_z = 1.1 * world_z"), "from square"),
        (known([PLAIN], 500).query("world_x < 30 and world_z < 30"), "cover"),
    ],
)
def test_what_is_not_determined_is_named(table, words):
    assert words in " ".join(calibrate(table, size="1024x1024").summary["warnings"])


def waved(cameras, poses, seed):
    rng = np.random.default_rng(seed)
    ends = rng.uniform(10, 90, (poses, 1, 3)) + unit(rng.normal(size=(poses, 1, 3))) * [[-15], [15]]
    columns = {
        f"pt{end + 1}_cam{number}_{axis}": values
        for end in (0, 1)
        for number, camera in enumerate(cameras, 1)
        for axis, values in zip("XY", rng.normal(camera.project(ends[:, end]), 0.3).T, strict=True)
    }
    return pd.DataFrame(columns), ends


def test_a_wand_gives_the_cameras_in_spite_of_swapped_ends():
    cameras = camera_arc(3).sensors
    table, _ = waved(cameras, 60, 0)
    swapped = [f"pt{end}_cam2_{axis}" for end in (1, 2) for axis in "XY"]
    table.loc[[5, 9], swapped] = table.loc[[5, 9], swapped[2:] + swapped[:2]].to_numpy()
    table.loc[:20, [name for name in table if "cam3" in name]] = np.nan
    table.loc[[5, 9]] = table.loc[[5, 9]].fillna(waved(cameras, 60, 0)[0])
    rig = calibrate(table, wand=30, size="1024x1024")
    assert set(rig.marks.query("left_out")[["sensor", "frame"]].itertuples(index=False)) == {
        ("cam2", 5),
        ("cam2", 9),
    }
    baseline = np.linalg.norm(rig.sensors[0].position - rig.sensors[2].position)
    assert baseline == pytest.approx(np.linalg.norm(cameras[0].position - cameras[2].position), rel=0.02)
    assert rig.sensors[0].rotation == pytest.approx(np.eye(3))
    ends = fuse(waved(cameras, 100, 1)[0], rig).sort_values(["frame", "tag"])[list("xyz")].to_numpy()
    error = np.sqrt(np.mean((np.linalg.norm(ends[::2] - ends[1::2], axis=1) / 30 - 1) ** 2))
    assert error < 0.003 and rig.summary["length_error"] == pytest.approx(error, rel=0.35)


MARKS, WAND = known([PLAIN], 20), waved(camera_arc(2).sensors, 4, 0)[0]


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (MARKS[:5], {}, "at least 6"),
        (MARKS[:0], {}, "no rows"),
        (MARKS.drop(columns="world_z"), {}, "column world_z"),
        (MARKS.assign(world_y="far"), {}, "row 1 has no number"),
        (MARKS.assign(world_y=0, world_z=0), {}, "one line"),
        (MARKS, {"size": "100x100"}, "outside a picture"),
        (MARKS, {"size": "wide"}, "two whole numbers"),
        (MARKS, {"lens": "zoom"}, "no lens"),
        (MARKS, {"volume": "1,2,3"}, "no volume"),
        (MARKS, {"square": 3}, "goes with --board"),
        ("cam1.tif", {}, "--marks or --board"),
        (WAND, {}, "give --wand"),
        (WAND, {"wand": 30}, "--size"),
        (WAND, {"wand": -1, "size": "1024x1024"}, "above 0"),
        (WAND, {"wand": 30, "size": "1024x1024"}, "in 5 poses"),
        (WAND.iloc[:, :4], {"wand": 30, "size": "1024x1024"}, "two ends"),
    ],
)
def test_bad_input_is_refused(source, options, words):
    with pytest.raises(PathlineError, match=words):
        calibrate(source, **options)
