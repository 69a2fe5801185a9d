"""`teach`: marks that contradict what is found by default, in each form that a user may give them."""

import json

import numpy as np
import pandas as pd
import pytest
import tifffile

import pathline
from pathline.formats.tables import read_table

FRAMES = 6


@pytest.fixture(scope="module")
def scene():
    """Discs and rings of one size, all moving. Only the rings are wanted."""
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:130, :160]
    places = 17 + 32 * np.mgrid[:5, :4].reshape(2, -1).T + rng.uniform(-5, 5, (FRAMES, 20, 2))
    ring = rng.permutation(20) < 9
    r = np.hypot(x - places[..., 0, None, None], y - places[..., 1, None, None])
    movie = rng.normal(80 * ((r < 7) & (r >= 4 * ring[:, None, None])).sum(axis=1), 4)
    truth = pd.DataFrame(places[:, ring].reshape(-1, 2), columns=["x", "y"]).assign(
        frame=np.arange(FRAMES).repeat(9)
    )
    labels = ((r[:, ring] < 7) * np.arange(1, 10)[:, None, None]).sum(axis=1).astype(np.uint16)
    return movie, truth, labels


def f1(found, truth):
    return pathline.score(found, truth, radius=1)["point_f1"]


def test_untaught_it_finds_both_kinds(scene):
    assert len(pathline.detect(scene[0])) == 20 * FRAMES


def test_points_of_one_frame_teach_it_and_the_model_keeps_the_lesson(scene, cli, tmp_path):
    movie, truth, _ = scene
    np.save(tmp_path / "movie.npy", movie)
    np.save(tmp_path / "other.npy", 3 * movie[:, ::-1] + 500)
    truth.query("frame == 2").round().to_csv(tmp_path / "marks.csv", index=False)
    out, model = tmp_path / "out.csv", tmp_path / "model.json"
    said = cli(
        "track", tmp_path / "movie.npy", "-o", out, "--teach", tmp_path / "marks.csv", "--save-model", model
    ).err
    assert "Warning" not in said
    assert f1(read_table(out), truth) == 1
    assert f1(pathline.detect(tmp_path / "other.npy", model=model), truth.assign(y=129 - truth.y)) == 1
    content = json.loads(model.read_text())
    content["detector"]["traits"] = content["detector"]["head"]["bias"]
    model.write_text(json.dumps(content))
    with pytest.raises(pathline.PathlineError, match="damaged"):
        pathline.detect(movie, model=model)


def test_label_images_teach_it(scene, tmp_path):
    movie, truth, labels = scene
    tifffile.imwrite(
        tmp_path / "labels.tif", labels * (np.arange(FRAMES) == 3)[:, None, None], metadata={"axes": "TYX"}
    )
    for given in (tmp_path / "labels.tif", labels[0], {4: labels[4]}):
        found = pathline.detect(movie, teach=given)
        assert f1(found, truth) == 1
        assert found.length.max() < 22  # no ring takes in the unwanted disc beside it


def test_only_the_region_needs_marks_and_ignored_ones_count_neither_way(scene):
    movie, truth, _ = scene
    marks = truth.query("frame == 1").assign(ignore=lambda table: np.arange(len(table)) == 0)
    found = pathline.detect(movie, teach=marks.query("x < 128"), region=(0, 0, 128, 130))
    assert f1(found, truth.query("x < 128")) == 1
    assert found.attrs["pathline"]["warnings"] == []


def test_deletions_in_a_review_teach_it(scene, tmp_path):
    from pathline.formats.corrections import Edits, write_corrections

    movie, truth, _ = scene
    found = pathline.track(movie)
    near = (found.x.to_numpy()[:, None] - truth.x.to_numpy()) + 1j * (
        found.y.to_numpy()[:, None] - truth.y.to_numpy()
    )
    discs = np.flatnonzero((abs(near[:, truth.frame == 0]).min(axis=1) > 3) & (found.frame == 0))
    write_corrections(Edits()._replace(deleted=discs), found, tmp_path / "corrections.json")
    assert f1(pathline.detect(movie, teach=tmp_path / "corrections.json"), truth) == 1


def test_marks_that_cannot_be_learned_are_a_warning():
    rng = np.random.default_rng(0)
    marks = pd.DataFrame({"frame": 0, "x": rng.uniform(0, 99, 30), "y": rng.uniform(0, 99, 30)})
    assert (
        "not learned"
        in pathline.detect(np.zeros((3, 100, 100)), teach=marks).attrs["pathline"]["warnings"][0]
    )


@pytest.mark.parametrize(
    ("marks", "options", "cause"),
    [
        ({"frame": [7], "x": [5], "y": [5]}, {}, "marks frame 7"),
        ({"frame": [0], "x": [500], "y": [5]}, {}, "outside"),
        ({"frame": [0], "x": [5], "y": [5], "ignore": [1]}, {}, "marks no object"),
        ({"frame": [0], "x": [5], "y": [5], "ignore": ["maybe"]}, {}, "column ignore"),
        ({"frame": [0], "x": [5], "y": [5]}, {"region": (20, 20, 30, 30)}, "outside --region"),
        ({"frame": [0], "x": [5], "y": [5]}, {"examples": [(5, 5)]}, "leave out --example"),
        (np.eye(9, dtype=int), {}, "give that size"),
        (np.zeros((2, 40, 40), int), {}, "has 2 pictures"),
    ],
)
def test_bad_marks_are_refused(marks, options, cause):
    with pytest.raises(pathline.PathlineError, match=cause):
        pathline.detect(
            np.zeros((3, 40, 40)), teach=pd.DataFrame(marks) if isinstance(marks, dict) else marks, **options
        )


def test_a_batch_is_taught_on_its_first_movie_and_each_has_its_own_scenery(scene, tmp_path):
    movie, truth, _ = scene
    for name, frames in (("a", movie), ("b", 40 * movie[:, ::-1] + 9000)):
        np.save(tmp_path / f"{name}.npy", frames)
    tracks = pathline.batch(str(tmp_path / "*.npy"), teach=truth.query("frame == 2"))
    second = tracks[tracks.movie == tracks.movie.iloc[-1]].drop(columns="movie")
    assert f1(second, truth.assign(y=129 - truth.y)) == 1
