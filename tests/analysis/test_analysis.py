import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.spatial.transform import Rotation

import pathline
from pathline import PathlineError


@pytest.fixture
def trackpy():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its use of pandas is not ours to mend
        yield pytest.importorskip("trackpy")


def table_of(paths):
    """From an array (particles, frames, axes)."""
    count, frames, axes = paths.shape
    table = pd.DataFrame(paths.reshape(-1, axes), columns=list("xyz"[:axes]))
    return table.assign(frame=np.tile(np.arange(frames), count), particle=np.repeat(np.arange(count), frames))


def walks(axes, missed=0.2, count=30, frames=40, noise=0.0, seed=0):
    """Steps of variance 1 on each axis, so D = 0.5; tracks of unlike lengths, in shuffled rows."""
    rng = np.random.default_rng(seed)
    paths = rng.normal(size=(count, frames, axes)).cumsum(axis=1)
    table = table_of(paths + rng.normal(0, noise, paths.shape))
    alive = table.frame < rng.integers(5, frames + 1, count)[table.particle]
    return table[alive & (rng.random(len(table)) >= missed)].sample(frac=1, random_state=0)


@pytest.mark.parametrize("missed", [0, 0.3])
@pytest.mark.parametrize("axes", ["xy", "xyz"])
def test_results_agree_with_trackpy(trackpy, axes, missed):
    ours, columns = walks(len(axes), missed), list(axes)
    theirs = ours.sort_values(["frame", "particle"])
    ensemble = pathline.msd(ours, max_lag=12, pixel_size=0.3, fps=24)
    expected = trackpy.emsd(theirs, 0.3, 24, 12, pos_columns=columns)
    np.testing.assert_allclose([ensemble.index, ensemble.msd], [expected.index, expected], rtol=1e-9)
    single = pathline.msd(ours, max_lag=12, pixel_size=0.3, fps=24, per_particle=True)
    np.testing.assert_allclose(single, trackpy.imsd(theirs, 0.3, 24, 12, pos_columns=columns), rtol=1e-9)
    drift = trackpy.compute_drift(theirs).loc[:25, columns]
    np.testing.assert_allclose(pathline.drift(ours).loc[1:25], drift, atol=1e-12)
    long = trackpy.filter_stubs(theirs, 15)
    assert set(pathline.drop_short(ours, 15).particle) == set(long.particle) != set(ours.particle)
    moved, expected = pathline.remove_drift(long), trackpy.subtract_drift(long.reset_index(drop=True))
    np.testing.assert_allclose(moved[columns][moved.frame <= 25], expected[columns][expected.frame <= 25])


def test_drift_is_carried_over_frames_that_no_direct_link_joins():
    rng = np.random.default_rng(1)
    true = rng.normal(size=(12, 3)).cumsum(axis=0)
    table = table_of(rng.uniform(0, 99, (4, 1, 3)) + true)
    alternating = table.frame.between(6, 9) & ((table.frame + table.particle) % 2 == 0)
    table = table[(table.frame != 3) & ~alternating]
    np.testing.assert_allclose(pathline.drift(table), np.delete(true - true[0], 3, axis=0), atol=1e-6)
    assert pathline.remove_drift(table).groupby("particle").x.std().max() < 1e-6


def test_each_link_across_a_gap_counts_once_towards_the_drift():
    """Two still particles join frames 0 and 1, and 2 and 3. Between those, three move by 1 and one by 5."""
    ends = [(0, 1, 0), (2, 3, 0), (0, 2, 1), (0, 2, 1), (0, 2, 1), (1, 3, 5)]
    rows = [(frame, x, 0.0, k) for k, (a, b, step) in enumerate(ends) for frame, x in ((a, 0.0), (b, step))]
    table = pd.DataFrame(rows, columns=["frame", "x", "y", "particle"])
    np.testing.assert_allclose(pathline.drift(table).x, [0, 0, 2, 2], atol=1e-6)


@pytest.mark.parametrize("axes", [2, 3])
def test_alignment_undoes_a_shaking_frame_though_marks_come_and_go(axes):
    rng = np.random.default_rng(2)
    still = rng.uniform(0, 99, (7, 1, axes)) + np.zeros((1, 10, 1))
    still[6] += rng.normal(size=(10, axes)).cumsum(axis=0)
    vectors = rng.normal(0, 0.3, (10, 3)) * ([0, 0, 1] if axes == 2 else 1)
    vectors[0] = 0
    turns = Rotation.from_rotvec(vectors).as_matrix()[:, :axes, :axes]
    table = table_of(np.einsum("fij,pfj->pfi", turns, still) + 9 * vectors[:, ::-1][:, :axes])
    seen = (table.frame % 6 != table.particle) & ~((table.particle == 5) & (table.frame < 4))
    assert_frame_equal(pathline.align(table[seen], range(6)), table_of(still)[seen], atol=1e-9)
    spots = table.drop(columns="particle")
    assert_frame_equal(
        pathline.align(spots, table[table.particle < 6]), table_of(still)[spots.columns], atol=1e-9
    )


