"""The choice of a proposal, on simulated scenes of each kind."""

import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

import pathline
from pathline.detection import doubts
from pathline.formats.tables import read_table
from pathline.pipeline.tracking.search import DetectionOptions
from pathline.simulation.scenes import SHAPES, Scene, film

SCENES = {
    "packed discs": Scene("disc", 14, -1, cover=0.6, step=0.03, variety=0.03),
    "discs of many sizes": Scene("disc", 14, cover=0.1, variety=0.25),
    "rings": Scene("ring", 16, cover=0.02),
    "large faint rings": Scene("ring", 36, -1, cover=0.3, snr=5, scenery="grid"),
    "touching rings of two sizes": Scene("ring", 18, cover=0.3, smaller=0.7),
    "touching balls with glints": Scene("ball", 22, -1, cover=0.45, step=0.03),
    "one rod on a compressed texture": Scene("rod", 9, cover=0.03, scenery="texture", snr=12, quality=70),
    "two discs among specks": Scene("disc", 25, cover=0.03, step=0.27, scenery="specks", snr=8),
    "rods among specks": Scene("rod", 7, cover=0.2, scenery="specks"),
    "one fish in an arena": Scene("fish", 10, -1, cover=0.01, scenery="arena"),
    "fish under a clock": Scene("fish", 8, -1, cover=0.1, scenery="clock"),
    "cells in flickering light": Scene("cell", 22, cover=0.2, scenery="vignette", flicker=0.1),
    "grainy nuclei": Scene("nucleus", 36, cover=0.15),
    "a few discs on a texture": Scene("disc", 18, -1, cover=0.03, scenery="texture"),
    "nearly still cells": Scene("cell", 20, cover=0.2, step=0.005),
}


def filmed(scene, seed=0):
    return film(scene._replace(side=180, frames=6), np.random.default_rng(seed))


def f1(found, truth, radius):
    return pathline.score(found, truth, radius=radius)["point_f1"]


@pytest.mark.parametrize("name", SCENES)
def test_each_kind_is_tracked_with_no_option_and_no_warning(name):
    scene = SCENES[name]
    movie, truth = filmed(scene)
    tracks = pathline.track(movie)
    scores = pathline.score(tracks, truth, radius=scene.width * SHAPES[scene.shape].aspect / 4)
    assert min(scores["point_f1"], scores["link_f1"]) > 0.95
    assert tracks.attrs["pathline"]["objects"] == "bodies"
    assert tracks.attrs["pathline"]["warnings"] == []


@pytest.mark.parametrize(("objects", "least"), [(None, 0.9), ("circles", 0.95)])
def test_packed_rings_whose_gaps_look_like_rings(objects, least):
    movie, truth = filmed(Scene("ring", 14, cover=0.72, variety=0.05))
    assert f1(pathline.track(movie, objects=objects), truth, 3.5) > least


def test_the_result_does_not_depend_on_the_intensities_and_hardly_on_the_way_up():
    movie, _ = filmed(SCENES["rods among specks"])
    plain, other = pathline.detect(movie), pathline.detect(5e4 - 7.0 * movie.swapaxes(1, 2))
    assert f1(pathline.detect(5e4 + 7.0 * movie), plain, 0.01) == 1
    assert f1(other.rename(columns={"x": "y", "y": "x"}), plain, 2) > 0.95


def test_bodies_have_their_shape_and_honest_errors():
    movie, truth = filmed(Scene("rod", 8, cover=0.3, snr=8, variety=0.1))
    found = pathline.detect(movie)
    true = truth.iloc[
        KDTree(truth[["x", "y", "frame"]] * [1, 1, 99]).query(found[["x", "y", "frame"]] * [1, 1, 99])[1]
    ]
    width = true.width.to_numpy()
    assert np.median(found.area / ((2.5 + np.pi / 4) * width**2)) == pytest.approx(1, abs=0.1)
    assert np.median(found.width / width) == pytest.approx(1.1, abs=0.12)
    assert np.median(found.length / width) == pytest.approx(3.8, abs=0.3)
    assert np.quantile(abs(np.sin(found.orientation - true.orientation.to_numpy())), 0.9) < 0.07
    assert 0.7 < np.std((found.x - true.x.to_numpy()) / found.x_error) < 1.4


def test_circles_have_honest_errors():
    movie, truth = filmed(Scene("disc", 14, cover=0.5, snr=7))
    found = pathline.detect(movie, objects="circles")
    near = KDTree(truth[["x", "y", "frame"]] * [1, 1, 99]).query(found[["x", "y", "frame"]] * [1, 1, 99])[1]
    assert 0.7 < np.std((found.x - truth.x.to_numpy()[near]) / found.x_error) < 1.4


