"""Other programs' tables are read with no option."""

import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pathline import PathlineError
from pathline.formats.tables import read_chunks, read_table

# Two points, the second of which is not seen in the second frame.
POINTS = [(1, 8.5, 10.25), (1, 30.5, 20.5), (2, 9.5, 11.25), (3, 10.5, 12.25), (3, 32.5, 22.5)]
TRACKS = [0, 1, 0, 0, 1]
CHANGES = [(",", "\t"), (",", ", "), (",-1", ",\u22121"), ("\n", ",\n")]  # by a spreadsheet or an editor


def long(header, row):
    rows = (
        row.format(t=t, x=x, y=y, k=k + 1, left=x - 2, top=y - 3)
        for (t, x, y), k in zip(POINTS, TRACKS, strict=True)
    )
    return "\n".join([*filter(None, [header]), *rows]) + "\n"


DLC_BODY = "1,8.5,10.25,0.9,30.5,20.5,0.8\n2,9.5,11.25,0.9,,,\n3,10.5,12.25,0.9,32.5,22.5,0.8\n"
DLC_COORDS = "coords,x,y,likelihood,x,y,likelihood\n"
DLC = f"scorer{',net' * 6}\nbodyparts{',nose' * 3}{',tail' * 3}\n{DLC_COORDS}{DLC_BODY}"
TRACKED = {
    "deeplabcut": DLC,
    "deeplabcut, animals": f"scorer{',net' * 6}\nindividuals{',a' * 3}{',b' * 3}\nbodyparts{',nose' * 6}\n"
    + DLC_COORDS
    + DLC_BODY,
    "deeplabcut, labels": "scorer,,,A,A,A,A\nbodyparts,,,nose,nose,tail,tail\ncoords,,,x,y,x,y\n"
    "data,m7,img001.png,8.5,10.25,30.5,20.5\ndata,m7,img002.png,9.5,11.25,,\n"
    "data,m7,img003.png,10.5,12.25,32.5,22.5\n",
    "deeplabcut, flattened": "frame,nose_x,nose_y,nose_likelihood,tail_x,tail_y,tail_likelihood\n" + DLC_BODY,
    "sleap": long("track,frame_idx,instance.score,head.x,head.y,head.score", "track_{k},{t},0.9,{x},{y},0.9"),
    "idtracker.ai": "time,x1,y1,x2,y2\n0.04,8.5,10.25,30.5,20.5\n"
    "0.08,9.5,11.25,nan,nan\n0.12,10.5,12.25,32.5,22.5\n",
    "idTracker": "X1,Y1,ProbId1,X2,Y2,ProbId2,\n" + "NaN," * 6 + "\n"
    "8.5,10.25,1,30.5,20.5,1,\n9.5,11.25,1,NaN,NaN,NaN,\n10.5,12.25,1,32.5,22.5,1,\n",
    "mot results": long("", "{t},{k},{left},{top},4,6,0.9,-1,-1,-1"),
    "mot truth": long("", "{t},{k},{left},{top},4,6,1,1,0.75"),
    "cellprofiler, tracked": long(
        "ImageNumber,Nuclei_AreaShape_Center_X,Nuclei_AreaShape_Center_Y,Nuclei_TrackObjects_Label_50",
        "{t},{x},{y},{k}",
    ),
}
UNTRACKED = {
    "regionprops": long("frame,label,centroid-0,centroid-1", "{t},{k},{y},{x}"),
    "napari": long("index,axis-0,axis-1,axis-2", "7,{t}.0,{y},{x}"),
    "napari, with frames": long("index,axis-0,axis-1,frame", "7,{y},{x},{t}"),
    "cellprofiler": long(
        "ImageNumber,ObjectNumber,Location_Center_X,Location_Center_Y,Location_Center_Z", "{t},{k},{x},{y},0"
    ),
    "mot detections": long("", "{t},-1,{left},{top},4,6,0.9"),
    "sleap, no tracks": long("track,frame_idx,head.x,head.y", ",{t},{x},{y}"),
}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        return tmp_path / "a.csv"

    return save


def check(table, tracked=True):
    assert list(table[["frame", "x", "y"]].itertuples(index=False, name=None)) == POINTS
    assert "z" not in table and table["frame"].dtype == np.int64
    assert (pd.factorize(table["particle"])[0].tolist() if "particle" in table else None) == (
        TRACKS if tracked else None
    )


