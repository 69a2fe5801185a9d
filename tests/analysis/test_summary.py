import numpy as np
import pandas as pd
import pytest

import pathline
from pathline.cli.app import main

CORNER = pd.DataFrame(
    {"frame": [0, 1, 3], "x": [0.0, 3, 3], "y": [0.0, 0, 4], "particle": 7, "area": [1, 2, 6]}
)


def test_a_track_with_a_corner_and_a_gap():
    lone = pd.DataFrame({"frame": 0, "x": 1.0, "y": 1.0, "particle": [9, -1]})
    found = pathline.summary(pathline.with_units(pd.concat([CORNER[::-1], lone]), 0.5, 10)).set_index(
        "particle"
    )
    expected = {"duration": 3, "distance": 7, "displacement": 5, "mean_speed": 7 / 3, "max_speed": 3}
    expected |= {"straightness": 5 / 7, "turning": 90, "mean_area": 3, "net_speed_um_per_s": 2.5 / 0.3}
    assert found.loc[7, list(expected)].to_dict() == pytest.approx(expected)
    assert found.points.to_dict() == {7: 3, 9: 1} and found.loc[9, ["mean_speed", "coefficient"]].isna().all()
    assert found.attrs["units"]["mean_speed"] == "px/frame"


def test_generations_and_cycle_times():
    lives = {0: (-1, 0, 2), 1: (0, 3, 7), 2: (0, 3, 9), 3: (1, 8, 9), 4: (1, 8, 9)}
    rows = [(t, k, t, k, parent) for k, (parent, a, b) in lives.items() for t in range(a, b + 1)]
    found = pathline.summary(pd.DataFrame(rows, columns=["frame", "x", "y", "particle", "parent"]), fps=0.5)
    assert found.generation.tolist() == [0, 1, 1, 2, 2] and not found.root.any()
    np.testing.assert_array_equal(found.cycle_time, [np.nan, 10, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("movies", [[], ["a"], ["b", "a"]])
def test_the_command_keeps_movies_apart(tmp_path, movies):
    parts = [CORNER.assign(movie=name, x=CORNER.x * k, y=CORNER.y * k) for k, name in enumerate(movies, 1)]
    pd.concat([CORNER[:0].assign(movie=""), *parts]).to_csv(tmp_path / "in.csv", index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["summary", str(tmp_path / "in.csv"), "-o", str(tmp_path / "out.csv")])
    found = pd.read_csv(tmp_path / "out.csv")
    assert found.movie.tolist() == movies and found.distance.tolist() == [7, 14][: len(movies)]
