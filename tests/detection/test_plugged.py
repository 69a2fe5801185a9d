"""Detectors that users bring, and detectors that are stored."""

import json

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import pathline
from pathline import PathlineError
from pathline.detection.protocol import Regions
from pathline.execution.movies.outlines import OUTLINE, KeptOutlines, runs_of
from pathline.formats.images import open_movie
from pathline.simulation.movies import filmed
from pathline.simulation.paths import swirling

Y, X = np.mgrid[:48, :64]
DISCS = np.array([sum(90.0 * (np.hypot(X - 20 - 2 * t, Y - row) < 4) for row in (8, 38)) for t in range(10)])


def rows_and_columns(frame):
    labels, count = ndimage.label(frame > 40)
    return np.array(ndimage.center_of_mass(frame, labels, range(1, count + 1)))


def as_table(frame):
    return pd.DataFrame(rows_and_columns(frame).reshape(-1, 2), columns=["y", "x"])


@pytest.mark.parametrize(
    "detector",
    [
        as_table,
        rows_and_columns,
        lambda frame: rows_and_columns(frame)[:, ::-1].tolist(),
        lambda frame: frame > 40,
        lambda frame: ndimage.label(frame)[0],
    ],
)
def test_every_form_of_result_gives_the_same_tracks(detector):
    tracks = pathline.track(DISCS, detector=detector)
    np.testing.assert_allclose(tracks[["x", "y"]], [(20 + 2 * t, y) for t in range(10) for y in (8, 38)])
    assert tracks.particle.tolist() == [0, 1] * 10 and not tracks.attrs["pathline"]["warnings"]
    assert pd.concat(pathline.track_frames(DISCS, detector=detector)).particle.tolist() == [0, 1] * 10
    assert len(pathline.detect(DISCS, detector=detector, region=(0, 0, 63, 20))) == 10


def test_a_segmenter_is_called_once_a_frame_and_gives_what_its_labels_give(tmp_path):
    calls = []

    def segment(frame):
        calls.append(1)
        return ndimage.label(frame)[0]

    plugged = pathline.track(DISCS, detector=segment, masks=tmp_path / "masks.tif")
    assert len(calls) == len(DISCS) + 3
    labels = pathline.track(np.array([segment(frame) for frame in DISCS]), labels=True, raw=DISCS)
    pd.testing.assert_frame_equal(plugged, labels)
    assert np.array_equal(tifffile.imread(tmp_path / "masks.tif"), (DISCS > 0) * (1 + (Y > 24)))


def test_lone_points_and_empty_frames_are_kept_and_an_unknown_order_is_warned_of():
    movie = DISCS.copy()
    movie[5], movie[2, 24, 3] = 0, 99
    assert len(pathline.track(movie, detector=as_table)) == 19
    warnings = pathline.detect(np.ones((3, 40, 40)), detector=lambda _: [[3, 30]]).attrs["pathline"][
        "warnings"
    ]
    assert "row, column" in warnings[0]


class Doubting:
    """Offers the upper disc faintly in odd frames, and a faint speck that jumps about."""

    sees_colour = True

    def find(self, frame, faint):
        (top, x), (bottom, _) = rows_and_columns(frame[..., 2])
        columns = {"x": np.array([x, x, x * 37 % 64]), "y": np.array([top, bottom, 18 + x * 5 % 11])}
        support, pixels = np.array([x % 4 == 0, 1, 0], float), np.array([top, bottom, 0], int) * 64 + int(x)
        return pathline.Found(
            columns, np.array([3, 5, -3.0]), support, lambda: (pixels, np.arange(3), pixels)
        )


