from types import SimpleNamespace

import numpy as np
import pytest

from pathline.analysis.flow import kinematics, learning
from pathline.analysis.flow.covariance import Covariance, Kriging, Samples
from pathline.analysis.flow.field import TracerFrame, velocity_at
from pathline.analysis.flow.lagrangian import deconvolved
from pathline.analysis.flow.patches import blended, covered


def samples(rng, axes, count=12, time=0.0):
    position, value = rng.uniform(0, 4, (2, count, axes))
    return Samples(
        position, np.full(count, time), np.arange(count), value, np.full((count, axes), 0.01), np.ones(axes)
    )


def differences(function, points, h=1e-5):
    steps = h * np.eye(points.shape[1])
    return np.stack(
        [(function(points + step) - function(points - step)) / (2 * h) for step in steps], axis=-1
    )


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("divergent", [0.0, 0.3, 1.0])
def test_the_gradient_is_the_field_s_and_the_field_is_of_its_kind(axes, divergent):
    rng = np.random.default_rng(0)
    kriging = Kriging(Covariance(2.0, rng.uniform(1, 3, axes), 0.7, divergent, 0.1), samples(rng, axes))
    points = rng.uniform(0, 4, (5, axes))
    value, _, gradient = kriging.at(points)
    np.testing.assert_allclose(gradient, differences(lambda p: kriging.at(p)[0], points), atol=1e-6)
    assert (np.abs(np.einsum("nii->n", gradient)).max() < 1e-9) == (divergent == 0)
    if divergent == 1:
        np.testing.assert_allclose(differences(kriging.potential, points), value, atol=1e-6)


def test_leaving_a_track_out_is_fitting_without_it():
    rng = np.random.default_rng(0)
    model = Covariance(2.0, np.array([1.0, 2, 3]), 0.7, 0.0, 0.1, time_scale=5, memory=0.8, noise_time=2)
    patch = learning._patch([samples(rng, 3), samples(rng, 3, 5, 2.0)])
    miss, *_ = learning._left_out(model, patch)
    whole = Kriging(model, patch.samples)
    covariance = whole.factor @ whole.factor.T
    for track in (1, 7):  # one is in both frames
        own, rest = np.tile(patch.samples.particle == track, 3), np.tile(patch.samples.particle != track, 3)
        guess = covariance[own][:, rest] @ np.linalg.solve(covariance[rest][:, rest], whole.values[rest])
        np.testing.assert_allclose(
            miss[track], (whole.values[own] - guess).reshape(3, -1)[:, 0] * model.components
        )


def test_the_field_s_errors_are_its_scatter_on_fields_of_the_model_s_own_kind():
    rng, model, misses = np.random.default_rng(0), Covariance(2.0, np.array([0.6, 0.9]), 0.7, 0.3, 0.1), []
    for _ in range(8):
        drawn = samples(rng, 2, 150)._replace(variance=np.full((150, 2), 1e-6))
        true = (Kriging(model, drawn).factor @ rng.normal(size=300)).reshape(2, -1).T * model.components
        tracers = SimpleNamespace(position=drawn.position[:90], velocity=true[:90], particle=np.arange(90))
        tracers.velocity_variance, tracers.seen, tracers.misfit = (
            drawn.variance[:90],
            np.ones(90),
            np.ones(90),
        )
        found, error, _ = velocity_at([TracerFrame(tracers, 0.0)], model, drawn.position[90:])
        misses.append((found - true[90:]) / error)
    assert np.nanstd(misses) == pytest.approx(1, abs=0.1)


