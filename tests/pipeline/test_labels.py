"""`track` on a segmenter's label images, and on movies of things that divide."""

import warnings

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from skimage.measure import regionprops_table

import pathline
from pathline import PathlineError
from pathline.assignment.chains import links_of
from pathline.assignment.lineages import branches_of
from pathline.simulation.colonies import dividing, label_images

SIZE = (150, 120)
ONE_DIVISION = 6  # the edges that are missed or false, if a daughter is given to the wrong mother


@pytest.fixture(scope="module")
def cells():
    return dividing(np.random.default_rng(0), 20, 16, SIZE, step=2.0)


@pytest.fixture(scope="module")
def labels(cells):
    return label_images(cells, SIZE)


def edges(tracks):
    return [set(map(tuple, found.tolist())) for found in (links_of(tracks), branches_of(tracks).divided)]


def errors(cells, tracks):
    """Links, and daughters, that are missed or false. Labels count a frame's rows, so the rows agree."""
    assert len(tracks) == len(cells)
    return sum(len(true ^ made) for true, made in zip(edges(cells), edges(tracks), strict=True))


def test_labels_are_measured_traced_and_written_back(cli, cells, labels, tmp_path):
    raw = 100 + 7 * (labels > 0).astype(np.uint16)
    for name, movie in (("labels", labels), ("raw", raw)):
        tifffile.imwrite(tmp_path / f"{name}.tif", movie, imagej=True, metadata={"axes": "TYX"})
    options = "--labels", "--divisions", "--raw", tmp_path / "raw.tif", "--masks", tmp_path / "masks.tif"
    run = cli("track", tmp_path / "labels.tif", *options, "-o", tmp_path / "tracks.csv")
    assert run.status == 0 and "Divisions: " in run.err and "Warning" not in run.err
    tracks, masks = pd.read_csv(tmp_path / "tracks.csv"), tifffile.imread(tmp_path / "masks.tif")
    assert errors(cells, tracks) <= ONE_DIVISION and tracks.brightness.to_numpy() == pytest.approx(
        7 * tracks.area
    )
    last, known = tracks[tracks.frame == 15], regionprops_table(labels[15], properties=["centroid", "area"])
    assert last[["y", "x", "area"]].to_numpy() == pytest.approx(pd.DataFrame(known).to_numpy())
    assert np.array_equal(masks[15], np.append(0, last.particle + 1)[labels[15]])


def test_the_challenges_folder_holds_the_masks_and_the_lineage(labels, tmp_path):
    tracks = pathline.track(labels, labels=True, divisions=True, masks=tmp_path / "01_RES")
    again = pathline.read_table(tmp_path / "01_RES").merge(tracks, on=["frame", "particle", "parent", "area"])
    assert len(again) == len(tracks) and again.x_x.to_numpy() == pytest.approx(again.x_y)
    with warnings.catch_warnings(action="ignore"):
        metrics = pytest.importorskip("ctc_metrics")
        assert metrics.validate_sequence(str(tmp_path / "01_RES"), threads=1)["Valid"] == 1


def test_divisions_are_suggested_by_the_areas(caplog):
    cells = dividing(np.random.default_rng(0), 12, 14, SIZE, step=3.0)
    with caplog.at_level("INFO", "pathline"):
        pathline.track(label_images(cells, SIZE), labels=True)
    assert "add --divisions" in caplog.text and "--merges" not in caplog.text


def test_volumes(tmp_path):
    cells = dividing(np.random.default_rng(1), 10, 12, (60, 50, 24))
    volumes = label_images(cells, (60, 50, 24))
    tracks = pathline.track(volumes, axes="TZYX", labels=True, divisions=True, masks=tmp_path / "a.tif")
    assert errors(cells, tracks) <= ONE_DIVISION and (tracks.z - cells.z).abs().median() < 0.2
    assert np.array_equal(tifffile.imread(tmp_path / "a.tif") > 0, volumes > 0)


