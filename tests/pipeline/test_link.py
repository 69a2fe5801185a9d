import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pathline
from pathline import PathlineError
from pathline.assignment.chains import links_of
from pathline.assignment.edits import Edits
from pathline.formats.corrections import write_corrections
from pathline.pipeline.linking.link import link_table, rivals
from pathline.simulation.paths import observed, piped, swirling, wandering


def pairs(tracks):
    return set(map(tuple, links_of(tracks).tolist()))


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(0)
    return observed(wandering(rng, 120, 15, (150, 150)), rng)


@pytest.fixture(scope="module")
def spots(truth):
    return truth.drop(columns="particle")


@pytest.fixture(scope="module")
def model_file(truth, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.json"
    pathline.learn(truth).save(path)
    return path


def test_every_row_and_column_comes_back_and_the_input_is_untouched(spots):
    given = spots.assign(note="007", frame=spots.frame + 40).sample(frac=1, random_state=0)
    copy = given.copy()
    tracks = pathline.link(given)
    pd.testing.assert_frame_equal(given, copy)
    pd.testing.assert_frame_equal(tracks.drop(columns=["particle", "confidence"]), copy)
    first = tracks.frame == tracks.groupby("particle").frame.transform("min")
    assert (tracks.confidence.isna() == first).all()


def test_a_depth_of_zero_changes_nothing(spots):
    assert pairs(pathline.link(spots.assign(z=0.0))) == pairs(pathline.link(spots))


def test_the_command_line(cli, spots, truth, tmp_path):
    spots.to_csv(tmp_path / "spots.csv", index=False)
    truth.to_csv(tmp_path / "truth.csv", index=False)
    assert cli("learn", tmp_path / "truth.csv", "-o", tmp_path / "model.json").status == 0
    run = cli("link", tmp_path / "spots.csv", "-o", tmp_path / "out.csv", "--model", tmp_path / "model.json")
    assert "move at random" in run.err
    assert pathline.score(tmp_path / "out.csv", truth)["link_f1"] > 0.93
    refused = cli("link", tmp_path / "spots.csv", "-o", tmp_path / "spots.csv")
    assert (refused.status, refused.err.count("\n")) == (2, 1)


def test_learning_recovers_the_simulation():
    rng = np.random.default_rng(0)
    learned = pathline.learn(observed(wandering(rng, 300, 40, (900, 900), 1.0), rng, 0.7, 0.1)).summary()
    assert learned["motion"] == "brownian"
    assert list(learned["surprise"].values()) == pytest.approx([1, 1], rel=0.06)
    assert list(learned["noise"].values()) == pytest.approx([0.7, 0.7], rel=0.08)
    assert learned["missed"] == pytest.approx(0.1, abs=0.02)


def test_a_saved_model_links_as_it_did_in_memory(tmp_path):
    rng = np.random.default_rng(0)
    truth = observed(swirling(rng, 500, 10, (200, 200), 3), rng)
    truth["size"] = np.sin(truth.particle) + rng.normal(0, 0.5, len(truth))
    model = pathline.learn(truth)
    assert model.summary()["uses_neighbours"]
    assert model.summary()["uses_looks"] == ["size"]
    model.save(tmp_path / "model.json")
    pd.testing.assert_frame_equal(
        pathline.link(truth, model=tmp_path / "model.json"), pathline.link(truth, model=model)
    )


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.data())
def test_a_damaged_model_works_or_is_refused(model_file, spots, data):
    fields = json.loads(model_file.read_text())
    part = data.draw(st.sampled_from([fields, fields["motion"], fields["rates"]]))
    part[data.draw(st.sampled_from(sorted(part)))] = data.draw(
        st.sampled_from([None, -1, 0, 0.5, 1e308, "x", [], [1], [[1]]])
    )
    text = json.dumps(fields)
    damaged = model_file.with_name("damaged.json")
    damaged.write_text(text[: data.draw(st.sampled_from([len(text), len(text), 0, 300]))])
    try:
        assert len(pathline.link(spots, model=damaged)) == len(spots)
    except PathlineError as error:
        assert "model" in str(error)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, {"max_step": -1}, "max_step"),
        ({}, {"max_gap": 1.5}, "max_gap"),
        ({}, {"method": "magic"}, "magic"),
        ({}, {"model": "absent.json"}, "absent.json"),
        ({"frame": lambda t: 10 * t.frame}, {"max_gap": 2}, "go up by 10"),
    ],
)
def test_mistakes_are_named(spots, change, options, cause):
    with pytest.raises(PathlineError, match=cause):
        pathline.link(spots.assign(**change), **options)


