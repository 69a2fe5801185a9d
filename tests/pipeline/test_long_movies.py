"""Movies by blocks: on a cluster, resumed, live, and with a frame that cannot be read."""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import pathline
from pathline.execution import journal, spool, workers
from pathline.execution.movies import detecting, kept_objects, second_pass
from pathline.execution.tracks import by_track
from pathline.formats.images.movie_writing import write_movie
from pathline.formats.rigs.stored import write_rig
from pathline.formats.tables import read_table
from pathline.formats.tables.text import assembly
from pathline.linking import Census
from pathline.linking.association import time_windows as pieces
from pathline.linking.learning import relearning
from pathline.pipeline import fuse
from pathline.pipeline.denoising import stream
from pathline.pipeline.tracking import detect, one_movie, sampling
from pathline.simulation.movies import filmed
from pathline.simulation.paths import swirling
from pathline.simulation.views import camera_arc, sighted


@pytest.fixture(scope="module")
def truth():
    return swirling(np.random.default_rng(0), 25, 80, (127, 127), 1.0, 1)


@pytest.fixture(scope="module")
def frames(truth):
    return filmed(truth, (128, 128), np.random.default_rng(0), 6).astype(np.uint16)


@pytest.fixture
def movie(frames, tmp_path, monkeypatch):
    """The frames as a file, with blocks small enough that there are several of each kind."""
    for module, name, value in [
        (detecting, "BLOCK_PIXELS", 1),
        (stream, "BLOCK_VALUES", 1),
        (fuse, "BLOCK_SIGHTINGS", 1),
        (pieces, "PIECE_SPOTS", 500),
        (pieces, "WORTH_SPLITTING", 0),
        (journal, "WORTH_KEEPING", 0),
    ]:
        monkeypatch.setattr(module, name, value)
    write_movie(frames, tmp_path / "movie.tif")
    return tmp_path / "movie.tif"


