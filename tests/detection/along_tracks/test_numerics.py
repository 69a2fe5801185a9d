"""Each piece of the second pass against a slow and obvious twin."""

import numpy as np
import pytest
from scipy import ndimage, optimize, stats

from pathline.detection.along_tracks.appearance import Appearance
from pathline.detection.along_tracks.crossings import parted_rows
from pathline.detection.along_tracks.drawing import REACH, make_canvas
from pathline.detection.along_tracks.flow import Flow, sudden_shifts
from pathline.detection.along_tracks.inversion import inverted
from pathline.detection.along_tracks.measurement import leaning, without_prior
from pathline.detection.along_tracks.motion import learn_motion
from pathline.detection.along_tracks.paths import Paths
from pathline.detection.along_tracks.search import Gates, search
from pathline.detection.along_tracks.template import merged
from pathline.detection.along_tracks.texture import step_between
from pathline.detection.along_tracks.update import MISFIT, Fit, fit_groups
from pathline.imaging.psf import render
from pathline.kalman.gaussian import Gaussian, update

WIDTHS = np.array([1.5, 1.8, 1.2])


def picture(unknowns, shape, cut=np.inf):
    axes = 2 if shape[0] == 1 else 3
    factor = np.diag(np.exp(-unknowns[axes + 1 : 2 * axes + 1]))
    factor[np.triu_indices(axes, 1)] = unknowns[2 * axes + 1 :]
    offsets = (np.indices(shape)[::-1][:axes].reshape(axes, -1).T - unknowns[:axes]) / WIDTHS[:axes]
    squares = ((offsets @ factor.T) ** 2).sum(axis=1)
    return (np.exp(unknowns[axes] - squares / 2) * (squares <= cut**2)).reshape(shape)


@pytest.mark.parametrize("shape", [(1, 26, 28), (16, 26, 28)])
def test_overlapping_particles_reach_the_posterior_mode_that_scipy_finds(shape):
    rng, axes = np.random.default_rng(0), 2 if shape[0] == 1 else 3
    truth = np.c_[
        np.array([[11.0, 12, 7], [14.5, 13.5, 8]])[:, :axes],
        [2.0, 1.7],
        rng.normal(0, 0.2, (2, 3 * axes - 3)),
    ]
    spread = np.r_[[0.6] * axes, [0.1] * (3 * axes - 2)]
    mean, gain = truth + rng.normal(0, spread / 2, truth.shape), 0.1
    data = (
        rng.poisson((1 + gain * sum(picture(one, shape) for one in truth)) / gain**2) * gain**2 - 1
    ) / gain
    residual = np.float32(data - sum(picture(one, shape, REACH) for one in mean))
    precision = np.tile(np.diag(spread**-2), (2, 1, 1))
    fit = Fit(mean, precision, np.full(2, gain), mean.copy(), np.empty_like(precision), np.empty(2))
    for _ in range(2):  # the covariance is that before the last step
        fit_groups(make_canvas(WIDTHS[:axes]), residual, fit, np.array([[0, 1]]))

    model = sum(picture(one, shape, REACH) for one in fit.unknowns)
    assert residual == pytest.approx(data - model, abs=1e-3)
    noise = np.sqrt(1 + gain * model + (MISFIT * model) ** 2)

    def misfit(flat):
        both = flat.reshape(2, -1)
        return np.append((sum(picture(one, shape) for one in both) - data) / noise, (both - mean) / spread)

    best = optimize.least_squares(misfit, mean.ravel())
    covariance, size = np.linalg.inv(best.jac.T @ best.jac), len(spread)
    assert abs(best.x - fit.unknowns.ravel()).max() < 0.03
    scale = np.sqrt(np.outer(*[covariance.diagonal()[:size]] * 2))
    assert fit.covariance[0] / scale == pytest.approx(covariance[:size, :size] / scale, abs=0.05)

    def log_likelihood(light):
        return stats.poisson.logpmf(np.rint((1 + gain * data) / gain**2), (1 + gain * light) / gain**2).sum()

    alone = log_likelihood(model) - log_likelihood(picture(fit.unknowns[1], shape, REACH))
    assert 0.5 * alone < fit.log_ratio[0] < 0.97 * alone  # the neighbour would take some of the light
    lone = Fit(*(part[:1].copy() for part in fit))
    for _ in range(3):  # until it no longer leaves the box that it starts in
        residual = np.float32(data - picture(lone.unknowns[0], shape, REACH))
        fit_groups(make_canvas(WIDTHS[:axes]), residual, lone, np.zeros((0, 2), int))
    expected = log_likelihood(picture(lone.unknowns[0], shape, REACH)) - log_likelihood(0 * model)
    assert lone.log_ratio[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("height", "found", "manoeuvred"), [(1.5, [17, 9], True), (-0.3, [12, 12], False)])
