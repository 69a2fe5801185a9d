"""The second pass of `track`, on movies whose particles single frames hardly show."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import ndimage

import pathline
from pathline.assignment.edits import Edits
from pathline.execution.movies import second_pass
from pathline.formats.corrections import write_corrections
from pathline.simulation.movies import filmed, rendered
from pathline.simulation.paths import swirling, wandering
from pathline.simulation.tracers import tracers

SHAPE, BOX = (160, 192), (191, 159)


def flow(snr, count=50, frames=30):
    rng = np.random.default_rng(0)
    truth = swirling(rng, count, frames, BOX, speed=1.2, eddy=1.0)
    return filmed(truth, SHAPE, rng, snr), truth


def scores(tracks, truth):
    return pathline.score(tracks, truth, radius=2)


def errors_over_stated(tracks, truth):
    pairs = tracks.merge(truth, on="frame", suffixes=("", "_true"))
    pairs = pairs[np.hypot(pairs.x - pairs.x_true, pairs.y - pairs.y_true) < 2.5]
    return np.sqrt(np.mean(((pairs.x - pairs.x_true) / pairs.x_error) ** 2))


@pytest.fixture(scope="module")
def faint():
    movie, truth = flow(1.5)
    return movie, truth, pathline.track(movie)


def test_a_faint_flow_is_followed_with_honest_errors(faint):
    movie, truth, tracks = faint
    assert scores(pathline.detect(movie), truth)["point_recall"] < 0.3
    assert scores(tracks, truth)["link_f1"] > 0.92
    assert errors_over_stated(tracks, truth) == pytest.approx(1, abs=0.15)
    assert tracks.brightness.median() == pytest.approx(102, rel=0.15)
    assert tracks["size"].median() == pytest.approx(1.4, rel=0.1)


def test_blocks_that_are_read_again_give_the_same_tracks(faint, monkeypatch):
    movie, truth, whole = faint
    for name, value in (("MOST_FRAMES", 15), ("KEPT_PIXELS", 0), ("RUN_PIXELS", 4 * movie[0].size)):
        monkeypatch.setattr(second_pass, name, value)
    assert scores(pathline.track(movie), truth)["link_f1"] > scores(whole, truth)["link_f1"] - 0.02


def test_a_correction_may_name_spots_that_only_the_second_pass_finds(faint, tmp_path):
    movie, _, tracks = faint
    rows = np.flatnonzero(tracks.particle == tracks.particle.mode()[0])
    cuts = np.column_stack([rows[5:25:5], rows[6:26:5]])
    write_corrections(Edits(cut=cuts), tracks, tmp_path / "c.json")
    again = tracks.iloc[rows][["frame", "x"]].merge(pathline.track(movie, corrections=tmp_path / "c.json"))
    particle = again.particle.to_numpy()
    assert (particle[5:25:5] != particle[6:26:5]).all()


def test_dark_spots_in_a_region_of_a_movie_with_a_bad_frame(faint, tmp_path):
    movie, truth, _ = faint
    for number, frame in enumerate(movie):
        Image.fromarray(100 - frame).save(tmp_path / f"{number:02}.png")
    (tmp_path / "14.png").write_bytes(b"")
    tracks = pathline.track(tmp_path, region=(0, 0, 120, 159), skip_bad_frames=True)
    assert tracks.x.max() <= 120.5
    assert scores(tracks, truth.query("x < 120 and frame != 14"))["point_f1"] > 0.92


def test_particles_below_the_threshold_in_every_frame_are_found():
    movie, truth = flow(1.1, count=6, frames=40)
    assert len(pathline.detect(movie)) < 0.03 * len(truth)
    tracks = pathline.track(movie)
    found = pathline.score(tracks, truth, radius=3)
    assert 0.1 < (tracks.track_weight > 0).mean() < 0.9
    assert found["point_recall"] > 0.9
    assert found["point_precision"] > 0.95


def test_faint_particles_are_found_among_bright_ones_whose_fits_are_kept():
    truth = flow(1, count=24)[1]
    dim = truth.particle % 2 == 0
    movie = np.random.default_rng(0).poisson(20 + rendered(truth, SHAPE, 1.4, np.where(dim, 100, 2000)))
    tracks = pathline.track(movie)
    assert scores(tracks, truth[dim])["point_recall"] > 0.85
    assert scores(tracks, truth)["point_precision"] > 0.98
    assert len(tracks.merge(pathline.detect(movie), on=["frame", "x"])) > 0.9 * (~dim).sum()


@pytest.mark.parametrize(
    "kind", ["few photons", "fixed pattern", "drifting texture", "slow noise", "correlated", "blurred"]
)
def test_noise_gives_no_tracks(kind):
    rng = np.random.default_rng(1)
    white, pattern = rng.normal(size=(40, *SHAPE)), rng.normal(size=SHAPE)
    movie = {
        "few photons": lambda: rng.poisson(1.0, white.shape),
        "fixed pattern": lambda: white + 0.7 * pattern,
        "drifting texture": lambda: white + [0.7 * np.roll(pattern, k, 1) for k in range(40)],
        "slow noise": lambda: ndimage.uniform_filter1d(white, 4, axis=0, mode="wrap"),
        "correlated": lambda: ndimage.gaussian_filter(white, (0, 0.45, 0.45)),
        "blurred": lambda: ndimage.gaussian_filter(white, (0, 1.5, 1.5), mode="wrap"),
    }[kind]()
    assert pathline.track(movie, objects="spots").empty


def test_the_second_pass_confirms_no_path_through_white_noise_even_before_linking(caplog):
    caplog.set_level("DEBUG", "pathline")
    tracks = pathline.track(np.random.default_rng(2).normal(size=(60, *SHAPE)), objects="spots")
    assert tracks.attrs["pathline"]["second pass"]
    assert tracks.empty
    assert "; 0 other candidates were dropped" in caplog.text


def test_the_hills_of_a_cloudy_background_give_no_tracks():
    rng = np.random.default_rng(0)
    clouds = ndimage.gaussian_filter(rng.normal(size=(192, 192)), 14, mode="wrap")
    movie = rng.poisson(100 + 20 * (clouds - clouds.mean()) / clouds.std(), (30, 192, 192))
    tracks = pathline.track(movie, objects="spots", size=1.4, dark=False)
    assert tracks.attrs["pathline"]["second pass"]
    assert tracks.empty


@pytest.mark.parametrize("step", [0.3, 1.0])
def test_the_mean_squared_displacement_is_right_for_faint_particles(step):
    rng = np.random.default_rng(0)
    truth = wandering(rng, 30, 60, BOX, step=step)
    tracks = pathline.track(filmed(truth, SHAPE, rng, 1.7))
    assert scores(tracks, truth)["point_recall"] > 0.9
    lags = np.arange(1, 5)
    measured, true = (
        np.polyfit(lags, [np.nanmean(paths.diff(lag) ** 2) for lag in lags], 1)
        for paths in (
            table.pivot(index="frame", columns="particle", values=["x", "y"]) for table in (tracks, truth)
        )
    )
    assert measured[0] == pytest.approx(true[0], rel=0.1)
    assert np.sqrt(measured[1] / 2) == pytest.approx(np.sqrt(np.mean(tracks.x_error**2)), rel=0.2)


def head_on(speed, stop=np.inf):
    """Ten pairs that meet half way through 30 frames, and stay together from the frame `stop`."""
    frame, row, side = np.indices((30, 10, 2)).reshape(3, -1)
    along = (np.minimum(frame, stop) - 14.7) * (2 * side - 1) * speed
    return pd.DataFrame(
        {"frame": frame, "x": 50 + 90 * (row % 2) + along, "y": 20 + 30 * (row // 2) + 0.1 * along + side / 2}
    ).assign(particle=2 * row + side)


@pytest.mark.parametrize(("snr", "speed"), [(2, 0.8), (7, 0.3), (40, 0.3)])
def test_both_particles_come_through_a_crossing(snr, speed):
    truth = head_on(speed)
    movie = filmed(truth, SHAPE, np.random.default_rng(0), snr)
    tracks = pathline.track(movie)
    assert scores(tracks, truth.query("13 <= frame <= 16"))["point_recall"] > 0.95
    assert scores(tracks, truth)["point_precision"] > 0.99
    travel = tracks.groupby("particle").x.agg(lambda x: abs(x.iloc[-1] - x.iloc[0]))
    assert (travel > 25 * speed).sum() >= 18
    if snr > 2:
        assert len(tracks.query("frame < 5").merge(pathline.detect(movie), on=["frame", "x"])) == 100


def test_two_bright_particles_that_meet_for_good_are_one_from_then_on():
    tracks = pathline.track(filmed(head_on(0.8, stop=15), SHAPE, np.random.default_rng(0), 7))
    assert tracks.attrs["pathline"]["second pass"]
    assert (tracks.query("frame > 16").groupby("frame").size() == 10).all()


def shaken_tissue(carried):
    """Eight faint particles on a cloudy background that jumps and swells from frame to frame."""
    rng, (frame, particle) = np.random.default_rng(0), np.indices((24, 8)).reshape(2, -1)
    shift, zoom = rng.normal(0, 5, (24, 2)), rng.normal(1, 0.02, 24)
    clouds, nodes = ndimage.gaussian_filter(rng.normal(size=(300, 300)), 20), np.indices((192, 192)) - 96
    background = [
        ndimage.map_coordinates(clouds, (nodes - by[::-1, None, None]) / times + 150, order=1)
        for by, times in zip(shift, zoom, strict=True)
    ]
    places = rng.uniform(-70, 70, (8, 2))[particle]
    x, y = 96 + (places * zoom[frame, None] + shift[frame] if carried else places).T
    truth = pd.DataFrame({"frame": frame, "x": x, "y": y, "particle": particle})
    return filmed(truth, (192, 192), rng, 1.3, background=100 + 20 * (background / clouds.std())), truth


@pytest.mark.parametrize("carried", [True, False])
def test_particles_too_few_to_show_the_flow_go_with_the_background_only_if_it_carries_them(carried):
    movie, truth = shaken_tissue(carried)
    tracks = pathline.track(movie, objects="spots", size=1.4)
    assert pathline.score(tracks, truth, radius=2.5)["link_f1"] > 0.9


def test_faint_particles_are_followed_in_noise_that_neighbouring_pixels_share():
    rng, truth = np.random.default_rng(0), flow(1, count=40)[1]
    noise = ndimage.gaussian_filter(rng.normal(size=(30, *SHAPE)), (0, 1, 1), mode="wrap")
    tracks = pathline.track(noise + rendered(truth, SHAPE, 1.7, 24), objects="spots")
    assert scores(tracks, truth)["link_f1"] > 0.9
    assert errors_over_stated(tracks, truth) == pytest.approx(1, abs=0.2)


def test_each_camera_of_a_rig_is_looked_at_again():
    scene = tracers(np.random.default_rng(0), 0.003, 20, cameras=3, peak=32, size=1.2, spread=0.1)
    tracks = pathline.track(scene.movies, rig=scene.rig)
    assert scores(tracks, scene.truth)["link_f1"] > 0.9
    assert not tracks.attrs["pathline"]["warnings"]
    brief = pathline.track([movie[:4] for movie in scene.movies], rig=scene.rig)
    assert "film for longer" in " ".join(brief.attrs["pathline"]["warnings"])


def test_the_user_is_told_where_faint_spots_cannot_be_sought(caplog):
    movie = flow(1.7)[0]
    assert sum(map(len, pathline.track_frames(iter(movie))))
    warnings = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert sum("since frames are tracked as they come" in warning for warning in warnings) == 1
    patterned = flow(2.9)[0] + np.random.default_rng(1).normal(0, 7, SHAPE)
    for spoilt, cause in (
        (movie[:4], "film for longer"),
        (patterned, "lasts from frame to frame"),
    ):
        assert cause in " ".join(pathline.track(spoilt).attrs["pathline"]["warnings"])
        assert cause in caplog.text
    caplog.set_level("INFO", "pathline")
    caplog.clear()
    assert not pathline.track(flow(2.1)[0][:4]).attrs["pathline"]["warnings"]
    assert "film for longer" in caplog.text
    caplog.clear()
    assert sum(map(len, pathline.track_frames(iter(flow(5, frames=12)[0]))))
    assert "not sought" not in caplog.text


def test_long_particles_that_turn_are_not_cut_in_two():
    rng, (y, x) = np.random.default_rng(0), np.indices(SHAPE)
    frame, row, column = np.indices((40, 6, 7)).reshape(3, -1)
    particle = 7 * row + column
    truth = pd.DataFrame(
        {"frame": frame, "x": 15 + 25.3 * column + frame / 5, "y": 15 + 25.3 * row, "particle": particle}
    )
    long, short, angle = rng.uniform([2, 1, 0], [3.5, 2, 3], (42, 3))[particle].T
    light = np.full((40, *SHAPE), 20.0)
    for k, one in enumerate(truth.itertuples()):
        near = np.s_[int(one.y) - 12 : int(one.y) + 13, int(one.x) - 12 : int(one.x) + 13]
        turned = (x[near] - one.x + 1j * (y[near] - one.y)) * np.exp(1j * (angle[k] + 0.04 * one.frame))
        light[one.frame][near] += 8 * np.exp(
            -((turned.real / long[k]) ** 2 + (turned.imag / short[k]) ** 2) / 2
        )
    tracks = pathline.track(rng.poisson(light))
    assert tracks.particle.nunique() <= 43
    assert scores(tracks, truth)["point_f1"] > 0.97
    assert errors_over_stated(tracks, truth) == pytest.approx(1, abs=0.15)


# In the fainter movie, only the picture shows the jump: the first pass has too few spots after it.
@pytest.mark.parametrize(
    ("snr", "frames", "at", "points", "links"), [(1.6, 30, 15, 0.95, 0.8), (1.2, 24, 20, 0.9, 0.5)]
)
def test_tracks_come_through_a_sudden_contraction(snr, frames, at, points, links):
    rng = np.random.default_rng(0)
    truth = wandering(rng, 60, frames, BOX, step=0.2)
    after = truth.frame >= at
    truth.loc[after, ["x", "y"]] = truth.loc[after, ["x", "y"]] * 0.95 + [12, 3]
    truth = truth[truth.x < 191]
    tracks = pathline.track(filmed(truth, SHAPE, rng, snr))
    assert scores(tracks, truth)["point_f1"] > points
    assert scores(*(table[table.frame.between(at - 1, at)] for table in (tracks, truth)))["link_f1"] > links


def test_faint_particles_are_followed_in_three_dimensions():
    rng = np.random.default_rng(0)
    truth = swirling(rng, 15, 15, (63, 63, 23), speed=0.7, eddy=1.0)
    assert scores(pathline.track(filmed(truth, (24, 64, 64), rng, 1.1)), truth)["link_f1"] > 0.85


def test_a_bright_movie_is_read_once(monkeypatch):
    monkeypatch.setattr(second_pass, "_follow_block", None)
    assert not pathline.track(flow(4)[0]).attrs["pathline"]["second pass"]
