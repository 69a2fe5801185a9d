"""Every result states its unit, and keeps the movies of a table apart."""

import numpy as np
import pandas as pd
import pytest

import pathline
from pathline.simulation.molecules import fractional


@pytest.fixture
def tracks():
    return fractional(np.random.default_rng(0), 1.0, 8, 15)


@pytest.mark.parametrize(
    ("name", "plain", "physical", "unit"),
    [
        ("diffusion", "coefficient", "coefficient_um2_per_s", "µm²/s"),
        ("msd", "msd", "msd_um2", "µm²"),
        ("velocities", "ax", "ax_um_per_s2", "µm/s²"),
        ("velocity_field", "vx", "vx_um_per_s", "µm/s"),
        ("summary", "coefficient", "coefficient_um2_per_s", "µm²/s"),
    ],
)
def test_a_table_s_own_units_give_physical_values(tracks, name, plain, physical, unit):
    analyse, table = getattr(pathline, name), pathline.with_units(tracks, 0.16, 100)
    found, given = analyse(table.assign(time_s=table.time_s + 5)), analyse(tracks, pixel_size=0.16, fps=100)
    np.testing.assert_allclose(found[physical], given[plain])
    np.testing.assert_allclose(found[plain], analyse(tracks)[plain])
    assert found.attrs["units"][physical] == given.attrs["units"][plain] == unit
    assert found.attrs["units"][plain].startswith("px")


@pytest.mark.parametrize("name", ["diffusion", "msd", "drift", "motion_statistics", "velocity_field"])
def test_each_movie_has_its_own_result(tracks, name):
    analyse, fast = getattr(pathline, name), tracks.assign(x=3 * tracks.x)
    both = pd.concat([tracks.assign(movie="b"), fast.assign(movie="a")]).sample(frac=1, random_state=0)
    np.testing.assert_allclose(analyse(both).loc["a"], analyse(fast), atol=1e-9)


@pytest.mark.parametrize(
    "analyse",
    [
        pathline.velocities,
        pathline.remove_drift,
        lambda table: pathline.remove_drift(table, pathline.drift(table)),
        lambda table: pathline.align(table, [0, 1]),
        lambda table: pathline.drop_short(table, 10),
    ],
)
def test_each_movie_s_rows_come_back_in_their_places(tracks, analyse):
    other = tracks.assign(x=3 * tracks.x, movie=2)[tracks.frame < 8 + tracks.particle]
    both = pd.concat([tracks.assign(movie=1), other]).sort_values("frame", kind="stable")
    found = analyse(both)
    pd.testing.assert_frame_equal(found[found.movie == 2], analyse(both[both.movie == 2]))
    assert found.frame.is_monotonic_increasing


def test_the_errors_of_differences_are_their_scatter():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"frame": np.tile([0, 1, 4, 5], 2000), "particle": np.arange(8000) // 4})
    error = rng.uniform(0.1, 1, 8000)
    table = table.assign(x=rng.normal(0, error), y=0.0, x_error=error, y_error=error)
    found = pathline.velocities(table, pixel_size=2, fps=5)
    for name in ("vx", "ax"):
        np.testing.assert_allclose(
            (found[name] / found[f"{name}_error"]).groupby(found.frame).std().dropna(), 1, 0.06
        )


def test_smoothed_values_keep_their_errors_and_give_the_true_spread(caplog):
    rng, frames = np.random.default_rng(2), np.arange(40)
    angles = 0.2 * frames[:, None, None] + rng.uniform(0, 7, (30, 2))
    paths = 5 * np.sin(angles) + 60 * np.arange(30)[:, None] + rng.normal(0, 0.2, angles.shape)
    spots = pd.DataFrame(paths.reshape(-1, 2), columns=["x", "y"]).assign(frame=frames.repeat(30))
    tracks = pathline.link(spots, smooth=True)
    timed = pathline.velocities(pathline.velocities(tracks, fps=3), pixel_size=2, fps=10)
    np.testing.assert_allclose(timed[["ax", "ax_error"]], 200 * tracks[["ax", "ax_error"]], rtol=1e-6)
    np.testing.assert_allclose(timed[["vx", "vx_error"]], 20 * tracks[["vx", "vx_error"]], rtol=1e-6)
    assert pathline.motion_statistics(tracks).loc["ax", "std"] == pytest.approx(0.2 / 2**0.5, rel=0.25)
    assert "mostly the noise" not in caplog.text
    assert pathline.motion_statistics(tracks[["frame", "x", "y", "particle"]]).loc["ax", "std"] > 0.45
    assert "mostly the noise" in caplog.text