def test_only_plain_light_draws_a_particle_from_its_prediction(height, found, manoeuvred):
    unknowns = np.array([[12.0, 12, height, 0, 0, 0]])
    residual = np.float32(picture(unknowns[0] + [5, -3, 0, 0, 0, 0], (1, 26, 28)))
    gates = Gates(np.full((1, 2), 0.2), np.full((1, 2), 9.0), np.log(0.02))
    assert search(make_canvas(WIDTHS[:2]), residual, unknowns, gates).tolist() == [manoeuvred]
    assert unknowns[0, :2].tolist() == found


@pytest.mark.parametrize("shape", [(1, 21, 37), (7, 21, 18)])
def test_particles_of_any_shape_over_the_borders_leave_the_right_residual(shape):
    rng, axes = np.random.default_rng(0), 2 if shape[0] == 1 else 3
    places = rng.uniform(-3, np.add(shape[::-1][:axes], 2), (30, axes))
    unknowns = np.c_[places, np.ones(30), rng.normal(0, 0.15, (30, 3 * axes - 3))]
    data, canvas = np.float32(rng.normal(size=shape)), make_canvas(WIDTHS[:axes])
    residual, gates = data.copy(), Gates(np.ones((30, axes)), np.full((30, axes), 20.0), -1.0)
    search(canvas, residual, unknowns, gates)
    precision = np.tile(50 * np.eye(unknowns.shape[1]), (30, 1, 1))
    fit = Fit(unknowns.copy(), precision, np.zeros(30), unknowns, np.empty_like(precision), np.empty(30))
    fit_groups(canvas, residual, fit, np.arange(30).reshape(-1, 2))
    np.testing.assert_allclose(
        residual, data - sum(picture(one, shape, REACH) for one in unknowns), atol=0.02
    )
    unknowns[:, axes + 1 :] = 1.4  # the widest that a fit allows
    search(canvas, residual, unknowns, gates)
    assert np.isfinite(residual).all()


def test_inverses_and_determinants_are_those_of_lapack():
    roots = np.random.default_rng(0).normal(size=(20, 6, 9))
    matrices = roots @ roots.transpose(0, 2, 1)
    inverses, logs = inverted(matrices)
    assert inverses == pytest.approx(np.linalg.inv(matrices))
    assert logs == pytest.approx(np.linalg.slogdet(matrices)[1])


def test_the_measurement_is_recovered_from_a_kalman_update():
    P, R, z = np.array([[0.3, 0.1], [0.1, 0.5]]), np.array([[0.4, -0.2], [-0.2, 0.3]]), np.array([0.7, -0.4])
    after = update(Gaussian(np.zeros(2), P), z, np.eye(2), R).belief
    shift, covariance = without_prior(after.mean[None], P[None], after.covariance[None], np.full(2, 1e3))
    assert np.vstack([after.mean + shift, *covariance]) == pytest.approx(np.vstack([z, R]), rel=1e-5)


def paths_from(position, variance):
    """From positions (tracks, frames, 2)."""
    track, time = np.indices(position.shape[:2]).reshape(2, -1)
    flat, blank = position.reshape(-1, 2), np.zeros(len(track))
    noise = np.full(flat.shape, variance)
    return Paths(track, time, flat, noise, blank, blank, flat, noise, blank, blank, blank, blank)


@pytest.mark.parametrize(("variance", "leans"), [(0.2, False), (2.0, True)])
def test_a_position_leans_on_its_track_only_as_far_as_it_must(variance, leans):
    rng = np.random.default_rng(0)
    estimate = rng.normal(0, 0.1**0.5, (9000, 2))
    paths = paths_from((estimate + rng.normal(0, (variance - 0.1) ** 0.5, estimate.shape))[None], variance)
    position, stated, weight = leaning(
        paths._replace(estimate=estimate, estimate_variance=0 * estimate + 0.1), np.ones(2)
    )
    assert position.var() == pytest.approx(stated.mean(), rel=0.04)
    assert stated == pytest.approx(min(variance, 0.25))
    assert ((weight > 0) == leans).all()


def test_the_flow_is_the_neighbours_and_not_a_particles_own():
    start = np.random.default_rng(0).uniform(0, 200, (400, 2))
    step = start @ [[0.02, 0.01], [-0.03, 0]] + 3
    own = step + 9 * (np.arange(400) == 0)[:, None]
    flow = Flow(paths_from(np.stack([start, start + own], axis=1), 0.1), 2, 1.0)
    drift = flow.common(0, 1, start)
    assert drift + flow.into(1, start[:1]) == pytest.approx(step[:1], abs=0.05)
    assert drift + flow.into(1, (start + own)[1:2], backwards=True) == pytest.approx(step[1:2], abs=0.05)


@pytest.mark.parametrize("shape", [(40, 50), (16, 30, 36)])
def test_the_flow_of_a_texture_is_found(shape):
    rng, nodes = np.random.default_rng(0), np.indices(shape)
    clouds = ndimage.gaussian_filter(rng.normal(size=shape), 2.5, mode="wrap")
    step = np.array([0.9 + 0.02 * nodes[-1], -0.03 * nodes[0], 0 * nodes[0] + 0.4])[: len(shape)]
    pair = (ndimage.map_coordinates(clouds, nodes + half * step, mode="grid-wrap") for half in (0.5, -0.5))
    assert np.sqrt(np.mean((step_between(*pair) - step) ** 2)) < 0.05


