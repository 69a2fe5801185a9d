"""Corrections made on tracks, also on those of another detector than the one that was reviewed."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy.spatial import KDTree

import pathline
from pathline import PathlineError
from pathline.assignment.chains import links_of
from pathline.assignment.edits import Edits
from pathline.formats.corrections import Corrections, read_corrections, spot_names
from pathline.pipeline.corrections import located

SPOTS = pd.DataFrame({"frame": [0, 0, 1, 1, 10**12], "x": [1 / 3, 50, 2, 49, 3], "y": [0, 9.0, 0, 9, 0]})
LANES = pd.DataFrame({"frame": np.repeat(range(6), 2), "x": np.repeat(np.arange(6.0), 2), "y": [0.0, 20] * 6})
LANES = LANES.assign(particle=[0, 1] * 6, size=2.0)


def file_of(table, neighbours=(), **lists):
    edits = Edits(**{kind: np.array(spots) for kind, spots in lists.items()})
    return Corrections("", spot_names(table), edits, np.array(neighbours, int)).content()


def rows_in(table, file):
    return located(read_corrections(file), table if "particle" in table else table.assign(particle=-1)).edits


def pairs(links):
    return set(map(tuple, links.tolist()))


def test_spots_are_found_among_shuffled_rounded_and_other_rows():
    table = pd.concat([SPOTS.assign(x=SPOTS.x + 1), SPOTS.round(4)[::-1]])
    found = rows_in(table, file_of(SPOTS, joined=[[0, 3]], cut=[[2, 4]]))
    assert (found.joined.tolist(), found.cut.tolist()) == ([[9, 6]], [[7, 5]])


@pytest.mark.parametrize(
    "other",
    [SPOTS.assign(x=SPOTS.x + 20), SPOTS.assign(frame=SPOTS.frame + 9), SPOTS.assign(z=1.0), SPOTS[:0]],
)
def test_other_data_is_refused(other):
    with pytest.raises(PathlineError, match="other data"):
        pathline.correct(other.assign(particle=-1), file_of(SPOTS, joined=[[0, 3]], cut=[[2, 4]]))


def test_rows_at_the_same_place_are_told_apart():
    table = SPOTS.assign(x=[0, 9, 4, 4, 4], y=0)
    found = rows_in(table, file_of(table, joined=[[0, 3], [1, 2]], cut=[[0, 2]]))
    assert (found.joined.tolist(), found.cut.tolist()) == ([[0, 3], [1, 2]], [[0, 2]])


def crowd(rng):
    """Five frames of 200 spots, some 5 apart, and 40 corrections among them."""
    table = pd.DataFrame(rng.uniform(0, 150, (1000, 2)), columns=["x", "y"])
    links = np.arange(0, 800, 20)[:, None] + [0, 201]
    return table.assign(frame=np.arange(1000) // 200), {"joined": links[::2], "cut": links[1::2]}


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize("seed", range(3))
def test_spots_that_a_better_detector_moves_are_known_again(seed, unit):
    rng = np.random.default_rng(seed)
    table, made = crowd(rng)
    file, apart = file_of(table * [unit, unit, 1], **made), table * [1, 1, 1000]
    alone = KDTree(apart).query(apart, 2)[0][:, 1] > 0.8
    table[["x", "y"]] += rng.uniform(-0.2, 0.2, (1000, 2))
    for found, given in zip(rows_in(table * [unit, unit, 1], file), made.values(), strict=False):
        assert pairs(given[alone[given].all(axis=1)]) <= pairs(found) <= pairs(given)


def sheet(rng, length):
    """Five frames of touching bodies that are 10 wide and lie along x, and 20 joins among them."""
    rows = np.tile(np.indices((10, 10)).reshape(2, -1).T, (5, 1)) * [length, 10.0]
    table = pd.DataFrame(rows + rng.normal(0, 0.5, rows.shape), columns=["x", "y"])
    table = table.assign(frame=np.arange(500) // 100, length=length, width=10.0, orientation=0.0)
    return table, np.arange(3, 400, 20)[:, None] + [0, 101]


@pytest.mark.parametrize("length", [10.0, 60.0])
def test_touching_bodies_are_known_again_when_their_centres_move_by_a_quarter_of_their_size(length):
    table, joined = sheet(rng := np.random.default_rng(0), length)
    file, turn = file_of(table, joined=joined), rng.uniform(0, 2 * np.pi, len(table))
    moved = table.assign(x=table.x + length / 4 * np.cos(turn), y=table.y + 2.5 * np.sin(turn))
    assert pairs(rows_in(moved, file).joined) == pairs(joined)


def test_another_scene_like_this_one_is_refused():
    (table, made), rng = crowd(np.random.default_rng(0)), np.random.default_rng(1)
    with pytest.raises(PathlineError, match="other data"):
        rows_in(crowd(rng)[0], file_of(table, **made))
    table, joined = sheet(rng, 10.0)
    other = table.assign(x=rng.uniform(0, 90, 500), y=rng.uniform(0, 90, 500))
    with pytest.raises(PathlineError, match="other data"):  # though every place is on some body
        rows_in(table, file_of(other, joined=joined))


def test_a_spot_that_is_gone_is_passed_over_with_a_warning():
    table, made = crowd(np.random.default_rng(0))
    file = file_of(table, **made)
    table.loc[made["joined"][0, 0], "frame"] = 9
    tracks = pathline.correct(table.assign(particle=-1), file)
    assert pairs(links_of(tracks)) == pairs(made["joined"][1:])
    assert "1 correction is passed over" in tracks.attrs["pathline"]["warnings"][0]


def test_where_the_detector_now_misses_a_spot_its_track_is_corrected_all_the_same():
    file = file_of(LANES, joined=[[4, 7], [5, 6]], cut=[[4, 6], [5, 7]])
    tracks = pathline.correct(LANES.drop(index=[6, 5]).assign(y=LANES.y + 1), file)
    assert tracks.query("particle == 0").index.tolist() == [0, 2, 4, 7, 9, 11]
    assert tracks.query("particle == 1").index.tolist() == [1, 3, 8, 10]


def test_a_cut_ends_the_track_though_the_detector_now_finds_a_spot_between():
    tracks = pathline.correct(LANES, file_of(LANES, cut=[[2, 6]]))
    assert tracks.particle[::2].tolist() == [0, 0, 0, 2, 2, 2]


def test_an_added_object_that_the_detector_now_finds_is_not_doubled():
    file = file_of(LANES.assign(x=LANES.x + 1.5), added=[4], joined=[[2, 4], [4, 6]], neighbours=[5])
    pd.testing.assert_frame_equal(pathline.correct(LANES, file), LANES)


def test_a_fish_that_was_found_twice_and_is_now_found_once_is_not_deleted():
    halves = pd.concat([LANES.assign(x=LANES.x - 3), LANES.assign(x=LANES.x + 2)])
    assert len(pathline.correct(LANES, file_of(halves, deleted=[16], neighbours=[4]))) == 12
    assert len(pathline.correct(LANES, file_of(halves, deleted=[16], neighbours=[5]))) == 11


def test_a_deleted_track_goes_whole_though_it_has_grown():
    file = file_of(LANES.assign(y=LANES.y + 1), deleted_tracks=[[0, 2, 4, 6]], neighbours=[1, 3])
    pd.testing.assert_frame_equal(pathline.correct(LANES, file), LANES[1::2])


def test_another_programs_table_keeps_its_names_and_its_units():
    tracks = pathline.with_units(LANES, 0.5, 10).assign(particle=["a", "b"] * 6, note="fine", count=3)
    file = file_of(LANES, cut=[[3, 5]], added=[4], joined=[[2, 4], [4, 6]], neighbours=[5])
    better = pathline.correct(tracks.drop(index=4), file)
    assert better.particle.tolist() == [*"abab0aa0a0a0"]
    (added,) = better[better.added].to_dict("records")
    assert (added["x_um"], added["time_s"]) == pytest.approx((1, 0.2)) and np.isnan(added["count"])


def test_corrections_reach_the_masks(tmp_path):
    labels = np.zeros((6, 30, 30), np.uint8)
    for frame in range(6):
        labels[frame, 2:7, frame : frame + 5], labels[frame, 20:25, frame : frame + 5] = 1, 2
    tracks = pathline.track(labels, labels=True, axes="TYX")
    named = pd.concat([tracks, pd.DataFrame({"frame": [2], "x": 25.0, "y": 14.0})])
    file = file_of(named, deleted=[4], cut=[[5, 7]], added=[12])
    better = pathline.track(labels, labels=True, axes="TYX", corrections=file, masks=tmp_path / "m.tif")
    masks = tifffile.imread(tmp_path / "m.tif")
    assert (
        masks[:, 22, :][range(6), range(6)].tolist() == [2, 2, 2, *[masks[3, 22, 3]] * 3]
        and masks[3, 22, 3] > 2
    )
    assert not masks[2, :10].any() and better.query("added").label.tolist() == [0]
