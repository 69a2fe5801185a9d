import json

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from scipy.spatial.transform import Rotation

import pathline
from pathline.assignment.edits import Edits
from pathline.formats.corrections import write_corrections
from pathline.simulation.movies import filmed, rendered
from pathline.simulation.paths import swirling, wandering

SHAPE = (160, 192)


def flow(snr, frames=25):
    rng = np.random.default_rng(0)
    truth = swirling(rng, 50, frames, (191, 159), speed=1.5, eddy=1.0)
    return filmed(truth, SHAPE, rng, snr), truth


@pytest.mark.parametrize(("snr", "f1", "error"), [(6, 0.97, 0.2), (2, 0.85, 0.65)])
def test_a_flow_is_followed(snr, f1, error):
    movie, truth = flow(snr)
    scores = pathline.score(pathline.track(movie), truth, radius=2)
    assert scores["link_f1"] > f1
    assert scores["rmse"] < error


def test_tracks_confirm_faint_spots_that_detection_alone_must_drop():
    movie, truth = flow(1.9)
    alone, tracked = (
        pathline.score(verb(movie), truth, radius=2) for verb in (pathline.detect, pathline.track)
    )
    assert tracked["point_recall"] > alone["point_recall"] + 0.1
    assert tracked["point_precision"] > 0.98


@pytest.mark.parametrize("frames", [1, 40])
def test_pure_noise_gives_no_tracks(frames):
    tracks = pathline.track(np.random.default_rng(0).poisson(20, (frames, *SHAPE)))
    assert tracks.empty
    assert {"frame", "x", "y", "particle", "confidence"} <= set(tracks)


def test_one_frame_gives_its_spots():
    movie, truth = flow(8, frames=1)
    assert pathline.score(pathline.track(movie), truth, radius=1)["point_f1"] > 0.95


def test_diffusion_is_not_smoothed_away():
    rng = np.random.default_rng(0)
    tracks = pathline.track(filmed(wandering(rng, 30, 40, (191, 159), step=0.8), SHAPE, rng, 8))
    steps = tracks.groupby("particle")[["frame", "x", "y"]].diff().query("frame == 1")
    assert np.mean(steps[["x", "y"]] ** 2) - 2 * np.mean(tracks.x_error**2) == pytest.approx(0.64, rel=0.1)


def test_stacks_over_time_are_tracked_in_three_dimensions():
    rng = np.random.default_rng(0)
    truth = swirling(rng, 20, 8, (63, 63, 23), speed=0.7, eddy=1.0)
    tracks = pathline.track(filmed(truth, (24, 64, 64), rng, 5), pixel_size=0.5, fps=4)
    assert pathline.score(tracks, truth, radius=1.5)["link_f1"] > 0.93
    assert np.allclose(tracks[["z_um", "time_s"]], tracks[["z", "frame"]] * [0.5, 0.25])


def test_corrections_are_obeyed(tmp_path):
    movie, _ = flow(6, frames=10)
    tracks = pathline.track(movie)
    rows = np.flatnonzero(tracks.particle == tracks.particle.mode()[0])
    write_corrections(Edits(cut=rows[None, :2]), tracks, tmp_path / "c.json")
    again = tracks.iloc[rows[:2]][["frame", "x"]].merge(
        pathline.track(movie, corrections=tmp_path / "c.json")
    )
    assert again.particle.nunique() == 2


def test_denoising_first_still_finds_the_tracks():
    movie, truth = flow(5, frames=6)
    tracks = pathline.track(movie, denoise=True)
    assert pathline.score(tracks, truth, radius=2)["link_f1"] > 0.85
    assert "better without --denoise" in " ".join(tracks.attrs["pathline"]["warnings"])


