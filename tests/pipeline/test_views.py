"""From several cameras' movies to tracks: dense tracers, and frames that must be paired."""

import pickle
from contextvars import copy_context
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy.spatial import KDTree

from pathline import PathlineError, score, track
from pathline.execution.blocks import remote, spooled
from pathline.execution.spool import Spool
from pathline.formats.images import Movie, open_movie
from pathline.formats.images.metadata import MovieMetadata
from pathline.formats.images.timeline import Timeline
from pathline.formats.rigs.stored import write_rig
from pathline.pipeline.tracking import cameras, dense_points
from pathline.pipeline.tracking.guided_points import guided_points
from pathline.pipeline.tracking.instants import instants_of
from pathline.pipeline.tracking.search import DetectionOptions
from pathline.pipeline.tracking.seeding import seeding_in
from pathline.simulation.tracers import tracers


def scene_of(density=0.06, frames=4, side=80, **faults):
    return tracers(np.random.default_rng(0), density, frames, side, **faults)


def followed(scene, **options):
    return track(scene.movies, rig=scene.rig, size=0.7, dark=False, objects="spots", **options)


def warnings_of(tracks):
    return " ".join(tracks.attrs["pathline"]["warnings"])


def test_a_camera_that_is_misread_as_bodies_is_read_as_the_others_are(monkeypatch):
    scene, chosen_for = scene_of(0.004), cameras.chosen_for
    movies = [open_movie(movie) for movie in scene.movies]

    def misreading(movie, search):
        wrong = movie is movies[0] and search.objects is None
        return chosen_for(movie, replace(search, objects="bodies", size=4.4) if wrong else search)

    monkeypatch.setattr(cameras, "chosen_for", misreading)
    views = cameras.views_of(movies, scene.rig, DetectionOptions())
    assert [detector.settings()["objects"] for detector in views.detectors] == ["spots"] * 4


def test_dense_tracers_are_found_from_the_first_frame_with_honest_errors():
    scene = scene_of(0.12, 5)
    tracks = track(scene.movies, rig=scene.rig, smooth=True)
    assert score(tracks, scene.truth, radius=1)["link_f1"] > 0.98 and not warnings_of(tracks)
    assert score(tracks.query("frame == 0"), scene.truth.query("frame == 0"), radius=1)["point_f1"] > 0.985
    found, true = (
        table[["x", "y", "z", "frame"]].to_numpy() * [1, 1, 1, 9] for table in (tracks, scene.truth)
    )
    miss = np.abs(found - true[KDTree(true).query(found)[1]])[:, :3]
    assert (miss < tracks[["x_error", "y_error", "z_error"]]).mean().to_numpy() == pytest.approx(
        0.68, abs=0.07
    )
    learned = tracks.attrs["pathline"]["dense"]["cameras"]["cam2"]
    assert learned["spot size"] == pytest.approx([0.7, 0.7], abs=0.02) and learned["disparity"] < 0.01
    assert learned["pixel noise"] == pytest.approx(15, rel=0.15)


def test_shadows_of_unlike_sizes_out_of_focus_under_a_rig_that_is_off():
    scene = scene_of(0.05, side=96, defocus=0.4, size_spread=0.15, misalignment=0.3)
    tracks = track([9000.0 - movie for movie in scene.movies], rig=scene.rig)
    figures = score(tracks, scene.truth, radius=1)
    assert figures["point_precision"] > 0.98 and figures["link_f1"] > 0.97
    assert figures["rmse"] == pytest.approx(np.linalg.norm(tracks.filter(like="_error").median()), rel=0.5)


def test_a_mask_hides_a_reflection_and_light_beyond_the_volume_is_fitted():
    scene, mask = scene_of(), np.ones((80, 80), bool)
    scene.movies[0][:, 22:38, 22:48], mask[20:40, 20:50] = (
        np.random.default_rng(0).integers(0, 4000, (4, 16, 26)),
        False,
    )
    thin = replace(scene.rig, volume=scene.rig.volume * [[1], [0.5], [1]])
    tracks = followed(scene._replace(rig=thin), mask=[mask, *[np.ones_like(mask)] * 3])
    assert score(tracks, scene.truth.query("y <= 10.5"), radius=1)["point_f1"] > 0.98
    assert "outside the rig's volume" in warnings_of(tracks)


def test_a_rig_that_is_off_is_refined_for_the_run_and_a_true_one_is_left(caplog):
    caplog.set_level("INFO", "pathline")
    scene = scene_of(0.004, 4, 192)
    followed(scene)
    assert "Refined" not in caplog.text
    scene.movies[0] = np.roll(scene.movies[0], 2, axis=1)
    assert score(followed(scene), scene.truth, radius=0.3)["link_f1"] > 0.95
    assert "moved cam1 by 2 px" in caplog.text and "for this run" in caplog.text


def test_dense_tracers_are_fitted_amid_reflections_in_uneven_light():
    scene = scene_of(0.05, 9, glare=1, falloff=0.5, saturation=1300, unlike_sizes=0.4)
    tracks = followed(scene)
    assert "dense" in tracks.attrs["pathline"]
    assert score(tracks, scene.truth, radius=1)["link_f1"] > 0.95


