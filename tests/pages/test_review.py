"""What goes into the review page. test_review_browser.py works the page itself."""

import io
import json

import numpy as np
import pytest
from PIL import Image

import pathline
from pathline.assignment.chains import links_of
from pathline.assignment.edits import Edits
from pathline.formats.corrections import write_corrections
from pathline.formats.images import open_movie
from pathline.pipeline.results import review, review_frames
from pathline.simulation.colonies import dividing
from pathline.simulation.paths import wandering


@pytest.fixture(scope="module")
def tracks():
    return pathline.link(wandering(np.random.default_rng(0), 100, 20, (90, 90)).drop(columns="particle"))


def spots(shown, rows):
    return shown.rows[["frame", "x", "y"]].to_numpy()[rows].tolist()


def test_thinning_keeps_the_least_sure_links_with_their_rivals_and_says_so(tracks, monkeypatch):
    whole = review.material(tracks)
    monkeypatch.setattr(review, "MOST_ROWS", 1000)
    thin = review.material(tracks)
    listed = whole.queue[: len(thin.queue)]
    assert len(thin.rows) == 1000 and len(listed) > 20 and whole.notes == []
    assert f"Thinned to 1,000 of 2,000 rows: the {len(listed)} least sure" in thin.notes[0]
    assert spots(thin, thin.queue) == spots(whole, listed)
    assert spots(thin, thin.previous[thin.queue]) == spots(whole, whole.previous[listed])
    kept, wanted = (m.rivals[m.rivals.after.isin(rows)] for m, rows in ((thin, thin.queue), (whole, listed)))
    assert spots(thin, kept.before) == spots(whole, wanted.before) != []


def test_thinning_keeps_doubtful_divisions_and_never_half_of_one(monkeypatch):
    cells = dividing(np.random.default_rng(0), 30, 20, (150, 150))
    doubtful = cells.parent == cells.parent.max()
    cells = cells.assign(confidence=1 - cells.x / 1e3, parent_confidence=np.where(doubtful, 0.3, 1))
    monkeypatch.setattr(review, "MOST_ROWS", 400)
    thin = review.material(cells)
    mothers, daughters = (thin.rows.iloc[thin.branches[end]] for end in ("before", "after"))
    assert mothers.particle.tolist() == daughters.parent.tolist() and 0.3 in set(thin.branches.probability)
    assert set(thin.branches.before.value_counts()) == {2}


def test_tracks_from_another_tool_are_weighed(tracks):
    foreign = tracks.drop(columns="confidence")
    ends = tracks.query("frame == 19 and confidence > 0.9").sort_values("x").index[[0, -1]]
    foreign.loc[ends, "particle"] = foreign.particle[ends[::-1]].to_numpy()
    shown = review.material(foreign)
    assert set(shown.rows.x[shown.queue[:2]]) == set(foreign.x[ends])


def test_a_long_movie_keeps_the_frames_around_the_least_sure_link(tracks, monkeypatch):
    shown, movie = review.material(tracks), open_movie(np.ones((20, 90, 90)) * np.arange(20)[:, None, None])
    whole = review_frames.backdrop(movie, shown)
    assert np.asarray(Image.open(io.BytesIO(whole.pictures[10]))).mean() == pytest.approx(
        255 * (10 / 19) ** 0.5, abs=2
    )
    monkeypatch.setattr(review_frames, "MOST_BYTES", 9 * max(map(len, whole.pictures.values())))
    thin = review_frames.backdrop(movie, shown)
    assert shown.rows.frame[shown.queue[0]] in thin.pictures
    assert thin.notes[-1] == "The movie is thinned to 9 of 20 frames, around the least sure links."


def test_pictures_keep_their_numbers_past_a_lost_frame(tracks, tmp_path):
    for frame in {*range(20)} - {8, 9}:
        Image.fromarray(np.full((90, 90), 10 * frame, np.uint8)).save(tmp_path / f"{frame:02}.png")
    found = review_frames.backdrop(open_movie(tmp_path, in_time=True), review.material(tracks))
    assert list(found.pictures) == [*range(8), *range(10, 20)] and "from 1" not in str(found.notes)
    assert np.mean(Image.open(io.BytesIO(found.pictures[10]))) == pytest.approx(255 * (10 / 19) ** 0.5, abs=2)


def test_a_movie_that_does_not_fit_is_pointed_out(tracks):
    shown = review.material(tracks.assign(frame=tracks.frame + 1))
    found = review_frames.backdrop(open_movie(np.zeros((20, 9, 9))), shown)
    assert list(found.pictures) == list(range(1, 21))
    assert "from 1" in found.notes[0] and "outside the movie" in found.notes[1]
    with pytest.raises(pathline.PathlineError, match="frames 0 to 0"):
        review_frames.backdrop(open_movie(np.zeros((9, 9))), shown)


def test_a_second_round_takes_up_the_corrections_that_the_table_names(tracks, tmp_path):
    write_corrections(
        Edits(cut=links_of(tracks)[:1], deleted=np.array([500])), tracks, tmp_path / "mine.json"
    )
    pathline.write_table(pathline.correct(tracks, tmp_path / "mine.json"), tmp_path / "better.csv")
    shown = review.material(tmp_path / "better.csv")
    assert shown.corrections == json.loads((tmp_path / "mine.json").read_text()) and shown.notes == []
    (tmp_path / "mine.json").unlink()
    assert "corrected with mine.json" in review.material(tmp_path / "better.csv").notes[0]
