import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, special

import pathline
from pathline.detection.spots.detector import find_spots
from pathline.detection.spots.learning import learn_detector
from pathline.simulation.movies import rendered

SHAPE = (160, 192)
Y, X = np.indices(SHAPE)
HILL = 20 + 600 * np.exp(-((X - 70) ** 2 + (Y - 90) ** 2) / 5000) + X / 2


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def lattice(rng, gap=24, frames=4, shape=SHAPE):
    """Spots well apart, each anywhere within a few pixels."""
    grid = np.mgrid[:frames, *(slice(gap // 2, length - gap // 3, gap) for length in shape)].reshape(
        len(shape) + 1, -1
    )
    position = grid[:0:-1].T + rng.uniform(-2, 2, (grid.shape[1], len(shape)))
    return pd.DataFrame(position, columns=list("xyz"[: len(shape)])).assign(frame=grid[0])


def radial(truth, profile):
    frames = np.zeros((truth.frame.max() + 1, *SHAPE))
    for spot in truth.itertuples():
        frames[spot.frame] += profile(np.hypot(X - spot.x, Y - spot.y))
    return frames


def check(spots, truth, error, f1=1.0):
    scores = pathline.score(spots, truth, radius=2)
    assert scores["point_f1"] >= f1
    assert scores["rmse"] < error


def misses(spots, truth):
    """The errors in x of spots that are all found, in the truth's order; and those spots."""
    nearest = [
        np.argmin(np.hypot(spots.x - s.x, spots.y - s.y) + 99 * (spots.frame != s.frame))
        for s in truth.itertuples()
    ]
    return spots.x.to_numpy()[nearest] - truth.x.to_numpy(), spots.iloc[nearest]


@pytest.mark.parametrize(("size", "photons"), [(0.6, 400), (1.4, 400), (1.4, 20_000)])
def test_positions_reach_the_cramer_rao_bound_and_say_so(rng, size, photons):
    truth = lattice(rng, 16)
    spots = pathline.detect(rng.poisson(20 + rendered(truth, SHAPE, size, photons)))
    mean, moved = (rendered(truth.assign(x=truth.x + step), SHAPE, size, photons) for step in (0, 1e-4))
    bound = (np.sum(((moved - mean) / 1e-4) ** 2 / (20 + mean)) / len(truth)) ** -0.5
    errors, found = misses(spots, truth)
    assert len(spots) == len(truth)
    assert errors.std() < 1.15 * bound
    assert (errors / found.x_error).std() == pytest.approx(1, abs=0.2)
    assert spots.brightness.median() == pytest.approx(photons, rel=0.04)
    assert spots["size"].median() == pytest.approx(size, rel=0.04)


@pytest.mark.parametrize("size", [0.4, 0.7])
def test_small_tracers_do_not_lock_to_pixels(rng, size):
    truth = lattice(rng, 10)
    errors, _ = misses(pathline.detect(rng.poisson(10 + rendered(truth, SHAPE, size, 1500))), truth)
    assert abs(2 * np.mean(errors * np.sin(2 * np.pi * truth.x))) < 0.006


NOISES = {
    "gaussian": lambda rng, shape: rng.normal(100, 3, shape),
    "few photons": lambda rng, shape: rng.poisson(0.3, shape),
    "uneven": lambda rng, shape: rng.poisson(HILL, shape),
    "correlated": lambda rng, shape: ndimage.gaussian_filter(
        rng.normal(size=shape), (0, 1.2, 1.2), mode="wrap"
    ),
    "clipped": lambda rng, shape: rng.normal(0, 3, shape).clip(0).round(),
    "masked": lambda rng, shape: rng.poisson(100, shape) * (np.hypot(X - 90, Y - 80) < 70),
    "step": lambda rng, shape: rng.poisson(50 + 200 * (X + Y / 2 > 130), shape),
    "hot pixels": lambda rng, shape: rng.normal(size=shape) + 200 * (rng.random(SHAPE) < 0.0005),
}


@pytest.mark.parametrize("kind", NOISES)
def test_noise_has_no_spots(rng, kind):
    assert len(pathline.detect(NOISES[kind](rng, (10, *SHAPE)))) <= 1


def test_false_alarms_come_at_the_rate_asked_for(rng):
    assert 0.5 < len(pathline.detect(rng.normal(size=(60, *SHAPE)), false_alarms=2)) / 120 < 1.3


def test_empty_frames_among_full_ones_have_no_ghosts(rng):
    truth = lattice(rng, frames=8).query("frame in (2, 7)")
    check(pathline.detect(rng.poisson(20 + rendered(truth, SHAPE, 1.4, 600))), truth, 0.3)


@pytest.mark.parametrize(("gain", "offset"), [(1e-9, 0), (257, 0), (3, 1e6), (-1, 5000)])
def test_the_intensity_scale_changes_nothing(rng, gain, offset):
    movie = rng.poisson(HILL + rendered(lattice(rng), SHAPE, 1.4, 3000))
    plain, scaled = pathline.detect(movie), pathline.detect(gain * movie + float(offset))
    assert scaled.attrs["pathline"]["spots"] == ("bright" if gain > 0 else "dark")
    assert np.allclose(scaled[["x", "y", "x_error"]], plain[["x", "y", "x_error"]], atol=2e-3)
    assert np.allclose(scaled.brightness, abs(gain) * plain.brightness, rtol=5e-3)


@pytest.mark.parametrize("gap", [2.0, 3.0, 4.5])
def test_overlapping_spots_are_split(rng, gap):
    truth = lattice(rng)
    some = truth.iloc[::6]
    angle = rng.uniform(0, np.pi, len(some))
    truth = pd.concat([truth, some.assign(x=some.x + gap * np.cos(angle), y=some.y + gap * np.sin(angle))])
    check(pathline.detect(rng.poisson(20 + rendered(truth, SHAPE, 1.4, 3000))), truth, 0.12)


def test_a_crowd_is_not_taken_for_noise(rng):
    truth = pd.DataFrame(rng.uniform(0, (191, 159), (1200, 2)), columns=["x", "y"]).assign(frame=0)
    check(
        pathline.detect(rng.poisson(10 + rendered(truth, SHAPE, 0.7, rng.uniform(200, 600, 1200)))),
        truth,
        0.25,
        0.93,
    )


def test_spots_on_the_border_are_kept(rng):
    edge = pd.DataFrame({"frame": 0, "x": [0, 0.3, 191, 100, 60.5, 191], "y": [0, 80, 50.5, 0.2, 159, 159]})
    truth = pd.concat([lattice(rng, frames=1), edge])
    check(pathline.detect(rng.poisson(20 + rendered(truth, SHAPE, 1.4, 5000))), truth, 0.08)


def test_saturated_spots_keep_their_position_and_brightness(rng):
    truth = lattice(rng)
    spots = pathline.detect(
        rng.poisson(20 + rendered(truth, SHAPE, 1.6, 30_000)).clip(0, 255).astype(np.uint8)
    )
    check(spots, truth, 0.05)
    assert spots.brightness.median() == pytest.approx(30_000, rel=0.1)


@pytest.mark.parametrize("frames", [1, 6])
def test_hot_pixels_are_not_spots(rng, frames):
    truth = lattice(rng, frames=frames)
    hot = rng.uniform(20, 2000, SHAPE) * (rng.random(SHAPE) < 0.001)
    check(
        pathline.detect(rendered(truth, SHAPE, 1.4, 150) + hot + rng.normal(size=(frames, *SHAPE))),
        truth,
        0.15,
    )


PROFILES = {
    "large and faint": (48, lambda r: 12 * np.exp(-(r**2) / 98), 0.9),
    "disc": (48, lambda r: 200 * np.clip(10.5 - r, 0, 1), 0.1),
    "airy": (24, lambda r: 20_000 * (2 * special.j1(0.9 * r) / (0.9 * r)) ** 2, 0.02),
}


@pytest.mark.parametrize("kind", PROFILES)
def test_beads_of_other_shapes_are_one_spot_each(rng, kind):
    gap, profile, error = PROFILES[kind]
    truth = lattice(rng, gap)
    check(pathline.detect(rng.poisson(20 + radial(truth, profile))), truth, error)


def test_spots_of_many_sizes(rng):
    truth = lattice(rng)
    size = rng.uniform(0.8, 3, len(truth))
    spots = pathline.detect(rng.poisson(20 + rendered(truth, SHAPE, size, 900 * size**2)))
    check(spots, truth, 0.12)
    assert np.allclose(misses(spots, truth)[1]["size"], size, rtol=0.15)


def test_a_picture_without_noise_is_exact(rng):
    truth = lattice(rng, frames=1)
    check(pathline.detect(rendered(truth, SHAPE, 1.2)[0]), truth, 0.002)


def test_missing_pixels_are_passed_over(rng):
    truth = lattice(rng).query("x > 50")
    movie = rendered(truth, SHAPE, 1.4, 200) + rng.normal(size=(4, *SHAPE))
    movie[(rng.random(movie.shape) < 0.02) | (X < 48)] = np.nan
    check(pathline.detect(movie), truth, 0.15)


def test_stacks_are_detected_in_three_dimensions(rng):
    truth = lattice(rng, 20, 2, (40, 60, 60))
    spots = pathline.detect(rng.poisson(20 + rendered(truth, (40, 60, 60), 1.2, 6000, depth=2)))
    check(spots, truth, 0.12)
    assert spots.attrs["pathline"]["spot size in z"] == pytest.approx(2.4, rel=0.05)
    assert (spots.z_error / spots.x_error).median() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (1, 50), (50, 2), (3, 5, 7), (2, 2, 9, 9), (1, 30, 30)])
