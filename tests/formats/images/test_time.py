"""Frames keep their true numbers and times."""

import pickle
import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from pathline import PathlineError
from pathline.formats.images import open_movie
from pathline.formats.images.timeline import from_stamps

KEPT = [0, 1, 2, 3, 4, 5, 6, 7, 11, 12, 13, 15, 16]


def write_video(path, frames, codec="libx264", pixels="yuv420p", numbers=None, given_as="gray", rate=30):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], pixels
        for number, pixels in zip(numbers or range(len(frames)), frames, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, given_as)
            frame.pts, frame.time_base = number, Fraction(1, rate)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def flat(levels):
    return np.array([np.full((32, 48), level, np.uint8) for level in levels])


def folder_of(path, names):
    """Each picture's value is its place in `names`."""
    for place, name in enumerate(names):
        (path / name).parent.mkdir(exist_ok=True)
        Image.fromarray(np.full((2, 2), place, np.uint8)).save(path / f"{name}.png")
    return path


@pytest.mark.parametrize(
    ("name", "codec", "pixels"),
    [
        ("m.mp4", "libx264", "yuv420p"),
        ("m.mkv", "libx264", "yuv420p"),
        ("m.ts", "libx264", "yuv420p"),
        ("m.avi", "mjpeg", "yuvj420p"),
    ],
)
def test_frames_dropped_from_a_video_leave_holes(tmp_path, caplog, name, codec, pixels):
    movie = open_movie(write_video(tmp_path / name, flat(10 * np.array(KEPT)), codec, pixels, KEPT))
    assert movie.frame_numbers.tolist() == KEPT
    assert [round(frame.mean() / 10) for frame in movie] == KEPT
    assert movie.times == pytest.approx(np.array(KEPT) / 30, abs=1e-9)
    assert "lacks 4 frames (8 to 10, 14, counting from 0)" in caplog.text
    assert "give --fps if it was filmed at another" in movie.described()


@pytest.mark.parametrize("name", ["m.m2ts", "m.h264", "m.3gp", "m.nut"])
def test_video_is_known_by_its_content(tmp_path, caplog, name):
    path = write_video(tmp_path / name, flat(range(0, 120, 10))).rename(tmp_path / "recording.dat")
    movie = open_movie(path)
    assert [round(frame.mean() / 10) for frame in movie] == list(range(12))
    assert movie.fps == (None if name == "m.h264" else pytest.approx(30))  # a bare stream has no clock
    assert not caplog.text


@pytest.mark.parametrize("start", [0, 100])
def test_recordings_joined_byte_by_byte_are_not_shuffled_or_cut(tmp_path, start):
    first = write_video(tmp_path / "a1.ts", flat(range(0, 80, 10)), numbers=range(start, start + 8))
    second = write_video(tmp_path / "a2.ts", flat(range(80, 160, 10)))
    (tmp_path / "both.ts").write_bytes(first.read_bytes() + second.read_bytes())
    with pytest.raises(PathlineError, match="clock starts again after 8 frames"):
        open_movie(tmp_path / "both.ts")
    assert [round(frame.mean() / 10) for frame in open_movie(tmp_path / "a*.ts")] == list(range(16))


def test_oblong_pixels_and_a_second_stream_are_told_of(tmp_path, caplog):
    with av.open(str(tmp_path / "m.mp4"), "w") as container:
        streams = [container.add_stream("libx264", 30, width=48, height=32) for _ in range(2)]
        streams[0].codec_context.sample_aspect_ratio = Fraction(4, 3)
        for stream in streams:
            container.mux(
                [*stream.encode(av.VideoFrame.from_ndarray(flat([9])[0], "gray")), *stream.encode()]
            )
    assert open_movie(tmp_path / "m.mp4").shape == (32, 48)
    assert "1.333 times as wide" in caplog.text and "2 video streams" in caplog.text


def test_text_and_playlists_are_not_video(tmp_path):
    write_video(tmp_path / "m.ts", flat(range(12)))
    (tmp_path / "notes.txt").write_text("frame x y\n" * 500)
    (tmp_path / "list.ffconcat").write_text("ffconcat version 1.0\nfile m.ts\n")
    for name in ("notes.txt", "list.ffconcat"):
        with pytest.raises(PathlineError, match="is not a movie"):
            open_movie(tmp_path / name)


