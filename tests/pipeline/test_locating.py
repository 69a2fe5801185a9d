from itertools import product

import numpy as np
import pandas as pd
import pytest

import pathline
from pathline.simulation.observer import true_angles
from pathline.simulation.waveforms import Emitter, record, sweep
from pathline.waveforms.beams import law_of_sines

SPREAD = np.array([[0.0, 0], [20, 1], [22, 19], [-1, 21], [9, -6]])
COMPACT = 0.05 * np.array([[1.0, 1], [-1, 1], [-1, -1], [1, -1]])
AIR = {"rate": 8000, "speed": 343}


def sound(positions, receivers, count=4096, seed=0):
    emitters = [Emitter(position, band=(0.02, 0.45)) for position in positions]
    return record(np.random.default_rng(seed), emitters, receivers, count, **AIR).real


def test_spread_receivers_place_several_sources_and_no_ghost():
    sources = [[-5, 9], [4, 15], [13, 6]]
    found = pathline.correlate(sound(sources, SPREAD, 8192), receivers=SPREAD, **AIR).sort_values("x")
    np.testing.assert_allclose(found[["x", "y"]], sources, atol=0.02)


def test_position_and_velocity_have_an_honest_covariance():
    receivers, names = SPREAD[:4] * 1000, ["x", "y", "vx", "vy"]
    truth, medium = np.array([6e3, 13e3, 120, -200]), {"rate": 1e5, "speed": 3e8, "carrier": 1e8}
    scores = []
    for seed in range(15):
        waves = record(
            np.random.default_rng(seed), [Emitter(truth[:2], truth[2:])], receivers, 2048, noise=0.5, **medium
        )
        ((_, row),) = pathline.correlate(waves, receivers=receivers, max_doppler=200, **medium).iterrows()
        upper = np.array([[row.get(f"cov_{a}_{b}", 0) for b in names] for a in names])
        covariance = upper + upper.T + np.diag([row[f"{name}_error"] ** 2 for name in names])
        miss = row[names].to_numpy(float) - truth
        assert (np.abs(miss) < [100, 100, 5, 5]).all()
        scores.append(miss @ np.linalg.solve(covariance, miss) / 4)
    assert 0.5 < np.mean(scores) < 1.6


def test_a_far_source_gets_a_direction_though_the_array_is_wide():
    found = pathline.correlate(sound([[3e5, 4e5]], SPREAD / 10), receivers=SPREAD / 10, **AIR)
    assert found["azimuth"].tolist() == pytest.approx([36.87], abs=0.1)


def test_positions_are_spots_that_link_takes():
    paths = [[[3 + 0.3 * frame, 8], [15, 14 - 0.3 * frame]] for frame in range(8)]
    waves = np.vstack([sound(now, SPREAD[:4], 2048, seed) for seed, now in enumerate(paths)])
    spots = pathline.correlate(waves, receivers=SPREAD[:4], window=2048 / 8000, **AIR)
    tracks = pathline.link(spots)
    assert sorted(tracks.groupby("particle")["x"].agg(["size", "max"]).round(1).values.tolist()) == [
        [8, 5.1],
        [8, 15],
    ]


def test_directions_are_sightings_that_fuse_takes(cli, tmp_path):
    centres = {"west": [0, 0], "east": [30, 0], "north": [10, 35]}
    for seed, (name, centre) in enumerate(centres.items()):
        np.save(tmp_path / "sound.npy", sound([[12, 17]], COMPACT + centre, seed=seed))
        pd.DataFrame(COMPACT + centre, columns=["x", "y"]).to_csv(tmp_path / f"{name}.csv", index=False)
        options = "--rate", 8000, "--speed", 343, "--receivers", tmp_path / f"{name}.csv"
        assert (
            cli("correlate", tmp_path / "sound.npy", *options, "-o", tmp_path / f"{name}-seen.csv").status
            == 0
        )
    sightings = pd.concat([pd.read_csv(tmp_path / f"{name}-seen.csv") for name in centres])
    sensors = [
        {"name": name, "kind": "bearing", "position": [*at, 0], "noise": 0.3} for name, at in centres.items()
    ]
    rig = {"format": "pathline-rig", "version": 1, "volume": [[0, 30], [1, 30], [0, 0]], "sensors": sensors}
    np.testing.assert_allclose(pathline.fuse(sightings, rig)[["x", "y"]], [[12, 17]], atol=0.2)


def test_beams_that_cross_at_ghosts_share_no_waveform():
    sources = np.array([[-900.0, 4000], [1100, 5200], [2600, 3900]])
    stations = np.array([[0.0, 0], [3000, 0]])
    bearings = [true_angles(station[None], sources)[:, 0] for station in stations]
    assert sum(law_of_sines(*stations, a, b) is not None for a, b in product(*bearings)) >= 8

    scanner = {"x": 0, "y": 0, "azimuth": -25, "beamwidth": 4, "scan_rate": 18}
    beams = [{"x": 3000, "y": 0, "azimuth": a, "beamwidth": 6, "scan_rate": 0} for a in range(-48, 1, 6)]
    antennas, medium = pd.DataFrame([scanner, *beams]), {"rate": 4000, "speed": 1e5}
    waves = sweep(np.random.default_rng(0), [Emitter(at) for at in sources], antennas, 16_000, **medium)
    found = pathline.correlate(waves, receivers=antennas, **medium)
    np.testing.assert_allclose(found[["x", "y"]], sources, atol=120)
    assert (
        np.abs(found[["x", "y"]] - sources).to_numpy() < 3 * found[["x_error", "y_error"]].to_numpy()
    ).all()


def test_a_wrong_speed_is_not_turned_into_a_position(caplog):
    found = pathline.correlate(
        sound([[4, 15]], SPREAD), receivers=SPREAD, rate=8000, speed=250, locate="position"
    )
    assert found.empty
    assert "check the receivers' order and positions, and --speed" in caplog.text


@pytest.mark.parametrize(
    ("receivers", "options", "cause"),
    [
        (COMPACT, {"speed": None}, "give --speed"),
        (COMPACT[:3], {}, "3 receivers, but the recordings have 4"),
        (COMPACT * 0, {}, "one place"),
        (COMPACT * np.nan, {}, "is no x"),
        (np.outer(range(4), [0, 0, 1]), {}, "vertical line"),
        (np.outer(range(4), [1, 0, 0]), {"locate": "position"}, "not in line"),
        (pd.DataFrame({"a": range(4)}), {}, "no positions"),
        (pd.DataFrame({"x": range(4), "y": 0, "scan_rate": 1}), {}, "just one a scan_rate"),
    ],
)
def test_bad_receivers_are_refused_with_the_cause(receivers, options, cause):
    with pytest.raises(pathline.PathlineError, match=cause):
        pathline.correlate(sound([[4, 15]], COMPACT), receivers=receivers, **(AIR | options))
