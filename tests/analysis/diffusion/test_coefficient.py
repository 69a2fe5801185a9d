"""Each estimate is unbiased, and its error is as large as its scatter."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import pathline
from pathline.analysis.diffusion.covariances import Covariances, modelled_variance
from pathline.simulation.molecules import fractional, molecules


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_modelled_variance_is_that_of_the_quadratic_form(rng):
    """A quadratic form A of Gaussian steps with covariance S has variance 2 trace(A S A S)."""
    steps, weights = 9, np.append(rng.normal(size=5), 0)
    pairs, means = steps - np.arange(6.0), np.array([2, -0.7, 0, 0, 0, 0])
    A = linalg.toeplitz(np.pad(weights / pairs / np.where(np.arange(6), 2, 1), (0, 3)))
    AS = A @ linalg.toeplitz(np.pad(means, (0, 3)))
    sums = Covariances((means * pairs)[None], pairs[None], np.array([steps]), np.zeros(1))
    assert modelled_variance(weights, sums, 1)[0] == pytest.approx(2 * np.trace(AS @ AS))


@pytest.mark.parametrize(("count", "frames", "noise", "kept"), [(40, 20, 1.0, 1), (1, 200, 0.2, 0.85)])
def test_the_errors_are_the_scatter_between_experiments(rng, count, frames, noise, kept):
    tracks = fractional(rng, 1.0, 70 * count, frames, noise).sample(frac=kept, random_state=0)
    fits = pathline.diffusion(tracks.assign(movie=tracks.particle // count))
    for z in ((fits.coefficient - 0.5) / fits.error, (fits.exponent - 1) / fits.exponent_error):
        assert abs(z.mean()) < 0.4 and 0.75 < z.std() < 1.25


def test_each_track_has_an_unbiased_coefficient_and_intervals_that_hold(rng):
    each = pathline.diffusion(fractional(rng, 1.0, 1000, 25), per_particle=True)
    assert each.coefficient.mean() == pytest.approx(0.5, rel=0.03)
    assert 0.92 < np.mean(abs(each.coefficient - 0.5) < 1.96 * each.error) < 0.98
    assert 0.92 < np.mean(abs(each.exponent - 1) < 1.96 * each.exponent_error) < 0.99


@pytest.mark.parametrize(("exponent", "noise"), [(0.5, 0.2), (1, 0.1), (1, 1.4), (1.6, 0.5)])
def test_the_exponent_is_found_through_noise_and_blur(rng, caplog, exponent, noise):
    tracks = fractional(rng, exponent, 150, 120, noise)
    assert pathline.diffusion(tracks).exponent == pytest.approx(exponent, abs=0.06)
    assert ("shortest lag only" in caplog.text) == (exponent != 1)
    assert pathline.diffusion(tracks, per_particle=True).exponent.mean() == pytest.approx(exponent, abs=0.1)


def test_motion_along_a_line_has_one_dimension(rng):
    tracks = fractional(rng, 1.0, 200, 30).assign(y=3.0)
    assert pathline.diffusion(tracks).coefficient == pytest.approx(0.5, rel=0.1)
    assert pathline.states(tracks, count=1).coefficient[0] == pytest.approx(0.5, rel=0.1)


def test_still_particles_have_no_exponent(rng):
    fit = pathline.diffusion(molecules(rng, [0.0]))
    assert abs(fit.coefficient) < 3 * fit.error and np.isnan(fit.exponent)


def test_losing_the_fast_molecules_sooner_is_not_anomalous(rng):
    tracks = molecules(rng, [0.02, 2.0], 8000, depth=6)
    assert pathline.diffusion(tracks).exponent == pytest.approx(1, abs=0.06)


def test_a_picture_that_lags_does_not_lower_the_coefficient(rng):
    tracks = fractional(rng, 1.0, 200, 110, noise=0.05)
    tracks[["x", "y"]] = tracks.groupby("particle")[["x", "y"]].ewm(alpha=0.6).mean().to_numpy()
    tracks = tracks[tracks.frame >= 10]
    assert pathline.diffusion(tracks, max_lag=2).coefficient < 0.4
    assert pathline.diffusion(tracks).coefficient == pytest.approx(0.5, rel=0.06)


def test_a_given_lag_fits_the_line_through_the_curve(rng):
    tracks = fractional(rng, 0.7, 5, 3000)
    curve, fit = pathline.msd(tracks, max_lag=30).msd, pathline.diffusion(tracks, max_lag=30)
    assert [4 * fit.coefficient, fit.offset] == pytest.approx(np.polyfit(curve.index, curve, 1), rel=0.03)


def test_a_wild_link_is_left_out_only_if_it_is_doubtful(rng):
    tracks = fractional(rng, 1.0, 50, 20)
    jumped = tracks.assign(x=tracks.x + 40 * (tracks.index >= 10), confidence=1.0)
    assert pathline.diffusion(jumped).coefficient > 0.7
    jumped.loc[10, "confidence"] = 0.5
    assert pathline.diffusion(jumped).coefficient == pytest.approx(
        pathline.diffusion(tracks).coefficient, rel=0.02
    )


@pytest.mark.parametrize(("count", "kept"), [(2, 1), (5, 0.8)])
def test_removing_the_drift_takes_nothing_from_diffusion(rng, tmp_path, count, kept):
    tracks = fractional(rng, 1.0, count, 6000, blurred=False).sample(frac=kept, random_state=0)
    drifting = tracks.assign(x=tracks.x + rng.normal(1, 1, 6000).cumsum()[tracks.frame])
    pathline.write_table(pathline.remove_drift(drifting), path := tmp_path / "steady.csv")
    assert pathline.diffusion(path).coefficient == pytest.approx(0.5, rel=0.07)
    np.testing.assert_allclose(pathline.msd(path, max_lag=3).msd, [2.16, 4.16, 6.16], rtol=0.07)
    given = pathline.remove_drift(drifting, pathline.drift(drifting))
    pd.testing.assert_frame_equal(given, pathline.remove_drift(drifting))
    assert pathline.remove_drift(tracks, pathline.drift(tracks) * 0).drift_share.abs().max() < 0.1


def test_a_slow_track_does_not_inherit_the_others_motion_with_the_drift(rng):
    tracks = fractional(rng, 1.0, 5, 4000)
    tracks.loc[tracks.particle == 0, ["x", "y"]] = 0.0
    assert abs(pathline.diffusion(pathline.remove_drift(tracks), per_particle=True).coefficient[0]) < 0.015


def test_a_lone_particle_is_all_drift(rng, caplog):
    assert np.isnan(pathline.diffusion(pathline.remove_drift(fractional(rng, 1.0, 1, 50))).coefficient)
    assert "D is unknown" in caplog.text
