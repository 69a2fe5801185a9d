"""Divisions and merges through `link`."""

import numpy as np
import pandas as pd
import pytest

import pathline
from pathline.assignment.chains import links_of
from pathline.assignment.edits import Edits
from pathline.assignment.lineages import branches_of
from pathline.cli.commands import link as link_command
from pathline.formats.corrections import write_corrections
from pathline.formats.tables import read_chunks, read_table
from pathline.pipeline.lineage import windows
from pathline.pipeline.lineage.trace import Branching, with_lineage
from pathline.pipeline.linking import large_file
from pathline.simulation.colonies import dividing, played_backwards
from pathline.simulation.paths import observed, wandering

SEEN = ["frame", "x", "y", "area"]


def pairs(edges):
    return set(map(tuple, edges.tolist()))


def f1(true, made):
    return 2 * len(pairs(true) & pairs(made)) / (len(true) + len(made))


@pytest.fixture(scope="module")
def cells():
    return dividing(np.random.default_rng(0), 25, 24, (120, 120), step=2.0)


@pytest.fixture(scope="module")
def traced(cells):
    return pathline.link(cells[SEEN], divisions=True)


def test_divisions_are_found_and_described(cells, traced):
    assert list(traced) == [*SEEN, "particle", "confidence", "parent", "parent_confidence"]
    assert f1(branches_of(cells).divided, branches_of(traced).divided) > 0.98
    assert f1(links_of(cells), links_of(traced)) > 0.995
    tracks = traced.groupby("particle")[["parent", "parent_confidence"]]
    assert tracks.nunique().max().max() == 1 and set(tracks.first().parent.value_counts().drop(-1)) == {2}
    assert traced.parent_confidence.isna().equals(traced.parent < 0)
    learned = traced.attrs["pathline"]["divisions"]
    assert learned["share"] == pytest.approx(2 ** (1 / 15) / 2, abs=0.02) and 4 < learned["distance"] < 5.5


def test_neither_units_nor_order_matter(cells, traced):
    other = cells.assign(
        frame=3 * cells.frame + 7, x=cells.x / 1e3 + 5, y=cells.y / 1e3, area=cells.area * 1e4
    )
    again = pathline.link(other[SEEN][::-1], divisions=True)[::-1]
    assert f1(branches_of(traced).divided, branches_of(again).divided) > 0.98


def test_merges_are_told_from_divisions_in_3d():
    drops = played_backwards(dividing(np.random.default_rng(1), 20, 20, (70, 70, 40)))
    found = branches_of(pathline.link(drops[[*SEEN, "z"]], divisions=True, merges=True))
    assert f1(branches_of(drops).merged, found.merged) > 0.98 and not len(found.divided)


def test_positions_alone_will_do_but_a_size_helps():
    cells = dividing(np.random.default_rng(2), 50, 22, (130, 130), step=2.5)
    tracks = pathline.link(cells[["frame", "x", "y"]], divisions=True)
    true, made = branches_of(cells).divided, branches_of(tracks).divided
    right = np.array([edge in pairs(true) for edge in map(tuple, made.tolist())])
    chance = tracks.parent_confidence.to_numpy()[made[:, 1]]
    assert f1(true, made) > 0.82 and right[chance > 0.9].mean() > 0.9
    assert right.mean() == pytest.approx(chance.mean(), abs=0.09)
    sized = pathline.link(cells[["frame", "x", "y"]].assign(protein=cells.area), divisions=True)
    assert f1(true, branches_of(sized).divided) > 0.96  # any column that lasts is evidence


def test_the_summary_suggests_the_flag_that_fits(cli, cells, tmp_path):
    rng = np.random.default_rng(0)
    walkers = observed(wandering(rng, 60, 20, (150, 150)), rng)
    for table, flags in ((cells, ["--divisions"]), (played_backwards(cells), ["--merges"]), (walkers, [])):
        table[["frame", "x", "y"]].to_csv(tmp_path / "spots.csv", index=False)
        said = cli("link", tmp_path / "spots.csv", "-o", tmp_path / "tracks.csv").err
        assert [flag for flag in ("--divisions", "--merges") if flag in said] == flags
        assert list(pd.read_csv(tmp_path / "tracks.csv")) == ["frame", "x", "y", "particle", "confidence"]
    said = cli("link", tmp_path / "spots.csv", "--divisions", "-o", tmp_path / "tracks.csv").err
    assert "Divisions: " in said and (pd.read_csv(tmp_path / "tracks.csv").parent >= 0).mean() < 0.02


def test_where_nothing_divides_the_linkers_tracks_stand():
    spots = wandering(np.random.default_rng(0), 40, 15, (200, 200)).drop(columns="particle")
    plain, tracks = pathline.link(spots), pathline.link(spots, divisions=True)
    assert (tracks.parent < 0).all() and pairs(links_of(tracks)) == pairs(links_of(plain))
    assert tracks.confidence.equals(plain.confidence)