def test_a_model_for_other_axes_is_refused(spots, model_file):
    with pytest.raises(PathlineError, match="vary in x, y, z"):
        pathline.link(spots.assign(z=spots.x), model=model_file)


def test_learning_needs_proper_tracks(truth):
    with pytest.raises(PathlineError, match="twice in frame"):
        pathline.learn(truth.assign(particle=1))
    with pytest.raises(PathlineError, match="no motion"):
        pathline.learn(truth.assign(particle=range(len(truth))))


def test_corrections_are_made_and_nothing_else_changes(spots, tmp_path):
    tracks = pathline.link(spots)
    sure = links_of(tracks)[tracks.confidence.to_numpy()[links_of(tracks)[:, 1]] > 0.999]
    far = [spots.index[spots.frame == 1][0], spots.index[spots.frame == 14][0]]
    joined, cut = np.array([far]), sure[::40]
    write_corrections(Edits(joined, cut), spots, tmp_path / "c.json")
    again = pathline.link(spots, corrections=tmp_path / "c.json")
    assert tuple(far) in pairs(again)
    assert again.confidence[far[1]] == 1
    assert not pairs(again) & set(map(tuple, cut.tolist()))
    in_the_way = {link for link in pairs(tracks) if link[0] == far[0] or link[1] == far[1]}
    assert pairs(again) == pairs(tracks) - set(map(tuple, cut.tolist())) - in_the_way | {tuple(far)}


def test_learning_takes_corrections(tmp_path):
    tracks = pd.DataFrame({"frame": range(9), "x": np.arange(9.0) * 3, "y": 0.0, "particle": range(9)})
    joined = np.column_stack([range(8), range(1, 9)])
    write_corrections(Edits(joined, joined[:0]), tracks, tmp_path / "c.json")
    assert pathline.learn(tracks, corrections=tmp_path / "c.json").summary()["drift"] == {"x": 3}


def test_rivals_hold_the_links_that_were_made(spots):
    tracks = pathline.link(spots)
    table = rivals(tracks).set_index(["before", "after"]).probability
    made = links_of(tracks)
    np.testing.assert_allclose(table.loc[list(map(tuple, made))], tracks.confidence.to_numpy()[made[:, 1]])
    assert len(table) > len(made)


def test_smoothing_beats_the_spots_and_knows_by_how_much():
    rng = np.random.default_rng(0)
    truth = piped(rng, 60, 40, (1000, 400))
    truth["true_y"], truth["true_vy"] = (
        truth.y,
        truth.groupby("particle").y.diff(2).groupby(truth.particle).shift(-1) / 2,
    )
    seen = observed(truth, rng, 0.8, 0.1, 0)
    tracks = pathline.link(seen.drop(columns="particle").assign(count=1), smooth=True, fill_gaps=True)
    assert (tracks.y_smooth - tracks.true_y).std() < 0.6
    for name, true in (("y_smooth", "true_y"), ("vy", "true_vy")):
        assert ((tracks[name] - tracks[true]) / tracks[f"{name}_error"]).std() == pytest.approx(1, abs=0.15)
    assert tracks.filled.tolist() == [False] * len(seen) + [True] * (len(tracks) - len(seen))
    assert set(tracks.sort_values("frame").groupby("particle").frame.diff().dropna()) == {1}
    assert pd.api.types.is_integer_dtype(tracks["count"])
    assert pathline.score(tracks[tracks.filled], truth, radius=3)["point_precision"] > 0.97


def test_evidence_keeps_faint_spots_on_tracks_and_drops_lone_ones():
    rng = np.random.default_rng(0)
    truth = observed(swirling(rng, 100, 20, (300, 300)), rng, clutter=1)
    real = truth.particle.to_numpy() >= 0
    evidence = 10 + 3 * rng.normal(np.where(real, 1, -1), 1)
    judged = link_table(truth, evidence=evidence).real > 0.5
    assert (judged == real).mean() > 0.99
    assert judged[real & (evidence < 9)].mean() > 0.9


def test_motion_that_the_samples_missed_is_found():
    rng = np.random.default_rng(0)
    jet = piped(rng, 100, 12, (600, 40), speed=12)
    jet = jet.assign(y=jet.y + 560, particle=jet.particle + 10**6)
    truth = observed(pd.concat([wandering(rng, 1500, 12, (600, 560), 0.3), jet]), rng, 0.1, 0.02, 0.01)
    wanted = {pair for pair in pairs(truth) if truth.particle[pair[0]] >= 10**6}
    assert len(wanted & pairs(pathline.link(truth))) > 0.95 * len(wanted)
