import itertools
import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from pathline import PathlineError, denoise
from pathline.formats.images.pictures import open_pictures
from pathline.pipeline.denoising.denoise import denoise_frames
from pathline.pipeline.denoising.stream import Options, denoise_block, learn_plan
from pathline.simulation.pictures import geometric, leaves, panning, square_on_plane

METHODS = ["auto", "reduced-update", "block", "switching"]
NOISE = 0.1
CLEAN = leaves(np.random.default_rng(0), 64)
each_method = pytest.mark.parametrize("method", METHODS)


def noisy(clean, deviation=NOISE, seed=1):
    return clean + np.random.default_rng(seed).normal(0, deviation, clean.shape)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(("method", "most"), [("auto", 0.42), ("reduced-update", 0.52), ("block", 0.65)])
def test_the_error_falls_and_the_standard_errors_say_how_far(method, most):
    result = denoise(noisy(CLEAN), method=method, details=True)
    assert rms(result.picture - CLEAN) < most * NOISE
    assert 0.6 < rms(result.picture - CLEAN) / rms(result.errors) < 1.7
    assert (result.models is not None) == (method == "reduced-update")


@each_method
@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e25, 0), (1, 1e9)])
def test_units_do_not_matter(method, scale, offset):
    changed = (denoise(noisy(CLEAN) * scale + offset, method=method) - offset) / scale
    assert rms(changed - denoise(noisy(CLEAN), method=method)) < 0.02 * NOISE


@pytest.mark.parametrize("dtype", ["u1", "i2", ">u2", "i8", "f2", "f4"])
def test_the_type_is_kept_and_the_input_untouched(dtype):
    picture = noisy(CLEAN * 255, 20).clip(0, 255).astype(dtype)
    picture.flags.writeable = False
    result = denoise(picture)
    assert (result.dtype, result.shape) == (picture.dtype, picture.shape)
    assert rms(result - CLEAN * 255) < 10


@each_method
def test_missing_pixels_leak_nowhere_and_stay_missing(method):
    holes = np.random.default_rng(2).random(CLEAN.shape) < 0.03
    holes[20:30, 20:26] = True
    results = []
    for mark, nodata in [(np.nan, None), (-np.inf, None), (-9999.9, -9999.9)]:
        picture = np.float32(np.where(holes, mark, noisy(CLEAN)))
        result = denoise(picture, method=method, nodata=nodata, details=True)
        np.testing.assert_array_equal(result.picture[holes], picture[holes])
        assert (np.isnan(result.errors) == holes).all()
        results.append(result.picture[~holes])
    assert (results[0] == results[1:]).all()
    assert rms(results[0] - CLEAN[~holes]) < 0.7 * NOISE
    filled = denoise(picture, method=method, nodata=nodata, fill=True, details=True)
    assert rms((filled.picture - CLEAN)[holes]) < CLEAN.std() / 2
    assert filled.errors[holes].mean() > 1.2 * filled.errors[~holes].mean()


def test_a_measured_pixel_never_becomes_the_mark_for_missing():
    picture = np.random.default_rng(3).choice(np.uint8([97, 98, 99, 101, 102, 103]), (40, 40))
    assert set(np.unique(denoise(picture, nodata=100))) == {99, 101}


def test_a_masked_array_keeps_its_mask():
    picture = np.ma.MaskedArray(np.int16(noisy(CLEAN) * 100), np.eye(64, dtype=bool))
    picture.data[picture.mask] = 30_000
    result = denoise(picture)
    assert result.dtype == np.int16
    assert (result.mask == picture.mask).all()
    assert rms(result - CLEAN * 100) < 5


@each_method
def test_a_far_outlier_passes_and_spoils_nothing(method):
    picture = noisy(CLEAN)
    picture[30, 30] = 1e300
    result = denoise(picture, method=method)
    assert result[30, 30] == 1e300
    assert rms((result - CLEAN)[picture < 9]) < 0.65 * NOISE


