"""Other tools' formats: written, read back, damaged."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pathline import PathlineError
from pathline.assignment.chains import links_of
from pathline.formats.tables import read_table, write_chunks, write_table

NAMES = ["a.csv", "a.tsv", "a.csv.gz", "a.parquet", "a.xlsx", "a.xml", "a.isbi.xml", "a.geff", "ptv_is"]
FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "'=quoted", "\t=1"]


def tracks(axes="xy"):
    """With gaps, an empty frame and a lone spot."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "frame": [3, 3, 4, 4, 6, 6, 7],
            **{axis: rng.random(7) * 100 for axis in axes},
            "particle": [5, 2, 5, 40, 5, 2, 2],
            "confidence": [np.nan, np.nan, 0.1, np.nan, 1 / 3, 1.0, 0.5],
            "filled": [False] * 6 + [True],
            "size [µm]": rng.random(7),
            "t": 0.5,
            "ID": np.arange(7)[::-1],
            "note": [*FORMULAS, '<b a="1">é & 007</b>'],
        }
    )


def in_order(table):
    return table.sort_values(["frame", "x"], ignore_index=True)


@pytest.mark.parametrize("axes", ["xy", "xyz"])
@pytest.mark.parametrize("name", NAMES)
def test_every_format_reads_back_equal(tmp_path, name, axes):
    table = tracks(axes)
    for _ in range(2):  # the second replaces the first
        write_table(table, tmp_path / name)
    assert_frame_equal(
        in_order(read_table(tmp_path / name)), in_order(table), check_exact=True, check_like=True
    )
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", NAMES)
def test_no_rows_and_no_tracks(tmp_path, name):
    write_table(tracks()[:0], tmp_path / name)
    assert read_table(tmp_path / name).empty
    write_table(tracks()[["frame", "x", "y"]], tmp_path / name)
    assert len(read_table(tmp_path / name)) == 7


def test_trackmate_finds_the_links_in_the_edges(tmp_path):
    path = tmp_path / "a.xml"
    write_table(tracks(), path)
    path.write_text(re.sub("<Pathline .*", "", path.read_text(encoding="utf-8")), encoding="utf-8")
    assert sorted(links_of(read_table(path)).tolist()) == sorted(links_of(tracks()).tolist())


def test_openptv_finds_the_links_in_the_pointers(tmp_path, caplog):
    write_table(tracks("xyz"), tmp_path / "res", to="ptv_is")
    rows = [np.loadtxt(tmp_path / "res" / f"ptv_is.{frame}", skiprows=1)[:, :2].tolist() for frame in (3, 4)]
    assert rows == [[[-1, 0], [-1, -2]], [[0, -2], [-1, -2]]]
    (tmp_path / "res" / "ptv_is.5").write_text("1\n 1 -2 1 2 3\n")  # as if OpenPTV had tracked again
    assert links_of(read_table(tmp_path / "res" / "ptv_is.3")).tolist() == [[0, 2], [3, 4], [6, 7]]
    assert "no longer agrees" in caplog.text


def test_a_branching_geff_graph_from_another_writer(tmp_path):
    geff, networkx = pytest.importorskip("geff"), pytest.importorskip("networkx")
    graph = networkx.DiGraph([(10, 20), (10, 30), (30, 40)])
    for node, t, x in [(10, 0, 0.0), (20, 1, 5.0), (30, 1, 1.0), (40, 2, 2.0)]:
        graph.add_node(node, t=t, x=x, y=0.0)
    geff.write(graph, tmp_path / "a.geff", axis_names=["t", "y", "x"], axis_types=["time", "space", "space"])
    table = read_table(tmp_path / "a.geff").sort_values("x")
    assert (table["particle"].tolist(), table["parent"].tolist()) == ([0, 2, 2, 1], [-1, 0, 0, 0])


def test_trackmates_simple_xml(tmp_path):
    spots = '<detection t="2" x="1.5" y="2" z="0"/><detection t="3" x="2.5" y="2" z="0"/>'
    (tmp_path / "a.xml").write_text(f'<Tracks spaceUnits="micron"><particle>{spots}</particle></Tracks>')
    table = read_table(tmp_path / "a.xml")
    assert table.to_dict("list") == {"frame": [2, 3], "x": [1.5, 2.5], "y": [2, 2], "particle": [0, 0]}
    assert table.attrs["length_unit"] == "µm"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><Tracks>&b;</Tracks>', "Entities"),
        ("<a>" * 100 + "</a>" * 100, "nest"),
        ("<svg/>", "holds no tracks"),
    ],
)
def test_xml_that_is_refused(tmp_path, text, cause):
    (tmp_path / "a.xml").write_text(text)
    with pytest.raises(PathlineError, match=cause):
        read_table(tmp_path / "a.xml")


def test_formulas_stay_text_in_a_spreadsheet(tmp_path):
    table = tracks().rename(columns={"note": "=note"})
    for name in ("a.xlsx", "a.csv"):
        write_table(table, tmp_path / name)
        assert read_table(tmp_path / name)["=note"].tolist() == table["=note"].tolist()
    with zipfile.ZipFile(tmp_path / "a.xlsx") as book:
        assert b"<f>" not in book.read("xl/worksheets/sheet1.xml")
    as_seen = pd.read_csv(tmp_path / "a.csv")["'=note"]
    assert as_seen[: len(FORMULAS)].tolist() == [f"'{text}" for text in FORMULAS]


