"""`ranging` against the Cramér-Rao bound, beside Stone Soup's Cartesian extended Kalman filter.

Name parts to run only those: one_turn, in_space, manoeuvres, wander, landmarks.
"""

import logging
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_folder, print_table, timed
from scipy import signal, stats

import pathline
from pathline.simulation.observer import course, range_bound, take_bearings

STEP, NOISE = 20.0, 1.0
TIMES = np.arange(90) * STEP
OBSERVER = course(TIMES, [0, 0], [6, 2], [(800, 120, -120)])
SOURCE = course(TIMES, [3000, 9000], [-3, -2])


def by_pathline(table, noise=NOISE):
    found = pathline.ranging(table, noise=noise)
    last = found.iloc[-1]
    names = [prefix + axis for prefix in ("", "v") for axis in "xyz" if axis in table]
    upper = np.array([[last.get(f"cov_{a}_{b}", 0) for b in names] for a in names])
    covariance = upper + upper.T + np.diag([last[f"{name}_error"] ** 2 for name in names])
    return last[names].to_numpy(float), covariance, found


def by_stone_soup(table, guess):
    """Started on the first bearing at a guessed range, give or take half; at rest, give or take 5 m/s."""
    from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import ExtendedKalmanPredictor
    from stonesoup.types.angle import Bearing
    from stonesoup.types.array import StateVector
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import ExtendedKalmanUpdater

    angles, places = np.radians(90 - table["azimuth"].to_numpy()), table[["x", "y"]].to_numpy()
    along = np.array([np.cos(angles[0]), np.sin(angles[0])])
    across = np.array([-along[1], along[0]]) * np.radians(NOISE)
    mean, covariance = np.zeros(4), 25 * np.eye(4)
    mean[::2] = places[0] + guess * along
    covariance[::2, ::2] = guess**2 * (np.outer(along, along) / 4 + np.outer(across, across))
    start = datetime(2000, 1, 1)
    state = GaussianState(mean, covariance, start)
    predictor = ExtendedKalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0)] * 2))
    updater = ExtendedKalmanUpdater(None)
    for time, place, angle in list(zip(TIMES, places, angles, strict=True))[1:]:
        now = start + timedelta(seconds=time)
        model = Cartesian2DToBearing(
            4, (0, 2), np.array([[np.radians(NOISE) ** 2]]), translation_offset=StateVector(place)
        )
        detection = Detection([Bearing(angle)], now, measurement_model=model)
        state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=now), detection))
    order = [0, 2, 1, 3]
    return np.asarray(state.state_vector, float).ravel()[order], np.asarray(state.covar, float)[
        np.ix_(order, order)
    ]


def judged(results, observer, source):
    """The rms error of the last range, and the mean NEES of the last state, where there is one."""
    truth = np.append(source[-1], (source[-1] - source[-2]) / STEP)
    known = [result[:2] for result in results if np.isfinite(result[0]).all()]
    ranges = [np.linalg.norm(mean[: source.shape[1]] - observer[-1]) for mean, _ in known]
    error = np.sqrt(np.mean((np.array(ranges) - np.linalg.norm(source[-1] - observer[-1])) ** 2))
    nees = np.mean([(mean - truth) @ np.linalg.solve(spread, mean - truth) for mean, spread in known])
    return {"runs with a range": len(known), "range error (m)": float(error), "NEES": float(nees)}


def compare(methods, observer, source, runs):
    tables = [
        take_bearings(np.random.default_rng(seed), TIMES, observer, source, NOISE) for seed in range(runs)
    ]
    bound, states = range_bound(TIMES, observer, source, NOISE), 2 * source.shape[1]
    rows = []
    for name, method in methods.items():
        method(tables[0])
        results, seconds = timed(lambda method=method: [method(table) for table in tables])
        row = {"method": name} | judged(results, observer, source)
        rows.append(row | {"error / bound": row["range error (m)"] / bound, "ms a run": 1e3 * seconds / runs})
    low, high = stats.chi2.ppf([0.025, 0.975], states * runs) / runs
    distance = np.linalg.norm(source[-1] - observer[-1])
    print(f"Bound {bound:.1f} m of {distance:.0f} m; NEES {low:.2f} to {high:.2f}.\n")
    print_table(rows)


def one_turn():
    first = float(np.linalg.norm(SOURCE[0]))
    methods = {
        "pathline": by_pathline,
        "Stone Soup, told the true first range": lambda table: by_stone_soup(table, first),
        "Stone Soup, told a third of it": lambda table: by_stone_soup(table, first / 3),
    }
    compare(methods, OBSERVER, SOURCE, 200)


def in_space():
    observer, source = np.column_stack([OBSERVER, 0 * TIMES]), np.column_stack([SOURCE, 2000 + 0.3 * TIMES])
    methods = {"pathline": by_pathline, "pathline, noise learned": lambda table: by_pathline(table, None)}
    compare(methods, observer, source, 60)


def far_off(results, sights):
    scores = np.array(
        [(found["range"] - np.linalg.norm(sights, axis=1)) / found["range_error"] for found in results]
    )
    return 100 * float(np.mean(np.abs(scores[np.isfinite(scores)]) > 3))