@each_method
def test_pictures_without_noise_come_back_as_they_are(method):
    ramp = np.add.outer(np.arange(40.0), np.arange(50.0)) / 7
    for picture in (
        np.full((30, 30), 7, np.uint8),
        geometric(),
        ramp,
        np.eye(20) > 0,
        np.full((9, 9), np.nan),
    ):
        result = denoise(picture, method=method)
        assert result.dtype == picture.dtype
        np.testing.assert_array_equal(result, picture)


@pytest.mark.parametrize("shape", [(1, 400), (400, 1)])
def test_one_row_is_denoised(shape):
    clean = np.sin(np.arange(400) / 40).reshape(shape)
    assert rms(denoise(noisy(clean)) - clean) < 0.6 * NOISE


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    arrays.arrays(
        "f4",
        arrays.array_shapes(min_dims=2, max_dims=3, max_side=13),
        elements=st.floats(-50, 50, width=32) | st.just(np.nan),
    ),
    st.sampled_from(METHODS),
    st.sampled_from([None, 1.0]),
)
def test_any_tiny_picture_stays_near_what_was_measured(picture, method, noise):
    result = denoise(picture, method=method, noise=noise, details=True)
    assert (np.isnan(result.picture) == np.isnan(picture)).all()
    assert (np.isnan(result.errors) == np.isnan(picture)).all()
    assert not (np.abs(result.picture - picture) > (100 if noise is None else 15)).any()


def test_colour_gains_from_what_the_channels_share():
    clean = CLEAN[..., None] * [1, 0.8, 0.6]
    together = rms(denoise(noisy(clean)) - clean)
    assert together < 0.8 * rms(
        np.dstack([denoise(plane) for plane in np.moveaxis(noisy(clean), 2, 0)]) - clean
    )
    first = denoise(np.moveaxis(noisy(clean), 2, 0), axes="CYX")
    assert np.moveaxis(first, 0, 2) == pytest.approx(denoise(noisy(clean)), abs=1e-3)


def test_grey_stored_as_colour_is_denoised_as_grey():
    result = denoise(np.dstack([noisy(CLEAN)] * 3))
    assert rms(result - denoise(noisy(CLEAN))[..., None]) < 0.1 * NOISE


def test_auto_says_what_it_picked(caplog):
    with caplog.at_level(logging.INFO, "pathline"):
        denoise(noisy(CLEAN))
        denoise(noisy(square_on_plane(64), 1), noise=1)
    first, second = (line for line in caplog.messages if line.startswith("Method"))
    assert first.startswith("Method: switching")
    assert first.endswith("(estimated).")
    assert second.startswith("Method: block")
    assert second.endswith("Noise: 1 (given).")


@pytest.mark.parametrize("velocity", [(0, 0), (0.6, 1.7), (2, 15)])
def test_a_sequence_gains_from_its_other_frames(velocity):
    clean = panning(np.random.default_rng(4), 6, 96 if velocity[1] > 10 else 64, velocity)
    frames = noisy(clean)
    assert rms(denoise(frames)[4] - clean[4]) < 0.8 * rms(denoise(frames[4]) - clean[4])


def test_a_cut_is_survived():
    clean = np.array([CLEAN] * 4 + [leaves(np.random.default_rng(5), 64)] * 2)
    frames = noisy(clean)
    result = denoise(frames)
    for frame in (3, 4):
        assert rms(result[frame] - clean[frame]) < rms(denoise(frames[frame]) - clean[frame])


def test_a_moving_spot_leaves_no_trail():
    down, across = np.mgrid[:48, :100]
    places = 10 + 14 * np.arange(6)
    spots = np.array([np.exp(-((down - 24) ** 2 + (across - at) ** 2) / 8) for at in places])
    background = leaves(np.random.default_rng(6), 100)[:48]
    left = denoise(noisy(background + spots)) - background
    assert np.mean([left[k, 24, places[k]] for k in range(1, 6)]) > 0.85
    assert abs(np.mean([left[k, 24, places[k - 1]] for k in range(1, 6)])) < 0.05


