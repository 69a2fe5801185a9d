import numpy as np
import pandas as pd
import pytest

import pathline
from pathline.analysis.times import Clock, clock_of, elapsed_frames

FRAMES = np.arange(40)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (FRAMES / 29.97, None),
        ((5 + FRAMES / 29.97).round(2), None),
        (np.rint(FRAMES * 1000 / 240), None),
        (FRAMES[::-1] ** 2.0, None),
        (np.where(FRAMES == 3, np.nan, FRAMES**2), None),
        (FRAMES + (FRAMES > 20), Clock("Time", 1)),
        ((FRAMES + (FRAMES > 20)) / 10, Clock("Time", pytest.approx(0.1))),
    ],
)
def test_only_uneven_times_make_a_clock(times, expected):
    assert clock_of(pd.DataFrame({"frame": FRAMES, "Time": times})) == expected


def walk(times):
    rng = np.random.default_rng(0)
    steps = np.sqrt(np.diff(times, prepend=0))[:, None, None] * rng.normal(size=(len(times), 300, 2))
    table = pd.DataFrame(steps.cumsum(axis=0).reshape(-1, 2), columns=["x", "y"])
    return table.assign(frame=table.index // 300, particle=table.index % 300)


def test_diffusion_goes_by_real_times():
    times = np.cumsum(np.tile([1.0, 1, 3, 1, 0.7], 8))
    tracks = walk(times)
    assert pathline.diffusion(tracks).coefficient > 0.63
    assert pathline.diffusion(tracks.assign(t=times[tracks.frame])).coefficient == pytest.approx(
        0.5, rel=0.04
    )


def test_diffusion_when_frames_count_milliseconds(caplog):
    tracks = walk(FRAMES + 1.0)
    tracks["frame"] = np.rint(tracks.frame * 33.367).astype(int)
    assert pathline.diffusion(tracks, max_lag=140, fps=1000).coefficient == pytest.approx(15, rel=0.04)
    assert pathline.diffusion(tracks, fps=1000).coefficient == pytest.approx(15, rel=0.04)
    with pytest.raises(pathline.PathlineError, match="give 66"):
        pathline.diffusion(tracks, max_lag=4)
    assert pathline.msd(tracks, max_lag=4).empty
    assert "holds no pair" in caplog.text


def test_a_row_with_no_time_has_that_of_its_frame():
    table = pd.DataFrame({"frame": [0, 0, 1, 1, 2, 2, 3], "time": [0, 0, 1, np.nan, np.nan, 4, 5]})
    assert elapsed_frames(table).tolist() == [0, 0, 1, 1, 4, 4, 5]