@pytest.mark.parametrize(("background", "body"), [(0, 255), (2, 1), (False, True)])
def test_masks_are_read_piece_by_piece_and_dark_objects_are_bright_too(background, body):
    masks = np.full((5, 30, 40), background)
    for frame, mask in enumerate(masks):
        mask[5:10, 3 + frame : 9 + frame] = mask[20:24, 30:34] = body
    tracks = pathline.track(masks, labels=True, raw=np.where(masks == body, 40, 50))
    assert tracks.groupby("particle").brightness.agg(list).tolist() == [[300] * 5, [160] * 5]
    assert tracks.still.tolist() == [False, True] * 5 and "parent" not in tracks


def test_overlap_follows_long_rods_whose_centres_mislead():
    rng, labels = np.random.default_rng(0), np.zeros((12, 80, 120), np.uint8)
    for frame in labels:
        for lane, number in enumerate(rng.permutation(20) + 1):
            frame[4 * lane : 4 * lane + 3, 20 + rng.integers(20) : 80 + rng.integers(20)] = number
    tracks = pathline.track(labels, labels=True)
    assert tracks.groupby("particle").y.agg(["nunique", "size"]).to_numpy().tolist() == [[1, 12]] * 20


def test_a_region_limits_the_table_and_the_masks(labels, tmp_path):
    tracks = pathline.track(
        labels, labels=True, region=(0, 0, 70, 119), masks=tmp_path / "a.tif", smooth=True
    )
    assert tracks.x.max() < 70.5 and "vx" in tracks
    assert np.count_nonzero(tifffile.imread(tmp_path / "a.tif")) == tracks.area.sum()


def test_frames_of_background_are_warned_of():
    tracks = pathline.track(np.zeros((4, 20, 20), np.uint8), labels=True, divisions=True)
    assert not len(tracks) and "no objects" in tracks.attrs["pathline"]["warnings"][0]


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"movie": np.random.default_rng(0).poisson(50, (4, 30, 30))}, "looks like a movie"),
        ({"movie": np.random.default_rng(0).random((4, 30, 30))}, "not its probabilities"),
        ({"raw": np.zeros((15, 120, 150))}, "give the movie that was segmented"),
        ({"size": 3}, "leave out --size"),
        ({"denoise": True}, "leave out --denoise"),
        ({"masks": "masks.png"}, "written as .tif"),
        ({"labels": False, "raw": "raw.tif"}, "add --labels"),
    ],
)
def test_refusals(labels, options, fault):
    with pytest.raises(PathlineError, match=fault):
        pathline.track(**{"movie": labels, "labels": True} | options)


def test_spots_that_divide_in_a_movie():
    rng = np.random.default_rng(0)
    cells, movie = dividing(rng, 20, 16, (140, 110), radius=5), np.zeros((16, 130, 160))
    cells[["x", "y"]] = cells[["x", "y"]].round() + 10
    movie[cells.frame, cells.y.astype(int), cells.x.astype(int)] = 30 * cells.area
    tracks = pathline.track(rng.poisson(20 + gaussian_filter(movie, (0, 1.5, 1.5))), divisions=True)
    places = [table[["frame", "x", "y"]] * [99, 1, 1] for table in (tracks, cells)]
    assert errors(cells, tracks.iloc[KDTree(places[0]).query(places[1])[1]]) <= ONE_DIVISION


def test_real_nuclei_share_out_their_brightness_and_do_not_divide_twice_running(data):
    folder = data / "movies" / "hela"
    tracks = pathline.track(folder / "labels.tif", labels=True, raw=folder / "movie.tif", divisions=True)
    mothers, daughters = (tracks.iloc[rows] for rows in branches_of(tracks).divided.T)
    kept = (daughters.brightness / mothers.brightness.to_numpy()).groupby(daughters.parent).sum()
    assert kept.between(0.9, 1.2).sum() >= 30 and (kept > 1.7).sum() <= 5 and (mothers.parent >= 0).sum() <= 6