def test_an_object_gets_colour_and_its_clutter_is_dropped_from_the_table_and_the_masks(tmp_path):
    blue = DISCS[..., None] * [0, 0, 1]
    tracks = pathline.track(blue, detector=Doubting(), masks=tmp_path / "masks.tif")
    assert tracks.particle.tolist() == [0, 1] * 10 and OUTLINE not in tracks
    masks = tifffile.imread(tmp_path / "masks.tif")
    assert masks[tracks.frame, tracks.y.astype(int), tracks.x.astype(int)].tolist() == [1, 2] * 10
    assert np.count_nonzero(masks) == 20
    assert len(next(pathline.detect_frames(blue, detector=Doubting()))) == 3
    assert "3 objects" in pathline.preview(blue, detector=Doubting()).axes[0].get_title(loc="left")


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.npy"])
def test_colour_is_read_unless_a_channel_was_chosen(tmp_path, name):
    picture, path = np.random.default_rng(0).integers(0, 255, (9, 11, 4), np.uint8), tmp_path / name
    np.save(path, picture) if name.endswith("npy") else Image.fromarray(picture).save(path)
    assert np.array_equal(open_movie(path).in_colour()[0], picture[..., :3])
    assert np.array_equal(open_movie(path, channel=1).in_colour()[0], picture[..., 1])


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"detector": "cellpose"}, "give a function"),
        ({"detector": lambda frame: (frame > 40, {})}, r"eval\(frame\)\[0\]"),
        ({"detector": lambda frame: frame / 200}, "fractions"),
        ({"detector": lambda _: np.ones((4, 3))}, r"shape \(4, 3\)"),
        ({"detector": lambda _: {"row": [1], "col": [2]}}, "no x"),
        ({"detector": lambda _: {"x": [1], "y": [np.nan]}}, "y = nan"),
        ({"detector": lambda _: {"x": [500], "y": [1]}}, "give pixels"),
        ({"detector": lambda _: {"x": [1], "y": [1, 2]}}, "each of 1 objects"),
        ({"detector": lambda _: {"x": [1], "y": [1], "kind": ["cell"]}}, "kind does not hold numbers"),
        ({"detector": lambda _: {"x": [1], "y": [1], "x_error": [-1]}}, "x_error is negative"),
        ({"detector": lambda f: {"x": [1], "y": [1], f"a{f.argmax()}": [0]}}, "some frames only"),
        ({"detector": as_table, "size": 2}, "leave out --size"),
        ({"detector": as_table, "masks": "masks.tif"}, "these are points"),
    ],
)
def test_a_breach_of_the_contract_is_named(options, fault):
    with pytest.raises(PathlineError, match=fault):
        pathline.track(DISCS, **options)


def test_kept_outlines_come_back_pixel_for_pixel():
    labels, kept = np.random.default_rng(0).integers(0, 4, 200).repeat(3), KeptOutlines()
    at = np.flatnonzero(labels)
    kept.add(runs_of(Regions(at, labels[at] - 1, np.arange(3)), 7))
    empty, regions = kept.of_rows(pd.DataFrame({"frame": 7, OUTLINE: [2, -1, 0]}), [6, 7])
    assert not len(empty.at) and np.array_equal(regions.at, np.flatnonzero(labels % 2))
    assert np.array_equal(regions.labels[regions.region], np.where(labels[regions.at] == 3, 0, 2))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("model") / "model.json"
    truth = swirling(rng, 20, 14, (95, 95), 1.0, 1)
    movie = filmed(truth, (96, 96), rng, 12)
    return truth, movie, pathline.track(movie, save_model=path), path


def test_a_saved_model_repeats_its_own_run_and_learns_nothing(saved, monkeypatch):
    _, movie, tracks, path = saved
    monkeypatch.setattr("pathline.pipeline.tracking.detect._chosen", None)
    monkeypatch.setattr("pathline.pipeline.linking.whole.learn_and_link", None)
    pd.testing.assert_frame_equal(pathline.track(movie, model=path), tracks)


def test_a_saved_model_serves_a_brighter_crop_and_warns_of_wider_spots(saved):
    truth, movie, _, path = saved
    found = pathline.detect(7 * movie[:, :, :70], model=path)
    assert (
        pathline.score(found.assign(particle=range(len(found))), truth[truth.x < 69.5], radius=1)["point_f1"]
        > 0.9
    )
    wide = pathline.detect(
        movie.repeat(2, 1).repeat(2, 2) + np.random.default_rng(0).normal(0, 3, (14, 192, 192)), model=path
    )
    assert "times as wide" in wide.attrs["pathline"]["warnings"][0]


@pytest.mark.parametrize(
    "change", [{"kind": "later"}, {"threshold": -1}, {"model": {}}, {"threshold": {"npy": "AAAA"}}]
)
def test_a_damaged_detector_is_refused(saved, tmp_path, change):
    fields = json.loads(saved[3].read_text())
    (tmp_path / "bad.json").write_text(json.dumps(fields | {"detector": fields["detector"] | change}))
    with pytest.raises(PathlineError, match="model"):
        pathline.detect(saved[1], model=tmp_path / "bad.json")
