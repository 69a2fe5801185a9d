import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from pathline import PathlineError
from pathline.assignment.lineages import Branches
from pathline.formats.corrections import Corrections, read_corrections, read_verdicts, write_corrections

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
    [SPOTS.assign(x=SPOTS.x + 20), SPOTS.assign(frame=SPOTS.frame + 1), SPOTS.assign(z=1.0), SPOTS[:0]],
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
    path.write_text(VERSION_1.replace('"version":1', '"version":3'))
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


def crowd(rng):
    """Five frames of 200 spots, some 5 apart, and 40 corrections among them."""
    table = pd.DataFrame(rng.uniform(0, 150, (1000, 2)), columns=["x", "y"]).assign(
        frame=np.arange(1000) // 200
    )
    pairs = np.arange(0, 800, 20)[:, None] + [0, 201]
    return table, Corrections(pairs[::2], pairs[1::2])


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize("seed", range(3))
def test_spots_that_a_better_detector_moves_are_known_again(path, seed, unit):
    rng = np.random.default_rng(seed)
    table, made = crowd(rng)
    write_corrections(made, table * [unit, unit, 1], path)
    apart = table * [1, 1, 1000]
    alone = KDTree(apart).query(apart, 2)[0][:, 1] > 0.8
    table[["x", "y"]] += rng.uniform(-0.2, 0.2, (1000, 2))
    for found, given in zip(read_corrections(path, table * [unit, unit, 1]), made, strict=True):
        plain = given[alone[given].all(axis=1)]
        assert set(map(tuple, plain)) <= set(map(tuple, found)) <= set(map(tuple, given))


def test_another_scene_like_this_one_is_refused(path):
    table, made = crowd(np.random.default_rng(0))
    write_corrections(made, table, path)
    with pytest.raises(PathlineError, match="other data"):
        read_corrections(path, crowd(np.random.default_rng(1))[0])


def test_a_spot_that_is_gone_is_passed_over_with_a_warning(path, caplog):
    table, made = crowd(np.random.default_rng(0))
    write_corrections(made, table, path)
    table.loc[made.joined[0, 0], "frame"] = 9
    joined, cut = read_corrections(path, table)
    assert (joined.tolist(), cut.tolist()) == (made.joined[1:].tolist(), made.cut.tolist())
    assert "1 of 40 corrections are passed over" in caplog.text


def test_a_sure_spot_is_preferred_to_a_faint_peak_beside_it(path):
    table = pd.concat([SPOTS.assign(x=SPOTS.x - 0.2, support=0), SPOTS.assign(x=SPOTS.x + 0.25, support=1)])
    assert read_corrections(path, table).joined.tolist() == [[5, 8]]


def test_branches_need_version_2_and_are_no_plain_links(path):
    write_corrections(Corrections([[2, 4]], []), SPOTS, path, Branches([[0, 2], [0, 3]], []))
    assert json.loads(path.read_text())["version"] == 2
    assert (
        read_verdicts(path, SPOTS).divided.tolist()
        == read_corrections(path, SPOTS).cut.tolist()
        == [[0, 2], [0, 3]]
    )
    write_corrections(Corrections([[0, 4]], []), SPOTS, path, Branches([[0, 2], [0, 3]], []))
    with pytest.raises(PathlineError, match="two later"):
        read_verdicts(path, SPOTS)