@pytest.mark.parametrize(
    ("matrix", "turns"), [((0, 1, -1, 0), -1), ((0, -1, 1, 0), 1), ((-1, 0, 0, -1), 2), ((1, 0, 0, 1), 0)]
)
def test_a_rotation_flag_is_applied(tmp_path, matrix, turns):
    path = write_video(tmp_path / "m.mp4", np.random.default_rng(0).integers(0, 255, (2, 32, 48), np.uint8))
    stored, content = open_movie(path)[1], bytearray(path.read_bytes())
    a, b, c, d = (entry << 16 for entry in matrix)
    struct.pack_into(">9i", content, content.index(b"tkhd") + 44, a, b, 0, c, d, 0, 0, 0, 1 << 30)
    path.write_bytes(content)
    movie = open_movie(path)
    assert np.array_equal(movie[1], np.rot90(stored, turns))
    assert ("rotation flag" in movie.described()) == bool(turns)


@pytest.mark.parametrize("bits", [10, 12, 16])
def test_deep_video_keeps_its_own_units(tmp_path, bits):
    frames = np.random.default_rng(0).integers(0, 2**bits, (2, 32, 48, 3), np.uint16)
    grey, colour = f"gray{bits}le", f"gbrp{bits}le"
    write_video(tmp_path / "grey.mkv", frames[..., 0].copy(), "ffv1", grey, given_as=grey)
    write_video(tmp_path / "colour.mkv", frames, "ffv1", colour, given_as=colour)
    write_video(tmp_path / "luma.mkv", frames[..., 0].copy(), "ffv1", f"yuv444p{bits}le", given_as=grey)
    assert np.array_equal(list(open_movie(tmp_path / "grey.mkv")), frames[..., 0])
    assert np.array_equal(list(open_movie(tmp_path / "colour.mkv", channel=2)), frames[..., 2])
    assert np.allclose(list(open_movie(tmp_path / "luma.mkv")), frames[..., 0], atol=2**bits / 200, rtol=0)


@pytest.mark.parametrize(
    ("names", "numbers", "interval"),
    [
        ([f"f{k:03d}" for k in (0, 1, 2, 3, 7, 8)], [0, 1, 2, 3, 7, 8], None),
        ([f"f{k}" for k in (90, 100, 110, 130)], [0, 1, 2, 4], None),
        ([f"t{k / 20:g}" for k in range(1, 25)], range(24), None),
        ([f"t{k / 2:.1f}s" for k in range(6)], range(6), None),
        ([f"t{k / 20:g}" for k in range(1, 13) if k != 5], [0, 1, 2, 3, *range(5, 12)], None),
        ([f"cam1.{k}" for k in range(1, 13)], range(12), None),
        (
            ["1305031102.875", "1305031102.911", "1305031102.943", "1305031102.975", "1305031103.011"],
            range(5),
            None,
        ),
        ([f"ms{k}" for k in (0, 33, 67, 100, 167, 200)], [0, 1, 2, 3, 5, 6], None),
        (["201609281450", "201609281455", "201609281500", "201609281510"], [0, 1, 2, 4], 300),
        (["2024-05-31_23-59-56", "2024-05-31_23-59-58", "2024-06-01_00-00-00"], range(3), 2),
        (["a120058", "a120059", "a120100", "a120101"], range(4), None),
        ([f"20240501_{k:04d}" for k in (10, 20, 30)], range(3), None),
        ([f"20240501_120000_{k:04d}" for k in (1, 2, 4)], [0, 1, 3], None),
        (
            [f"{k:03d}_12-0{k // 8}-{k // 2 % 4 * 15:02d}" for k in range(18) if k != 3],
            [0, 1, 2, *range(4, 18)],
            None,
        ),
        ([f"f{k}_at{k * k + 7}" for k in range(5)], range(5), None),
    ],
)
def test_names_give_the_order_and_the_holes(tmp_path, caplog, names, numbers, interval):
    folder_of(tmp_path, names)
    for source in (tmp_path, tmp_path / "*.png", [tmp_path / f"{name}.png" for name in names]):
        movie = open_movie(source)
        assert [frame[0, 0] for frame in movie] == list(range(len(names)))
        assert movie.frame_numbers.tolist() == list(numbers)
        assert movie.fps == (interval and pytest.approx(1 / interval))
    assert bool(caplog.text) == (numbers[-1] >= len(names))


