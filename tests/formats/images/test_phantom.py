"""A Phantom cine gives the same light and times however it was saved."""

import struct

import av
import numpy as np
import pytest

from pathline import PathlineError
from pathline.formats.images import open_movie

MOVIE = np.random.default_rng(0).integers(0, 4096, (6, 6, 8)).astype(np.uint16)
PACKING = {10: 256, 12: 1024}


def cine(path, frames=MOVIE, bits=16, flips=(0, 0), rotation=0, bayer=0, ticks=range(6), decimation=1):
    """Filmed at 1,000 frames a second. Unpacked rows go from the bottom up, and blue comes first."""
    setup, count = bytearray(10_000), len(frames)
    struct.pack_into("<2sH", setup, 140, b"ST", len(setup))
    for place, value in {756: flips[0], 760: flips[1], 768: 1000, 808: bayer, 884: rotation}.items():
        struct.pack_into("<i", setup, place, value)
    struct.pack_into("<I", setup, 896, 12)
    struct.pack_into("<I", setup, 1556, decimation)
    stamps = np.array([(10**9 << 32) + round(tick * 2**32 / 1000) for tick in ticks], "<u8").tobytes()
    tags = struct.pack("<IHH4xIHH", 12, 1003, 1, 8 + len(stamps), 1002, 0) + stamps
    if bits in PACKING:
        images = [np.packbits(f.reshape(-1, 1) >> np.arange(bits)[::-1] & 1).tobytes() for f in frames]
    else:
        images = [(f[::-1, :, ::-1] if f.ndim == 3 else f[::-1]).tobytes() for f in frames]
    table, size = 84 + len(setup) + len(tags), len(images[0])
    head = struct.pack(
        "<2s3H8I", b"CI", 44, 2 * bool(bayer), 1, 0, count, 0, count, 44, 84, table, 0
    ) + bytes(4)
    head += struct.pack("<IiiHH6I", 40, 8, 6, 1, max(bits, 16), PACKING.get(bits, 0), size, 0, 0, 0, 0)
    places = (table + 8 * count + (size + 8) * np.arange(count)).astype("<u8").tobytes()
    path.write_bytes(head + setup + tags + places + b"".join(struct.pack("<II", 8, size) + i for i in images))
    return path


@pytest.mark.parametrize("bits", [12, 16])
@pytest.mark.parametrize("rotation", [0, 90, -90, 180])
@pytest.mark.parametrize("flips", [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_flips_and_turns(tmp_path, bits, flips, rotation):
    movie = open_movie(cine(tmp_path / "m", bits=bits, flips=flips, rotation=rotation))
    flipped = MOVIE[:, :: 1 - 2 * flips[1], :: 1 - 2 * flips[0]]
    assert np.array_equal(list(movie), np.rot90(flipped, rotation // 90, axes=(1, 2)))


@pytest.mark.parametrize("bits", [10, 12, 16])
def test_the_stamps_overrule_the_cameras_rate(tmp_path, bits):
    movie = open_movie(cine(tmp_path / "m.cine", bits=bits, ticks=[0, 10, 20, 40, 50, 60]))
    assert movie.fps == pytest.approx(100) and movie.frame_numbers.tolist() == [0, 1, 2, 4, 5, 6]
    assert "plays" not in movie.described()
    assert open_movie(cine(tmp_path / "m.cine", bits=bits, ticks=[], decimation=4)).fps == 250


def test_ten_bit_codes_become_linear_light(tmp_path):
    codes, levels = [64, 128, 512, 1014], [64, 125, 998, 4064]  # from the format's table
    frame = open_movie(cine(tmp_path / "m.cine", np.resize(codes, MOVIE.shape), 10))[0]
    assert frame[0, :4] == pytest.approx(levels, abs=1)


@pytest.mark.parametrize("bayer", [3, 4])
def test_colour_agrees_with_ffmpeg(tmp_path, bayer):
    with av.open(str(cine(tmp_path / "plain.cine", bayer=bayer))) as container:
        expected = next(container.decode(video=0)).to_ndarray(format="rgb48le")
    for channel in range(3):
        plain = open_movie(tmp_path / "plain.cine", channel=channel)[0]
        assert np.array_equal(
            open_movie(cine(tmp_path / "p", bits=12, bayer=bayer), channel=channel)[0], plain
        )
        measured = expected[..., channel] >> 4 == MOVIE[0]  # the others are interpolated in another way
        assert measured.mean() >= 0.25 and np.array_equal(plain[measured], MOVIE[0][measured])
    flat = open_movie(cine(tmp_path / "flat", np.full_like(MOVIE, 1000), bayer=bayer))
    assert (flat[0] == 1000).all()


def test_interpolated_colour_and_a_short_file(tmp_path):
    path = cine(tmp_path / "m.cine", np.stack([MOVIE, MOVIE // 2, MOVIE // 3], -1), 48)
    assert np.array_equal(list(open_movie(path, channel=0)), MOVIE)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(PathlineError, match="cut short"):
        open_movie(path)


def test_a_pause_between_two_recordings_is_kept(tmp_path):
    for name, start in (("a1.cine", 0), ("a2.cine", 6), ("a3.cine", 100)):
        cine(tmp_path / name, ticks=range(start, start + 6))
    assert open_movie(tmp_path / "a*.cine").frame_numbers.tolist() == [*range(12), *range(100, 106)]