def test_cameras_and_a_rig_give_tracks_in_space(cli, tmp_path):
    rng = np.random.default_rng(0)
    truth = swirling(rng, 25, 8, (100, 100, 100), speed=0.8, eddy=1.0)
    sensors, movies = [], []
    for number, turn in enumerate([(0, -0.6), (0.3, 0.1), (-0.2, 0.7)]):
        rotation = Rotation.from_euler("xy", turn).as_matrix()
        projection = [[400, 0, 100], [0, 400, 100], [0, 0, 1]] @ np.c_[
            rotation, [0, 0, 400] - rotation @ np.full(3, 50)
        ]
        x, y, depth = projection @ np.c_[truth[["x", "y", "z"]], np.ones(len(truth))].T
        movies.append(tmp_path / f"cam{number}.npy")
        np.save(
            movies[-1], filmed(truth[["frame"]].assign(x=x / depth, y=y / depth), (200, 200), rng, 10, 1.0)
        )
        sensors.append(
            {"name": f"cam{number}", "kind": "camera", "size": [200, 200], "projection": projection.tolist()}
        )
    rig = {"format": "pathline-rig", "version": 1, "volume": [[0, 100]] * 3, "sensors": sensors}
    (tmp_path / "rig.json").write_text(json.dumps(rig))

    assert "Give --rig" in cli("track", *movies, "-o", tmp_path / "t.csv").err
    assert (
        cli("track", *movies, "--rig", tmp_path / "rig.json", "--fps", 50, "-o", tmp_path / "t.csv").status
        == 0
    )
    assert pathline.score(tmp_path / "t.csv", truth, radius=1)["link_f1"] > 0.9


def test_the_commands_write_tables_and_say_what_they_learned(cli, tmp_path):
    truth = pd.DataFrame({"frame": range(8), "x": 10 + 3.3 * np.arange(8), "y": 20.6})
    movie = np.random.default_rng(0).poisson(200 - rendered(truth, (40, 50), 1.5, 1500)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "m.tif", movie, imagej=True, metadata={"axes": "ZYX"})

    run = cli("track", tmp_path / "m.tif", "-o", tmp_path / "t.csv", "--report", tmp_path / "r.html")
    assert (run.status, run.out) == (0, "")
    said = "taken for frames", "Dark spots, about 6 px wide.", "1 track and"
    assert all(words in run.err for words in said) and "threshold" not in run.err
    assert pathline.score(tmp_path / "t.csv", truth.assign(particle=0), radius=0.5)["link_f1"] == 1
    assert "<html" in (tmp_path / "r.html").read_text()

    assert cli("detect", tmp_path / "m.tif", "--axes", "TYX", "-o", tmp_path / "s.csv").status == 0
    assert pathline.score(tmp_path / "s.csv", truth, radius=0.5)["point_f1"] == 1


@pytest.mark.parametrize("command", ["detect", "track"])
@pytest.mark.parametrize("content", [None, b"", b"II*\0\x08\0\0\0\x0e", b"frame,x,y\n0,1,2\n"])
def test_a_bad_file_gets_one_line_and_leaves_nothing(cli, tmp_path, command, content):
    if content is not None:
        (tmp_path / "m.tif").write_bytes(content)
    run = cli(command, tmp_path / "m.tif", "-o", tmp_path / "out.csv")
    assert (run.status, run.err.count("\n")) == (2, 1)
    assert "m.tif" in run.err
    assert {path.name for path in tmp_path.iterdir()} <= {"m.tif"}


def test_the_demo_scores_itself_and_draws_its_tracks(cli, tmp_path):
    run = cli("demo", "-o", tmp_path / "demo")
    assert run.status == 0
    f1 = pathline.score(tmp_path / "demo" / "tracks.csv", tmp_path / "demo" / "truth.csv", radius=2)[
        "link_f1"
    ]
    assert f1 > 0.97
    assert f"F1 {f1:.3f}" in run.out
    with Image.open(tmp_path / "demo" / "tracks.png") as picture:
        red, _, blue = np.asarray(picture.convert("RGB"), int).T
    assert (red > blue + 50).mean() > 0.02


def test_real_beads_diffuse_at_the_known_rate(data):
    tracks = pathline.track(data / "bulk_water")
    long = tracks[tracks.groupby("particle").frame.transform("size") >= 25]
    paths = long.pivot(index="frame", columns="particle", values=["x", "y"]) / 2.85
    lags = np.arange(1, 16)
    msd = [sum(paths[axis].diff(lag).var(axis=1).mean() for axis in "xy") for lag in lags]
    assert np.polyfit(lags / 24, msd, 1)[0] == pytest.approx(1.67, rel=0.1)


def test_an_object_that_is_dropped_as_clutter_is_not_called_nothing(monkeypatch):
    monkeypatch.setattr("pathline.detection.tally.confirmed", lambda support, _: support < 0)
    y, x = np.mgrid[:32, :48]
    tracks = pathline.track([100 * np.exp(-((x - 10 - 3 * t) ** 2 + (y - 16) ** 2) / 4) for t in range(4)])
    (warning,) = tracks.attrs["pathline"]["warnings"]
    assert tracks.empty and "4 of them sure" in warning and "dropped as clutter" in warning