def test_bright_and_dark_bodies_are_found_at_once():
    movie, truth = filmed(Scene("disc", 10, cover=0.08, variety=0.03))
    movie = np.where(np.arange(180) < 90, movie - 65.0, 65.0 - movie)
    found, truth = pathline.detect(movie).query("abs(x - 90) > 9"), truth.query("abs(x - 90) > 9")
    assert f1(found, truth, 2) > 0.97
    assert (found.polarity == np.where(found.x < 90, 1, -1)).all()


def test_a_thin_stack_gives_one_row_for_each_body():
    movie, truth = filmed(Scene("cell", 30, cover=0.15))
    rng, planes = np.random.default_rng(0), np.array([0.3, 0.8, 1, 0.8, 0.3])[:, None, None]
    found = pathline.detect(rng.normal((movie[:, None] - 65.0) * planes, 3))
    assert f1(found.drop(columns="z"), truth, 5) == 1
    assert np.allclose(found.z, 2, atol=0.3)


@pytest.mark.parametrize("shape", ["spot", "disc"])
def test_stuck_things_of_the_movers_kind_are_kept_and_marked(shape):
    movie, truth = filmed(Scene(shape, 8, cover=0.02, step=0.3, variety=0.03))
    movie = np.concatenate([movie, np.random.default_rng(0).normal(movie[[0] * 6], 2)], axis=2)
    tracks = pathline.track(movie)
    assert len(tracks) == pytest.approx(2 * len(truth), rel=0.03)
    assert (tracks.still == (tracks.x > 180)).mean() > 0.97


def test_a_still_hair_among_spots_is_not_tracked():
    movie, truth = filmed(Scene("spot", 6, cover=0.03, step=0.3))
    y, x = np.mgrid[:220, :180]
    hair = 60 * np.exp(-((y - 200 - 6 * np.sin(x / 25)) ** 2) / 4) * (1 + 0.3 * np.sin(x / 1.5))
    floor = np.random.default_rng(0).normal(65, 3.5, (6, 40, 180))
    assert f1(pathline.track(np.concatenate([movie, floor], axis=1) + hair), truth, 2) > 0.97


@pytest.fixture(scope="module")
def two_kinds():
    """Large dark cells on the left, and small bright discs on the right."""
    cells, large = filmed(Scene("cell", 24, -1, cover=0.2))
    discs, small = filmed(Scene("disc", 7, cover=0.04, step=0.3), 1)
    return np.concatenate([cells - 110.0, discs], axis=2), large, small.assign(x=small.x + 180)


def test_an_example_selects_its_kind(two_kinds):
    movie, large, small = two_kinds
    for truth, radius in ((large, 6), (small, 2)):
        example = truth.query("frame == 3").iloc[0]
        options = {"examples": [(example.x + 1, example.y, 3)]}
        assert f1(pathline.detect(movie, **options), truth, radius) > 0.95
        assert f1(pd.concat(pathline.detect_frames(movie, **options)), truth, radius) > 0.95


def test_a_region_or_a_mask_limits_where_to_look(two_kinds, cli, tmp_path):
    movie, _, small = two_kinds
    np.save(tmp_path / "movie.npy", movie)
    Image.fromarray(np.tile(np.arange(360) >= 180, (180, 1))).save(tmp_path / "mask.png")
    for option in (["--region", "180,0,360,180"], ["--mask", tmp_path / "mask.png"]):
        cli("track", tmp_path / "movie.npy", "-o", tmp_path / "out.csv", *option)
        assert f1(read_table(tmp_path / "out.csv"), small, 2) > 0.95


def test_spots_on_a_glow_stay_spots_within_a_region():
    movie, truth = filmed(Scene("spot", 6, cover=0.05, step=0.3))
    y, x = np.mgrid[:180, :180]
    movie = movie + [300 * np.exp(-((x - 80 - 4 * t) ** 2 + (y - 90) ** 2) / 7000) for t in range(6)]
    found = pathline.detect(movie, region=(50, 50, 130, 130))
    assert found.attrs["pathline"]["objects"] == "spots"
    assert f1(found, truth.query("49.5 < x < 130.5 and 49.5 < y < 130.5"), 2) > 0.95