def test_a_jump_of_one_part_is_read_from_the_picture():
    rng = np.random.default_rng(0)
    places = rng.uniform(20, 280, (300, 2))
    jump = np.where(places[:, :1] > 150, [9.0, -6.0], 0)
    response = render((300, 300), places + jump, 2.0, 100.0)[None] + rng.normal(size=(1, 300, 300))
    shifts = sudden_shifts(response, places, np.full(300, 4.0), np.arange(300), np.full(2, 1.5))
    clear = abs(places[:, 0] - 150) > 30
    assert (abs(shifts - jump)[clear].max(axis=1) < 1.6).mean() > 0.95


@pytest.mark.parametrize(
    ("persistence", "own", "brownian", "shared"), [(0.9, 4.0, 0.0, 0.0), (0.0, 0.0, 0.5, 2.0)]
)
def test_the_motion_is_learned(persistence, own, brownian, shared):
    rng = np.random.default_rng(0)
    velocity = [rng.normal(0, own**0.5, (150, 2))]
    for _ in range(29):
        velocity.append(
            persistence * velocity[-1] + rng.normal(0, (own * (1 - persistence**2)) ** 0.5, (150, 2))
        )
    steps = (
        np.stack(velocity, 1) + rng.normal(0, brownian**0.5, (150, 30, 2)) + rng.normal(0, shared, (30, 2))
    )
    measured = rng.uniform(0, 500, (150, 1, 2)) + steps.cumsum(axis=1) + rng.normal(0, 0.3, steps.shape)
    paths = paths_from(measured, 0.09)
    motion, filtered = learn_motion(paths, Flow(paths, 30, 1.0), 30, 1.0)
    assert motion.flow_gain == pytest.approx(min(shared, 1), abs=0.08)
    assert motion.process_variance + motion.brownian_variance == pytest.approx(
        own * (1 - persistence**2) + brownian, rel=0.3
    )
    if own:
        assert motion.persistence == pytest.approx(persistence, abs=0.03)
        error = filtered[0] - (steps - steps.mean(axis=(0, 1))).reshape(-1, 2)
        assert 0.7 < np.mean(error**2 / filtered[1]) < 1.05  # it allows for manoeuvres, and there are none


@pytest.mark.parametrize("stated", [0.25, 0.4])
@pytest.mark.parametrize("seed", range(3))
def test_a_small_brownian_step_is_learned_though_the_stated_errors_are_off(stated, seed):
    rng = np.random.default_rng(seed)
    true = rng.uniform(0, 500, (60, 1, 2)) + rng.normal(0, 0.3, (60, 100, 2)).cumsum(axis=1)
    paths = paths_from(true + rng.normal(0, 0.33**0.5, true.shape), stated)
    motion = learn_motion(paths, Flow(paths, 100, 1.4), 100, 1.4)[0]
    # A velocity that soon fades is a random walk too, so the tracks decide only the sum of the two.
    fading = motion.velocity_variance * (1 + motion.persistence) / (1 - motion.persistence)
    assert motion.brownian_variance + fading == pytest.approx(0.09, rel=0.2)


@pytest.mark.parametrize(("light", "frames", "parted"), [(190, 3, True), (120, 3, False), (190, 2, False)])
def test_a_spot_is_parted_only_if_it_holds_the_light_of_two_that_come_out_again(light, frames, parted):
    old = np.array([[-3, 0, 0], [3, 0, 0], [0, 0, 10], [3, 0, 20], [-3, 0, 20]])
    new = np.array([[side * x, 0, 10 * t] for side in (1, -1) for t, x in enumerate([-3, 0.4, 3][:frames])])
    found = parted_rows(old, np.array([100, 80, light, 100, 80]), new, np.repeat([0, 1], frames))
    assert found.tolist() == ((new[:, 2] == 10) & parted).tolist()


def test_two_dim_halves_are_one_usual_particle_and_two_usual_ones_are_not():
    halves = np.array([[[12.0, 12, -0.5, -0.1, 0, 0.1]], [[13.2, 12.8, -0.7, 0, -0.2, 0]]])
    whole, shape = merged(halves, WIDTHS[:2]), (1, 26, 28)
    y, x = np.indices(shape[1:])
    moments = np.array([x**0, x, y, x * x, x * y, y * y]).reshape(6, -1)
    assert moments @ picture(whole[0], shape).ravel() == pytest.approx(
        moments @ sum(picture(half[0], shape) for half in halves).ravel(), rel=1e-6
    )
    appearance = Appearance(np.zeros(4), np.diag([0.1, 0.25, 0.25, 0.3]) ** 2, np.zeros((4, 4)), WIDTHS[:2])
    for brighter, joined in ((0.0, True), (0.6, False)):
        pair = halves + brighter * (np.arange(6) == 2)
        verdict = appearance.are_halves(
            pair[..., 2:], merged(pair, WIDTHS[:2])[:, 2:], np.zeros((2, 1, 4, 4))
        )
        assert verdict.tolist() == [joined]
