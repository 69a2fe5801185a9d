import re

import numpy as np
import pandas as pd
import pytest
import tifffile

import pathline
from pathline import (
    PathlineError,
    diffusion,
    motion_statistics,
    msd,
    remove_drift,
    velocities,
    velocity_field,
)
from pathline.analysis import sums
from pathline.execution.tracks import by_track
from pathline.formats.tables import read_chunks, write_table
from pathline.pages import charts
from pathline.pages.report import report
from pathline.pipeline.results.report import findings
from pathline.pipeline.results.tracks import with_units
from pathline.simulation.movies import filmed
from pathline.simulation.paths import wandering


@pytest.fixture(params=["held", "streamed"])
def found_in(request, tmp_path, monkeypatch):
    """The findings on a table in memory, or on a file that is read in chunks and measured in groups."""
    monkeypatch.setattr(by_track, "LARGE", 0)
    monkeypatch.setattr(by_track, "GROUP_ROWS", 700)
    monkeypatch.setattr(by_track, "read_chunks", lambda *a: read_chunks(*a, rows=500))

    def found(tracks):
        if request.param == "streamed":
            write_table(tracks, tmp_path / "tracks.parquet")
            tracks = tmp_path / "tracks.parquet"
        return findings(by_track.GroupedTracks(tracks), None, None)

    return found


def sound(size=(400, 400), step=1.5):
    tracks = wandering(np.random.default_rng(0), 60, 30, size, step).assign(confidence=0.999)
    tracks.attrs["pathline"] = {"detection": {"spot_width": 1.25}}
    return tracks


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda t: t.assign(particle=t.particle * 100 + t.frame // 2), "fewer than 3 points"),
        (lambda t: t.assign(confidence=0.8), "20% of the links are likely to be wrong"),
        (lambda t: t.assign(x=t.x - 0.08 * np.sin(2 * np.pi * t.x)), "pixel locking"),
        (lambda t: t.sample(frac=0.6, random_state=0), "skip frames"),
        (lambda t: t[t.frame != 9], "1 frame(s) hold no spots"),
        (lambda t: t[t.particle < 70 - 2 * t.frame], "bleaching"),
        (lambda t: t.assign(x=t.x + t.frame), "drift together"),
        (
            lambda t: t.assign(x=t.x + 40 * (t.frame % 2) * (-1) ** t.particle).drop(columns="confidence"),
            "confused",
        ),
        (lambda t: t.assign(particle=np.arange(len(t))), "No spot is linked"),
    ],
)
def test_each_fault_gets_its_warning_and_no_other(found_in, spoil, words):
    (warning,) = found_in(spoil(sound())).warnings
    assert words in warning


def test_sound_tracks_and_still_particles_get_no_warning(found_in):
    assert found_in(sound()).warnings == []
    assert found_in(sound(step=0.001).query("particle < 5")).warnings == []


@pytest.mark.parametrize("odd", ["uneven times", "names"])
def test_the_figures_are_those_of_the_whole_table(found_in, odd):
    rng, tracks = np.random.default_rng(0), sound().sample(frac=0.9, random_state=0)
    tracks = tracks.assign(x=tracks.x + tracks.particle % 7 * tracks.frame / 5)
    tracks["confidence"] = rng.random(len(tracks))
    if odd == "names":
        tracks["particle"] = "p" + tracks.particle.astype(str)
    else:
        tracks["time"] = np.cumsum(rng.uniform(0.8, 1.2, 30))[tracks.frame]
    found, each = found_in(tracks), tracks.sort_values("frame").groupby("particle")
    links, later = found.links, each.tail(-1)
    assert (len(found.table), links.number, len(links.drawn)) == (len(tracks), len(later), len(later))
    assert found.lengths.to_dict() == each.size().value_counts().to_dict()
    assert found.table.ranges["x"] == (len(tracks), tracks.x.min(), tracks.x.max())
    assert links.wrong == pytest.approx((1 - later.confidence).sum())
    assert links.confidence.counts[0] == (later.confidence < 0.05).sum()
    assert links.speeds.counts.sum() > 0.99 * links.number and links.subpixel[1].counts.sum() == len(tracks)
    np.testing.assert_allclose(links.statistics, motion_statistics(tracks)[links.statistics.columns])
    pd.testing.assert_series_equal(links.msd["as measured"], msd(tracks, max_lag=20).msd)
    steady = remove_drift(tracks)
    pd.testing.assert_series_equal(links.msd["drift removed"], msd(steady, max_lag=20).msd)
    fit = diffusion(steady)
    grouped_alike = found.table.group_count == 1  # or else each group has its own limit on wild links
    assert links.diffusion.coefficient == pytest.approx(fit.coefficient, rel=1e-6 if grouped_alike else 0.01)
    assert links.diffusion.error == pytest.approx(fit.error, rel=1e-6 if grouped_alike else 0.6)
    field = velocity_field(tracks, [20, round(20 * np.ptp(tracks.y) / np.ptp(tracks.x))])
    pd.testing.assert_frame_equal(links.field, field[["x", "y", "vx", "vy"]])


