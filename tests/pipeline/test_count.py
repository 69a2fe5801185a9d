"""`count`: exactly so many tracks, through touches, crossings and rests."""

import numpy as np
import pandas as pd
import pytest
import tifffile

import pathline
from pathline import PathlineError
from pathline.assignment.edits import Edits
from pathline.formats.corrections import write_corrections
from pathline.simulation.arena import blobs_of, roaming

T = np.arange(60)


def tracked(blobs, frames=60, **options):
    """Each frame of the movie holds only its own number, by which the detector looks up its blobs."""
    tables = dict(iter(blobs.rename(columns={"animal": "animal_id"}).groupby("frame")))
    movie = np.broadcast_to(np.arange(frames)[:, None, None], (frames, 160, 160))
    return pathline.track(movie, detector=lambda frame: tables.get(frame[0, 0]), **options)


def scene(*animals, areas=(50, 50, 50, 50)):
    truth = pd.concat(
        pd.DataFrame({"frame": T, "x": x, "y": y, "area": areas[k], "particle": k})
        for k, (x, y) in enumerate(animals)
    )
    return truth, blobs_of(np.random.default_rng(0), truth, missed=0)


def animals_of(tracks):
    return sorted(sorted(set(own.animal_id.dropna()) - {-1}) for _, own in tracks.groupby("particle"))


def warnings_of(tracks):
    return " ".join(tracks.attrs["pathline"]["warnings"])


def test_two_that_cross_keep_their_ways_and_are_placed_within_the_blob():
    truth, blobs = scene((10 + 2 * T, 50 + T), (10 + 2 * T, 110 - T))
    tracks = tracked(blobs, count=2, smooth=True)
    assert animals_of(tracks) == [[0], [1]] and not warnings_of(tracks)
    assert tracks.touching.sum() == 2 * (blobs.animal < 0).sum() > 10 and tracks.filled.equals(
        tracks.touching
    )
    assert pathline.score(tracks.drop(columns="filled"), truth, radius=2)["point_f1"] == 1
    assert tracks.vx.median() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("other", [50, 80])
def test_after_a_long_huddle_looks_decide_and_twins_are_in_doubt(other):
    apart, away = np.maximum(20 - T, 0) * 2.0, np.maximum(T - 40, 0) * 2.0
    tracks = tracked(scene((80 - apart, 80 - away), (80 + apart, 80 + away), areas=(50, other))[1], count=2)
    doubt = tracks.confidence.min()
    assert 0.3 < doubt < 0.75 if other == 50 else (doubt > 0.9 and animals_of(tracks) == [[0], [1]])


def test_a_correction_overrules_the_crossing(tmp_path):
    _, blobs = scene((10 + 2 * T, 50 + T), (10 + 2 * T, 110 - T))
    tracks = tracked(blobs, count=2)
    before = tracks.index[(tracks.animal_id == 0) & (tracks.frame < 30)][-1]
    after = tracks.index[(tracks.animal_id == 1) & (tracks.frame > 30)][0]
    write_corrections(Edits(joined=np.array([[before, after]])), tracks, tmp_path / "c.json")
    again = tracked(blobs, count=2, corrections=tmp_path / "c.json")
    assert [0, 1] in animals_of(again) and not again.filled.any()
    write_corrections(Edits(cut=np.array([[0, 2]])), tracks, tmp_path / "c.json")
    again = tracked(blobs, count=2, corrections=tmp_path / "c.json")
    assert again.particle.nunique() == 3 and again.filled.sum() == tracks.filled.sum()


def test_a_rest_that_the_detector_misses_is_bridged_and_scenery_is_left_out():
    truth, blobs = scene((20 + 2 * (T - T.clip(15, 45)), 40.0), (100.0, 120.0))
    truth, blobs = truth.assign(x=truth.x + 20), blobs.assign(x=blobs.x + 20)
    tracks = tracked(blobs[(blobs.animal == 1) | ~blobs.frame.between(18, 42)], count=1)
    assert tracks.filled.sum() == 25 and "58% of the frames" in warnings_of(tracks)
    np.testing.assert_allclose(tracks[["x", "y"]], truth[truth.particle == 0][["x", "y"]], atol=1.2)


@pytest.mark.parametrize("wanted", [0, 1, 2])
def test_a_click_says_which_one_to_follow(wanted):
    truth, blobs = scene((10 + 2 * T, 50 + T), (10 + 2 * T, 110 - T), (140.0, 20.0))
    click = truth[truth.particle == wanted].iloc[50]
    tracks = tracked(blobs, count=1, examples=[(click.x, click.y, 50)])
    assert animals_of(tracks) == [[wanted]] and len(tracks) == 60 and not warnings_of(tracks)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"count": 3}, "1 of the 3 objects"),
        ({"count": 1}, "1 more thing"),
        ({"count": 1, "examples": [(150, 150)]}, "Nothing was found at"),
    ],
)
def test_a_count_or_a_click_that_does_not_fit_is_warned_of(options, words):
    assert words in warnings_of(tracked(scene((10 + 2 * T, 20.0), (10 + T, 90.0))[1], **options))


def test_a_crowd_has_every_animal_in_every_frame_and_expects_its_own_errors():
    rng = np.random.default_rng(3)
    truth = roaming(rng, 6, 200, 150, variety=0.15)
    tracks = tracked(blobs_of(rng, truth), 200, count=6)
    assert tracks.particle.nunique() == 6 and not tracks.duplicated(["frame", "particle"]).any()
    assert pathline.score(tracks.drop(columns="filled"), truth, radius=6)["point_f1"] > 0.99
    alone = tracks[tracks.animal_id >= 0]
    swaps = (alone.groupby("particle").animal_id.diff().fillna(0) != 0).sum()
    assert swaps <= 4 + (1 - tracks.confidence).sum() < 12


@pytest.mark.parametrize("frames", [1, 2, 12])
@pytest.mark.parametrize("value", [0, 1])
def test_short_and_empty_movies_and_masks(tmp_path, frames, value):
    labels = np.zeros((frames, 20, 30), np.uint8)
    labels[:, 3:8, 3:8], labels[:, 12:16, 20:25] = value, 2 * value
    tracks = pathline.track(labels, labels=True, count=2, masks=tmp_path / "masks.tif")
    assert tracks.particle.tolist() == [0, 1] * frames * value and bool(warnings_of(tracks)) != value
    assert np.array_equal(tifffile.imread(tmp_path / "masks.tif").reshape(labels.shape), labels)


@pytest.mark.parametrize("options", [{"count": 0}, {"count": 2, "merges": True}, {"count": 2, "max_gap": 1}])
def test_refusals(options):
    with pytest.raises(PathlineError, match="--count"):
        pathline.track(np.zeros((3, 9, 9)), **options)
