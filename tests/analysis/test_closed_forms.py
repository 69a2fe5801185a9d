"""Small cases whose figures and standard errors are known in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pathline
from pathline.analysis import velocity
from pathline.analysis.quality import confidence_of
from pathline.analysis.visibility import RADII, contrasts
from pathline.simulation.molecules import fractional


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def table_of(paths):
    """Tabulate an array (particles, frames, axes)."""
    particle, frame = np.indices(paths.shape[:2]).reshape(2, -1)
    table = pd.DataFrame(paths.reshape(len(frame), -1), columns=list("xyz"[: paths.shape[2]]))
    return table.assign(frame=frame, particle=particle)


def test_a_straight_track_counts_once_in_the_errors_of_mean_and_spread(rng):
    tracks = table_of(rng.normal(0, 2, (900, 1, 2)) * np.arange(6)[:, None])
    found = pathline.motion_statistics(tracks).loc["vx"]
    assert found.mean_error == pytest.approx(2 / np.sqrt(900), rel=0.06)
    assert found.std_error == pytest.approx(2 / np.sqrt(2 * 900), rel=0.12)


def test_the_moments_of_smoothed_values_are_those_of_draws_from_their_posteriors(rng):
    values, errors = np.array([-1.0, 0, 0.5, 4]).repeat(50_000), np.array([1, 2, 0.3, 1.5]).repeat(50_000)
    found = velocity.statistics(pd.DataFrame({"vx": values}), pd.DataFrame({"vx": errors})).loc["vx"]
    draws = rng.normal(values, errors)
    expected = [draws.std(), stats.skew(draws), stats.kurtosis(draws, fisher=False)]
    assert found[["std", "skewness", "flatness"]].tolist() == pytest.approx(expected, rel=0.02)


def test_successive_accelerations_of_white_noise_have_a_correlation_of_minus_two_thirds(rng):
    found = pathline.velocities(table_of(rng.normal(size=(1, 5000, 2))))
    count, products, squares = velocity.noise_sums(found, np.arange(4999)[:, None] + [0, 1])
    assert count == 4997 and products / squares == pytest.approx(-2 / 3, abs=0.03)


def test_a_long_track_s_error_is_the_scatter_of_its_coefficient(rng):
    each = pathline.summary(fractional(rng, 1.0, 300, 150, blurred=False))
    assert ((each.coefficient - 0.5) / each.coefficient_error).std() == pytest.approx(1, abs=0.12)


def test_tracks_of_three_points_give_a_coefficient(rng):
    fit = pathline.diffusion(table_of(rng.normal(size=(2000, 3, 2)).cumsum(axis=1)))
    assert abs(fit.coefficient - 0.5) < 3 * fit.error < 0.08


def test_a_step_in_the_drift_loses_its_share_and_one_across_a_gap_gains_it(rng):
    tracks = table_of(rng.normal(size=(6, 4, 2)))
    shares = pathline.remove_drift(tracks.query("particle < 5 or frame in (0, 3)")).drift_share
    assert shares.tolist() == pytest.approx([0, 0.2, 0.2, 0.2] * 5 + [0, -0.2])
    # With no direct link, the five steps across the gap make the drift themselves.
    apart = tracks.query("(particle < 5 and frame in (0, 2)) or (particle == 5 and frame == 1)")
    assert pathline.remove_drift(apart).drift_share.tolist() == pytest.approx([0, 0.2] * 5 + [0])


def test_half_of_the_drift_takes_three_quarters_of_its_share(rng):
    tracks = fractional(rng, 1.0, 4, 3000, noise=1.0, blurred=False)
    shares = pathline.remove_drift(tracks, pathline.drift(tracks) / 2).drift_share
    assert shares.max() == pytest.approx(0.75 / 4, rel=0.08)


def test_marks_on_a_line_in_space_give_no_turn_about_it(rng):
    still = np.array([[0.0, 0, 0], [10, 10, 10], [30, 30, 30], [20, 0, 5]])[:, None] + np.zeros((6, 1))
    shaken = still + rng.normal(size=(6, 3)) * np.arange(6)[:, None] + rng.normal(0, 1e-3, still.shape)
    np.testing.assert_allclose(pathline.align(table_of(shaken), [0, 1, 2]), table_of(still), atol=0.02)


def test_a_late_track_s_duration_and_its_distance_in_micrometres():
    track = pd.DataFrame({"frame": [10, 11, 13], "x": [0.0, 3, 3], "y": [0.0, 0, 4], "particle": 0})
    found = pathline.summary(pathline.with_units(track, 0.5, 10)).iloc[0]
    assert found[["duration", "duration_s", "distance_um"]].tolist() == pytest.approx([3, 0.3, 3.5])


@pytest.mark.parametrize("values", [[0.5, 87], [-1, 0.5], [np.nan, np.nan]])
def test_a_confidence_that_is_no_probability_is_not_used(values):
    assert confidence_of(pd.DataFrame({"confidence": values})) is None


def test_a_disc_has_its_whole_contrast_at_the_radii_that_enclose_it():
    y, x = np.indices((200, 200))
    found = contrasts(7 + 3.0 * (np.hypot(x - 90, y - 110) < 6), np.array([[90.0, 110]]))
    assert dict(zip(RADII, found[0], strict=True)) == pytest.approx({2: 0, 4: 0, 8: 3, 16: 3, 32: 0, 64: 0})
