"""`batch`: one model for many movies."""

import signal

import numpy as np
import pandas as pd
import pytest
import tifffile

import pathline
from pathline import PathlineError
from pathline.analysis.comparison import odd_ones
from pathline.execution import journal
from pathline.formats.images import open_movie
from pathline.pipeline.batch import tracking
from pathline.pipeline.batch.sources import named_movies
from pathline.simulation.movies import filmed
from pathline.simulation.paths import swirling

SPEEDS = {"well1.tif": 0.6, "well2.tif": 0.6, "well3.tif": 2.0, "well10.tif": 0.6}


def save(path, frames):
    tifffile.imwrite(path, frames.astype(np.uint16), imagej=True, metadata={"axes": "TYX"})


@pytest.fixture(scope="module")
def wells(tmp_path_factory):
    rng, folder, truths = np.random.default_rng(0), tmp_path_factory.mktemp("wells"), {}
    for name, speed in SPEEDS.items():
        truths[name] = swirling(rng, 16, 14, (95, 95), speed, 1)
        save(folder / name, filmed(truths[name], (96, 96), rng, 12))
    (folder / "well4.tif").write_bytes(b"II*\0 cut short")
    return folder, truths


def test_wells_are_tracked_apart_and_a_stopped_run_goes_on(cli, wells, tmp_path, monkeypatch):
    folder, truths = wells
    track, names = tracking._track, []

    def stopping(source, job):
        names.append(source.name)
        if len(names) == 3:
            signal.raise_signal(signal.SIGINT)
        return track(source, job)

    monkeypatch.setattr(journal, "WORTH_KEEPING", 0)
    monkeypatch.setattr(tracking, "_track", stopping)
    monkeypatch.setattr("pathline.pipeline.linking.whole.learn_and_link", None)  # no movie learns for itself
    words = "batch", folder / "well*.tif", "-o", tmp_path / "all.csv", "--report", tmp_path / "all.html"
    assert cli(*words).status == 130
    run = cli(*words, "--resume", "--verbose", "--save-model", tmp_path / "model.json")
    assert "process noise" in run.err
    assert names[2:] == ["well3.tif", "well3.tif", "well4.tif", "well10.tif"]
    assert run.status == 0 and run.err.count("Warning") == 1 and "well4.tif is left out" in run.err
    assert "well2.tif is unlike" not in run.err and "well3.tif is unlike the others: step" in run.err
    assert "<b>well3.tif</b> is unlike" in (tmp_path / "all.html").read_text(encoding="utf-8")
    tracks = pd.read_csv(tmp_path / "all.csv")
    assert (
        tracks.movie.unique().tolist() == list(SPEEDS)
        and tracks.groupby("particle").movie.nunique().max() == 1
    )
    for name, own in tracks.groupby("movie"):
        assert pathline.score(own, truths[name], radius=2)["link_f1"] > 0.93
    alone = pathline.track(folder / "well1.tif", model=tmp_path / "model.json")
    np.testing.assert_allclose(
        alone[["x", "particle"]], tracks[tracks.movie == "well1.tif"][["x", "particle"]]
    )


def test_track_refuses_wells_but_joins_a_recording(cli, wells, tmp_path):
    folder, _ = wells
    with pytest.raises(PathlineError, match=r"well2\.tif does not go on .* `pathline batch`"):
        pathline.track(folder / "well[12].tif")
    for name in ("well1.tif", "well3.tif"):
        for number, frames in enumerate(np.array_split(tifffile.imread(folder / name), 3)):
            save(tmp_path / f"run{number}.tif", frames)
        assert len(open_movie(tmp_path / "run*.tif", in_time=True)) == 14


def test_labels_with_an_empty_movie_and_different_columns(tmp_path):
    labels = np.zeros((6, 20, 30), np.uint8)
    labels[:, 3:8, 3:8], labels[:, 12:16, 20:25] = 1, 2
    tifffile.imwrite(tmp_path / "a.tif", labels, imagej=True, metadata={"axes": "TYX", "finterval": 0.5})
    movies = {"<timed> $x$": tmp_path / "a.tif", "empty": 0 * labels, "plain": labels}
    tracks = pathline.batch(movies, labels=True, divisions=True, report=tmp_path / "a.html")
    assert tracks.groupby("movie").particle.unique().map(list).tolist() == [[0, 1], [2, 3]]
    assert (tracks.parent == -1).all() and tracks.time_s.isna().sum() == 12
    assert tracks.attrs["pathline"]["warnings"][0].startswith("empty: ")
    assert "<timed>" not in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_workers_give_the_same_table(cli, tmp_path):
    pytest.importorskip("distributed")
    labels = np.zeros((6, 20, 30), np.uint8)
    labels[:, 3:8, 3:8], labels[:, 12:16, 20:25] = 1, 2
    save(tmp_path / "a.tif", labels)
    save(tmp_path / "b.tif", labels[:, ::-1])
    for name, how in (("here", []), ("there", ["--workers", 1])):
        assert cli("batch", tmp_path / "*.tif", "--labels", "-o", tmp_path / f"{name}.csv", *how).status == 0
    assert (tmp_path / "here.csv").read_bytes() == (tmp_path / "there.csv").read_bytes()


def test_names(tmp_path):
    for name in ("day1/a.tif", "day2/a.tif", "day2/notes.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert list(named_movies(tmp_path / "*" / "*")) == ["day1/a.tif", "day2/a.tif"]
    assert list(named_movies([tmp_path])) == list(named_movies(tmp_path / "day*")) == ["day1", "day2"]
    assert list(named_movies([tmp_path / "day1", np.zeros((2, 9, 9))])) == ["day1", "movie 1"]
    with pytest.raises(PathlineError, match="matches no file"):
        named_movies(tmp_path / "well*.tif")
    with pytest.raises(PathlineError, match=r"None of the movies .* is empty"):
        pathline.batch(tmp_path / "day1")


def test_counts_that_differ_by_chance_are_not_odd():
    counts = np.random.default_rng(0).poisson(10, 24).astype(float)
    figures = pd.DataFrame({"tracks": counts, "objects a frame": counts})
    assert not odd_ones(figures)
    figures.loc[5], figures.loc[9] = 60, 0
    assert list(odd_ones(figures)) == ["5", "9"]


@pytest.mark.parametrize("verb", ["link", "report", "review", "flow", "score", "to_napari"])
def test_a_verb_for_one_movie_does_not_mix_the_frames_of_several(verb, tmp_path):
    frames = np.tile(np.arange(6), 2)
    table = pd.DataFrame({"frame": frames, "x": frames + 5.0, "y": 9.0, "particle": np.repeat([0, 1], 6)})
    more = {"report": [tmp_path / "a.html"], "review": [tmp_path / "a.html"], "score": [table]}
    with pytest.raises(pathline.PathlineError, match="several movies, such as left and right"):
        getattr(pathline, verb)(table.assign(movie=np.repeat(["left", "right"], 6)), *more.get(verb, []))


def test_movies_that_follow_each_other_are_linked_as_one():
    table = pd.DataFrame({"frame": range(12), "x": np.arange(12.0), "y": 9.0, "movie": np.repeat([1, 2], 6)})
    assert pathline.link(table).particle.nunique() == 1
