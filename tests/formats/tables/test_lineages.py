"""Lineages through other tools' formats, and those formats through other tools' readers."""

import re
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import tifffile
from defusedxml.ElementTree import parse
from pandas.testing import assert_frame_equal

from pathline import PathlineError
from pathline.assignment.lineages import split_edges
from pathline.formats.tables import read_table, write_table
from pathline.formats.tables.columns.branches import edges_of

# Track 0 skips a frame and divides into 1 and 2; 2 and 3 merge into 4; the last row is on no track.
FAMILY = pd.DataFrame(
    {
        "frame": [0, 2, 3, 4, 3, 4, 4, 5, 6, 6],
        "x": [20.0, 21, 15, 14, 27, 30, 40, 35, 35, 5],
        "y": [9.0, 9, 9, 10, 9, 9, 9, 9, 11, 20],
        "particle": [0, 0, 1, 1, 2, 2, 3, 4, 4, -1],
        "parent": [-1, -1, 0, 0, 0, 0, -1, -1, -1, -1],
        "into": [-1, -1, -1, -1, 4, 4, 4, -1, -1, -1],
    }
)
EDGES = {(0, 1), (1, 2), (1, 4), (2, 3), (4, 5), (5, 7), (6, 7), (7, 8)}


def edges(table):
    """As rows of FAMILY."""
    row = table[["frame", "x"]].merge(FAMILY.reset_index(), how="left")["index"].to_numpy()
    return set(map(tuple, row[edges_of(table)].tolist()))


@contextmanager
def outside(module):
    with warnings.catch_warnings(action="ignore"):
        yield pytest.importorskip(module)


@pytest.mark.parametrize("name", ["a.csv", "a.xml", "a.isbi.xml", "a.geff"])
def test_a_lineage_reads_back_equal(tmp_path, name):
    write_table(FAMILY, tmp_path / name)
    table = read_table(tmp_path / name).sort_values(["x", "frame"], ignore_index=True)
    assert_frame_equal(table, FAMILY.sort_values(["x", "frame"], ignore_index=True), check_like=True)


def test_a_lineage_survives_trackmate_saving_it_again(tmp_path):
    path = tmp_path / "a.xml"
    write_table(FAMILY, path)
    path.write_text(re.sub("<Pathline .*", "", path.read_text(encoding="utf-8")), encoding="utf-8")
    table = read_table(path)
    assert edges(table) == EDGES and table["particle"].nunique() == 6 and table["TRACK_ID"].nunique() == 1


def test_trackmates_reader_finds_the_settings_that_it_does_not_check_for(tmp_path):
    write_table(FAMILY, tmp_path / "a.xml")
    settings = parse(tmp_path / "a.xml").find("Settings")
    assert {"InitialSpotFilter", "SpotFilterCollection", "TrackFilterCollection"} <= {e.tag for e in settings}
    assert [settings.find("ImageData").get(key) for key in ("width", "height", "nframes")] == [
        "41",
        "21",
        "7",
    ]


def test_pycellin_reads_the_xml(tmp_path):
    write_table(FAMILY[:6].assign(TRACK_ID=[7, 7, 8, 8, 9, 9]), tmp_path / "a.xml")
    with outside("pycellin") as pycellin:
        (lineage,) = pycellin.load_TrackMate_XML(tmp_path / "a.xml").get_cell_lineages()
    assert set(lineage.edges) == {edge for edge in EDGES if max(edge) < 6}


def test_geffs_converter_reads_the_xml_despite_a_stale_track_id(tmp_path):
    write_table(FAMILY.assign(TRACK_ID=np.arange(10)), tmp_path / "a.xml")
    with outside("geff.convert") as convert:
        convert.from_trackmate_xml_to_geff(tmp_path / "a.xml", tmp_path / "a.geff")
    assert edges(read_table(tmp_path / "a.geff")) == EDGES
    assert read_table(tmp_path / "a.xml")["TRACK_ID"].tolist() == list(range(10))


@pytest.mark.parametrize(
    "table",
    [FAMILY, FAMILY[:9], FAMILY[:4], FAMILY.assign(particle=-1), FAMILY.assign(particle=list("aabbccdeef"))],
    ids=["lone", "plain", "one daughter", "no tracks", "text"],
)
def test_geffs_validator_accepts_the_store(tmp_path, table):
    write_table(table, tmp_path / "a.geff")
    with outside("geff") as geff:
        checks = geff.validate.data.ValidationConfig(graph=True, tracklet=True)
        graph, _ = geff.read(tmp_path / "a.geff", data_validation=checks)
    assert set(graph.edges) == set(map(tuple, edges_of(table).tolist()))
    assert read_table(tmp_path / "a.geff")["particle"].tolist() == table["particle"].tolist()


def foreign_geff(path, names, **options):
    geff, networkx = pytest.importorskip("geff"), pytest.importorskip("networkx")
    graph = networkx.DiGraph([(0, 1)])
    for node in (0, 1):
        graph.add_node(node, **dict(zip(names, (node, 3.0, 10.0, 20.0 + node), strict=True)))
    geff.write(graph, path, axis_names=names, axis_types=["time"] + ["space"] * 3, **options)
    return path


