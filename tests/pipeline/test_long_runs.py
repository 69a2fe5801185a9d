"""Streaming, clusters and resuming give what one plain run gives."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pathline
from pathline.assignment.chains import links_of
from pathline.assignment.edits import Edits
from pathline.cli.commands import link as link_command
from pathline.execution import journal, spool
from pathline.execution.linking import pieces as link_pieces
from pathline.execution.linking import smoothing
from pathline.formats.corrections import write_corrections
from pathline.formats.tables import read_chunks, read_table
from pathline.linking.association import time_windows as pieces
from pathline.pipeline import corrections as correcting
from pathline.pipeline.linking import large_file, link_table
from pathline.simulation.paths import observed, wandering


def pairs(tracks):
    return set(map(tuple, links_of(tracks).tolist()))


@pytest.fixture(scope="module")
def spots():
    rng = np.random.default_rng(0)
    return observed(wandering(rng, 100, 170, (250, 250)), rng).drop(columns="particle").round(3)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_SPOTS", 3000)
    monkeypatch.setattr(spool, "IN_MEMORY", 1000)
    monkeypatch.setattr(journal, "WORTH_KEEPING", 0)


def test_pieces_agree_with_one_whole(spots, monkeypatch):
    monkeypatch.setattr(pieces, "WORTH_SPLITTING", 10**6)
    whole = pairs(pathline.link(spots))
    monkeypatch.undo()
    monkeypatch.setattr(pieces, "PIECE_SPOTS", 3000)
    assert len(pairs(pathline.link(spots)) & whole) > 0.995 * len(whole)


@pytest.mark.parametrize(
    "arrange", [lambda t: t, lambda t: t.sample(frac=1, random_state=0), lambda t: t[:0]]
)
def test_a_streamed_file_links_as_a_table_does(cli, spots, tmp_path, monkeypatch, small_pieces, arrange):
    table = arrange(spots).assign(note="a b").reset_index(drop=True)
    table.to_parquet(tmp_path / "in.parquet")
    monkeypatch.setattr(link_command, "LARGE", 0)
    monkeypatch.setattr(large_file, "read_chunks", lambda path: read_chunks(path, rows=1234))
    assert cli("link", tmp_path / "in.parquet", "-o", tmp_path / "out.parquet").status == 0
    pd.testing.assert_frame_equal(read_table(tmp_path / "out.parquet"), pathline.link(table))
    assert {path.name for path in tmp_path.iterdir()} == {"in.parquet", "out.parquet"}


@pytest.mark.parametrize("odd", ["times", "a dropped frame", "shuffled"])
def test_a_streamed_file_is_smoothed_as_a_table_is(cli, spots, tmp_path, monkeypatch, odd):
    rng, table = np.random.default_rng(0), spots[spots.frame < 24]
    errors = rng.uniform(0.1, 0.2, len(table)) * (1 + table.frame / 10)
    table = table.assign(note="a b", tag=7, x_error=errors, y_error=errors)
    if odd == "times":
        table = table.assign(time=np.cumsum(rng.uniform(0.7, 1.3, 24))[table.frame])
    elif odd == "shuffled":
        table = table.sample(frac=1, random_state=0)
    else:
        table = table[table.frame != 9].assign(frame=lambda t: t.frame - (t.frame > 9))
    table = table.reset_index(drop=True)
    table.to_parquet(tmp_path / "in.parquet")
    monkeypatch.setattr(link_command, "LARGE", 0)
    monkeypatch.setattr(smoothing, "GROUP_ROWS", 400)
    monkeypatch.setattr(large_file, "read_chunks", lambda path: read_chunks(path, rows=321))
    run = cli("link", tmp_path / "in.parquet", "-o", tmp_path / "out.parquet", "--smooth", "--fill-gaps")
    whole = pathline.link(table, smooth=True, fill_gaps=True)
    assert run.status == 0 and whole.filled.sum() > 20
    pd.testing.assert_frame_equal(read_table(tmp_path / "out.parquet"), whole, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("frames", [0, 1, 8])
def test_chunks_without_rows_or_motion_are_smoothed_as_one_table_is(spots, frames):
    tracks, outcome, _ = link_table(spots[spots.frame < frames].reset_index(drop=True))
    chunks = [tracks[:0], tracks[:150], tracks[:0], tracks[150:], tracks[:0]]
    (whole,) = smoothing.with_kinematics([tracks], outcome.smoothing(True, True))
    parts = pd.concat(smoothing.with_kinematics(chunks, outcome.smoothing(True, True)), ignore_index=True)
    pd.testing.assert_frame_equal(parts, whole)
    assert parts.attrs == tracks.attrs


def test_corrections_need_only_the_frames_that_they_name(cli, spots, tmp_path, monkeypatch, small_pieces):
    spots = spots.reset_index(drop=True)
    plain = pathline.link(spots)
    links = links_of(plain)
    # One link is cut, and its earlier spot is joined to one that is several pieces later.
    cut = links[spots.frame[links[:, 0]].to_numpy() == 20][:1]
    joined = np.array([[cut[0, 0], np.flatnonzero(spots.frame == 140)[0]]])
    edits = Edits(joined, cut, deleted=np.array([999, 1000]), added=np.array([len(spots)]))
    named = pd.concat([spots, pd.DataFrame({"frame": [90], "x": -50.0, "y": 3.0})])
    write_corrections(edits, named, corrections := tmp_path / "corrections.json")
    whole = pathline.link(spots, corrections=corrections)
    spots.to_parquet(tmp_path / "in.parquet")
    locate, searched = correcting.located, []
    monkeypatch.setattr(correcting, "located", lambda file, rows: searched.append(rows) or locate(file, rows))
    monkeypatch.setattr(large_file, "read_chunks", lambda path: read_chunks(path, rows=1000))
    monkeypatch.setattr(link_command, "LARGE", 0)
    assert (
        cli("link", tmp_path / "in.parquet", "-o", tmp_path / "out.pq", "--corrections", corrections).status
        == 0
    )
    pd.testing.assert_frame_equal(read_table(tmp_path / "out.pq"), whole)
    assert tuple(joined[0] - [2, 1]) in pairs(whole)  # two rows are deleted, and one is added
    assert len(searched[0]) < len(spots) / 2 and whole.added.sum() == 1


def test_live_linking_keeps_its_lag(spots):
    taken = []

    def camera():
        for frame in range(175):
            taken.append(frame)
            yield spots[spots.frame == frame - 2]

    given = []
    for frame, table in enumerate(pathline.link_frames(camera())):
        assert taken[-1] <= max(frame + 18, 31) or frame > 150
        given.append(table)
    assert len(given) == 175
    live, whole = pairs(pd.concat(given)), pairs(pathline.link(spots))
    assert len(live & whole) > 0.99 * len(whole)


def test_live_frames_out_of_turn_are_refused(spots):
    with pytest.raises(pathline.PathlineError, match="frame 1 is out of turn"):
        list(pathline.link_frames(spots[spots.frame == frame] for frame in (0, 2, 1)))


@pytest.fixture
def stopped(cli, spots, tmp_path, monkeypatch, small_pieces):
    """A run of `link` that Ctrl-C stopped in its fourth piece, over an earlier output."""
    spots.to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "out.csv").write_text("earlier")
    monkeypatch.setenv("PATHLINE_THREADS", "1")
    work, done = link_pieces.link_piece, []

    def counted(*arguments, **options):
        done.append(1)
        if len(done) == 4:
            signal.raise_signal(signal.SIGINT)
        return work(*arguments, **options)

    monkeypatch.setattr(link_pieces, "link_piece", counted)
    command = "link", tmp_path / "in.csv", "-o", tmp_path / "out.csv"
    run = cli(*command)
    assert run.status == 130
    assert "--resume" in run.err
    assert (tmp_path / "out.csv").read_text() == "earlier"
    return command, done


@pytest.mark.parametrize("damage", [False, True])
def test_resuming_skips_what_was_done(cli, stopped, spots, tmp_path, damage):
    command, done = stopped
    if damage:
        (tmp_path / "out.csv.resume" / "link-1-1.npz").write_bytes(b"PK")
    assert cli(*command, "--resume").status == 0
    assert len(done) == 4 + 3 + damage
    pd.testing.assert_frame_equal(read_table(tmp_path / "out.csv"), pathline.link(spots))
    assert {path.name for path in tmp_path.iterdir()} == {"in.csv", "out.csv"}


def test_resuming_something_else_is_refused(cli, stopped, tmp_path):
    command, _ = stopped
    assert "add --resume" in cli(*command).err
    assert "--max-gap changed" in cli(*command, "--resume", "--max-gap", 3).err
    with (tmp_path / "in.csv").open("a") as file:
        file.write("170,1,1\n")
    assert "the input changed" in cli(*command, "--resume").err
    assert json.loads((tmp_path / "out.csv.resume" / "run.json").read_text())["version"] == 3


def test_no_room_for_a_spool(spots, monkeypatch, small_pieces, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(pathline.PathlineError, match="TMPDIR"):
        pathline.link(spots)


def test_two_threads_at_once(spots):
    parts = [spots[spots.frame < 30], spots[spots.frame > 140]]
    with ThreadPoolExecutor(2) as pool:
        for together, part in zip(pool.map(pathline.link, parts), parts, strict=True):
            pd.testing.assert_frame_equal(together, pathline.link(part))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", ["SIGTERM", "SIGKILL", "a full disk"])
def test_a_write_that_is_cut_short_leaves_the_earlier_output(cli, tmp_path, stop):
    source, output = tmp_path / "in.csv", tmp_path / "out.csv"
    source.write_text("frame,x,y\n" + "0,1.5,2\n" * 1000)
    output.write_text("earlier")
    fault = f"os.fsync = lambda _: os.kill(os.getpid(), signal.{stop})"
    if stop == "a full disk":
        fault = "resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))"
    script = f"import os, resource, signal\nfrom pathline.cli.app import main\n{fault}\nmain()"
    run = subprocess.run(
        [sys.executable, "-B", "-c", script, "convert", source, "-o", output], capture_output=True
    )
    assert run.returncode == {"SIGTERM": 130, "SIGKILL": -9, "a full disk": 2}[stop]
    assert b"Traceback" not in run.stderr
    assert output.read_text() == "earlier"
    if stop == "SIGKILL":  # nothing can tidy up then; the next run does
        cli("convert", source, "-o", output)
    assert {path.name for path in tmp_path.iterdir()} == {"in.csv", "out.csv"}