@pytest.mark.parametrize(
    "names",
    [
        [f"img_t{t:03d}_c{c}" for t in range(6) for c in range(2)][:-1],
        [f"img_t{t:03d}_c{c}" for t in range(6) for c in range(2)][1:],
        [f"img{k:03d}_c{k % 2}" for k in range(8)],
        [f"t{t}_{dye}" for t in range(6) for dye in ("gfp", "rfp")],
        ["t0.05", "t0.1", "t0.2", "t0.4", "t0.8"],
    ],
)
def test_channels_are_not_interleaved_nor_an_order_guessed(tmp_path, names):
    for source in (folder_of(tmp_path, names), tmp_path / "*.png"):
        with pytest.raises(PathlineError, match="quoted pattern"):
            open_movie(source)


def test_a_pattern_may_string_runs_together_and_a_list_keeps_its_order(tmp_path, caplog):
    names = [f"part{part}/f{k}" for part in (1, 2) for k in range(4)]
    folder_of(tmp_path, names)
    assert [frame[0, 0] for frame in open_movie(tmp_path / "part*/f*.png")] == list(range(8))
    assert "alphabetical order" in caplog.text
    assert [frame[0, 0] for frame in open_movie([tmp_path / f"{names[k]}.png" for k in (3, 0, 1)])] == [
        3,
        0,
        1,
    ]


def test_a_missing_part_of_a_recording_is_refused(tmp_path):
    for part in (1, 2, 4):
        np.save(tmp_path / f"part{part}.npy", flat(range(5)))
    with pytest.raises(PathlineError, match=r"missing after part2\.npy"):
        open_movie(tmp_path)
    assert len(open_movie(tmp_path / "part[12].npy")) == 10


def test_brackets_in_a_name_and_a_worker_in_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(folder_of(tmp_path, [f"run [1]/f [a]{k}" for k in range(3)]))
    np.save("m.npy", flat(range(3)))
    write_video(tmp_path / "m.mkv", flat(range(3)), "ffv1", "gray")
    sent = [pickle.dumps(open_movie(name)) for name in ("run [1]/f*.png", "run [1]/f [a]*", "m.npy", "m.mkv")]
    monkeypatch.chdir("run [1]")
    assert [[frame[0, 0] for frame in pickle.loads(movie)] for movie in sent] == [[0, 1, 2]] * 4
    (tmp_path / "m.npy").unlink()
    with pytest.raises(PathlineError, match=r"Put it back at .+m\.npy; a cluster's workers must find it"):
        pickle.loads(sent[2])[0]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.floats(1e-5, 1e3), st.floats(0, 0.2))
def test_holes_are_found_at_any_rate_under_jitter(seed, interval, share_dropped):
    rng = np.random.default_rng(seed)
    numbers = np.flatnonzero(rng.random(200) >= share_dropped)
    found = from_stamps(len(numbers), interval * (1e4 + numbers + rng.uniform(0, 0.2, len(numbers))), None)
    got = np.arange(len(numbers)) if found.numbers is None else found.numbers
    assert np.array_equal(got, numbers - numbers[0])
    assert found.interval == pytest.approx(interval, rel=1e-3)


def test_a_late_stamp_is_no_hole_and_stamps_overrule_the_interval_asked_for():
    stamps = 0.12 * np.arange(300.0)
    stamps[50:52] += 0.1, 0.02
    found = from_stamps(300, stamps, 0.1)
    assert found.numbers is None
    assert found.interval == pytest.approx(0.12, rel=1e-3)


def test_a_change_of_rate_keeps_the_times_and_warns():
    stamps = np.concatenate([np.arange(20) * 0.1, 2 + np.arange(10.0)])
    found = from_stamps(30, stamps, 0.1)
    assert (found.numbers, found.interval) == (None, None)
    assert np.array_equal(found.times, stamps)
    assert "from 0.1 to 1 s apart" in found.warnings()[0]


def test_a_phones_slow_motion_has_the_rate_at_which_it_was_filmed(tmp_path):
    with av.open(str(tmp_path / "m.mp4"), "w", options={"movflags": "use_metadata_tags"}) as container:
        container.metadata["com.android.capture.fps"] = "240.000000"
        stream = container.add_stream("libx264", 30, width=48, height=32)
        for frame in flat([9, 19, 29]):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())
    movie = open_movie(tmp_path / "m.mp4")
    assert movie.fps == pytest.approx(240) and "plays" not in movie.described()
