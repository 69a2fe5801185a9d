"""What a file says of its series, times and scale reaches the table that `track` writes."""

import numpy as np
import pandas as pd
import pytest
import tifffile

import pathline

KEPT = [0, 1, 2, 3, 7, 8, 9, 10, 11]


def beads(rows, numbers=range(12)):
    """One on each of these rows, at x = 8 + 2 frame."""
    y, x = np.mgrid[:48, :64]
    light = [sum(np.exp(-((x - 8 - 2 * t) ** 2 + (y - row) ** 2) / 4) for row in rows) for t in numbers]
    return np.random.default_rng(0).poisson(20 + 150 * np.array(light)).astype(np.uint16)


def check(tracks, count, numbers):
    assert [track["frame"].tolist() for _, track in tracks.groupby("particle")] == [list(numbers)] * count
    assert "z" not in tracks and np.abs(tracks["x"] - 8 - 2 * tracks["frame"]).max() < 0.25


def test_a_position_is_chosen_and_the_files_scale_is_used_unless_replaced(cli, tmp_path):
    scale = {"axes": "TYX", "PhysicalSizeX": 0.16, "PhysicalSizeY": 0.16, "TimeIncrement": 0.05}
    with tifffile.TiffWriter(path := tmp_path / "m.ome.tif") as file:
        file.write(beads([10, 24, 38]), metadata=scale | {"PhysicalSizeX": 9})
        file.write(beads([17, 31]), metadata=scale)
    run = cli("track", path, "--series", 1, "-o", tmp_path / "tracks.csv")
    assert "Taken from the file: pixels of 0.16 x 0.16 µm; a frame every 0.05 s" in run.err
    check(tracks := pd.read_csv(tmp_path / "tracks.csv"), 2, range(12))
    assert np.allclose(tracks[["x_um", "y_um", "time_s"]], tracks[["x", "y", "frame"]] * [0.16, 0.16, 0.05])
    tracks = pathline.track(path, series=1, fps=10)
    assert np.allclose(tracks[["x_um", "time_s"]], tracks[["x", "frame"]] * [0.16, 0.1])
    run = cli("detect", path, "--series", 1, "--pixel-size", 2, "-o", tmp_path / "spots.csv")
    assert "Taken from the file: a frame every 0.05 s" in run.err
    spots = pd.read_csv(tmp_path / "spots.csv")
    assert np.allclose(spots[["x_um", "y_um", "time_s"]], spots[["x", "y", "frame"]] * [2, 2, 0.05])


def test_tracks_cross_the_hole_that_missing_files_leave(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run [1]").mkdir()
    for number, frame in zip(KEPT, beads([10, 24, 38], KEPT), strict=True):
        tifffile.imwrite(f"run [1]/f{number}.tif", frame)
    assert "lacks 3 frames (4 to 6" in cli("track", "run [1]/f*.tif", "-o", "tracks.csv").err
    check(pd.read_csv("tracks.csv"), 3, KEPT)
    assert pathline.detect("run [1]")["frame"].unique().tolist() == KEPT
    for verb in pathline.detect, pathline.track:
        (warning,) = verb("run [1]").attrs["pathline"]["warnings"]
        assert "run [1] lacks 3 frames (4 to 6" in warning


def test_one_of_each_is_singular(cli, tmp_path):
    np.save(tmp_path / "m.npy", beads([24]))
    assert (
        "1 track and 0 lone spots; 11 links" in cli("track", tmp_path / "m.npy", "-o", tmp_path / "t.csv").err
    )
    np.save(tmp_path / "m.npy", beads([24])[0])
    assert "1 spot in 1 frame of" in cli("detect", tmp_path / "m.npy", "-o", tmp_path / "t.csv").err


def test_uneven_stamps_become_the_times(tmp_path):
    stamps = np.cumsum([0, *[1.0] * 6, *[3.0] * 5])
    planes = {"axes": "TYX", "Plane": {"DeltaT": stamps.tolist()}}
    tifffile.imwrite(tmp_path / "m.ome.tif", beads([24]), metadata=planes)
    check(tracks := pathline.track(tmp_path / "m.ome.tif"), 1, range(12))
    assert tracks["time_s"].tolist() == pytest.approx(stamps)


def test_linking_and_smoothing_go_by_uneven_stamps(tmp_path):
    stamps = np.cumsum([0, *[1.0] * 7, *[2.5] * 6])
    planes = {"axes": "TYX", "Plane": {"DeltaT": stamps.tolist()}}
    tifffile.imwrite(tmp_path / "m.ome.tif", beads([8, 18, 28, 38], stamps), metadata=planes)
    tracks = pathline.track(tmp_path / "m.ome.tif", smooth=True)
    assert tracks["particle"].nunique() == 4
    assert pathline.velocities(tracks)["vx_px_per_s"].to_numpy() == pytest.approx(2, abs=0.2)
