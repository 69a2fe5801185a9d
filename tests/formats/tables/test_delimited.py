"""Tables as people save them."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pathline import PathlineError
from pathline.formats.tables import read_chunks, read_table, write_chunks, write_table
from pathline.formats.tables.text import records

CLEAN = "frame,x,y,label\n0,1201.5,-2.25,007\n1,3.0,4.125,é\n3,5.75,6.5,NA\n"
EXPECTED = pd.DataFrame(
    {"frame": [0, 1, 3], "x": [1201.5, 3, 5.75], "y": [-2.25, 4.125, 6.5], "label": ["007", "é", "NA"]}
)
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    **{f"by {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", "   ", ", ", " , ")},
    "decimal comma": EUROPEAN,
    "thousands points": EUROPEAN.replace("1201", "1.201"),
    "thousands commas": CLEAN.replace("1201.5", '"1,201.5"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "capitals": "FRAME, X ,Y,label\n" + BODY,
    "aliases": "Slice,Position X,centroid_y,label\n" + BODY,
    "units": "Frame #,x [µm],Y (um),label\n" + BODY,
    "unit row": f"{HEADER}\n,px,px,\n{BODY}",
    "dashes for units": f"{HEADER}\n-,-,-,\n{BODY}",
    "title": f"x and y by frame, run 3\n\nExported,2024\n{CLEAN}",
    "numpy": "# " + CLEAN.replace(",", " "),
    "quoted header": '"frame,""x"",""y"",""label"""\n' + BODY,
    "empty rows": CLEAN.replace("é\n", "é\n\n,,,\n  \n") + ",,,\n",
    "empty last column": CLEAN.replace("\n", ",\n"),
    "two files joined": CLEAN.replace("é\n", f"é\n{HEADER}\n# second run\n"),
    "frames as floats": CLEAN.replace("\n3,", "\n3.0,"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "spots.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_clean_table(saved, way):
    path = saved(SAVED[way])
    assert_frame_equal(read_table(path), EXPECTED)
    assert_frame_equal(pd.concat(read_chunks(path, rows=2)), EXPECTED)


@pytest.mark.parametrize(
    ("heading", "times", "frames"),
    [
        ("t", "5 6 8", [5, 6, 8]),
        ("t", "0 2 5", [0, 2, 5]),
        ("Time (s)", "0 0.033 0.067 0.1 0.167", [0, 1, 2, 3, 5]),
        ("time_ms", "80 120 120 200", [2, 3, 3, 5]),
        ("time", "0.1 0.2 0.3 0.30000000000000004", [1, 2, 3, 3]),
        ("timestamp", "1700000000.01 1700000000.02 1700000000.04", [0, 1, 3]),
        ("time", "2024-01-31T23:59:59 2024-02-01T00:00:01 2024-02-01T00:00:05", [0, 1, 3]),
        ("time", "00:00:00.0 00:00:00.5 00:00:01.5", [0, 1, 3]),
    ],
)
def test_times_become_frames(saved, heading, times, frames):
    table = read_table(saved(f"{heading},x,y\n" + "".join(f"{time},1,2\n" for time in times.split())))
    assert table["frame"].tolist() == frames
    assert heading in table


@pytest.mark.parametrize(
    ("text", "cause", "options", "x"),
    [
        ('frame,x,y\n0,"1,234",2\n', "1.234 or 1234", ["--decimal", ","], [1.234]),
        ("frame;x;y\n0;1.234;2\n1;987;2\n", "--decimal", ["--decimal", ","], [1234, 987]),
        ("frame,x [px],x [nm],y\n0,1,100,2\n", "could be x", ["--column", "x=x [nm]"], [100]),
        ("frame,x,x,y\n0,1,100,2\n", "could be x", ["--column", "x=x#2"], [100]),
        ("n,x,y\n0,1,2\n", "no column frame", ["--column", "frame=n"], [1]),
        ("0 5 2\n", "'1', '2', '3'", [f"--column={c}" for c in ("frame=1", "x=2", "y=3")], [5]),
        ("frame,x,y\n0.5,1,2\n1,2,2\n", "if it is a time", ["--column", "time=frame"], [1, 2]),
        ("time,x,y\n0,1,2\n0.1,2,2\n0.24,3,2\n0.41,4,2\n", "unevenly", ["--fps", "100"], [1, 2, 3, 4]),
        ("frame,x,y\n0,1,2\n\n1,,2\n", "x is empty in line 4", ["--skip-bad-rows"], [1]),
        ("frame,x,y,z\n0,1,2,3\n1,1,2,inf\n", "z is 'inf' in line 3", ["--skip-bad-rows"], [1]),
        ("frame,x,y\n0,1,2\n1,1,5,2,5\n", "line 3 has 5 cells", ["--skip-bad-rows"], [1]),
    ],
)
def test_a_doubt_names_its_cause_and_the_option_that_settles_it(
    cli, saved, tmp_path, text, cause, options, x
):
    path, clean = saved(text), tmp_path / "clean.csv"
    refused = cli("convert", path, "-o", clean)
    message = refused.err.splitlines()[-1]
    assert refused.status == 2 and not clean.exists()
    assert "spots.csv" in message and cause in message and options[0].split("=")[0] in message
    settled = cli("convert", path, "-o", clean, *options)
    assert read_table(clean)["x"].tolist() == x
    assert ("dropped 1 row" in settled.err) == ("--skip-bad-rows" in options)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (bytes(range(256)), "not a table"),
        (b"II*\0\x08\0\0\0", "pathline detect"),
        ('frame,x,y,note\n0,1,2,"open\n1,1,2,swallowed\n', "quotation mark"),
        ("frame,x [px],y [mm]\n0,1,2\n", "one unit"),
        ("frame,x,y,z\n0,1,2,3 nm\n", "z is '3 nm'"),
        pytest.param("frame;x;y\n" + "0;1;2\n" * 500 + "1;1,500;2\n", "1.5 or 1500", id="late doubt"),
        ("frame,x,y\n1e300,1,2\n", "whole number"),
    ],
)
def test_refusals(saved, content, cause):
    with pytest.raises(PathlineError, match=cause):
        read_table(saved(content))