def test_one_mark_gives_the_shift_and_unmarked_frames_are_interpolated(caplog):
    table = table_of(np.array([[0, 0], [5, 7.0]])[:, None] + np.arange(4)[:, None] * [1, 2]).drop(index=2)
    assert pathline.align(table, [0]).query("particle == 1").y.tolist() == [7] * 4
    assert "1 frame(s) show no known mark" in caplog.text
    with pytest.raises(PathlineError, match="no particle 9"):
        pathline.align(table, [9])


@pytest.mark.parametrize("axes", [2, 3])
def test_diffusion_is_found_through_noise_and_gaps(axes):
    fit = pathline.diffusion(walks(axes, count=1000, noise=0.5), pixel_size=2, fps=10)
    assert abs(fit["coefficient"] - 0.5 * 2**2 * 10) < 3 * fit["error"] < 1.5
    assert fit["offset"] == pytest.approx(2 * axes * (0.5 * 2) ** 2, rel=0.15)


def test_a_flat_z_is_no_dimension():
    table = walks(2)
    np.testing.assert_allclose(
        *(pathline.diffusion(one, per_particle=True) for one in (table, table.assign(z=0.0)))
    )


def test_derivatives_of_a_parabola_are_exact_across_gaps():
    frame = np.array([7, 0, 1, 4, 5])
    time = frame / 2
    table = pd.DataFrame(
        {"frame": frame, "x": 3 * time**2, "y": time, "z": -time, "particle": "a"}, index=[0] * 5
    )
    found = pathline.velocities(table, pixel_size=[1, 1, 5], fps=2).sort_values("frame")
    np.testing.assert_allclose(found[["vx", "vz", "ax"]][1:-1], [[3, -5, 6], [12, -5, 6], [15, -5, 6]])
    assert found.vx.iloc[0] == 1.5 and np.isnan(found.ax.iloc[[0, -1]]).all()


def test_statistics_of_a_random_walk():
    found = pathline.motion_statistics(walks(2, missed=0, count=500)).loc["ax"]
    np.testing.assert_allclose(found[["mean", "std", "skewness", "flatness"]], [0, 2**0.5, 0, 3], atol=0.15)


def test_the_field_of_a_shear_flow():
    y = np.linspace(0, 10, 400)[:, None]
    table = table_of(np.stack([y * np.arange(5), y + np.zeros(5)], axis=2))
    field = pathline.velocity_field(table[table.frame != 2], (1, 5), fps=3)
    np.testing.assert_allclose(field[["y", "vx", "vy"]], [[y, 3 * y, 0] for y in (1, 3, 5, 7, 9)], atol=0.05)
    assert field["count"].sum() == 400 * 3


def test_napari_gets_sorted_rows_with_x_last():
    table = pd.DataFrame({"particle": [4, 4, -1, 2], "frame": [1, 0, 0, 5], "x": 1.0, "y": 2.0, "z": 3.0})
    assert pathline.to_napari(table).tolist() == [[2, 5, 3, 2, 1], [4, 0, 3, 2, 1], [4, 1, 3, 2, 1]]


def test_rows_that_fill_gaps_take_no_part():
    table = walks(2).assign(filled=lambda t: t.frame % 4 == 1)
    assert_frame_equal(pathline.msd(table), pathline.msd(table[~table.filled]))


FUNCTIONS = ["drift", "remove_drift", "msd", "diffusion", "velocities", "motion_statistics", "velocity_field"]


@pytest.mark.parametrize("name", [*FUNCTIONS, "to_napari"])
def test_little_or_odd_input_is_ordinary_and_left_unchanged(name):
    table = pd.DataFrame({"frame": [0, 1, 10**12], "x": [0, 1, 1e15], "y": 0.0, "particle": 0})
    for rows in range(4):
        given = table[:rows].copy()
        assert len(getattr(pathline, name)(given)) <= 5
        assert_frame_equal(given, table[:rows])
    with pytest.raises(PathlineError, match="particle 0 twice in frame 1"):
        getattr(pathline, name)(table.assign(frame=1))


@pytest.mark.parametrize(
    "options", [{"fps": 0}, {"pixel_size": "big"}, {"pixel_size": [1, 2, 3]}, {"max_lag": 0}]
)
def test_bad_options(options):
    with pytest.raises(PathlineError):
        pathline.msd(walks(2), **options)


def test_physical_columns_follow_the_positions():
    steady = pathline.remove_drift(pathline.with_units(walks(2), 0.5))
    np.testing.assert_allclose(steady.x_um, steady.x / 2)