@pytest.fixture(scope="module")
def apart(tmp_path_factory):
    """A client of a cluster whose workers have their own folders."""
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    folder = tmp_path_factory.mktemp("workers")

    def settle_in():
        os.chdir(own := tempfile.mkdtemp(dir=folder))
        tempfile.tempdir = own

    with (
        distributed.LocalCluster(n_workers=2, local_directory=folder, **settings) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        client.run(settle_in)
        yield client


@pytest.mark.parametrize("options", [[], ["--smooth", "--fill-gaps"]], ids=str)
def test_workers_in_other_folders_write_the_same_file(cli, apart, movie, tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    words = "track", movie.name, "--fps", 20, *options
    alone = cli(*words, "-o", "alone.tsv")
    together = cli(*words, "-o", "together.tsv", "--scheduler", apart.scheduler.address)
    assert together.err.endswith(alone.err[alone.err.index("Bright spots") :]) and together.status == 0
    assert (tmp_path / "together.tsv").read_bytes() == (tmp_path / "alone.tsv").read_bytes()
    assert list(apart.run(os.listdir).values()) == [[], []]
    whole = pathline.track(movie, fps=20, smooth=bool(options), fill_gaps=bool(options))
    pathline.write_table(whole, "whole.tsv")
    assert (tmp_path / "whole.tsv").read_bytes() == (tmp_path / "alone.tsv").read_bytes()
    assert str(Census().add(whole[~whole.filled] if options else whole)) in alone.err


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize(("name", "seen"), [("a.csv.gz", True), ("a.parquet", True), ("a.csv", False)])
def test_workers_write_what_they_can_and_send_the_rest(cli, apart, movie, tmp_path, monkeypatch, name, seen):
    """/proc/self/cwd is another folder for each process, as a path may be on another machine."""
    monkeypatch.chdir(tmp_path)
    assert cli("track", movie, "-o", f"alone-{name}").status == 0
    write, keep, written_here, kept_here = assembly.Slot.write, journal.Journal.keep, [], []
    monkeypatch.setattr(assembly.Slot, "write", lambda *a: written_here.append(len(a[1])) or write(*a))
    monkeypatch.setattr(journal.Journal, "keep", lambda *a: kept_here.append(a[1]) or keep(*a))
    output = Path("." if seen else "/proc/self/cwd", name)
    assert cli("track", movie, "-o", output, "--scheduler", apart.scheduler.address).status == 0
    assert output.read_bytes() == Path(f"alone-{name}").read_bytes()
    if name.endswith("parquet"):  # pyarrow writes it, in the calling process
        assert not written_here
    elif seen:  # the header
        assert len(written_here) == 1 and not kept_here
    else:
        assert sum(written_here) == output.stat().st_size and len(kept_here) == 10 + 6
    whole = pathline.track(movie)
    pd.testing.assert_frame_equal(read_table(output), whole)
    assert not name.endswith("parquet") or pd.read_parquet(output).attrs == whole.attrs
    assert {path.name for path in tmp_path.iterdir()} == {"movie.tif", name, f"alone-{name}"}
    assert list(apart.run(os.listdir).values()) == [[], []]


@pytest.mark.parametrize("worth_keeping", [0, 1e6])
def test_a_run_stopped_on_a_cluster_resumes_here(cli, apart, movie, tmp_path, monkeypatch, worth_keeping):
    """The workers have written the journal. That of a short run is not left behind."""
    assert cli("track", movie, "-o", tmp_path / "whole.csv").status == 0
    words = "track", movie, "-o", tmp_path / "out.csv"
    with monkeypatch.context() as patch:
        patch.setattr(journal, "WORTH_KEEPING", worth_keeping)
        patch.setattr(one_movie, "_announce", lambda *_: signal.raise_signal(signal.SIGINT))
        assert cli(*words, "--scheduler", apart.scheduler.address).status == 130
    left = {path.name for path in tmp_path.iterdir()} - {"movie.tif", "whole.csv"}
    assert left == (set() if worth_keeping else {"out.csv.resume"})
    if not worth_keeping:
        monkeypatch.setattr(detecting, "_detect_block", lambda *_: pytest.fail("detected again"))
        assert cli(*words, "--resume").status == 0
        assert (tmp_path / "out.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()


def test_the_motion_of_a_long_movie_is_learned_on_a_worker_from_early_blocks(apart, movie, monkeypatch):
    rng = np.random.default_rng(0)
    truth = swirling(rng, 85, 256, (159, 159), 1.0, 1)
    frames, learn, lessons = filmed(truth, (160, 160), rng, 8), relearning.learn_model, []
    monkeypatch.setattr(pieces, "PIECE_SPOTS", 6000)
    monkeypatch.setattr(relearning, "learn_model", lambda *a: lessons.append(len(a[1])) or learn(*a))
    alone = pathline.track(frames)
    assert len(lessons) == 1 and lessons.pop() < len(alone) / 6
    assert pathline.score(alone, truth, radius=2)["link_f1"] > 0.96
    monkeypatch.setattr(detect, "choose", None)  # nor does this process do any other work with kernels
    monkeypatch.setattr(second_pass, "second_look", None)
    with pathline.cluster(scheduler=apart.scheduler.address):
        pd.testing.assert_frame_equal(pathline.track(frames), alone)
    assert not lessons


def test_a_second_pass_gives_the_same_spots_when_its_windows_come_first(truth, monkeypatch):
    faint = filmed(truth[truth.frame < 48], (128, 128), np.random.default_rng(0), 2.5)
    monkeypatch.setattr(second_pass, "MOST_FRAMES", 12)
    in_order = pathline.track(faint)
    monkeypatch.setattr(
        kept_objects, "_windows", lambda blocks: [range(1, 2), range(3, 4)][: len(blocks) - 1]
    )
    pd.testing.assert_frame_equal(pathline.track(faint), in_order)
    assert in_order.attrs["pathline"]["second pass"]


def test_a_run_stopped_here_resumes_on_a_cluster(cli, apart, movie, tmp_path, monkeypatch):
    """The recalled blocks are here and the others on the workers, so some pieces need both."""
    assert cli("track", movie, "-o", tmp_path / "whole.csv").status == 0
    save = journal._save

    def stopping(path, result):
        save(path, result)
        if path.stem == "detect-1-2":
            raise KeyboardInterrupt

    monkeypatch.setattr(journal, "_save", stopping)
    words = "track", movie, "-o", tmp_path / "out.csv"
    assert cli(*words).status == 130
    assert cli(*words, "--resume", "--scheduler", apart.scheduler.address).status == 0
    assert (tmp_path / "out.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()


def test_spots_stay_on_the_workers(apart, truth, tmp_path, monkeypatch, movie):
    """With a given model nothing is sampled, so not one spot is fetched before the output."""
    faint = filmed(truth[truth.frame < 40], (128, 128), np.random.default_rng(0), 2.5)
    model = pathline.learn(truth)
    monkeypatch.setattr(second_pass, "MOST_FRAMES", 20)
    alone = pathline.track(faint, model=model)
    append = spool.Spool.append
    monkeypatch.setattr(workers.OnWorker, "read", None)
    monkeypatch.setattr(spool.Spool, "append", lambda self, rows: "frame" in rows or append(self, rows))
    with pathline.cluster(scheduler=apart.scheduler.address):
        pd.testing.assert_frame_equal(pathline.track(faint, model=model), alone)
    assert alone.attrs["pathline"]["second pass"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_cluster_that_loses_a_worker_gives_the_same_results(apart, movie, frames, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    write_rig(rig := camera_arc(3), tmp_path / "rig.json")
    sightings = sighted(swirling(rng, 50, 6, (100, 100, 100)), rig, rng)

    def results():
        quiet = pathline.denoise(frames[:40, :24, :24], method="reduced-update")
        return (
            pathline.track(movie),
            pathline.fuse(sightings, tmp_path / "rig.json"),
            pd.DataFrame(quiet[:, 9]),
        )

    alone, parts_of, killed = results(), one_movie.parts_of, []

    def killing(*arguments):
        """Once the spots are linked, the worker that keeps the most."""
        if killed:
            return parts_of(*arguments)
        held = apart.has_what()
        victim = max(held, key=lambda worker: len(held[worker]))
        killed.append(len(held[victim]))
        os.kill(apart.run(os.getpid)[victim], signal.SIGKILL)
        return parts_of(*arguments)

    monkeypatch.setattr(one_movie, "parts_of", killing)
    with pathline.cluster(scheduler=apart.scheduler.address):
        together = results()
    assert killed[0] > 5
    for one, many in zip(alone, together, strict=True):
        pd.testing.assert_frame_equal(many, one)


def test_a_long_run_is_reported_on_whole(cli, movie, tmp_path, monkeypatch):
    monkeypatch.setattr(by_track, "LARGE", 0)
    monkeypatch.setattr(by_track, "GROUP_ROWS", 600)
    assert cli("track", movie, "-o", tmp_path / "out.csv", "--report", tmp_path / "report.html").status == 0
    tracks, page = read_table(tmp_path / "out.csv"), (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"<dd>{len(tracks):,}</dd><dt>spots" in page and "<dd>80</dd><dt>frames" in page
    assert "As learned while tracking" in page and "What was found" in page


def test_workers_on_the_command_line(cli, movie, tmp_path):
    pytest.importorskip("distributed")
    run = cli("detect", movie, "-o", tmp_path / "spots.parquet", "--workers", 1)
    assert "cluster of 1" in run.err
    pd.testing.assert_frame_equal(read_table(tmp_path / "spots.parquet"), pathline.detect(movie))
    assert (
        "not both" in cli("detect", movie, "-o", tmp_path / "a.csv", "--workers", 1, "--scheduler", "x").err
    )


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_in_a_terminal_stops_local_workers_quietly(movie, tmp_path):
    pytest.importorskip("distributed")
    script = (
        "import os, signal, time; from pathline.cli.app import main; from pathline.execution import workers\n"
    )
    script += "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    script += "workers.DaskWorkers.started = lambda *_: (os.killpg(0, signal.SIGINT), time.sleep(60)); main()"
    words = [sys.executable, "-c", script, "detect", movie, "-o", tmp_path / "out.csv", "--workers", "1"]
    run = subprocess.run(words, capture_output=True, text=True, start_new_session=True)
    assert (run.returncode, run.stderr.splitlines()[1:]) == (130, ["Stopped."])


def test_no_dask_unless_asked(movie, tmp_path):
    script = "import atexit, sys; from pathline.cli.app import main\n"
    script += (
        "atexit.register(lambda: print([m for m in ('dask', 'distributed') if m in sys.modules])); main()"
    )
    words = [sys.executable, "-c", script, "track", movie, "-o", tmp_path / "tracks.csv"]
    assert subprocess.run(words, capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.parametrize(
    ("command", "module", "name", "output"),
    [
        (["track"], detecting, "_detect_block", "out.csv"),
        (["denoise", "--method", "reduced-update"], stream, "_stacked", "out.npy"),
    ],
)
def test_a_stopped_run_resumes_to_the_same_file(
    cli, movie, tmp_path, monkeypatch, command, module, name, output
):
    work, starts = getattr(module, name), []
    assert cli(*command, movie, "-o", tmp_path / f"whole-{output}").status == 0

    def stopping(*arguments):
        starts.append(arguments[-1].start)
        if len(starts) == 3:
            signal.raise_signal(signal.SIGINT)
        return work(*arguments)

    monkeypatch.setattr(module, name, stopping)
    assert cli(*command, movie, "-o", tmp_path / output).status == 130
    assert not (tmp_path / output).exists()
    assert cli(*command, movie, "-o", tmp_path / output, "--resume").status == 0
    assert starts[3] == starts[2] > 0
    assert (tmp_path / output).read_bytes() == (tmp_path / f"whole-{output}").read_bytes()


@pytest.fixture
def damaged(frames, tmp_path):
    (folder := tmp_path / "frames").mkdir()
    for number, frame in enumerate(frames[:12]):
        Image.fromarray(frame).save(path := folder / f"{number}.png")
        if number in (0, 5):
            path.write_bytes(path.read_bytes()[: 900 * number // 5])
    return folder


@pytest.mark.parametrize("words", [["track"], ["track", "--denoise"], ["detect"], ["denoise"]], ids=" ".join)
@pytest.mark.parametrize("first_bad", [0, 5])
def test_a_bad_frame_is_named(cli, damaged, frames, tmp_path, words, first_bad):
    if first_bad:
        Image.fromarray(frames[0]).save(damaged / "0.png")
    refused = cli(*words, damaged, "-o", out := tmp_path / ("out.tif" if words == ["denoise"] else "out.csv"))
    assert refused.status == 2
    assert f"frame {first_bad}" in refused.err
    assert "--skip-bad-frames" in refused.err
    assert not out.exists()


@pytest.mark.parametrize("options", [[], ["--denoise"]], ids=str)
def test_tracks_bridge_a_skipped_frame(cli, damaged, tmp_path, options):
    run = cli("track", damaged, "-o", tmp_path / "out.csv", "--skip-bad-frames", *options)
    assert "Frame 5 is skipped" in run.err
    tracks = read_table(tmp_path / "out.csv")
    assert set(tracks.frame) == set(range(12)) - {0, 5}
    assert len(set(tracks.particle[tracks.frame == 4]) & set(tracks.particle[tracks.frame == 6])) > 18


def test_a_sound_frame_is_learned_from_when_all_the_sampled_ones_are_bad(damaged, monkeypatch):
    monkeypatch.setattr(sampling, "sample_indices", lambda *_: [5])
    assert set(pathline.detect(damaged, skip_bad_frames=True).frame) == set(range(12)) - {0, 5}


@pytest.mark.parametrize(("nodata", "blank"), [(None, 0), (9999, 9999), (-1, 0)])
def test_a_skipped_frame_is_denoised_to_a_blank_and_spares_its_neighbours(damaged, frames, nodata, blank):
    result = pathline.denoise(damaged, nodata=nodata, skip_bad_frames=True)
    assert (result[[0, 5]] == blank).all()
    sound = [1, 2, 3, 4, 6, 7]
    assert result[sound].mean(axis=(1, 2)) == pytest.approx(frames[sound].mean(axis=(1, 2)), rel=0.02)


@pytest.mark.parametrize(
    ("live", "lag", "wait"), [(pathline.detect_frames, 0, 8), (pathline.track_frames, 22, 30)]
)
def test_live_twins_keep_their_lag_and_their_accuracy(frames, truth, live, lag, wait):
    taken, buffer, tables = [], np.empty_like(frames[0]), []

    def camera():
        for number, frame in enumerate(frames):
            taken.append(number)
            buffer[:] = frame
            yield buffer

    for number, table in enumerate(live(camera())):
        assert taken[-1] <= max(number + lag, wait - 1)
        assert (table.frame == number).all()
        tables.append(table)
    assert len(tables) == len(frames)
    figure = "link_f1" if lag else "point_f1"
    scores = [pathline.score(t, truth, radius=2)[figure] for t in (pd.concat(tables), pathline.track(frames))]
    assert scores[0] > scores[1] - 0.02