@pytest.mark.parametrize("fill", [0.0, np.nan, None])
def test_tiny_and_blank_pictures_give_an_empty_table(rng, shape, fill):
    spots = pathline.detect(rng.normal(size=shape) if fill is None else np.full(shape, fill))
    assert spots.empty
    assert {"frame", "x", "y", "x_error", "y_error", "brightness", "size"} <= set(spots)


def test_options_replace_what_is_learned(rng):
    bright = lattice(rng)
    dark = bright.assign(x=bright.x + 11).query("x < 185")
    movie = rng.poisson(500 + rendered(bright, SHAPE, 1.4, 8000) - rendered(dark, SHAPE, 1.4, 3000))
    spots = pathline.detect(movie, dark=True, size=1.4)
    check(spots, dark, 0.3, 0.98)
    assert spots.attrs["pathline"]["spot size"] == 1.4
    for options in ({"size": 0}, {"size": 500}, {"false_alarms": -1}, {"false_alarms": np.nan}):
        with pytest.raises(pathline.PathlineError, match="give a"):
            pathline.detect(movie, **options)


def test_threads_and_pickling_change_nothing_and_the_input_is_left_alone(rng, monkeypatch):
    movie = rng.poisson(20 + rendered(lattice(rng), SHAPE, 1.4, 600)).astype(np.float32)
    movie.flags.writeable = False
    tables = []
    for threads in "13":
        monkeypatch.setenv("PATHLINE_THREADS", threads)
        tables.append(pathline.detect(movie))
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    detector = pickle.loads(pickle.dumps(learn_detector(list(movie))))
    alone = find_spots(movie[2], detector, detector.threshold(0.01))
    assert np.array_equal(alone.position, tables[0].query("frame == 2")[["x", "y"]])