def test_the_velocities_allow_for_noise_if_the_tracks_were_smoothed(found_in):
    """Each particle circles at 0.1 radians a frame and a radius of 10, so ax has a std of 0.1 / sqrt(2)."""
    rng, (particle, frame) = np.random.default_rng(0), np.indices((40, 50)).reshape(2, -1)
    place = 60 * (particle % 7 + particle // 7 * 1j) + 10 * np.exp(1j * (0.1 * frame + particle))
    x, y = rng.normal([place.real, place.imag], 0.2)
    spots = pd.DataFrame({"frame": frame, "x": x, "y": y})
    plain = found_in(spots.assign(particle=particle)).links
    assert plain.noisy and not plain.smoothed and plain.statistics.loc["ax", "std"] > 0.45
    links = found_in(tracks := pathline.link(spots, smooth=True)).links
    assert links.smoothed and links.statistics.loc["ax", "std"] == pytest.approx(0.1 / np.sqrt(2), rel=0.3)
    np.testing.assert_allclose(links.statistics, motion_statistics(tracks)[links.statistics.columns])


def test_the_drawn_tracks_and_the_medians_come_from_all_of_the_table(found_in, monkeypatch):
    """Its second half is ten times as fast."""
    monkeypatch.setattr(sums, "MOST_DRAWN", 900)
    monkeypatch.setattr(sums, "MEDIAN_ROWS", 2000)
    fast = sound(step=15).eval("frame = frame + 30").eval("particle = particle + 1000")
    links = found_in(tracks := pd.concat([sound(), fast])).links
    assert len(links.drawn) == len(links.drawn_speeds) == 900 and 0.25 < np.mean(links.drawn_speeds > 6) < 0.7
    speeds = np.hypot(
        *tracks.sort_values("frame").groupby("particle")[["x", "y"]].diff().dropna().T.to_numpy()
    )
    assert np.mean(velocities(tracks).speed < links.median_speed) == pytest.approx(0.5, abs=0.03)
    assert links.median_speed == links.statistics.loc["speed", "median"]
    assert links.fastest == pytest.approx(speeds.max())


def test_a_particle_in_two_places_is_refused(found_in):
    with pytest.raises(PathlineError, match="twice in frame 7"):
        found_in(pd.concat([sound(), sound().query("frame == 7")[:1]]))


def test_the_page_shows_physical_units_and_the_recorded_settings(tmp_path):
    report(with_units(sound((99, 99, 99)), 2, 10), tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert float(re.search(r"D = ([\d.]+) ± [\d.]+ µm²/s", page)[1]) == pytest.approx(
        1.5**2 / 2 * 40, rel=0.1
    )
    assert "<td>detection: spot width</td><td>1.25</td>" in page
    assert page.count("data:image/png") == 8 and "://" not in page


@pytest.mark.parametrize(("rows", "large"), [(0, 99), (1, 99), (2, 99), (0, 0), (1, 0)])
def test_next_to_nothing_still_makes_a_page(cli, tmp_path, monkeypatch, rows, large):
    monkeypatch.setattr(by_track, "LARGE", large)
    write_table(
        pd.DataFrame({"frame": [0, 10**12], "x": 1.0, "y": 1.0, "particle": 0})[:rows], tmp_path / "a.csv"
    )
    assert cli("report", tmp_path / "a.csv", "-o", tmp_path / "a.html").status == 0
    assert f"<dd>{rows}</dd><dt>spots</dt>" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_spots_and_wrong_names_are_refused(cli, tmp_path):
    write_table(sound().drop(columns="particle"), tmp_path / "a.csv")
    assert "link the spots first" in cli("report", tmp_path / "a.csv", "-o", tmp_path / "a.html").err
    assert ".html" in cli("report", tmp_path / "a.csv", "-o", tmp_path / "a.pdf").err
    assert len(list(tmp_path.iterdir())) == 1


WARNINGS = ['Look at the "preview", and give --example.', "=The objects may be wrong."]


@pytest.fixture
def page_of(tmp_path, monkeypatch):
    """Returns the page's text, and the frames with their objects. No chart is drawn."""
    drawn = []
    monkeypatch.setattr("pathline.pages.report._charts", lambda found: [])
    monkeypatch.setattr(charts, "frames_chart", lambda *shown: drawn.extend(shown) or "")

    def made(*tracks, **options):
        if tracks:
            report(*tracks, tmp_path / "a.html", **options)
        return (tmp_path / "a.html").read_text(encoding="utf-8"), *drawn[-2:]

    return made


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet", "large.csv"])
def test_a_file_keeps_its_runs_warnings_for_the_report(page_of, tmp_path, monkeypatch, name):
    if name == "large.csv":
        monkeypatch.setattr(by_track, "LARGE", 0)
        monkeypatch.setattr(by_track, "read_chunks", lambda *a: read_chunks(*a, rows=100))
    tracks = sound().query("frame < 5")
    tracks.attrs["pathline"] = {"warnings": WARNINGS[::-1]}
    write_table(tracks, tmp_path / name)
    again, (page,) = pathline.read_table(tmp_path / name), page_of(tmp_path / name)
    assert list(again) == list(tracks) and again.attrs["pathline"]["warnings"] == WARNINGS[::-1]
    assert page.count('class="warning"') == 2 and WARNINGS[1] in page and "no fault" not in page


def test_warnings_outlast_linking_and_the_loss_of_the_first_row(page_of, tmp_path):
    spots = sound().query("frame < 5").drop(columns=["particle", "confidence"])
    spots.attrs["pathline"] = {"warnings": WARNINGS}
    write_table(spots, tmp_path / "spots.csv")
    write_table(pathline.link(tmp_path / "spots.csv"), tmp_path / "tracks.csv")
    assert WARNINGS[1] in page_of(tmp_path / "tracks.csv")[0]
    assert "gave warnings" in page_of(pd.read_csv(tmp_path / "tracks.csv")[1:])[0]


def test_only_a_recorded_run_is_said_to_have_given_no_warning(page_of):
    tracks = sound()
    assert "The run gave no warning" not in page_of(tracks)[0]
    tracks.attrs["pathline"]["warnings"] = []
    assert "The run gave no warning" in page_of(tracks)[0]


@pytest.mark.parametrize("last", [7, 5])
def test_rings_are_drawn_on_their_own_frames_and_another_movie_is_pointed_out(page_of, last):
    rng = np.random.default_rng(0)
    truth = wandering(rng, 20, 8, (79, 79))
    movie, tracks = filmed(truth, (80, 80), rng, 8), truth.query(f"frame <= {last}")
    for start in (0, 1):
        page, frames, _ = page_of(tracks.assign(frame=tracks.frame + start), movie=movie)
        assert all(np.array_equal(frame, movie[number - start]) for number, frame in frames.items())
        assert "another movie" not in page
    assert "outside the movie" in page_of(tracks, movie=movie[:, :60, :60])[0]
    assert "another movie" in page_of(tracks, movie=movie.repeat(2, axis=1).repeat(2, axis=2))[0]


def test_cells_that_differ_from_the_ground_only_in_texture_fit_their_movie(page_of):
    rng, (y, x) = np.random.default_rng(0), np.indices((300, 500))
    centres = [(70, 70), (190, 75), (80, 195), (205, 200), (320, 80)]
    cells = np.any([np.hypot(x - a, y - b) < 60 for a, b in centres], axis=0)
    movie = 100 + rng.normal(size=(4, 300, 500)) * (1 + 3 * cells)
    rows = [(frame, a, b, k) for frame in range(4) for k, (a, b) in enumerate(centres)]
    tracks = pd.DataFrame(rows, columns=["frame", "x", "y", "particle"])
    assert "another movie" not in page_of(tracks, movie=movie)[0]
    assert "another movie" in page_of(tracks, movie=movie[:, ::-1, ::-1])[0]


def test_track_reports_on_the_raw_movie(cli, page_of, tmp_path):
    labels = np.zeros((4, 30, 30), np.uint8)
    labels[:, 5:10, 5:10] = 1
    for name, frames in (("labels.tif", labels), ("raw.tif", 50 + 9 * labels)):
        tifffile.imwrite(tmp_path / name, frames, metadata={"axes": "TYX"}, photometric="minisblack")
    outputs = "-o", tmp_path / "a.csv", "--report", tmp_path / "a.html"
    assert (
        cli("track", tmp_path / "labels.tif", "--labels", "--raw", tmp_path / "raw.tif", *outputs).status == 0
    )
    assert all(frame.min() == 50 for frame in page_of()[1].values())


def test_the_csv_that_track_writes_in_parts_keeps_the_warnings(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("pathline.formats.images.timeline.Timeline.warnings", lambda self: ["is odd."])
    rng = np.random.default_rng(0)
    movie = filmed(wandering(rng, 12, 5, (63, 63)), (64, 64), rng, 12)
    tifffile.imwrite(tmp_path / "a.tif", movie, metadata={"axes": "TYX"})
    assert cli("track", tmp_path / "a.tif", "-o", tmp_path / "a.csv").status == 0
    cells = pd.read_csv(tmp_path / "a.csv").pathline_warnings
    assert "is odd." in cells[0] and set(cells[1:]) == {"see first row"}