@pytest.mark.parametrize(("method", "lag"), [("auto", 1), ("reduced-update", 0)])
def test_the_live_twin_has_its_stated_lag_and_the_same_result(method, lag):
    frames, taken, buffer = noisy(panning(np.random.default_rng(7), 4, 32)), [], np.empty((32, 32))

    def camera():
        for frame in frames:
            buffer[:] = frame
            taken.append(frame)
            yield buffer

    seen = [(len(taken), frame) for frame in denoise_frames(camera(), method=method, noise=NOISE)]
    assert [count for count, _ in seen] == [min(n + 1 + lag, 4) for n in range(4)]
    assert rms([frame for _, frame in seen] - denoise(frames, method=method, noise=NOISE)) < 0.02 * NOISE


def test_a_camera_that_starts_dark_and_never_stops_is_denoised():
    camera = itertools.chain([np.zeros_like(CLEAN)], (noisy(CLEAN, seed=n) for n in itertools.count()))
    dark, _, lit = itertools.islice(denoise_frames(camera), 3)
    assert not dark.any()
    assert rms(lit - CLEAN) < 0.4 * NOISE


def test_a_block_with_its_run_in_matches_the_whole():
    clean = panning(np.random.default_rng(8), 14, 40)
    pictures, options = open_pictures(noisy(clean)), Options()
    whole, sent = (
        denoise(noisy(clean)),
        pickle.loads(pickle.dumps((pictures, learn_plan(pictures, options), options))),
    )
    for block, allowed in [(range(2), 0), (range(2, 4), 0), (range(10, 12), 0.12), (range(13, 14), 0.12)]:
        part = np.array([pictures.arranged(frame.picture) for frame in denoise_block(*sent, block)])
        assert rms(part - whole[block]) <= allowed * NOISE
        assert rms(part - clean[block]) < 1.05 * rms((whole - clean)[block])


def test_a_lost_frame_and_slices_in_depth_do_not_mix():
    clean = np.array([[CLEAN[:32], 5 - CLEAN[32:]]] * 3)
    frames = noisy(clean)
    frames[1, 0] = np.nan
    result = denoise(frames)
    assert (np.isnan(result) == np.isnan(frames)).all()
    assert rms((result - clean)[~np.isnan(frames)]) < 0.5 * NOISE


@each_method
def test_threads_change_nothing(method, monkeypatch):
    frames = noisy(np.tile(CLEAN, (2, 3, 2)))
    monkeypatch.setenv("PATHLINE_THREADS", "1")
    alone = denoise(frames, method=method)
    monkeypatch.setenv("PATHLINE_THREADS", "3")
    with ThreadPoolExecutor(2) as pool:
        assert all(
            (result == alone).all() for result in pool.map(lambda _: denoise(frames, method=method), range(2))
        )


@pytest.mark.parametrize(
    "options", [{"method": "median"}, {"noise": -1}, {"noise": np.nan}, {"nodata": "x"}, {"axes": "TYX"}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(PathlineError):
        denoise(CLEAN, **options)


def test_live_frames_of_another_size_are_refused():
    with pytest.raises(PathlineError, match="Frame 1"):
        list(denoise_frames([CLEAN, CLEAN[1:]]))


def test_a_real_lidar_keeps_its_holes_and_its_steps(data):
    measured = np.load(data / "range_lidar/range_000000.npy")
    result = denoise(measured, nodata=-1, method="block")
    assert ((result == -1) == (measured == -1)).all()
    assert 0 < np.abs(result - measured).max() < 0.1


def test_a_real_depth_camera_loses_its_terraces_and_keeps_its_holes_and_its_steps(data):
    measured = denoise(data / "depth_kinect/0.png", noise=0)[100:300, 200:440]
    result, known = denoise(measured, nodata=0), measured > 0
    assert ((result > 0) == known).all()
    steps_of_disparity = 348_000 * (1 / result[known] - 1 / measured[known])
    assert 0.2 < rms(steps_of_disparity) < 0.6
    assert np.abs(steps_of_disparity).max() < 2.5