def test_a_workbook_with_notes_an_offset_and_two_tables(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on x and y"])
    for row in ([], [None, "Run 1"], [None, "Frame", "X", "Y"], [None, 0, 1.234, "2,5"], [], [None, 1, 3, 4]):
        (book["one"] if "one" in book else book.create_sheet("one")).append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx").to_dict("list") == {
        "frame": [0, 1],
        "x": [1.234, 3],
        "y": [2.5, 4],
    }
    book.copy_worksheet(book["one"]).title = "two"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(PathlineError, match="--sheet"):
        read_table(tmp_path / "a.xlsx")
    assert len(read_table(tmp_path / "a.xlsx", sheet="two")) == 2


@pytest.mark.parametrize("name", NAMES)
def test_a_damaged_copy_gives_a_table_or_one_line(tmp_path, name):
    rng, path, refusals = np.random.default_rng(0), tmp_path / name, 0
    write_table(tracks("xyz"), path)
    parts = sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]
    for _ in range(8 if name == "a.geff" else 40):
        part = parts[rng.integers(len(parts))]
        whole = part.read_bytes()
        start = rng.integers(len(whole))
        patch = [b"", rng.bytes(2), b'"', b"\n", b"-", b"9e999"][rng.integers(6)]
        part.write_bytes(whole[:start] + patch + whole[start + rng.choice([1, 20, len(whole)]) :])
        try:
            assert np.isfinite(read_table(path)[["frame", "x", "y"]].to_numpy(float)).all()
        except PathlineError as error:
            refusals += 1
            assert name in str(error) and "\n" not in str(error)
        part.write_bytes(whole)
    assert refusals


def test_a_failed_write_leaves_the_earlier_output(tmp_path):
    def failing():
        yield tracks()[:1]
        raise PathlineError("stop")

    for name in ("a.csv", "ptv_is"):
        write_table(tracks(), tmp_path / name)
        with pytest.raises(PathlineError, match="stop"):
            write_chunks(failing(), tmp_path / name)
        assert len(read_table(tmp_path / name)) == 7
    assert len(list(tmp_path.iterdir())) == 2


def test_convert_spares_inputs_and_folders_in_use(cli, tmp_path):
    source, folder = tmp_path / "a.csv", tmp_path / "ptv_is"
    write_table(tracks(), source)
    assert cli("convert", source, "-o", folder).status == 0
    assert "also an input" in cli("convert", source, "-o", source).err
    assert "also an input" in cli("convert", folder / "ptv_is.3", "-o", folder).err
    assert "not written as .h5" in cli("convert", source, "-o", tmp_path / "a.h5").err
    (folder / "rt_is.3").write_text("precious")
    assert "in use" in cli("convert", source, "-o", folder).err
    assert (folder / "rt_is.3").read_text() == "precious"


def test_convert_adds_physical_units(cli, tmp_path):
    write_table(tracks("xyz"), tmp_path / "a.csv")
    cli("convert", tmp_path / "a.csv", "-o", tmp_path / "b.csv", "--pixel-size", "2,2,8", "--fps", "4")
    table = read_table(tmp_path / "b.csv")
    assert np.array_equal(
        table[["x_um", "z_um", "time_s"]], tracks("xyz")[["x", "z", "frame"]] * [2, 8, 0.25]
    )


@pytest.mark.parametrize(
    ("name", "rows", "first"),
    [
        ("FakeTracks_ISBI.xml", 156, (0, 64.00558680057657, 3.9587411612103076)),
        ("FakeTracks_Icy.xml", 237, (16, 41.5828343348868, 47.505930020081664)),
        ("Thunderstorm_dstorm_data.csv", 19, (2001, 1320.109670647555, 26344.7124618434)),
        ("imagej_results.csv", 5888, (0, 603.5, 8.5)),
        ("mosaic_tracks.csv", 181, (0, 64.504, 4.413)),
        ("trackmate7_spots.csv", 9343, (46, 1000.0246039278674, 204.93509527633788)),
        ("trackmate_FakeTracks.xml", 107, (0, 63.76923076923077, 3.8846153846153846)),
        ("trackmate_tracks_with_gap_closing.xml", 134, (0, 116.28953440559181, 116.359732156759)),
        ("trackmate_tracks_with_splitting_merging.xml", 183, (0, 104.45845921674582, 112.28519129159804)),
        ("../openptv_cavity/res", 4553, (10001, 22.159, 41.05)),
    ],
)
def test_files_from_other_tools(data, tmp_path, name, rows, first):
    table = read_table(data / "track_formats" / name)
    assert (len(table), *table[["frame", "x", "y"]].iloc[0]) == (rows, *first)
    assert "particle" not in table or not table.duplicated(["particle", "frame"]).any()
    kept = [column for column in ("frame", "x", "y", "z", "particle") if column in table]
    for again in ("a.csv", "a.xml", "a.isbi.xml"):
        write_table(table[:300], tmp_path / again)
        found, given = (
            t[kept].sort_values(kept, ignore_index=True) for t in (read_table(tmp_path / again), table[:300])
        )
        assert_frame_equal(found, given, check_exact=True)
