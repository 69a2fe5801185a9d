import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pathline
from pathline.simulation.observer import course, range_bound, take_bearings

TIMES = np.arange(120) * 15.0
TURNS_ONCE = course(TIMES, [0, 0], [6, 2], [(800, 120, -120)])
ZIGZAG = course(TIMES, [0, 0], [6, 2], [(400, 60, -120), (800, 60, 120), (1400, 60, -120)])
SOURCE = course(TIMES, [3000, 9000], [-3, -2])


def bearings(observer=TURNS_ONCE, source=SOURCE, noise=0.5, seed=0):
    return take_bearings(np.random.default_rng(seed), TIMES, observer, source, noise)


def nees(row, source):
    names = [prefix + axis for prefix in ("", "v") for axis in "xyz"[: source.shape[1]]]
    upper = np.array([[row.get(f"cov_{a}_{b}", 0) for b in names] for a in names])
    covariance = upper + upper.T + np.diag([row[f"{name}_error"] ** 2 for name in names])
    miss = row[names].to_numpy(float) - np.append(source[-1], (source[-1] - source[-2]) / 15)
    return miss @ np.linalg.solve(covariance, miss) / len(names)


@pytest.mark.parametrize("in_space", [False, True])
def test_one_turn_gives_the_range_at_the_bound_with_an_honest_covariance(in_space):
    observer, source = TURNS_ONCE, SOURCE
    if in_space:
        observer, source = (
            np.column_stack([observer, 0 * TIMES]),
            np.column_stack([source, 2000 + 0.3 * TIMES]),
        )
    runs = [pathline.ranging(bearings(observer, source, seed=seed), noise=0.5) for seed in range(12)]
    assert not any(run["observable"][TIMES <= 800].any() for run in runs)
    misses = [run["range"].iloc[-1] - np.linalg.norm(source[-1] - observer[-1]) for run in runs]
    bound = range_bound(TIMES, observer, source, 0.5)
    assert np.sqrt(np.mean(np.square(misses))) < 1.5 * bound
    assert np.mean([run["range_error"].iloc[-1] for run in runs]) == pytest.approx(bound, rel=0.1)
    assert 0.5 < np.mean([nees(run.iloc[-1], source) for run in runs]) < 1.6


def test_units_origin_order_and_north_do_not_matter():
    table = bearings()
    other = table.assign(
        time=table["time"] * 1e3 + 1.7e12,
        x=table["y"] / 1852 + 500,
        y=-table["x"] / 1852,
        azimuth=table["azimuth"] + 90,
    )[::-1]
    before = other.copy()
    np.testing.assert_allclose(
        pathline.ranging(other)["range"] * 1852, pathline.ranging(table)["range"], rtol=2e-3
    )
    pd.testing.assert_frame_equal(other, before)


def test_a_row_uses_no_later_bearing():
    table = bearings()
    pd.testing.assert_frame_equal(
        pathline.ranging(table[:90], noise=0.5), pathline.ranging(table, noise=0.5)[:90]
    )


def test_the_noise_is_learned_and_wild_bearings_are_left_out(caplog):
    table = bearings()
    table.loc[[0, 30, 100, 119], "azimuth"] += [25, 180, -20, 30]
    found = pathline.ranging(table)
    summary = found.attrs["pathline"]
    assert summary["noise"] == [pytest.approx(0.5, rel=0.25)]
    assert (summary["manoeuvres"], summary["wander"], summary["bias_error"]) == (0, [0], [0])
    assert "4 wild bearing(s)" in caplog.text
    assert found["range"][118] == pytest.approx(np.linalg.norm(SOURCE[118] - TURNS_ONCE[118]), rel=0.06)


def test_exact_bearings_give_the_exact_range():
    found = pathline.ranging(bearings(noise=0), noise=1e-3).iloc[-1]
    np.testing.assert_allclose(
        found[["x", "y", "vx", "vy"]].to_numpy(float), [*SOURCE[-1], -3, -2], rtol=1e-4
    )


