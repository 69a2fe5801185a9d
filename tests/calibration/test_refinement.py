from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pathline import fuse
from pathline.calibration import observed, refine
from pathline.calibration.epipolar import intersect
from pathline.formats.rigs.stored import read_rig
from pathline.sensors.bearing import Bearing
from pathline.simulation.views import aimed, camera_arc, sighted

POINTS = np.random.default_rng(0).uniform(0, 100, (300, 3))


def refined(true, given, noise):
    """The result, and how far it puts each point from its place."""
    sensor, body = np.mgrid[: len(true), : len(POINTS)].reshape(2, -1)
    measured = np.random.default_rng(1).normal([each.project(POINTS) for each in true], noise)
    seen = observed(sensor, body, np.zeros((len(body), 3)), np.vstack(measured))

    def points(sensors):
        rays = [each.rays(own, POINTS.mean(axis=0)) for each, own in zip(sensors, measured, strict=True)]
        return intersect(body, np.vstack([r.origin for r in rays]), np.vstack([r.direction for r in rays]))

    result = refine(tuple(given), seen._replace(error=noise * seen.error), points(given))
    return result, points(result.sensors) - POINTS


def test_a_pitch_error_of_a_narrow_pair_leaves_the_depth_alone():
    true = [aimed("", np.array([x, -900.0, 50]), np.array([x, 0, 50]), 5000) for x in (30, 70)]
    result, errors = refined(true, [true[0], true[1].turned(np.degrees([12 / 5000, 0, 0]))], 1.5)
    assert abs(errors[:, 1].mean()) < 0.15 * errors[:, 1].std()
    assert result.shifts == pytest.approx([6, 6], abs=0.3) and result.family == "pointing"


def test_one_knocked_camera_is_put_back_and_the_scene_stays():
    true = camera_arc(4).sensors
    knocked = replace(true[0].turned(np.array([0.1, 0.15, 0.1])), position=true[0].position * 1.01)
    result, errors = refined(true, [knocked, *true[1:]], 0.2)
    assert result.family == "pose and focal length" and (result.shifts[1:] < 0.1).all()
    assert np.abs(errors.mean(axis=0)).max() < 0.01 and errors.std() < 0.03


def test_a_missed_distortion_is_found():
    given = camera_arc(4).sensors
    bent = replace(given[1], lens=replace(given[1].lens, distortion=np.array([-0.3, 0, 0, 0])))
    result, errors = refined([given[0], bent, *given[2:]], given, 0.1)
    assert result.sensors[1].lens.distortion[0] == pytest.approx(-0.3, abs=0.04) and errors.std() < 0.015


def test_a_bearing_s_bias_is_found():
    given = [
        Bearing("", np.array(at, float)) for at in ([-50, 0, 0], [150, 0, 0], [50, 160, 0], [50, -60, 90])
    ]
    result, _ = refined([given[0].turned(np.array([1.0, -0.5])), *given[1:]], given, 0.05)
    assert np.array([each.bias for each in result.sensors]) == pytest.approx(
        np.outer([1, 0, 0, 0], [1, -0.5]), abs=0.03
    )


def test_a_camera_too_far_out_to_match_is_found_again(tmp_path):
    rig = camera_arc(4)
    rig = replace(rig, sensors=tuple(replace(camera, noise=0.2) for camera in rig.sensors))
    sightings = sighted(
        pd.DataFrame(POINTS, columns=list("xyz")).assign(frame=0), rig, np.random.default_rng(0)
    )
    knocked = replace(rig.sensors[0], position=rig.sensors[0].position + np.array([0, 0, 2.5]))
    fuse(sightings, replace(rig, sensors=(knocked, *rig.sensors[1:])), refine_rig=tmp_path / "better.json")
    for found, true in zip(read_rig(tmp_path / "better.json").sensors, rig.sensors, strict=True):
        assert found.project(POINTS) == pytest.approx(true.project(POINTS), abs=0.4)