def test_a_named_code_page(saved):
    assert read_table(saved("frame,x,y,a\n0,1,2,ő\n".encode("cp1250")), encoding="cp1250")["a"][0] == "ő"


def test_lengths_and_angles_are_brought_to_one_unit(saved):
    table = read_table(saved("frame,x [um],y [um],z [nm]\n0,1,2,500\n"))
    assert (table["z"][0], table.attrs["length_unit"]) == (0.5, "µm")
    mixed = saved(f"Camera,frame,x,y,Bearing (rad)\na,0,1,2,\nb,0,,,{np.pi}\n")
    assert read_table(mixed, need=("sensor", "frame"))["azimuth"].tolist()[1] == 180


def test_other_columns_come_through_unchanged(saved, tmp_path):
    text = (
        "frame,x,y,code,phone,serial,well,some,real,flag,note\n"
        '0,1.0,2.0,007,+44,123456789012345678901,12E45,9007199254740993,2.0,True,"a, ""b""\nc"\n'
        "1000000000000,1.0,2.0,12,+1,2,3,,3.0,False,null\n"
    )
    write_table(read_table(saved(text)), tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text() == text


def test_rows_without_a_track_become_particles_of_their_own(saved):
    table = read_table(saved("TRACK_ID,FRAME,POSITION_X,POSITION_Y\n4,0,1,1\nNone,0,2,2\n,1,3,3\n4,1,1,1\n"))
    assert table["particle"].tolist() == [4, 5, 6, 4]


def test_a_trackmate_track_that_splits_becomes_two_particles(saved):
    rows = "7,0,0,0\n7,1,9,0\n7,1,1,0\n7,2,2,0\n7,2,8,0\n"
    table = read_table(saved("TRACK_ID,FRAME,POSITION_X,POSITION_Y\n" + rows))
    assert table["particle"].tolist() == [7, 8, 7, 7, 8]
    assert (table["TRACK_ID"] == 7).all()


def test_every_float_survives(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    wild = rng.normal(size=2000) * 10.0 ** rng.integers(-300, 300, 2000)
    table = pd.DataFrame({"frame": np.arange(2000), "x": rng.random(2000), "y": 1.0, "wild": wild})
    write_table(table, tmp_path / "a.csv")
    monkeypatch.setattr(records, "BLOCK_LENGTH", 5000)
    assert_frame_equal(read_table(tmp_path / "a.csv"), table, check_exact=True)


@pytest.mark.parametrize("ending", ["", ",,,,\n"])
@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_chunks_agree_on_types_that_only_late_rows_show(saved, tmp_path, monkeypatch, name, ending):
    monkeypatch.setattr(records, "BLOCK_LENGTH", 200)
    path = saved("frame,x,y,a,b\n" + "0,1,2,3,\n" * 100 + "1,1,2,3.5,007\n" + ending)
    chunks = list(read_chunks(path))
    write_chunks(iter(chunks), tmp_path / name)
    assert len(chunks) > 3
    assert_frame_equal(pd.concat(read_chunks(tmp_path / name, rows=7)), read_table(path))


def test_a_data_frame_is_checked_and_left_alone():
    given = pd.DataFrame({"Frame": [1.0, 2.0], "X": ["1.5", "2"], "y": [1, 2]}, index=[7, 7])
    before = given.copy()
    table = read_table(given)
    assert table.to_dict("list") == {"frame": [1, 2], "x": [1.5, 2], "y": [1, 2]}
    assert table.index.tolist() == [7, 7]
    assert_frame_equal(given, before)
    with pytest.raises(PathlineError, match="y is empty in row 2"):
        read_table(given.assign(y=[1, np.nan]))


def test_a_frame_rate_allows_for_the_clocks_phase_and_keeps_the_times(cli, saved, tmp_path):
    times = [0.049, 0.151, 0.249, 0.451]
    path = saved("time_s,x,y\n" + "".join(f"{time},1,2\n" for time in times))
    cli("convert", path, "-o", tmp_path / "clean.csv", "--fps", "10")
    table = read_table(tmp_path / "clean.csv")
    assert (np.diff(table["frame"]).tolist(), table["time_s"].tolist()) == ([1, 1, 2], times)


def test_a_bearing_log_converts_without_frames(saved):
    table = read_table(saved("Time;Easting;Northing;Bearing\n0;1;2;30,5\n7,3;1;2;31\n9;1;2;33\n"), need=None)
    assert list(table) == ["Time", "x", "y", "azimuth"] and table["azimuth"][0] == 30.5


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_records_and_their_lines_agree_with_pythons_parser(monkeypatch, end):
    rng, stream = np.random.default_rng(0), io.StringIO(newline="")
    words = ["1", "", "a b", 'say "x"', "a,b", f"two{end}lines{end}", "µ", '"']
    csv.writer(stream, lineterminator=end).writerows(
        ["0", *rng.choice(words, rng.choice([0, 2, 2, 2, 4, 9]))] for _ in range(300)
    )
    reader, expected, line = csv.reader(io.StringIO(stream.getvalue(), newline="")), {}, 1
    for row in reader:
        expected[line], line = row, reader.line_num + 1
    monkeypatch.setattr(records, "BLOCK_LENGTH", 150)
    stream.seek(0)
    found = {}
    for line, text in records.blocks(stream, ",", False, 1):
        (columns, lines), others = records.parsed(text, ",", 3, line)
        found |= others | {at: [column[k].as_py() for column in columns] for k, at in enumerate(lines)}
    assert found == expected


def test_two_open_quotes_do_not_swallow_the_row_between_them(saved):
    with pytest.raises(PathlineError, match="unmatched in line 2"):
        read_table(saved('frame,x,y,note\n0,1,2,"open\n1,1,2,lost\n2,1,2,"again\n'))
    notes = read_table(saved('"Run 3\nframe, x, y, note\n0, 1, 2, 5" nail\n1, 1, 2, "a,  b"\n'))["note"]
    assert notes.tolist() == ['5" nail', "a,  b"]


@pytest.mark.parametrize(("word", "code"), [("\u22122 細胞", "utf-8"), ("é", "cp1252"), ("é", "utf-16-le")])
def test_the_encoding_may_show_late(saved, word, code):
    text = "frame,x,y,note\n" + "0,1.5,2,a\n" * 9000 + f"1,1,2,{word}\n"
    assert read_table(saved(text.encode(code)))["note"].iloc[-1] == word


@pytest.mark.parametrize("minus", "\u2212\u2013")
def test_a_typographic_minus_is_read_in_every_column_of_numbers(saved, minus):
    text = "frame;x;y;whole;real;range\n0;-1,5;2;-3;-1,5e-2;1-2\n1;1;2;4;;-\n".replace("-", minus)
    table = read_table(saved(text))
    assert table.iloc[0].tolist() == [0, -1.5, 2, -3, -0.015, f"1{minus}2"]


@pytest.mark.parametrize("unit", ["nm", "km"])
@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet", "a.xml", "a.isbi.xml", "a.geff", "ptv_is"])
def test_the_unit_of_length_survives_every_format(saved, tmp_path, name, unit):
    table = read_table(saved(f"frame,x [{unit}],y [{unit}],particle\n1,1320.5,2,0\n2,1331.5,3,0\n"))
    write_table(table, tmp_path / name)
    for again in (read_table(tmp_path / name), *read_chunks(tmp_path / name)):
        assert_frame_equal(again, table)
        assert again.attrs["length_unit"] == unit
    assert name != "a.csv" or pd.read_csv(tmp_path / name)["x"].tolist() == [1320.5, 1331.5]
