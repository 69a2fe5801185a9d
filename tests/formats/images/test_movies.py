import pickle

import av
import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

from pathline import PathlineError
from pathline.formats.images import open_movie
from pathline.formats.images.movie import BadFrameError

MOVIE = np.random.default_rng(0).integers(0, 120, (6, 18, 22)).astype(np.uint16)
VOLUMES = np.random.default_rng(1).integers(0, 4000, (3, 5, 2, 18, 22)).astype(np.uint16)  # TZCYX


def everything(source, **options):
    return np.array(list(open_movie(source, **options)))


def write_video(path, frames, codec="libx264", pixels="yuv420p", **options):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, options=options)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:], pixels
        for frame in frames:
            container.mux(
                stream.encode(
                    av.VideoFrame.from_ndarray(frame, "gray" if frame.itemsize == 1 else "gray16le")
                )
            )
        container.mux(stream.encode())


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "f4", "f8"])
@pytest.mark.parametrize(
    "how",
    [
        {},
        {"bigtiff": True},
        {"byteorder": ">"},
        {"compression": "lzw"},
        {"ome": True, "metadata": {"axes": "TYX"}},
        {"tile": (16, 16), "compression": "zlib", "metadata": None},
    ],
)
def test_a_tiff_is_read_however_it_was_saved(tmp_path, dtype, how):
    tifffile.imwrite(tmp_path / "m.tif", MOVIE.astype(dtype), **how)
    frames = everything(tmp_path / "m.tif")
    assert frames.dtype == dtype
    assert np.array_equal(frames, MOVIE)


def test_tiffs_written_a_frame_at_a_time_or_with_one_page_for_all(tmp_path):
    for frame in MOVIE:
        tifffile.imwrite(tmp_path / "appended", frame, append=True)
    tifffile.imwrite(
        tmp_path / "big.tif", MOVIE, imagej=True, truncate=True, byteorder=">", metadata={"axes": "TYX"}
    )
    assert np.array_equal(everything(tmp_path / "appended"), MOVIE)
    assert np.array_equal(everything(tmp_path / "big.tif"), MOVIE)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_metadata_tells_time_from_depth_and_channel(tmp_path, kind):
    path = tmp_path / "m.tif"
    tifffile.imwrite(path, VOLUMES, metadata={"axes": "TZCYX"}, **{kind: True})
    with pytest.raises(PathlineError, match="2 channels; choose one with --channel"):
        open_movie(path)
    with pytest.raises(PathlineError, match="no channel 2"):
        open_movie(path, channel=2)
    assert np.array_equal(everything(path, channel=1), VOLUMES[:, :, 1])
    assert np.array_equal(everything(path, channel=0, axes="ZTCYX"), VOLUMES[:, :, 0].swapaxes(0, 1))


def test_colour_becomes_grey_unless_a_channel_is_chosen(tmp_path):
    colour = np.moveaxis(MOVIE[:3], 0, -1).copy()
    Image.fromarray(colour.astype(np.uint8)).save(tmp_path / "c.png")
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(colour * 300))
    grey = np.asarray(Image.open(tmp_path / "c.png").convert("L"))
    assert abs(everything(tmp_path / "c.png")[0] - grey).max() < 0.51
    assert np.array_equal(everything(tmp_path / "deep.png", channel=2)[0], MOVIE[2] * 300)


def test_folders_globs_and_lists_go_in_natural_order(tmp_path):
    names = [tmp_path / f"f{number}.png" for number in (1, 2, 9, 10, 11, 100)]
    for name, frame in zip(names, MOVIE, strict=True):
        Image.fromarray(frame).save(name)
    (tmp_path / "notes.txt").write_text("not a frame")
    for source in (tmp_path, tmp_path / "f*", names):
        assert np.array_equal(everything(source), MOVIE)


def test_a_folder_of_two_cameras_is_refused(tmp_path):
    for number, frame in enumerate(MOVIE):
        tifffile.imwrite(tmp_path / f"cam{number % 2}.{number // 2}", frame)
    with pytest.raises(PathlineError, match="several sequences"):
        open_movie(tmp_path)
    assert np.array_equal(everything(tmp_path / "cam1.*"), MOVIE[1::2])


def test_a_corrupt_frame_is_named_and_the_others_are_still_read(tmp_path):
    for number, frame in enumerate(MOVIE):
        Image.fromarray(frame).save(tmp_path / f"{number}.png")
    (tmp_path / "3.png").write_bytes((tmp_path / "3.png").read_bytes()[:100])
    movie = open_movie(tmp_path)
    with pytest.raises(BadFrameError, match=r"frame 3: .*3\.png"):
        list(movie)
    assert np.array_equal(list(movie.frames(4)), MOVIE[4:])