@pytest.mark.parametrize(("velocity", "jitter"), [([6, 2], 0), ([0, 0], 0), ([6, 2], 2)])
def test_an_observer_that_never_turns_is_told_so(velocity, jitter, cli, tmp_path):
    table = bearings(course(TIMES, [0, 0], velocity))
    table[["x", "y"]] += np.random.default_rng(1).normal(0, jitter, (len(TIMES), 2))
    table.to_csv(tmp_path / "in.csv", index=False)
    run = cli("ranging", tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    assert run.status == 0
    assert "not observable: the observer never turns" in run.err
    assert pd.read_csv(tmp_path / "out.csv")[["range", "x", "vy"]].isna().all(axis=None)


def test_a_turn_too_slight_gives_no_number(caplog):
    found = pathline.ranging(bearings(course(TIMES, [0, 0], [6, 2], [(800, 60, 1)]), noise=2))
    assert not found["observable"].any()
    assert "too slight" in caplog.text


def test_the_batch_takes_over_after_the_source_turns():
    source = course(TIMES, [3000, 7000], [-3, -2], [(1050, 60, -100)])
    found = pathline.ranging(bearings(ZIGZAG, source, 0.3), smooth=False)
    noticed = found["time"][found["manoeuvre"]].iloc[0]
    assert 1050 < noticed < 1400
    assert list(found["estimator"]) == ["batch" if time >= noticed else "filter" for time in TIMES]
    assert not found["manoeuvre"].iloc[-1]
    assert found["range"].iloc[-1] == pytest.approx(np.linalg.norm(source[-1] - ZIGZAG[-1]), rel=0.1)
    assert nees(found.iloc[-1], source) < 4


def test_the_rows_before_a_manoeuvre_is_noticed_are_revised():
    source = course(TIMES, [3000, 7000], [-3, -2], [(1050, 60, -100)])
    found = pathline.ranging(bearings(ZIGZAG, source, 0.3))
    assert found["observable"].all() and (found["estimator"] == "batch").all()
    assert (
        np.abs(found[["x", "y"]] - source).to_numpy() < 3 * found[["x_error", "y_error"]].to_numpy()
    ).all()


def test_a_smoothed_steady_course_ends_as_the_filter_does():
    filtered, smoothed = (pathline.ranging(bearings(), noise=0.5, smooth=smooth) for smooth in (False, True))
    names = ["x", "y", "vx", "vy", "x_error", "vy_error", "cov_x_vy", "range", "range_error"]
    assert smoothed[names].iloc[-1].to_numpy() == pytest.approx(filtered[names].iloc[-1].to_numpy(), rel=0.06)
    assert smoothed["range"][0] == pytest.approx(
        np.linalg.norm(SOURCE[0]), abs=3 * smoothed["range_error"][0]
    )


def test_errors_that_wander_are_no_manoeuvre_and_widen_the_errors(caplog):
    wanders = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(0, 0.5, (6, len(TIMES))))
    wanders += np.array([[-0.7], [-0.4], [-0.1], [0.1], [0.4], [0.7]])
    exact = bearings(ZIGZAG, noise=0)
    runs = [pathline.ranging(exact.assign(azimuth=exact["azimuth"] + wander)) for wander in wanders]
    assert not any(run["manoeuvre"].any() for run in runs)
    assert 0.4 < np.mean([nees(run.iloc[-1], SOURCE) for run in runs]) < 1.6
    assert np.median([run.attrs["pathline"]["wander"] for run in runs]) == pytest.approx(0.55, abs=0.15)
    assert "The bearings' errors last" in caplog.text


def test_a_manoeuvre_is_found_among_errors_that_wander():
    source = course(TIMES, [3000, 7000], [-3, -2], [(1050, 60, -100)])
    table = bearings(ZIGZAG, source, 0)
    table["azimuth"] += lfilter([0.8], [1, -0.6], np.random.default_rng(0).normal(0, 0.1, len(TIMES)))
    found = pathline.ranging(table)
    assert 1050 < found["time"][found["manoeuvre"]].iloc[0] < 1500
    assert nees(found.iloc[-1], source) < 4


def test_a_bias_is_learned_where_the_path_shows_it():
    observer = course(TIMES, [0, 0], [6, 0], [(300, 1500, 330)])
    source = course(TIMES, [2500, -1200], [0, 0])
    table = bearings(observer, source, 0.2)
    found = pathline.ranging(table.assign(azimuth=table["azimuth"] + 4))
    summary = found.attrs["pathline"]
    assert (summary["manoeuvres"], summary["bias"]) == (0, [pytest.approx(4, abs=0.4)])
    assert nees(found.iloc[-1], source) < 4


def test_a_stated_bias_widens_the_errors_across_the_line_of_sight():
    table = bearings(source=course(TIMES, [3000, 40000], [-3, -2]), noise=0.05)
    last = pathline.ranging(table, noise=0.05, bias_error=1).iloc[-1]
    across = np.sqrt(last["x_error"] ** 2 + last["y_error"] ** 2 - last["range_error"] ** 2)
    assert across == pytest.approx(last["range"] * np.radians(1), rel=0.15)
    with pytest.raises(pathline.PathlineError, match="bias_error is -1"):
        pathline.ranging(bearings(), bias_error=-1)


def test_old_manoeuvres_are_forgotten_without_losing_the_source(monkeypatch):
    monkeypatch.setattr("pathline.bearings_only.filter.MOST_MANOEUVRES", 1)
    observer = course(TIMES, [0, 0], [12, 4], [(100 + 200 * k, 30, 120 * (-1) ** (k + 1)) for k in range(8)])
    source = course(TIMES, [5000, 6000], [4, 0], [(600, 30, -100), (1200, 30, 110)])
    found = pathline.ranging(bearings(observer, source, 0.05), noise=0.05)
    assert found.attrs["pathline"]["manoeuvres"] >= 2
    assert found["range"].iloc[-1] == pytest.approx(np.linalg.norm(source[-1] - observer[-1]), rel=0.05)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda table: table[:5], "too short"),
        (lambda table: table[:12], "give --noise"),
        (lambda table: table.drop(columns="time"), "add a column time"),
        (lambda table: table.drop(columns="x"), "observer's x"),
        (lambda table: table.assign(elevation=5.0), "observer's z"),
        (lambda table: table.assign(elevation=95.0, z=0.0), "beyond 90"),
        (lambda table: pd.concat([table, table]), "two bearings at time 0"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(spoil, cause):
    with pytest.raises(pathline.PathlineError, match=cause):
        pathline.ranging(spoil(bearings()))
