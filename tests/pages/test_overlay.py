"""The overlay video, read back."""

import av
import numpy as np
import pandas as pd
import pytest
import tifffile

import pathline
from pathline.pages.overlay import scale_bar, time_captions

TRACKS = pd.DataFrame({"frame": range(6), "x": 20.0 + 8 * np.arange(6), "y": 30.0, "particle": 0})
Y, X = np.mgrid[:61, :96]  # the video is ten times as large
MOVIE = np.array([100 * np.exp(-((X - x) ** 2 + (Y - 30) ** 2) / 4) for x in TRACKS.x], np.float32)


def played(path):
    with av.open(str(path)) as video:
        frames = [frame.to_ndarray(format="rgb24").astype(int) for frame in video.decode(video=0)]
        return frames, video.streams.video[0].average_rate


def coloured(frame):
    """The least and the greatest x and y of what is not grey, in the movie's pixels."""
    places = (np.argwhere(np.ptp(frame, axis=2) > 30)[:, ::-1] + 0.5) / 10 - 0.5
    return [*places.min(axis=0), *places.max(axis=0)]


def test_rings_trails_and_the_scale_bar_lie_where_they_should(cli, tmp_path):
    tifffile.imwrite(tmp_path / "movie.tif", MOVIE, metadata={"axes": "TYX"})
    pathline.write_table(pathline.with_units(TRACKS, 0.5, 25), tmp_path / "tracks.csv")
    words = tmp_path / "tracks.csv", "--movie", tmp_path / "movie.tif", "-o", tmp_path / "talk.mp4"
    assert cli("overlay", *words, "--trail", 2).status == 0
    frames, rate = played(tmp_path / "talk.mp4")
    assert (len(frames), rate, frames[0].shape) == (6, 25, (610, 960, 3))
    assert coloured(frames[0]) == pytest.approx([15.5, 25.5, 24.5, 34.5], abs=0.3)
    assert coloured(frames[5]) == pytest.approx([44, 25.5, 64.5, 34.5], abs=0.3)
    assert (frames[5][450:].min(axis=2) > 200).sum(axis=1).max() == pytest.approx(200, abs=3)  # 10 µm
    assert np.abs(frames[1][:80, :300] - frames[2][:80, :300]).max() > 200  # the time has changed


def test_a_table_that_counts_from_1_is_drawn_on_the_right_frames(tmp_path):
    shifted = TRACKS.assign(frame=TRACKS.frame + 1)[:5]
    pathline.overlay(shifted, tmp_path / "a.webm", movie=MOVIE, trail=0, first=2, last=3)
    frames, _ = played(tmp_path / "a.webm")
    assert len(frames) == 2 and frames[0][305, 285].min() > 200
    assert coloured(frames[0]) == pytest.approx([23.5, 25.5, 32.5, 34.5], abs=0.3)


@pytest.mark.parametrize(
    ("width", "pixel_size", "bar"),
    [
        (512, 0.1, (100, "10 µm")),
        (640, 250, (80, "20 mm")),
        (64, 0.02, (10, "200 nm")),
        (300, None, (50, "50 px")),
    ],
)
def test_the_scale_bar_has_a_round_length(width, pixel_size, bar):
    assert scale_bar(width, pixel_size) == pytest.approx(bar)


@pytest.mark.parametrize(
    ("step", "caption"),
    [(0.04, "0.12 s"), (0.25, "0.75 s"), (1e-4, "0.3 ms"), (1800, "1.5 h"), (20, "1.0 min")],
)
def test_the_time_has_the_digits_that_it_needs(step, caption):
    assert time_captions(np.arange(100) * step)[3] == caption


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [("a.png", {}, ".mp4"), ("a.mp4", {"first": 9}, "0 to 5"), ("a.mp4", {"rate": 0}, "rate")],
)
def test_mistakes_are_refused(tmp_path, name, options, words):
    with pytest.raises(pathline.PathlineError, match=words):
        pathline.overlay(TRACKS, tmp_path / name, movie=MOVIE, **options)
    assert not list(tmp_path.iterdir())
