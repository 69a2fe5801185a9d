"""The corrections file. tests/pipeline/test_corrections.py makes them on tracks."""

import json

import numpy as np
import pandas as pd
import pytest

from pathline import PathlineError
from pathline.assignment.edits import Edits
from pathline.formats.corrections import read_corrections, taught_points, write_corrections

SPOTS = pd.DataFrame({"frame": [0, 0, 1, 1, 10**12], "x": [1 / 3, 50, 2, 49, 3], "y": [0, 9.0, 0, 9, 0]})
# Version 1, as the review page saved it. This text must stay readable.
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


def edits(**lists):
    return Edits(**{kind: np.array(spots) for kind, spots in lists.items()})


@pytest.mark.parametrize(
    ("lists", "fault"),
    [
        ({"joined": [[0, 2], [0, 3]]}, "two later"),
        ({"joined": [[0, 4]], "divided": [[0, 2], [0, 3]]}, "two later"),
        ({"joined": [[0, 2], [1, 2]]}, "two earlier"),
        ({"joined": [[0, 1]]}, "its own frame"),
        ({"joined": [[0, 2]], "cut": [[2, 0]]}, "both joined and cut"),
        ({"added": [1], "deleted_tracks": [[1, 3]]}, "both added and deleted"),
    ],
)
def test_contradictions_are_refused(path, lists, fault):
    write_corrections(edits(**lists), SPOTS, path)
    with pytest.raises(PathlineError, match=fault):
        read_corrections(path)


def test_repeats_order_and_emptiness_are_harmless(path):
    write_corrections(edits(joined=[[2, 0], [0, 2]]), SPOTS, path)
    assert read_corrections(path).content()["joined"] == [[[0, 1 / 3, 0], [1, 2, 0]]]
    assert read_corrections({"format": "pathline-corrections", "version": 1}).edits.joined.shape == (0, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor(path, encoding):
    path.write_text(json.dumps(json.loads(VERSION_1), indent=2), encoding=encoding)
    assert read_corrections(path).content() == json.loads(VERSION_1)


def test_a_later_version_asks_for_an_upgrade(path):
    path.write_text(VERSION_1.replace('"version":1', '"version":4'))
    with pytest.raises(PathlineError, match="upgrade"):
        read_corrections(path)


@pytest.mark.parametrize(
    ("lists", "version"), [({"cut": [[0, 2]]}, 1), ({"divided": [[0, 2], [0, 3]]}, 2), ({"deleted": [0]}, 3)]
)
def test_a_file_has_the_lowest_version_that_holds_it(path, lists, version):
    write_corrections(edits(**lists), SPOTS, path)
    assert json.loads(path.read_text())["version"] == version


def test_a_damaged_copy_gives_corrections_or_one_line(path):
    for start in range(len(VERSION_1)):
        for patch in ("", "NaN", "[", "1e999"):
            path.write_text(VERSION_1[:start] + patch + VERSION_1[start + 1 :])
            try:
                assert len(read_corrections(path).edits.joined) == 1
            except PathlineError as error:
                assert path.name in str(error)


def test_added_and_deleted_objects_are_taught(path):
    assert list(taught_points(path)) == ["frame", "x", "y", "wanted"] and not len(taught_points(path))
    table = SPOTS.assign(z=7.0)
    write_corrections(edits(added=[2], deleted=[0], deleted_tracks=[[1, 3]], cut=[[2, 4]]), table, path)
    pd.testing.assert_frame_equal(taught_points(path), table[:4].assign(wanted=[False, False, True, False]))
