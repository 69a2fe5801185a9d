from itertools import combinations

import numpy as np
import pytest

from pathline.waveforms.beams import law_of_sines
from pathline.waveforms.geometry import GeodeticArray, ReceiverArray
from pathline.waveforms.grouping import Tdoa
from pathline.waveforms.location import Propagation, direction_of, position_of

SQUARE = np.array([[0.0, 0], [100, 0], [100, 100], [0, 100]])


def tdoas_from(ranges):
    """Exact detections of a wave of speed 1."""
    return [
        Tdoa(i, j, ranges[j] - ranges[i], 1e-4, 0, 0, 1, 0.1, 0.9, 1, 1, 1e-2, np.inf)
        for i, j in combinations(range(len(ranges)), 2)
    ]


@pytest.mark.parametrize("seed", range(20))
def test_exact_delays_give_the_position_inside_or_outside(seed):
    rng = np.random.default_rng(seed)
    dimensions = 2 + seed % 2
    array, source = (
        ReceiverArray(rng.uniform(0, 100, (dimensions + 2, dimensions))),
        rng.uniform(-200, 300, dimensions),
    )
    fix = position_of(tdoas_from(array.ranges(source)), Propagation(array, 1))
    np.testing.assert_allclose(fix.belief.mean, source, atol=1e-3)
    assert not fix.ambiguous


def test_a_plane_of_receivers_gives_the_upper_mirror_image_and_says_so():
    array = ReceiverArray(np.pad([*SQUARE, [30, 60]], ((0, 0), (0, 1))))
    fix = position_of(tdoas_from(array.ranges(np.array([20, 70, -40]))), Propagation(array, 1))
    np.testing.assert_allclose(fix.belief.mean, [20, 70, 40], atol=1e-3)
    assert fix.ambiguous


def test_three_receivers_say_when_two_hyperbolas_cross_twice():
    array = ReceiverArray(SQUARE[:3])
    assert position_of(tdoas_from(array.ranges(np.array([160, -70]))), Propagation(array, 1)).ambiguous
    assert not position_of(tdoas_from(array.ranges(np.array([60, 40]))), Propagation(array, 1)).ambiguous


def test_delays_that_no_source_gives_are_refused():
    delays = tdoas_from([0, 60, 0, 60])
    assert position_of(delays, Propagation(ReceiverArray(SQUARE), 1)) is None
    assert direction_of(delays, Propagation(ReceiverArray(SQUARE), 1)) is None


@pytest.mark.parametrize(
    ("positions", "azimuth", "elevation", "expected"),
    [
        ([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], 200, -35, [200, -35]),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 0]], 100, -35, [100, 35]),
        ([[0, 0], [1, 0], [0, 1]], 300, 50, [300]),
        ([[0, 0], [1, 0]], 150, 0, [30]),
        ([[1, 0, 0], [0, 0, 0]], 30, 0, [150]),
    ],
)
def test_a_plane_wave_gives_its_direction(positions, azimuth, elevation, expected):
    positions = np.array(positions, float)
    a, e = np.radians([azimuth, elevation])
    towards = np.array([np.sin(a) * np.cos(e), np.cos(a) * np.cos(e), np.sin(e)])
    fix = direction_of(
        tdoas_from(-positions @ towards[: positions.shape[1]]), Propagation(ReceiverArray(positions), 1)
    )
    np.testing.assert_allclose(fix.belief.mean, expected, atol=1e-4)


def test_the_globe_has_the_known_lengths_and_finds_a_far_source():
    # One degree along the equator is 111,319.5 m, and along the meridian from it 110,574.4 m.
    globe = GeodeticArray(np.array([[0, 179.5], [0, -179.5], [1, 179.5]]), None)
    np.testing.assert_allclose(globe.ranges(globe.positions[0]), [0, 111_319.5, 110_574.4], atol=0.5)
    globe = GeodeticArray(np.array([[60.0, 10], [40, -8], [38, 24], [52, 0], [47, 19]]), None)
    four = GeodeticArray(np.array([[60.0, 10], [40, -8], [38, 24], [52, 0]]), None)
    fix = position_of(tdoas_from(globe.ranges(globe.positions[4])[:4]), Propagation(four, 1))
    np.testing.assert_allclose(four.geodetic(fix.belief.mean), [47, 19], atol=1e-6)


def test_the_law_of_sines_crosses_bearings_that_meet():
    np.testing.assert_allclose(law_of_sines(SQUARE[0], SQUARE[1], 45, 0), [100, 100])
    np.testing.assert_allclose(law_of_sines(SQUARE[0], SQUARE[1], 135, 225), [50, -50])
    assert law_of_sines(SQUARE[0], SQUARE[1], -10, 10) is None
    assert law_of_sines(SQUARE[0], SQUARE[1], 45, 180) is None