def test_arrays_sequences_and_npy(tmp_path):
    np.save(tmp_path / "m.npy", np.asfortranarray(MOVIE))
    for source in (MOVIE, list(MOVIE), iter(MOVIE), tmp_path / "m.npy"):
        assert np.array_equal(everything(source), MOVIE)
    assert (len(open_movie(MOVIE[0])), open_movie(VOLUMES[:, :, 0]).shape) == (1, (5, 18, 22))
    with pytest.raises(PathlineError, match="frame 1 has shape"):
        everything([MOVIE[0], MOVIE[1, 1:]])


@pytest.mark.parametrize("name", ["m.mp4", "m.mkv", "m.avi"])
def test_seeking_in_a_video_gives_the_frames_that_playing_does(tmp_path, name):
    y, x = np.mgrid[:32, :48]
    frames = np.array([120 + 80 * np.sin((x + y + 2 * t) / 9) for t in range(40)]).astype(np.uint8)
    write_video(tmp_path / name, frames, g="8", crf="10")
    movie = pickle.loads(pickle.dumps(open_movie(tmp_path / name)))
    played = np.array(list(movie))
    assert abs(played.astype(int) - frames).mean() < 2
    assert np.array_equal(list(movie.read([3, 4, 19, 39])), played[[3, 4, 19, 39]])


def test_a_lossless_video_keeps_sixteen_bits(tmp_path):
    write_video(tmp_path / "m.mkv", MOVIE * 500, "ffv1", "gray16le")
    assert np.array_equal(everything(tmp_path / "m.mkv"), MOVIE * 500)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    tifffile.imwrite(folder / "imagej.tif", MOVIE, imagej=True, metadata={"axes": "TYX"})
    tifffile.imwrite(folder / "plain.tif", MOVIE, compression="zlib", metadata=None)
    tifffile.imwrite(folder / "one-page.tif", MOVIE, imagej=True, truncate=True, metadata={"axes": "TYX"})
    np.save(folder / "m.npy", MOVIE)
    Image.fromarray(MOVIE[0]).save(folder / "m.png")
    for name in ("m.mp4", "m.mkv", "m.avi"):
        write_video(folder / name, np.tile(MOVIE.astype(np.uint8), (5, 2, 2)))
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


@pytest.mark.parametrize("share", [0, 0.02, 0.4, 0.8])
def test_a_file_cut_short_is_refused_not_read_as_a_shorter_movie(samples, tmp_path, share):
    for name, content in samples.items():
        (tmp_path / name).write_bytes(content[: int(share * len(content))])
        with pytest.raises(PathlineError, match=name):
            everything(tmp_path / name)


@settings(max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.data())
def test_a_damaged_file_gives_frames_or_one_line(samples, tmp_path, data):
    name = data.draw(st.sampled_from(list(samples)))
    content = bytearray(samples[name])
    for place, value in data.draw(
        st.lists(st.tuples(st.integers(-300, 300), st.integers(0, 255)), max_size=4)
    ):
        content[place] = value
    (tmp_path / name).write_bytes(content)
    try:
        movie = open_movie(tmp_path / name)
        assert all(frame.shape == movie.shape for frame in movie.frames(0, 40))
    except PathlineError as error:
        assert name in str(error)


def test_what_is_no_movie_is_refused(tmp_path):
    (tmp_path / "spots.csv").write_text("frame,x,y\n")
    for source in (
        tmp_path / "absent.tif",
        tmp_path / "spots.csv",
        tmp_path,
        np.zeros(5),
        np.zeros((0, 8, 8)),
        MOVIE * 1j,
        3,
    ):
        with pytest.raises(PathlineError):
            open_movie(source)
    with pytest.raises(PathlineError, match="over the limit"):
        open_movie(np.broadcast_to(np.uint8(0), (20_000, 20_000)))


@pytest.mark.parametrize(
    ("name", "channel", "frames", "shape"),
    [
        ("hela-cells.tif", 1, 1, (512, 672)),
        ("mri-stack.tif", None, 1, (27, 226, 186)),
        ("multi-channel-z-series.ome.tif", 2, 1, (5, 167, 439)),
        ("time-series.ome.tif", None, 7, (167, 439)),
        ("capitol.tif", None, 1, (378, 504)),
        ("shapes_lzw_12bps.tif", None, 1, (72, 128)),
    ],
)
def test_public_tiffs(data, name, channel, frames, shape):
    assert everything(data / "tiff_odd" / name, channel=channel).shape == (frames, *shape)


def test_one_picture_in_three_encodings(data):
    names = ("shapes_lzw_tiled_planar.tif", "shapes_multi_size.tif", "shapes_lzw_palette.tif")
    planar, plain, palette = (everything(data / "tiff_odd" / name) for name in names)
    assert np.array_equal(planar, plain)
    assert abs(palette - plain).mean() < 3