def test_the_previews_options_select_what_it_shows(two_kinds, cli, tmp_path):
    np.save(movie := tmp_path / "movie.npy", two_kinds[0])
    said = cli("preview", movie, "-o", tmp_path / "preview.png").err
    with Image.open(tmp_path / "preview.png") as picture:
        assert picture.width > 1000
    counts = []
    for line in [line for line in said.splitlines() if "Options: " in line][:3]:
        cli("detect", movie, "-o", tmp_path / "out.csv", *shlex.split(line.split("Options: ")[1]))
        counts.append((read_table(tmp_path / "out.csv").frame == 3).sum())
        assert counts[-1] == pytest.approx(int(line.split(": ")[1].split()[0]), rel=0.1)
    assert len(set(counts)) > 1


def test_what_is_not_wanted_is_left_out_with_its_likes():
    (rods, long), (discs, round_) = (
        filmed(Scene("rod", 7, cover=0.1)),
        filmed(Scene("disc", 11, -1, cover=0.05), 1),
    )
    movie = np.concatenate([rods, discs - 110.0], axis=2)
    disc = round_.query("frame == 2").iloc[0]
    assert f1(pathline.detect(movie, unwanted=[(disc.x + 180, disc.y, 2)]), long, 3) > 0.95


def test_a_doubtful_choice_is_a_warning_in_the_summary_the_table_and_the_report(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(doubts, "LEAST_RIGHT", 1.1)
    np.save(movie := tmp_path / "movie.npy", filmed(SCENES["rings"])[0])
    said = cli("track", movie, "-o", tmp_path / "out.csv", "--report", tmp_path / "r.html").err
    assert "Warning:" in said
    assert "in doubt" in said
    page = (tmp_path / "r.html").read_text()
    assert page.index("What was found") < page.index("may be the wrong ones")
    assert "links expected right" not in page


def test_a_low_split_joins_what_a_high_one_parts():
    y, x = np.mgrid[:120, :120]
    pairs = [abs(abs((x + t) % 40 - 17) - 4.5 + 1j * (y % 40 - 20)) < 5 for t in range(4)]
    movie = np.random.default_rng(0).normal(60 * np.array(pairs), 2)
    assert len(pathline.detect(movie, size=1.6, split=0.7)) == 4 * 18
    joined = pathline.detect(movie, size=1.6, split=0.3)
    assert np.allclose((joined.x + joined.frame) % 40, 17, atol=0.5)
    assert len(joined) == 4 * 9


def test_the_least_contrast_and_the_polarity_are_obeyed():
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:90, :150]
    levels = np.array([-60, 25, 60])[y // 30]
    across, down = rng.uniform(11, 19, (2, 3, 5))[:, y // 30, x // 30]
    movie = rng.normal([levels * (np.hypot(x % 30 - across - t, y % 30 - down) < 6) for t in range(4)], 2)
    for options, rows in (
        ({"min_contrast": 40}, {15, 75}),
        ({"dark": True}, {15}),
        ({"dark": False}, {45, 75}),
    ):
        assert set(pathline.detect(movie, **options).y // 30 * 30 + 15) == rows


def test_a_polarity_does_not_make_a_doubtful_movie_pass_for_empty():
    y, x = np.mgrid[:90, :150]
    lattice = [-60 * (np.hypot((x + 2 * t) % 30 - 15, y % 30 - 15) < 6) for t in range(4)]
    assert len(pathline.detect(np.random.default_rng(0).normal(lattice, 2), dark=True)) > 40


def test_bodies_above_one_another_in_a_deep_stack_come_apart():
    z, y, x = np.mgrid[:40, :48, :72]
    centres = np.array([(16, 16, 10), (16, 16, 29), (50, 30, 20), (36, 34, 9), (54, 12, 30)])
    movie = [
        sum(np.sqrt((x - a - t) ** 2 + (y - b) ** 2 + (z - c) ** 2) < 6 for a, b, c in centres)
        for t in range(3)
    ]
    found = pathline.detect(np.random.default_rng(0).normal(movie, 0.1), axes="TZYX").query("frame == 0")
    assert len(found) == 5
    assert KDTree(found[["x", "y", "z"]]).query(centres)[0].max() < 0.5


def test_bodies_that_pass_between_the_sampled_frames_are_found_and_previewed():
    (y, x), movie = np.mgrid[:64, :64], np.full((120, 64, 64), 400.0)
    for t in range(27, 34):
        movie[t] -= sum(240 * (np.hypot((x - 4 * t + 90) / 1.5, y - row) < 5) for row in (18, 44))
    movie = np.random.default_rng(0).poisson(movie)
    found = pathline.detect(movie)
    assert found.frame.tolist() == np.repeat(np.arange(27, 34), 2).tolist()
    assert np.allclose(found.x, 4 * found.frame - 90, atol=0.5)
    assert pathline.preview(movie).axes[0].get_title(loc="left").startswith("Chosen: 2 objects in frame 30")


def test_bodies_that_grow_tenfold_are_found_throughout():
    y, x = np.mgrid[:360, :400]
    radii = np.geomspace(7, 70, 6)
    movie = [
        sum(np.hypot(x - a - 3 * t, y - b) < r for a, b in ((100, 100), (280, 260)))
        for t, r in enumerate(radii)
    ]
    found = pathline.detect(np.random.default_rng(0).normal(movie, 0.05))
    assert found.frame.tolist() == np.repeat(np.arange(6), 2).tolist()
    assert np.allclose(found.width, 2 * radii[found.frame], rtol=0.2)


def test_a_mover_that_differs_only_in_colour_is_found():
    y, x = np.mgrid[:100, :140]
    ball = np.array([np.hypot(x - 20 - 14 * t, y - 30 - 5 * t) < 6 for t in range(8)])[..., None]
    movie = np.random.default_rng(0).normal(np.where(ball, [190, 85, 120], [120, 120, 120]), 2)
    found = pathline.track(movie.astype(np.uint8))
    assert np.allclose(found[["x", "y"]], [(20 + 14 * t, 30 + 5 * t) for t in range(8)], atol=1)


def test_plain_spots_never_load_the_network(tmp_path):
    np.save(tmp_path / "movie.npy", filmed(Scene("spot", 6, cover=0.03, step=0.3))[0])
    script = "import sys, pathline; assert len(pathline.detect('movie.npy'))"
    script += "; sys.exit('onnxruntime' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_spots_in_correlated_noise_are_spots_and_its_blobs_are_not_bodies():
    movie, truth = filmed(Scene("spot", 7, cover=0.02, step=0.3, snr=100))
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=movie.shape), (0, 1, 1))
    found = pathline.detect(movie + 7 * noise / noise.std())
    assert found.attrs["pathline"]["objects"] == "spots"
    assert f1(found, truth, 2) > 0.95


@pytest.mark.parametrize("lost", [0.0, 0.25])
def test_bodies_that_vanish_for_a_frame_are_a_warning_and_those_that_enter_are_not(lost):
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:144, :144]
    frames = []
    for shift in range(0, 40, 5):
        shown = rng.random((6, 9))[y // 24, (x + shift) // 24] >= lost
        frames.append(shown * (np.hypot((x + shift) % 24 - 12, y % 24 - 12) < 6))
    warnings = pathline.track(rng.normal(frames, 0.05), objects="bodies").attrs["pathline"]["warnings"]
    assert any("not there a frame before" in warning for warning in warnings) == bool(lost)


def test_nothing_and_nothing_that_lasts_are_warnings():
    noise = np.random.default_rng(0).normal(size=(6, 60, 60))
    assert "No objects" in pathline.track(noise).attrs["pathline"]["warnings"][0]
    assert doubts.of_lifetimes(np.array([1, 2, 1, 1, 4]), np.array([1, 2, 1, 1, 4]), 10)
    assert not doubts.of_lifetimes(np.array([1, 2, 10]), np.array([1, 2, 10]), 10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"examples": [(500, 2)]}, "is not in"),
        ({"examples": ["3;4"]}, "give X,Y"),
        ({"examples": [(3, 4)], "region": (10, 10, 20, 20)}, "outside --region"),
        ({"region": (30, 0, 10, 10)}, "No pixel"),
        ({"mask": np.ones((9, 9), bool)}, "one picture of that size"),
        ({"split": 1.5}, "below 1"),
        ({"objects": "spots", "split": 0.5}, "is for bodies"),
        ({"unwanted": [(500, 2)]}, "--not 500,2,0 is not in"),
        ({"unwanted": [(5, 2)], "objects": "circles"}, "leave out --objects"),
        ({"dark": True, "both_polarities": True}, "not both"),
    ],
)
def test_bad_hints_are_refused(options, cause):
    with pytest.raises(pathline.PathlineError, match=cause):
        pathline.detect(np.zeros((3, 40, 40)), **options)


def test_each_camera_gets_its_own_hints():
    search = DetectionOptions(examples=[(1, 2, 0, 1), (3, 4)], region=[(0, 0, 9, 9), (1, 1, 5, 5)])
    assert [(own.examples, own.region) for own in (search.for_camera(k, 2) for k in range(2))] == [
        ([[3, 4, 0]], (0, 0, 9, 9)),
        ([[1, 2, 0]], (1, 1, 5, 5)),
    ]
