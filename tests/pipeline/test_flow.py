import numpy as np
import pandas as pd
import pytest

import pathline
from pathline.cli.app import main
from pathline.simulation.flows import Vortices, carried, tracks_of

CELLS = Vortices(wavelength=100, speed=2)


def scene(axes=2, count=300, frames=9, velocity=CELLS.velocity, seed=0, ghosts=0.05):
    rng = np.random.default_rng(seed)
    return tracks_of(carried(velocity, rng.uniform(0, 100, (count, axes)), frames), rng, 0.03, ghosts)


def truth_at(axes, count=300):
    return CELLS.truth(np.random.default_rng(1).uniform(10, 90, (count, axes))).assign(frame=4)


def relative_error(found, truth, start):
    miss = (found[names := list(truth.filter(regex=start))] - truth[names]).to_numpy()
    return np.sqrt(np.mean((miss - miss.mean() * (start == "pressure")) ** 2) / truth[names].var().mean())


@pytest.mark.parametrize(("axes", "count"), [(2, 400), (3, 700)])
def test_an_exact_flow_is_recovered_with_honest_errors(axes, count):
    truth, names = truth_at(axes), list("xyz"[:axes])
    found = pathline.flow(scene(axes, count), at=truth[["frame", *names]])
    assert relative_error(found, truth, "^v.$") < 0.015
    assert relative_error(found, truth, "vorticity") < 0.04
    assert relative_error(found, truth, "pressure") < 0.08
    assert 0.5 < ((found.vx - truth.vx) / found.vx_error).std() < 1.4
    assert found.attrs["pathline"]["warnings"] == []
    assert found.attrs["pathline"]["ghosts"] == pytest.approx(0.055, abs=0.025)
    if axes == 3:
        assert found.divergence.abs().max() < 1e-9
    else:  # Q is the determinant of the gradient
        k = 2 * np.pi / 100
        expected = (2 * k) ** 2 * (np.sin(k * truth.x) ** 2 + np.sin(k * truth.y) ** 2 - 1)
        assert (found.q_criterion - expected).std() < 0.05 * expected.std()


def test_a_source_is_not_forced_to_be_free_of_divergence():
    tracks = scene(3, 100, 5, lambda p: 0.02 * (p - 50) + CELLS.velocity(p) / 4, ghosts=0)
    found = pathline.flow(tracks, at=truth_at(3, 20)[["x", "y", "z"]].assign(frame=2))
    assert found.divergence.mean() == pytest.approx(0.06, rel=0.1)


def test_the_result_has_its_units_and_ignores_order_ids_and_frame_steps():
    tracks, points = scene(count=60, frames=5), truth_at(2, 20)[["frame", "x", "y"]].assign(frame=2)
    points = pd.concat([points, pd.DataFrame({"frame": [2, 99], "x": [900.0, 50], "y": 50.0})]).assign(
        note="a"
    )
    plain = pathline.flow(tracks, at=points)
    assert plain.vx.isna().tolist() == [False] * 20 + [True] * 2
    assert plain[list(points)].equals(points)
    other = tracks.sample(frac=1, random_state=0).assign(frame=lambda t: 10 * t.frame, z=3.0)
    other = other.assign(particle=other.particle.map("p{}".format))
    scaled = pathline.flow(other, at=points.assign(frame=10 * points.frame), pixel_size=1e-3, fps=50)
    np.testing.assert_allclose(scaled.vx / 5e-3, plain.vx, atol=0.05)
    np.testing.assert_allclose(scaled.vorticity_z / 5, plain.vorticity_z, atol=0.01)
    np.testing.assert_allclose(scaled.pressure / 25e-6, plain.pressure, atol=0.2)


def test_the_grid_follows_the_tracers_and_is_written_frame_by_frame(tmp_path, monkeypatch):
    xarray = pytest.importorskip("xarray")
    monkeypatch.chdir(tmp_path)
    far = pd.DataFrame({"frame": [0, 1, 2], "x": 5000.0, "y": 0.0, "particle": 999})
    pd.concat([scene(count=60, frames=3, ghosts=0), far]).to_csv("tracks.csv")
    with pytest.raises(SystemExit, match="0"):
        main(["flow", "tracks.csv", "-o", "field.nc", "--frames", "1:2", "--fps", "10"])
    with xarray.open_dataset("field.nc") as field:
        assert field.vx.dims == ("frame", "y", "x")
        assert field.time_s.values.tolist() == [0.1, 0.2]
        assert field.vx.units == "px s-1"
        assert field.x.max() < 110
        assert field.vx.sel(frame=1).interp(x=25, y=50).item() == pytest.approx(-20, abs=2)
    bins = pathline.velocity_field("tracks.csv", 4)
    assert (bins.x.nunique(), bins["count"].sum()) == (5, 122)


def test_tracers_that_share_no_flow_are_warned_of():
    rng = np.random.default_rng(0)
    paths = rng.uniform(0, 100, (80, 2)) + rng.normal(0, 0.5, (8, 80, 2)).cumsum(axis=0)
    found = pathline.flow(tracks_of(paths, rng), frames=4)
    assert "hardly move alike" in found.attrs["pathline"]["warnings"][0]
    assert found.pressure.isna().all()


def test_pairs_of_frames_give_a_velocity_but_no_pressure_and_lone_spots_nothing():
    tracks = scene(count=60, frames=4, ghosts=0)
    tracks["particle"] += 100 * np.maximum(tracks.frame - 1, 0)
    found = pathline.flow(tracks, spacing=25).query("20 < x < 80 and 20 < y < 80").set_index("frame")
    assert (found.loc[0, "vx"] - CELLS.velocity(found.loc[0, ["x", "y"]].to_numpy())[:, 0]).abs().max() < 0.3
    assert found.pressure.isna().all() and found.loc[2:, "vx"].isna().all()