def test_geff_axes_are_known_by_their_names_and_scaled(tmp_path):
    scales = {
        "axis_scales": [2, 2, 0.1, 100],
        "scaled_units": ["minute", "micrometer", "micrometer", "nanometer"],
    }
    table = read_table(foreign_geff(tmp_path / "a.geff", ["t", "cell_z", "cell_x", "cell_y"], **scales))
    found = table[["frame", "x", "y", "z", "x_um", "y_um", "z_um", "time_s"]].iloc[1]
    assert found.tolist() == pytest.approx([1, 10, 21, 3, 1, 2.1, 6, 120])
    write_table(table, tmp_path / "b.geff")
    axes = pytest.importorskip("geff").GeffMetadata.read(tmp_path / "b.geff").axes
    assert {a.name: a.scale for a in axes} == pytest.approx({"frame": 120, "x": 0.1, "y": 0.1, "z": 2})


def test_geff_axes_are_never_guessed(tmp_path, caplog):
    path = foreign_geff(tmp_path / "a.geff", ["t", "a", "b", "c"], axis_scales=[1, 1, 1, 5])
    with pytest.raises(PathlineError, match="--column"):
        read_table(path)
    assert read_table(path, columns={"x": "c", "y": "b", "z": "a"})["x"].tolist() == [20, 21]
    assert "scale of 5 in no known unit" in caplog.text


def test_the_challenges_folder_reads_back_but_for_merges(tmp_path, caplog):
    write_table(FAMILY, tmp_path / "01_RES")
    assert "no merges" in caplog.text and len(list((tmp_path / "01_RES").glob("mask00?.tif"))) == 7
    lines = np.loadtxt(tmp_path / "01_RES" / "res_track.txt", int).tolist()
    assert lines[:3] == [[1, 0, 0, 0], [2, 3, 4, 7], [3, 3, 4, 7]] and lines[-1] == [7, 2, 2, 1]
    table = read_table(tmp_path / "01_RES").sort_values(["particle", "frame"], ignore_index=True)
    assert_frame_equal(table[["frame", "x", "y", "particle", "parent"]][:9], FAMILY[:9].drop(columns="into"))


def test_the_challenges_folder_passes_an_outside_validator(tmp_path):
    write_table(FAMILY, tmp_path / "01_RES")
    with outside("ctc_metrics") as metrics:
        assert metrics.validate_sequence(str(tmp_path / "01_RES"), threads=1)["Valid"] == 1


def test_the_challenges_ground_truth_is_read_and_a_stray_label_refused(tmp_path):
    (folder := tmp_path / "01_GT" / "TRA").mkdir(parents=True)
    (folder / "man_track.txt").write_bytes(b"4 0 0 0\r\n5 1 1 4\r\n6 1 1 4\r\n")
    masks = np.zeros((2, 5, 6, 8), np.uint16)
    masks[0, 1:3, 2, 3], masks[1, 1, 2, 1], masks[1, 4, 2, 6] = 4, 5, 6
    for frame, mask in enumerate(masks):
        tifffile.imwrite(folder / f"man_track{frame:03}.tif", mask)
    found = read_table(tmp_path / "01_GT")[["x", "z", "label", "parent"]].to_numpy().tolist()
    assert found == [[3, 1.5, 4, -1], [1, 1, 5, 3], [6, 4, 6, 3]]
    (folder / "man_track.txt").write_text("4 0 0 0\n5 1 1 4\n")
    with pytest.raises(PathlineError, match="label 6"):
        read_table(folder)


@pytest.mark.parametrize(
    ("name", "content", "fault"),
    [
        ("res_track.txt", b"1 0 1\n2 2 3\n3 2 3\n4 1 1\n", "one line for each label"),
        ("res_track.txt", b"1 0 0 0\n1 0 0 0\n", "one line for each label"),
        ("res_track.txt", b"1 0 0 0\n2 3 4 3\n3 3 4 4\n4 2 2 1\n", "track 2 has the parent 3"),
        ("mask002.tif", b"II*\0abc", "mask002.tif is damaged"),
    ],
)
def test_a_faulty_challenge_folder_is_refused(tmp_path, name, content, fault):
    write_table(FAMILY[:6], tmp_path / "01_RES")
    (tmp_path / "01_RES" / name).write_bytes(content)
    with pytest.raises(PathlineError, match=fault):
        read_table(tmp_path / "01_RES")


def test_a_relative_that_is_there_at_the_same_time_is_left_out(caplog):
    assert edges(FAMILY.assign(parent=[-1, -1, 2, 2, 0, 0, 99, -1, -1, -1])) == EDGES - {(1, 2)}
    assert "1 of 2 tracks" in caplog.text


def test_edges_that_both_split_and_merge_are_kept_where_the_columns_allow():
    links, branches = split_edges(np.array([[0, 2], [0, 3], [1, 2], [1, 3], [3, 4]]), 5)
    assert [part.tolist() for part in (links, *branches)] == [[[3, 4]], [[0, 2], [0, 3]], [[1, 2]]]


@pytest.mark.parametrize(
    "name",
    ["track_formats/trackmate_tracks_with_splitting_merging.xml", "track_formats/trackmate_FakeTracks.xml"],
)
def test_every_edge_of_a_real_trackmate_file_is_kept(data, name):
    table = read_table(data / name)
    found = {frozenset(pair) for pair in table["ID"].to_numpy()[edges_of(table)].tolist()}
    ends = [(e.get("SPOT_SOURCE_ID"), e.get("SPOT_TARGET_ID")) for e in parse(data / name).iter("Edge")]
    assert found == {frozenset(map(int, pair)) for pair in ends} and (table["parent"] >= 0).any()