def manoeuvres(runs=12, noise=0.3):
    observer = course(TIMES, [0, 0], [6, 2], [(400, 60, -120), (800, 60, 120), (1400, 60, -120)])
    rows = []
    for name, turns in {
        "none": [],
        "100° in 1 min": [(1050, 60, -100)],
        "60° in 15 min": [(900, 900, -60)],
    }.items():
        source = course(TIMES, [3000, 7000], [-3, -2], turns)
        tables = [
            take_bearings(np.random.default_rng(seed), TIMES, observer, source, noise) for seed in range(runs)
        ]
        results = [by_pathline(table, noise) for table in tables]
        noticed = [
            found["time"][found["manoeuvre"]].min() for *_, found in results if found["manoeuvre"].any()
        ]
        row = {"source's turn": name, "noticed": f"{len(noticed)} of {runs}"}
        row["after (s)"] = float(np.median(noticed) - turns[0][0]) if turns and noticed else ""
        causal = [pathline.ranging(table, noise=noise, smooth=False) for table in tables]
        row["rows over 3 errors off, %"] = far_off([found for *_, found in results], source - observer)
        row["with --no-smooth"] = far_off(causal, source - observer)
        rows.append(
            row
            | {"range (m)": float(np.linalg.norm(source[-1] - observer[-1]))}
            | judged(results, observer, source)
        )
    print_table(rows)


def steady(name, series):
    """Each series is a table of bearings, and where the source was at its last. None manoeuvres."""
    alarms, misses, scores = 0, [], []
    for table, source in series:
        found = pathline.ranging(table)
        alarms += found["manoeuvre"].any()
        truth, last = np.linalg.norm(source - table[["x", "y"]].to_numpy()[-1]), found.iloc[-1]
        if last["observable"]:
            misses.append(abs(last["range"] / truth - 1))
            scores.append((last["range"] - truth) / last["range_error"])
    return {
        "errors": name,
        "series": len(series),
        "false manoeuvres": int(alarms),
        "with a range": len(misses),
    } | {
        "median range error, %": 100 * float(np.median(misses)),
        "error / stated error": float(np.sqrt(np.mean(np.square(scores)))),
    }


def wander(runs=12):
    rng, rows = np.random.default_rng(0), []
    exact = take_bearings(rng, TIMES, OBSERVER, SOURCE, 0)
    cases = {}
    for r in (0.5, 0.8, 0.95):
        errors = signal.lfilter([np.sqrt(1 - r * r)], [1, -r], rng.normal(0, 0.5, (runs, 200)))
        cases[f"simulated, 0.5°, correlation {r}"] = errors[:, -len(TIMES) :]
    if data := data_folder():
        beacons = pd.read_csv(data / "bearings_roh" / "roh.csv").groupby(["tag", "sensor_x", "sensor_y"])
        real = np.unwrap([angles[: len(TIMES)] for _, angles in beacons["azimuth"]], period=360)
        cases["an infrared receiver's, on this path"] = real - real.mean(axis=1, keepdims=True)
    for name, errors in cases.items():
        rows.append(steady(name, [(exact.assign(azimuth=exact["azimuth"] + e), SOURCE[-1]) for e in errors]))
    print_table(rows)


def victoria_park():
    """A laser's bearings of trees, with the vehicle's path and the trees' places as GTSAM fits them."""
    import gtsam

    noise, solver = gtsam.noiseModel.Diagonal.Sigmas, gtsam.ISAM2()
    graph, guesses, pose = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.Pose2()
    graph.add(gtsam.PriorFactorPose2(0, pose, noise(np.full(3, 1e-4))))
    guesses.insert(0, pose)
    step, trees, seen = 0, set(), []
    for line in (Path(gtsam.__file__).parent / "Data" / "victoria_park.txt").read_text().splitlines():
        kind, here, there, *numbers = line.split()
        here, there, numbers = int(here), int(there), np.array(numbers, float)
        if kind == "ODOMETRY":
            if (step := step + 1) % 40 == 0:
                solver.update(graph, guesses)
                solver.update()
                graph, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
                pose = solver.calculateEstimatePose2(here)
            moved = gtsam.Pose2(*numbers[:3])
            guesses.insert(there, pose := pose.compose(moved))
            graph.add(gtsam.BetweenFactorPose2(here, there, moved, noise(np.sqrt(numbers[[3, 6, 8]]))))
            continue
        bearing, spread = np.arctan2(numbers[1], numbers[0]), noise(np.sqrt(numbers[2]) * np.array([0.1, 1]))
        graph.add(
            gtsam.BearingRangeFactor2D(here, there, gtsam.Rot2(bearing), np.hypot(*numbers[:2]), spread)
        )
        if there not in trees:
            trees.add(there)
            guesses.insert(there, pose.transformFrom(numbers[:2]))
        seen.append((there, step, here, bearing))
    solver.update(graph, guesses)
    best = gtsam.LevenbergMarquardtOptimizer(solver.getFactorsUnsafe(), solver.calculateEstimate()).optimize()
    rows = [
        (tree, step, *best.atPose2(at).translation(), 90 - np.degrees(best.atPose2(at).theta() + bearing))
        for tree, step, at, bearing in seen
    ]
    table = pd.DataFrame(rows, columns=["tree", "time", "x", "y", "azimuth"]).drop_duplicates(
        ["tree", "time"]
    )
    return table, {tree: best.atPoint2(tree) for tree in trees}


def landmarks(count=25):
    table, places = victoria_park()
    series = [
        (table[table["tree"] == tree], places[tree]) for tree in table["tree"].value_counts().index[:count]
    ]
    print_table([steady("trees in Victoria Park", series)])


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.ERROR)
    parts = {part.__name__: part for part in (one_turn, in_space, manoeuvres, wander, landmarks)}
    for name in sys.argv[1:] or parts:
        parts[name]()
