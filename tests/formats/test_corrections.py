import json

import numpy as np
import pandas as pd
import pytest

from pathline import PathlineError
from pathline.formats.corrections import Corrections, read_corrections, write_corrections

SPOTS = pd.DataFrame({"frame": [0, 0, 1, 1, 10**12], "x": [1 / 3, 50, 2, 49, 3], "y": [0, 9.0, 0, 9, 0]})
# Version 1, as the review page saves it. This text must stay readable.
VERSION_1 = """{"format":"pathline-corrections","version":1,
 "joined": [
  [[0,0.3333333333333333,0],[1,49,9]]],
 "cut": [
  [[1,2,0],[1000000000000,3,0]]]}
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "corrections.json").write_text(VERSION_1)
    return tmp_path / "corrections.json"


def test_spots_are_found_among_shuffled_rounded_and_other_rows(path):
    table = pd.concat([SPOTS.assign(x=SPOTS.x + 1), SPOTS.round(4)[::-1]])
    joined, cut = read_corrections(path, table)
    assert (joined.tolist(), cut.tolist(), joined.dtype) == ([[9, 6]], [[7, 5]], np.int64)


@pytest.mark.parametrize(
    "other",
    [SPOTS.assign(x=SPOTS.x + 0.1), SPOTS.assign(frame=SPOTS.frame + 1), SPOTS.assign(z=1.0), SPOTS[:0]],
)
def test_other_data_is_refused(path, other):
    with pytest.raises(PathlineError, match="other data"):
        read_corrections(path, other)


@pytest.mark.parametrize(
    ("joined", "cut", "fault"),
    [
        ([[0, 2], [0, 3]], [], "two later"),
        ([[0, 2], [1, 2]], [], "two earlier"),
        ([[0, 1]], [], "its own frame"),
        ([[0, 2]], [[2, 0]], "both joined and cut"),
    ],
)
def test_contradictions_are_refused(path, joined, cut, fault):
    write_corrections(Corrections(joined, cut), SPOTS, path)
    with pytest.raises(PathlineError, match=fault):
        read_corrections(path, SPOTS)


def test_repeats_order_and_emptiness_are_harmless(path):
    write_corrections(Corrections([[2, 0], [0, 2]], []), SPOTS, path)
    joined, cut = read_corrections(path, SPOTS)
    assert (joined.tolist(), cut.shape) == ([[0, 2]], (0, 2))
    assert read_corrections({"format": "pathline-corrections", "version": 1}, SPOTS).joined.shape == (0, 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor(path, encoding):
    path.write_text(json.dumps(json.loads(VERSION_1), indent=2), encoding=encoding)
    assert read_corrections(path, SPOTS).joined.tolist() == [[0, 3]]


def test_a_later_version_asks_for_an_upgrade(path):
    path.write_text(VERSION_1.replace('"version":1', '"version":2'))
    with pytest.raises(PathlineError, match="upgrade"):
        read_corrections(path, SPOTS)


def test_a_damaged_copy_gives_corrections_or_one_line(path):
    for start in range(len(VERSION_1)):
        for patch in ("", "NaN", "[", "1e999"):
            path.write_text(VERSION_1[:start] + patch + VERSION_1[start + 1 :])
            try:
                assert read_corrections(path, SPOTS).joined.tolist() == [[0, 3]]
            except PathlineError as error:
                assert path.name in str(error)


def test_rows_at_the_same_place_are_told_apart(path):
    table = SPOTS.assign(x=[0, 9, 4, 4, 4], y=0)
    write_corrections(Corrections([[0, 3], [1, 2]], [[0, 2]]), table, path)
    assert [pairs.tolist() for pairs in read_corrections(path, table)] == [[[0, 3], [1, 2]], [[0, 2]]]