def test_matched_tracers_are_followed_into_frames_that_lack_them_amid_glare():
    scene = scene_of(0.008, 5, 160, peak=300, scatter=0.7, glare=4, saturation=1200)
    options = DetectionOptions(size=0.7, dark=False, objects="spots")
    views = cameras.views_of([open_movie(movie) for movie in scene.movies], scene.rig, options)
    matched = scene.truth.query("frame < 3 or particle % 2 == 0").sort_values("frame")
    matched = matched[["frame", "x", "y", "z"]].assign(probability=0.99)
    (found,) = guided_points(cameras.Points(iter([matched]), {}, scene.rig), seeding_in(views, True)).chunks
    assert (found.probability == 0.99).sum() == len(matched) < 0.85 * len(scene.truth)
    figures = score(found.assign(particle=range(len(found))), scene.truth, radius=1)
    assert figures["point_recall"] > 0.93 and figures["point_precision"] > 0.97


def test_frames_that_no_particles_explain_are_named():
    scene = scene_of(frames=5, speed=2)
    scene.movies[1][4] = scene.movies[1][0]
    assert "from frame 4 to 4" in warnings_of(followed(scene))


def test_movies_in_the_wrong_order_are_not_fitted(caplog):
    scene = scene_of(0.045, 1, 72)
    assert "dense" not in followed(scene._replace(movies=scene.movies[::-1])).attrs["pathline"]
    assert "matched one by one instead" in caplog.text


def test_blocks_give_the_same_tracks_when_they_are_sent_to_workers(monkeypatch):
    def sent(work, blocks):
        return (pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(work))(block))) for block in blocks)

    def kept_here(work, blocks):
        return ([(result, spooled(Spool(), rows))] for result, rows in map(work, blocks))

    def started(work, block):
        return lambda: next(sent(work, [block]))

    monkeypatch.setattr(dense_points, "BLOCK_FRAMES", (3, 3))
    scene = scene_of(frames=6)
    here = followed(scene)
    context = copy_context()
    context.run(remote.set, SimpleNamespace(mapped=sent, kept=kept_here, started=started, prepare=id))
    pd.testing.assert_frame_equal(context.run(followed, scene), here)
    assert score(here, scene.truth, radius=1)["link_f1"] > 0.97


def test_dense_can_be_refused_and_needs_three_cameras():
    scene = scene_of(0.04, 2)
    assert "dense" not in followed(scene, dense=False).attrs["pathline"]
    with pytest.raises(PathlineError, match="3 cameras or more"):
        followed(scene_of(frames=2, cameras=2), dense=True)
    with pytest.raises(PathlineError, match="give --rig"):
        track(scene.movies[0], dense=True)


@pytest.mark.parametrize("density", [0.004, 0.05])
def test_cameras_that_each_dropped_another_frame_are_paired_by_number(cli, tmp_path, density):
    scene = scene_of(density, 7)
    for camera, (movie, lost) in enumerate(zip(scene.movies, (1, 5, 3, 6), strict=True)):
        for frame in set(range(7)) - {lost}:
            tifffile.imwrite(tmp_path / f"c{camera}_{frame:04d}.tif", movie[frame])
    write_rig(scene.rig, tmp_path / "rig.json")
    patterns = [tmp_path / f"c{camera}_*.tif" for camera in range(4)]
    run = cli(
        "track", *patterns, "--rig", tmp_path / "rig.json", "-o", tmp_path / "tracks.csv", "--size", 0.7
    )
    assert run.status == 0 and "lacks 1 frame" in run.err
    assert score(pd.read_csv(tmp_path / "tracks.csv"), scene.truth, radius=1)["link_f1"] > 0.97


def test_bodies_are_tracked_within_a_region():
    scene = scene_of(0.0004, 6, 160, size=3.0, speed=0.5, cameras=3)
    tracks = track(scene.movies, rig=scene.rig, objects="bodies")
    assert score(tracks, scene.truth, radius=2)["point_f1"] > 0.8
    left = track(scene.movies, rig=scene.rig, objects="bodies", region=(0, 0, 80, 160))
    assert 0 < len(left) < len(tracks) and left["x"].max() < 85


def movie_of(count, **metadata):
    return Movie(open_movie(np.zeros((count, 8, 8)), axes="TYX").reader, MovieMetadata(**metadata))


def test_frames_are_paired_by_time_stamp_or_by_the_first_file_s_number():
    slow, fast = (movie_of(n, timeline=Timeline(interval=step)) for n, step in ((4, 0.02), (8, 0.01)))
    assert instants_of([fast, slow]).indices.T.tolist() == [[0, 2, 4, 6], [0, 1, 2, 3]]
    late = instants_of([movie_of(4, first_number=10), movie_of(3, first_number=11)])
    assert late.indices.T.tolist() == [[0, 1, 2, 3], [-1, 0, 1, 2]]
    with pytest.raises(PathlineError, match="number of frames"):
        instants_of([movie_of(4), movie_of(3)])