@pytest.mark.parametrize("program", TRACKED | UNTRACKED)
def test_every_point_is_read(saved, program):
    text = (TRACKED | UNTRACKED)[program]
    table = read_table(saved(text))
    check(table, program in TRACKED)
    assert_frame_equal(pd.concat(read_chunks(saved(text), rows=2)), table)
    resaved = [text.replace(*change) for change in CHANGES]
    for variant in (*resaved, re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))):
        check(read_table(saved(variant), None), program in TRACKED)


def test_body_parts_keep_their_names_from_a_file_or_a_data_frame(saved):
    path = saved(TRACKED["deeplabcut, animals"])
    for source in (path, pd.read_csv(path, header=[0, 1, 2, 3], index_col=0)):
        table = read_table(source)
        check(table)
        assert table[["individual", "bodypart", "likelihood"]].iloc[1].tolist() == ["b", "nose", 0.8]


def test_volumes(saved):
    for header in ("frame,centroid-0,centroid-1,centroid-2", "axis-0,axis-1,axis-2,axis-3"):
        assert read_table(saved(f"{header}\n0,1,2,3\n"))[["frame", *"zyx"]].iloc[0].tolist() == [0, 1, 2, 3]


def test_imaris_states_its_unit_in_a_column(saved):
    text = (
        " \nPosition\n ==== \nPosition X,Position Y,Position Z,Unit,Time,TrackID,\n1.5,2,3,um,1,1000000000,\n"
    )
    assert read_table(saved(text)).attrs["length_unit"] == "µm"
    assert read_table(saved(text.upper() + "2,2,3, micron,2,1,\n")).attrs["length_unit"] == "µm"
    with pytest.raises(PathlineError, match="has both nm and µm"):
        read_table(saved(text + "2000,2000,3000,nm,2,1,\n"))


def test_daughters_that_share_cellprofilers_label_become_two_particles(saved):
    text = "ImageNumber,Location_Center_X,Location_Center_Y,TrackObjects_Label\n1,5,5,1\n2,9,5,1\n2,6,5,1\n"
    assert read_table(saved(text))["particle"].tolist() == [1, 2, 1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("frame,x1,y1,x2,y2\n0,1,2,3,4\n1,1,2,3,4\n", "no column x"),
        ("time,x1,y1,x2,y2\n0,1,2,3,4\n0,5,6,7,8\n", "several rows for time '0'"),
        ("0,1,2.5,3.5,4.5,5.5,6.5,7.5,8.5,9.5\n", "no column frame"),
        ("ImageNumber,Metadata_Well,Location_Center_X,Location_Center_Y\n1,A1,2,3\n2,A2,2,3\n", "2 movies"),
        (DLC.replace("32.5", "oops"), "x is 'oops' in line 6"),
        (DLC.replace("22.5", ""), "y is empty in line 6"),
        ('frame,centroid-0,centroid-1\n0,"1,234",2\n', "1.234 or 1234"),
        ("frame,x,y\nNaN,NaN,NaN\n1,2.5,2.5\n", "frame is 'NaN' in line 2"),
        ("frame,x,y,note\n,,,lost\n1,2.5,2.5,\n", "frame is empty in line 2"),
        (UNTRACKED["napari"] + "Total,10,76.5,91.5\n", "line 7 is a summary"),
        ("frame,x,y\n?,?,?\n1,2.5,2.5\n", "in line 2"),
    ],
)
def test_what_is_in_doubt_is_refused(saved, text, cause):
    with pytest.raises(PathlineError, match=cause):
        read_table(saved(text))


def test_a_cell_of_several_lines_stays_whole_in_the_header_and_the_first_row(saved):
    note = "\n".join(f"line {k}" for k in "abcdefghijkl")
    table = read_table(saved(f'note,frame,"x\n(um)",y\n"{note}",0,1.5,2.5\nb,1,2.5,2.5\n'))
    assert (table["note"].tolist(), table["x"].tolist()) == ([note, "b"], [1.5, 2.5])
    assert table.attrs["length_unit"] == "µm"


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        ("00:00.0 00:00.5 01:01.5", [0, 0.5, 61.5]),
        ("59:59,0 59:59,5 00:00,0", [3599, 3599.5, 3600]),
        ("59:59.5 1:00:00 1:00:00.5", [3599.5, 3600, 3600.5]),
        ("23:59:59 00:00:00 00:00:02", [86399, 86400, 86402]),
    ],
)
def test_clock_times(saved, times, seconds):
    path = saved("time;x;y\n" + "".join(f"{time};1;2\n" for time in times.split()))
    assert read_table(path, ("time", "x", "y"))["time"].tolist() == seconds
    assert np.diff(read_table(path, fps=2)["frame"]).tolist() == (2 * np.diff(seconds)).tolist()


