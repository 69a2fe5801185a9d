"""The parts of dense tracking, each against something that shares no code with it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, optimize

from pathline.imaging.psf import PIXEL_VARIANCE, render
from pathline.reconstruction import ImagingModel, seeding_of
from pathline.reconstruction.aberration import TERMS, Aberrations, fitted, no_aberrations
from pathline.reconstruction.frame import Frame
from pathline.reconstruction.model import PixelNoise
from pathline.reconstruction.prediction import Predictor
from pathline.reconstruction.projection import projection_of
from pathline.reconstruction.shaking import own_fits, particles_at
from pathline.reconstruction.spot_shape import gaussian_spot
from pathline.sensors.walls import Flat
from pathline.simulation.views import camera_arc

SIDE, SIZE, NOISE = 64, 0.9, 0.002
RIG = camera_arc(3, SIDE)


def rng():
    return np.random.default_rng(0)


def known_model(aberrations=None):
    zeros = np.zeros((3, 1, 1), np.float32)
    return ImagingModel(
        RIG.sensors,
        RIG.volume,
        projection_of(RIG.sensors, RIG.volume),
        aberrations or no_aberrations(RIG.volume, 3),
        np.ones(3),
        np.zeros((3, SIDE, SIDE), np.float32),
        np.full(3, np.inf),
        (gaussian_spot(SIZE),) * 3,
        PixelNoise(zeros + np.float32(NOISE**2), zeros, zeros),
        1e-3,
        1e-4,
    )


def pictures_of(points, brightness=1.0, size=SIZE, shift=0.0):
    return np.array([render((SIDE, SIDE), c.project(points) + shift, size, brightness) for c in RIG.sensors])


def frame_with(points, pictures, model=None):
    return Frame(model or known_model(), pictures, particles_at(points, np.ones((len(points), 3))))


def test_the_tabled_projection_follows_rays_through_a_wall():
    wall = Flat(np.array([0, -20.0, 0]), np.array([0, -1.0, 0]), 1.33)
    cameras = [replace(camera, walls=(wall,)) for camera in camera_arc(2, 256).sensors]
    points = rng().uniform(0, 100, (50, 3))
    true = np.stack([camera.project(points) for camera in cameras], axis=1)
    assert projection_of(cameras, RIG.volume).pixels(points) == pytest.approx(true, abs=0.01)


def test_drawn_spots_are_shifted_and_widened_as_the_aberrations_say():
    coefficients, points = np.zeros((3, len(TERMS), 4)), rng().uniform(10, 90, (20, 3))
    coefficients[:, 0, :2], coefficients[:, 1, 2:] = (0.4, -0.3), (0.3, 0.25)
    widths = np.sqrt(SIZE**2 + PIXEL_VARIANCE) * np.exp(np.outer(points[:, 0] / 50 - 1, [0.3, 0.25]))
    pictures = pictures_of(points, size=np.sqrt(widths**2 - PIXEL_VARIANCE), shift=np.array([0.4, -0.3]))
    model = known_model(Aberrations(RIG.volume, coefficients))
    assert np.abs(frame_with(points, pictures, model).pictures.residual).max() < 0.015 * pictures.max()
    spots = RIG.sensors[1].project(points) + np.array([0.4, -0.3])
    for end in model.chords(1, spots).swapaxes(0, 1):
        assert model.optics.projection.pixels(end)[:, 1] == pytest.approx(spots, abs=0.01)


def test_shaking_finds_the_least_squares_fit_and_gibbs_its_covariance():
    """Two particles overlap in the first camera, so that each one's error depends on the other."""
    behind = 50 + 0.06 * (50 - RIG.sensors[0].position) + np.array([0, 0, 3])
    points = np.array([[50, 50, 50.0], behind])
    pictures = pictures_of(points) + rng().normal(0, NOISE, (3, SIDE, SIDE))
    best = optimize.least_squares(
        lambda p: (pictures_of(p[:6].reshape(2, 3), p[6:]) - pictures).ravel() / NOISE,
        [*points.ravel(), 1, 1],
    )
    covariance = np.linalg.inv(best.jac.T @ best.jac)[:3, :3]
    frame, draws, random = frame_with(points + 0.8, pictures), [], rng()
    frame.pictures.weight[:] = frame.measured / NOISE**2
    frame.shake(12)
    assert frame.particles.position.ravel() == pytest.approx(best.x[:6], abs=0.3 * covariance[0, 0] ** 0.5)
    for _ in range(4000):
        frame.gibbs_sweep(random)
        draws.append(frame.particles.position[0].copy())
    assert np.cov(np.transpose(draws)) == pytest.approx(covariance, abs=0.08 * covariance.max())
    stated = np.mean([frame.measure().covariance[0] for _ in range(5)], axis=0)
    assert np.diag(stated) == pytest.approx(np.diag(covariance), rel=0.25)


def test_a_spot_s_own_fit_gives_its_shift_and_widths():
    point, change = np.array([[40, 55, 62.0]]), np.array([0.06, -0.04, 0.05, -0.03])
    size = np.sqrt((SIZE**2 + PIXEL_VARIANCE) * np.exp(2 * change[2:]) - PIXEL_VARIANCE)
    frame = frame_with(point, pictures_of(point, size=size, shift=change[:2]))
    frame.pictures.weight[:] = frame.measured / NOISE**2
    steps = own_fits(frame.optics, frame.pictures, frame.particles)[0]
    assert steps[0] == pytest.approx(np.tile(change, (3, 1)), abs=0.008)


def test_aberrations_have_only_the_terms_that_the_spots_show():
    points, values = rng().uniform(-1, 1, (1000, 3)), rng().normal(0, 0.05, (1000, 1, 4))
    values[:, 0, 0] += 0.3 * points[:, 0] * points[:, 2]
    values[:20, 0, 0] += 1
    found = fitted(points, values, np.ones_like(values))
    assert found.at(points)[:, 0, 0] == pytest.approx(0.3 * points[:, 0] * points[:, 2], abs=0.03)
    assert np.count_nonzero(found.coefficients[0], axis=0).tolist() == [10, 0, 0, 0]


@pytest.mark.parametrize("sign", [1, -1])
def test_campbell_s_theorem_counts_overlapping_spots_but_not_scenery_or_noise(sign):
    random = rng()
    pictures = [render((256, 256), random.uniform(0, 256, (6554, 2)), 0.8, sign * 500) for _ in range(2)]
    noisy = np.array(pictures) + random.normal(1000, 10, (2, 256, 256))
    assert seeding_of(noisy) == pytest.approx((0.8, sign * 500, 0.1), rel=0.3)
    assert seeding_of(pictures[0] + random.normal(0, 10, (2, 256, 256))) is None
    assert seeding_of(ndimage.gaussian_filter(random.normal(0, 10, (2, 256, 256)), (0, 1, 1))) is None


def test_particles_are_foreseen_with_steps_as_long_as_their_spacing():
    start = rng().uniform(0, 100, (1000, 3))
    at = [
        start + time * (np.array([5, 2, 0]) + 0.02 * start[:, ::-1]) + [0, 0, 0.1 * time**2]
        for time in range(5)
    ]
    predictor = Predictor(at[0], 0)
    for time in (1, 2, 3):
        assert np.mean(predictor.advance(at[time], time) == np.arange(1000)) > 0.98
    assert np.nanmedian(np.abs(predictor.expected(4) - at[4]).max(axis=1)) < 0.01