def test_the_report_shows_the_vortices(tmp_path):
    pathline.report(scene(count=110, frames=5, ghosts=0), tmp_path / "report.html")
    assert "<h2>The flow</h2><img" in (tmp_path / "report.html").read_text(encoding="utf-8")


def wandering(rng, count, frames, stress, time=30):
    """Return displacements whose smooth velocities have this covariance."""
    rate = np.abs(rng.normal(0, 1 / time, (8, 1, count, 1)))
    angle = rate * np.arange(frames)[:, None, None] + rng.uniform(0, 2 * np.pi, (8, 1, count, len(stress)))
    return ((np.sin(angle) - np.sin(angle[:, :1])) / rate).sum(axis=0) / 2 @ np.linalg.cholesky(stress).T


def test_the_mean_s_errors_allow_for_whole_tracks_and_its_stresses_for_shear_and_noise():
    rng, stress = np.random.default_rng(0), np.array([[0.04, -0.01], [-0.01, 0.01]])
    paths = rng.uniform(0, 1000, (1500, 2)) + wandering(rng, 1500, 8, stress)
    paths[..., 0] += 0.03 * (paths[..., 1].cumsum(axis=0) - paths[..., 1] / 2)
    mean = pathline.flow(tracks_of(paths, rng, 0.3), over="x", spacing=50).iloc[1:-1]
    assert 0.6 < ((mean.vx - 0.03 * mean.y) / mean.vx_error).std() < 1.5
    assert 0.6 < (mean.vy / mean.vy_error).std() < 1.5
    np.testing.assert_allclose(
        mean[["stress_xx", "stress_xy", "stress_yy"]].mean(), [0.04, -0.01, 0.01], rtol=0.15
    )
    assert 0.5 < ((mean.stress_xy + 0.01) / mean.stress_xy_error).std() < 1.7


def test_a_tilted_pipe_s_profile_comes_from_a_few_tracers_a_frame():
    rng, turn = np.random.default_rng(0), np.linalg.qr([[1, 0, 0], [0.3, 1, 0], [0.2, 0, 1]])[0]
    r, angle, age = 10 * np.sqrt(rng.random(400)), rng.uniform(0, 2 * np.pi, 400), np.arange(5)[:, None]
    angle = angle + 0.02 * age
    paths = np.stack(
        [rng.uniform(0, 50, 400) + 2 * (1 - r**2 / 100) * age, r * np.cos(angle), r * np.sin(angle)], 2
    )
    tracks = tracks_of(paths @ (turn * np.linalg.det(turn)).T + 30, rng, 0.01)
    profile = pathline.flow(tracks.assign(frame=tracks.frame + tracks.particle), pipe=True, spacing=1).iloc[
        2:10
    ]
    np.testing.assert_allclose(profile.v_axial, 2 * (1 - profile.r**2 / 100), atol=0.05)
    np.testing.assert_allclose(profile.v_azimuthal, 0.02 * profile.r, atol=0.01)
    assert profile.stress_axial_radial.abs().max() < 1e-3


def test_lagrangian_statistics_are_those_of_the_true_paths():
    rng = np.random.default_rng(0)
    paths = rng.uniform(0, 100, (150, 2)) + wandering(rng, 150, 30, np.eye(2), time=6)
    found = pathline.lagrangian(tracks_of(paths, rng, 0.15), max_lag=8, fps=2)
    v = 2 * np.diff(paths[..., 0], axis=0)
    for lag in (1, 2, 8):
        row, change = found["structure"].set_index("lag").loc[lag / 2], v[lag:] - v[:-lag]
        assert row.s2_x == pytest.approx(np.mean(change**2), rel=0.05, abs=0.04)  # the noise adds 0.4 or more
        correlation = found["autocorrelation"].set_index("lag").correlation_x[lag / 2]
        assert correlation == pytest.approx(np.corrcoef(v[lag:].ravel(), v[:-lag].ravel())[0, 1], abs=0.02)
    assert row.s4_x == pytest.approx(np.mean(change**4), rel=0.1)
    first = found["dispersion"].query("lag == 0.5")
    assert np.average(first.dispersion, weights=first.pairs) == pytest.approx(
        4 * np.diff(paths, axis=0).var(), rel=0.1
    )
    assert found["acceleration"]["std"].iloc[0] == pytest.approx(2 * np.diff(v, axis=0).std(), rel=0.15)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda t: t.assign(particle=range(len(t))), {}, "no track of two frames"),
        (lambda t: t.assign(particle=0), {}, "twice in frame 0"),
        (lambda t: t.iloc[:0], {}, "no tracks"),
        (lambda t: t, {}, "too few for a field"),
        (lambda t: t, {"over": "xy"}, "not all"),
        (lambda t: t, {"frames": 70}, "from 0 to 3"),
        (lambda t: t, {"spacing": 0}, "positive"),
        (lambda t: t, {"mean": True, "spacing": 1e-6}, "nodes"),
        (lambda t: t, {"pipe": [0, 0, 0]}, "4 numbers"),
    ],
)
def test_bad_input_is_refused(change, options, words):
    with pytest.raises(pathline.PathlineError, match=words):
        pathline.flow(change(scene(count=5, frames=4, ghosts=0)), **options)
