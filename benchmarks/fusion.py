"""Fusion on simulations: Klein's racetrack and table 10.3, and paths against single frames."""

import numpy as np
import pandas as pd
from common import print_table, timed

import pathline
from pathline.assignment.packing import pack, zero_one_program
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Rig
from pathline.simulation.paths import swirling
from pathline.simulation.views import camera_arc, merged, sighted

LAYOUTS, RUNS = 100, 5


def real(points, sightings):
    """Whether two of each point's sightings come from one particle."""
    sources = np.sort(np.append(sightings["source"], -1)[points.filter(regex="^row_")], axis=1)
    return ((np.diff(sources) == 0) & (sources[:, 1:] >= 0)).any(axis=1)


def racetrack():
    """Ten emitters on an oval 60 miles north of three stations; found means within 3 miles."""
    rng = np.random.default_rng(0)
    straight, radius = 60, 12
    along = rng.uniform(0, straight + np.pi * radius, 10 * LAYOUTS)
    turn, side = np.maximum(along - straight, 0) / radius, rng.choice([-1, 1], len(along))
    x = side * (np.minimum(along, straight) - straight / 2 + radius * np.sin(turn))
    truth = pd.DataFrame({"frame": np.arange(len(x)) // 10, "x": x, "y": 60 + side * radius * np.cos(turn)})
    truth["particle"] = truth.index
    stations = tuple(Bearing(f"at {east}", np.array([east, 0, 0.0]), 0.5) for east in (-50, 0, 50))
    rig = Rig(stations, np.array([[-60.0, 60], [30, 90]]))
    sharp = sighted(truth, rig, rng, noise=0.5, missed=0, clutter=0)
    for name, sightings in (
        ("every bearing resolved", sharp),
        ("bearings within 2 degrees merged", merged(sharp, 2)),
    ):
        for method in ("auto", "exact", "relaxed"):
            points = pathline.fuse(sightings, rig, method=method)
            yield {
                "racetrack": name,
                "method": method,
                "found of 10": 10 * pathline.score(points, truth, radius=3)["point_recall"],
                "reported": len(points) / LAYOUTS,
            }


def random_problem(rng, reports, sparsity):
    cells = rng.choice(reports**3, round(sparsity * reports**3), replace=False)
    members = np.column_stack(np.unravel_index(cells, (reports,) * 3)) + reports * np.arange(3)
    return members, rng.uniform(0, 1, len(cells)), 3 * reports


def table_10_3():
    """Triples drawn at random with uniform gains: the loss against HiGHS's optimum, and the speed-up."""
    rng, losses = np.random.default_rng(0), []
    pack(*random_problem(rng, 5, 1), "relaxed")
    for reports in (5, 10, 15, 20):
        row = {"reports": reports}
        for sparsity in (0.05, 0.1, 0.25, 0.5, 1):
            exact = relaxed = 0
            for _ in range(RUNS if reports < 15 else 2):
                problem = random_problem(rng, reports, sparsity)
                best, slow = timed(lambda p=problem: zero_one_program(*p))
                near, quick = timed(lambda p=problem: pack(*p, "relaxed"))
                losses.append(1 - near.total / problem[1][best].sum())
                exact, relaxed = exact + slow, relaxed + quick
            loss = np.mean(losses[-(RUNS if reports < 15 else 2) :])
            row[f"sparsity {sparsity}"] = f"{abs(loss):.2%}, {exact / relaxed:.0f}x"
        yield row
    yield {"reports": f"mean loss {np.mean(losses):.2%}"}


def two_cameras():
    rng, rig = np.random.default_rng(0), camera_arc(2)
    truth = swirling(rng, 1000, 20, (100, 100, 100), speed=0.3)
    sightings = sighted(truth, rig, rng)
    for method in ("auto", "first-fit", "tracks", "hinge"):
        points = pathline.fuse(sightings, rig, method=method)
        right = real(points, sightings)
        shares = {"found": right.sum() / len(truth), "ghosts": 1 - right.mean()}
        yield {"two cameras": method, **shares, "ghosts expected": 1 - points["probability"].mean()}


if __name__ == "__main__":
    for rows in (racetrack, two_cameras, table_10_3):
        print_table(list(rows()))
