"""The model of a tuple, its learning and its summary, on scenes whose tuples are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pathline.fusion import diagnostics, learning, self_calibrate, sightings_of
from pathline.fusion.intersect import fit, sightlines_of
from pathline.fusion.model import LikelihoodRatio
from pathline.fusion.unresolved import LABELLINGS, log_window
from pathline.simulation.views import camera_arc, sighted

RIG = camera_arc(3)


def scene(count, noise, **columns):
    """Return the sightings of some particles, and each particle's rows."""
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.uniform(30, 70, (count, 3)), columns=list("xyz")).assign(frame=0)
    table = sighted(truth, RIG, rng, noise, 0, 0).sort_values(["sensor", "source"]).assign(**columns)
    return sightings_of(table, RIG), np.arange(3 * count).reshape(3, count).T.copy()


@pytest.mark.parametrize("members", [[0, 1, 2], [0, -1, 2]])
def test_a_tuple_s_gain_is_the_integral_over_its_particle_s_place(members):
    sightings, _ = scene(1, 0.3, x_error=0.2, y_error=0.7)
    model = replace(learning._first_model([sightings]), noise=np.full(3, 0.3))
    lines = sightlines_of(sightings, model.noise)
    fits = fit(lines, np.array([members]), np.full((1, 3), 50.0))
    steps = np.sqrt(fits.covariance[0, :3]) / 2
    grid = fits.point + steps * np.mgrid[-10:11, -10:11, -10:11].reshape(3, -1).T
    density = np.full(len(grid), model.particles / 100**3)
    for camera, row, p, clutter in zip(RIG.sensors, members, model.detection, model.clutter, strict=True):
        normal = stats.norm.pdf(sightings.measured[row], camera.project(grid), np.hypot(0.3, [0.2, 0.7]))
        density *= 1 - p if row < 0 else p * normal.prod(axis=1) / (clutter / np.prod(camera.size))
    assert LikelihoodRatio(model, lines)(fits) == pytest.approx(
        np.log(density.sum() * steps.prod()), abs=0.02
    )


def test_a_copy_brings_the_window_in_which_sources_merge():
    assert LABELLINGS * np.exp(log_window(3.0, np.array([1, 2]))) == pytest.approx([6, 9 * np.pi])


@pytest.mark.parametrize("noise", [0.2, 4.0])
def test_the_first_guess_at_the_noise_is_near_enough_to_learn_from(noise):
    frames = [scene(8, noise)[0]]
    guess = learning._rough_noise(frames, learning._first_model(frames), np.ones(3, bool))
    assert (noise / 3 < guess).all() and (guess < 3 * noise).all()


def test_a_sensor_s_bias_is_what_it_measured_less_what_was_fitted():
    sightings, members = scene(20, 0.1)
    sightings.measured[:20, 1] += 1
    lines = sightlines_of(sightings, np.ones(3))
    fits = fit(lines, members, np.full((20, 3), 50.0))
    figures = diagnostics.sensor_figures([(lines, fits)], learning._first_model([sightings]))["cam1"]
    misses = sightings.measured[:20] - RIG.sensors[0].project(fits.point)
    assert figures["bias"] == pytest.approx(misses.mean(axis=0), abs=1e-3)
    assert figures["residual"] == pytest.approx(np.sqrt(np.mean(misses**2)), abs=1e-3)


@pytest.mark.parametrize(("chances", "seen"), [([], False), ([0.95, 0.6], False), ([0.95, 0.8], True)])
def test_points_are_seen_by_all_only_if_every_sensor_sights_most(chances, seen):
    assert diagnostics.seen_by_all({"sensors": {n: {"detection": p} for n, p in enumerate(chances)}}) == seen


@pytest.mark.parametrize(
    ("knock", "asked", "changed"), [(0, False, False), (0, True, True), (0.02, False, True)]
)
def test_a_rig_is_refined_if_that_is_asked_for_or_its_matches_show_a_disparity(knock, asked, changed):
    rig = replace(RIG, sensors=(RIG.sensors[0].turned(np.array([knock, 0, 0])), *RIG.sensors[1:]))
    given = replace(scene(150, 0.2)[0], rig=rig)
    refined, _, rounds = self_calibrate(given, learning.learn_fusion(given), lambda _: RIG, asked)
    assert (refined.rig is RIG, rounds > 0) == (changed, changed)