def test_the_smoother_learns_the_noise_and_states_its_errors():
    rng = np.random.default_rng(0)
    offsets, (rate, phase) = np.arange(-7.0, 8), rng.uniform([0.05, 0], [0.35, 2 * np.pi], (2000, 2, 2)).T
    rate, phase = rate.T, phase.T
    relative = rng.choice([0.5, 1, 2], (2000, 15, 2))
    position = rng.normal(
        5 * np.sin(rate[:, None] * offsets[:, None] + phase[:, None]), relative * [0.02, 0.1]
    )
    position[(rng.random((2000, 15)) < 0.2) & (offsets != 0)] = np.nan
    window = kinematics.TrackWindow(0, offsets, np.arange(2000), position, relative, np.ones(2000))
    model = kinematics.learn_paths([kinematics._longer(window, 100)])
    np.testing.assert_allclose(model.noise, [0.02, 0.1], rtol=0.12)
    tracers = kinematics.tracers_of(window, model)
    miss = tracers.velocity - 5 * rate * np.cos(phase)
    assert 0.7 < (miss / np.sqrt(tracers.velocity_variance)).std() < 1.15
    assert miss[:, 1].std() < 0.5 * 0.1 / np.sqrt(2)  # of a central difference


def test_the_accelerations_errors_are_their_scatter_on_paths_of_the_model_s_own_kind():
    """A Matérn process of order 7/2 and time scale T has the spectrum (1 + (rate T)^2)^-4."""
    rng, offsets, rate = np.random.default_rng(0), np.arange(-7.0, 8), np.arange(0.01, 10, 0.02)
    power = (1 + (3 * rate) ** 2) ** -4
    waves = 0.1 * np.sqrt(power / (power @ rate**4)) * (rng.normal(size=(1000, 2, 500, 2)) @ [1, 1j])
    position = rng.normal((waves @ np.exp(1j * np.outer(rate, offsets))).real.swapaxes(1, 2), 0.1)
    window = kinematics.TrackWindow(
        0, offsets, np.arange(1000), position, np.ones_like(position), np.ones(1000)
    )
    tracers = kinematics.tracers_of(window, kinematics.PathModel(1, 0.1, 3, 0, np.full(2, 0.1)))
    miss = tracers.acceleration + waves.real @ rate**2
    assert 0.85 < (miss / np.sqrt(tracers.acceleration_variance)).std() < 1.05


@pytest.mark.parametrize(("speed", "lag"), [(0.1, 5), (1.0, 2), (0.0, 10)])
def test_other_frames_are_taken_where_tracers_have_passed_half_a_spacing(speed, lag):
    rng = np.random.default_rng(0)
    position, velocity = rng.uniform(0, 50, (2500, 2)), rng.normal(3, speed / np.sqrt(2), (2500, 2))
    assert learning.lag_for([SimpleNamespace(position=position, velocity=velocity)]) == lag


def test_patches_blend_without_steps():
    centres = np.random.default_rng(0).uniform(0, 1, (30, 2))
    line, total, value = np.linspace([0, 0.3], [1, 0.6], 20_000), np.zeros(20_000), np.zeros(20_000)
    for patch, rows, weight in blended(centres, line):
        total[rows] += weight
        value[rows] += weight * (patch % 2)
    np.testing.assert_allclose(total, 1)
    assert np.ptp(value) > 0.99
    assert np.abs(np.diff(value)).max() < 0.05


def test_random_seeding_covers_its_box_and_not_its_holes():
    tracers, points = np.random.default_rng(0).uniform(-1, 1, (2, 8000, 3))
    inside = covered(tracers[np.linalg.norm(tracers, axis=1) > 0.5], points)
    radius = np.linalg.norm(points, axis=1)
    assert inside[radius > 0.5].all()
    assert not inside[radius < 0.25].any()


def test_noise_is_taken_out_of_a_distribution():
    rng = np.random.default_rng(0)
    table = deconvolved(
        rng.laplace(0, np.sqrt(0.5), 20_000) + rng.normal(0, 0.8, 20_000), np.full(20_000, 0.64)
    )
    assert table["std"].iloc[0] == pytest.approx(1, abs=0.04)
    assert table["flatness"].iloc[0] == pytest.approx(6, abs=1.2)  # with the noise it is 4.1
    true = np.exp(-np.sqrt(2) * table.acceleration.abs()) / np.sqrt(2)
    assert (table.density - true).abs().sum() < 0.5 * (table.measured_density - true).abs().sum()
    assert deconvolved(rng.normal(0, 1, 1000), np.ones(1000)) is None