def test_corrections_make_and_forbid_divisions(cells, traced, tmp_path):
    forbidden = branches_of(traced).divided[:1]
    mother, *daughters = cells.index[cells.frame == 0][0], *cells.index[cells.frame == 1][:2]
    made = np.array([[mother, daughter] for daughter in daughters])
    write_corrections(Edits(cut=forbidden, divided=made), cells, tmp_path / "c.json")
    tracks = pathline.link(cells[SEEN], divisions=True, corrections=tmp_path / "c.json")
    edges = pairs(branches_of(tracks).divided)
    assert pairs(made) <= edges and not pairs(forbidden) & (edges | pairs(links_of(tracks)))
    unasked = pathline.link(cells[SEEN], corrections=tmp_path / "c.json")
    assert pairs(branches_of(unasked).divided) == pairs(made)


def test_filled_rows_carry_their_tracks_parent(cells):
    seen = cells[SEEN].sample(frac=0.96, random_state=0)
    tracks = pathline.link(seen, divisions=True, smooth=True, fill_gaps=True)
    assert (tracks.parent[tracks.filled] >= 0).any() and tracks.parent.dtype == np.int64
    assert tracks.groupby("particle").parent.nunique().max() == 1


@pytest.mark.parametrize("rows", [0, 1, 2, 4])
def test_tiny_tables_get_the_columns(rows):
    spots = pd.DataFrame({"frame": [0, 1, 2, 3], "x": [1.0, 1, 1, 1], "y": 2.0})[:rows]
    tracks = pathline.link(spots, divisions=True, merges=True)
    assert tracks.parent.tolist() == tracks["into"].tolist() == [-1] * rows


def test_naparis_graph_names_the_tracks_of_its_array():
    tracks = pd.DataFrame({"frame": [0, 1, 1, 2], "x": [5, 3, 7, 5], "y": 0, "particle": list("mbaw")})
    tracks = tracks.assign(parent=[None, "m", "m", None], into=[None, "w", "w", None])
    m, b, a, w = (int(row[0]) for x in ((0, 5), (1, 3), (1, 7), (2, 5)) for row in rows_at(tracks, *x))
    assert pathline.to_napari_graph(tracks) == {a: [m], b: [m], w: [a, b]}
    assert pathline.to_napari_graph(tracks.drop(columns=["parent", "into"])) == {}


def rows_at(tracks, frame, x):
    rows = pathline.to_napari(tracks)
    return rows[(rows[:, 1] == frame) & (rows[:, -1] == x)]


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(windows, "CORE_ROWS", 100)
    monkeypatch.setattr(windows, "CORE_PER_MARGIN", 2)


@pytest.mark.parametrize("backwards", [False, True])
def test_windows_find_the_events_that_one_pass_does(cells, small_windows, backwards):
    truth = played_backwards(cells) if backwards else cells
    tracks = pathline.link(truth[SEEN], divisions=not backwards, merges=backwards)
    true, made = branches_of(truth)[backwards], branches_of(tracks)[backwards]
    assert f1(true, made) > 0.9 and f1(links_of(truth), links_of(tracks)) > 0.98
    assert tracks.attrs["pathline"]["merges" if backwards else "divisions"]["count"] == len(made) / 2
    assert not tracks.duplicated(["particle", "frame"]).any()
    assert tracks.confidence.isna().sum() == tracks.particle.nunique()


def test_a_link_over_a_long_gap_survives_the_cut_between_windows(small_windows):
    frame, particle = np.divmod(np.arange(240), 10)
    x = 100.0 * particle + np.random.default_rng(0).normal(size=240)
    tracks = pd.DataFrame({"frame": frame, "x": x, "y": x % 1, "particle": particle})
    tracks = tracks.assign(confidence=np.where(frame, 1, np.nan))[(particle > 0) | (frame < 2) | (frame > 14)]
    assert with_lineage(tracks, Branching(divisions=True)).particle.equals(tracks.particle)


@pytest.mark.parametrize("rows", ["in order", "shuffled", "none"])
def test_a_streamed_file_gets_the_lineage_that_a_table_does(
    cli, cells, tmp_path, monkeypatch, small_windows, rows
):
    table = cells[SEEN].sample(frac=int(rows != "none"), random_state=0)
    table = (table.sort_values("frame") if rows == "in order" else table).reset_index(drop=True)
    table.to_parquet(tmp_path / "in.parquet")
    monkeypatch.setattr(link_command, "LARGE", 0)
    monkeypatch.setattr(large_file, "read_chunks", lambda path: read_chunks(path, rows=123))
    run = cli("link", tmp_path / "in.parquet", "-o", tmp_path / "out.parquet", "--divisions", "--smooth")
    assert run.status == 0 and "Divisions: " in run.err
    whole = pathline.link(table, divisions=True, smooth=True)
    pd.testing.assert_frame_equal(read_table(tmp_path / "out.parquet"), whole)