def test_hours_or_minutes_give_frames_but_not_seconds(saved):
    path = saved("time,x,y\n12:58,1,2\n12:59,1,2\n13:01,1,2\n")
    assert np.diff(read_table(path)["frame"]).tolist() == [1, 2]
    with pytest.raises(PathlineError, match="hours and minutes, or minutes and seconds"):
        read_table(path, ("time", "x", "y"))


def test_icy_workbook(tmp_path):
    book = openpyxl.Workbook()
    for track in (0, 1):
        rows = [[None, None, *point, 0] for point, k in zip(POINTS, TRACKS, strict=True) if k == track]
        for row in ([], ["track #", track], [None, None, *"txyz"], *rows):
            book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    check(read_table(tmp_path / "a.xlsx").sort_values("frame", kind="stable"))


def test_hdf5_of_sleap_and_idtracker(tmp_path):
    h5py = pytest.importorskip("h5py")
    points = np.full((4, 2, 2), np.nan)
    for (t, x, y), k in zip(POINTS, TRACKS, strict=True):
        points[t, k] = x, y
    with h5py.File(tmp_path / "id.h5", "w") as file:
        file["trajectories"] = points
    with h5py.File(tmp_path / "sleap.h5", "w") as file:
        file["tracks"], file["point_scores"] = points.transpose(1, 2, 0)[:, :, None], np.ones((2, 1, 4))
        file["node_names"], file["track_names"] = np.array([b"head"]), np.array([b"a", b"b"])
    check(read_table(tmp_path / "id.h5"))
    check(table := read_table(tmp_path / "sleap.h5"))
    assert table["individual"].tolist() == list("abaab")


def test_picassos_depths_are_in_nanometres(tmp_path, caplog):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["locs"] = np.array(
            [(3, 1, 2, 65, 0.1)], [("frame", "u4"), *((n, "f4") for n in ("x", "y", "z", "lpx"))]
        )
    assert "z" not in read_table(tmp_path / "a.hdf5") and "read as flat" in caplog.text
    (tmp_path / "a.yaml").write_text("Frames: 9\n---\nPixelsize: 130\n")
    assert read_table(tmp_path / "a.hdf5")[["frame", *"xyz"]].iloc[0].tolist() == [3, 1, 2, 0.5]


def test_public_mot(data):
    table = read_table(data / "instrument_files" / "mot_det.txt")
    assert (len(table), table["frame"].nunique(), "particle" in table) == (321, 71, False)
    assert table["x"][0] == 281.931 + 79.93 / 2


def test_public_picasso(data):
    pytest.importorskip("h5py")
    table = read_table(data / "instrument_files" / "testdata_locs.hdf5")
    assert len(table) == 564 and table["x"][0] == pytest.approx(5.618027)


def test_public_icy(data):
    pytest.importorskip("xlrd")
    path = data / "instrument_files" / "track_processor_ICY.xls"
    with pytest.raises(PathlineError, match="--sheet"):
        read_table(path)
    table = read_table(path, sheet="Tracks")
    assert len(table) + 3 * table["particle"].nunique() == 7629  # each track has three rows of titles
    assert table.iloc[3].tolist() == pytest.approx([0, 3, 131.230769, 998.923077])


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 3, 2, 0), (3, 0, 1, 2), "not transposed"])
def test_sleaps_axes_are_those_that_it_names(tmp_path, order):
    h5py = pytest.importorskip("h5py")
    frame, track, node = np.indices((2, 2, 2))  # no axis can be told by its length
    points, names = np.stack([frame + 10.0 * track, 100.0 * node], -1), ["frame", "track", "node", "xy"]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["node_names"], file["track_names"] = [b"head", b"tail"], [b"f", b"m"]
        if order == "not transposed":
            file["tracks"], file["point_scores"] = points.transpose(0, 2, 3, 1), points[..., 0].swapaxes(1, 2)
            file.attrs["transpose"] = False
        else:
            file["tracks"], file["point_scores"] = points.transpose(order), points[..., 0]
            file["tracks"].attrs["dims"] = json.dumps([names[k] for k in order])
            file["point_scores"].attrs["dims"] = json.dumps(names[:3])
    table = read_table(tmp_path / "a.h5")
    assert len(table) == 8 and (table.x == table.frame + 10 * (table.individual == "m")).all()
    assert (table.y == 100 * (table.bodypart == "tail")).all() and (table.score == table.x).all()
