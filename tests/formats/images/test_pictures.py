import gzip

import av
import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms

from pathline import PathlineError
from pathline.formats.images import open_movie
from pathline.formats.images.picture_writing import writing
from pathline.formats.images.pictures import open_pictures

PGM = b"P5\n# pixel 1 km\n3 2\n4095\n" + np.arange(0, 3000, 500, ">u2").tobytes()


def pixels(shape, dtype="u2"):
    return np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape).astype(dtype)


def copied(source, target):
    pictures = open_pictures(source)
    with writing(target, pictures, pictures.dtype) as write:
        for index, frame in enumerate(pictures.read(range(len(pictures)))):
            write(index, frame)
    return target


@pytest.mark.parametrize(
    "axes", ["YX", "TYX", "ZYX", "YXS", "SYX", "TYXS", "CYX", "CTYX", "TZCYX", "CZYX", "ZTYX"]
)
def test_every_order_of_axes_comes_back(tmp_path, axes):
    array = pixels([{"T": 5, "Z": 2, "C": 2, "Y": 6, "X": 7, "S": 3}[axis] for axis in axes])
    colour = {"photometric": "rgb", "planarconfig": "separate" if axes[0] == "S" else "contig"}
    tifffile.imwrite(tmp_path / "in.tif", array, metadata={"axes": axes}, **(colour if "S" in axes else {}))
    with tifffile.TiffFile(copied(tmp_path / "in.tif", tmp_path / "out.tif")) as tiff:
        assert tiff.series[0].axes == axes
        np.testing.assert_array_equal(tiff.asarray(), array, strict=True)
    np.testing.assert_array_equal(
        np.load(copied(tmp_path / "in.tif", tmp_path / "out.npy")), array, strict=True
    )


def test_imagej_and_ome_sizes_are_kept(tmp_path):
    said = {"axes": "TZYX", "unit": "um", "spacing": 0.5, "finterval": 0.04}
    tifffile.imwrite(
        tmp_path / "a.tif", pixels((2, 2, 6, 7)), imagej=True, resolution=(6.25, 5), metadata=said
    )
    with tifffile.TiffFile(copied(tmp_path / "a.tif", tmp_path / "b.tif")) as tiff:
        assert tiff.pages[0].resolution == (6.25, 5)
        assert all(tiff.imagej_metadata[key] == said[key] for key in ("unit", "spacing", "finterval"))
    tifffile.imwrite(
        tmp_path / "a.ome.tif", pixels((2, 6, 7)), metadata={"axes": "TYX", "PhysicalSizeX": 0.16}
    )
    with tifffile.TiffFile(copied(tmp_path / "a.ome.tif", tmp_path / "b.ome.tif")) as tiff:
        assert 'PhysicalSizeX="0.16"' in tiff.ome_metadata


@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.tif"])
@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.tif"])
def test_orientation_and_colour_profile_survive(tmp_path, source, target):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[274] = 6
    Image.fromarray(pixels((6, 7, 3), "u1")).save(tmp_path / source, exif=exif, icc_profile=profile)
    with Image.open(copied(tmp_path / source, tmp_path / target)) as picture:
        assert (picture.getexif()[274], picture.info["icc_profile"]) == (6, profile)
    assert open_pictures(tmp_path / target).shape == (6, 7, 3)


def test_a_geotiff_keeps_its_place_or_its_loss_is_told(tmp_path, caplog):
    tags = [
        (33550, "d", 3, (30, 30, 0)),
        (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
        (34735, "H", 8, (1, 1, 0, 1, 1026, 34737, 9, 0)),
        (34737, "s", 0, " UTM 33°|".encode("latin-1")),
        (42113, "s", 0, "-9999"),
    ]
    tifffile.imwrite(tmp_path / "a.tif", pixels((6, 7), "i2"), extratags=tags)
    with (
        tifffile.TiffFile(tmp_path / "a.tif") as a,
        tifffile.TiffFile(copied(tmp_path / "a.tif", tmp_path / "b.tif")) as b,
    ):
        for code, *_ in tags:
            kept, given = b.pages[0].tags[code], a.pages[0].tags[code]
            assert (kept.count, kept.value) == (given.count, given.value)
    assert open_pictures(tmp_path / "b.tif").notes.nodata == -9999 and not caplog.text
    copied(tmp_path / "a.tif", tmp_path / "b.npy")
    assert "cannot keep the input's place on the map" in caplog.text


def test_ome_channels_and_times_survive(tmp_path):
    channels = {"Name": ["Tubulin & <µ>", "007"], "EmissionWavelength": [510, 600]}
    said = {"axes": "CTYX", "Channel": channels, "Plane": {"DeltaT": [0, 2, 4, 8, 10] * 2}}
    tifffile.imwrite(tmp_path / "a.ome.tif", pixels((2, 5, 6, 7)), metadata=said)
    with tifffile.TiffFile(copied(tmp_path / "a.ome.tif", tmp_path / "b.ome.tif")) as tiff:
        assert 'Name="Tubulin &amp; &lt;µ&gt;"' in tiff.ome_metadata and 'Name="007"' in tiff.ome_metadata
        assert 'EmissionWavelength="600"' in tiff.ome_metadata
    assert open_movie(tmp_path / "b.ome.tif", channel=1).times.tolist() == [0, 2, 4, 8, 10]


def test_an_instruments_scale_is_written_as_ome(tmp_path, data):
    pytest.importorskip("nd2")
    source = data / "instrument_files" / "cluster.nd2"
    copy, given = (open_movie(path, channel=1) for path in (copied(source, tmp_path / "b.tif"), source))
    assert (copy.pixel_size, copy.fps) == (given.pixel_size, given.fps)
    np.testing.assert_array_equal(list(copy), list(given))


def test_png_keeps_its_pixel_size_and_sixteen_bit_colour(tmp_path):
    Image.fromarray(pixels((6, 7))).save(tmp_path / "a.png", dpi=(254, 127))
    with Image.open(copied(tmp_path / "a.png", tmp_path / "b.png")) as picture:
        assert picture.info["dpi"] == pytest.approx((254, 127))
        np.testing.assert_array_equal(picture, pixels((6, 7)))
    (tmp_path / "c.png").write_bytes(imagecodecs.png_encode(pixels((6, 7, 3))))
    assert (imagecodecs.imread(copied(tmp_path / "c.png", tmp_path / "d.png")) == pixels((6, 7, 3))).all()


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_palette_is_looked_up(tmp_path, name):
    picture = Image.fromarray(pixels((6, 7, 3), "u1")).quantize(16)
    picture.save(tmp_path / name)
    assert (np.load(copied(tmp_path / name, tmp_path / "b.npy"))[..., :3] == picture.convert("RGB")).all()


def test_a_video_keeps_its_colour(tmp_path):
    frames = pixels((2, 16, 16, 3), "u1")
    with av.open(tmp_path / "a.mkv", "w") as container:
        stream = container.add_stream("ffv1", width=16, height=16, pix_fmt="bgr0")
        for frame in [*(av.VideoFrame.from_ndarray(each, "rgb24") for each in frames), None]:
            container.mux(stream.encode(frame))
    np.testing.assert_array_equal(tifffile.imread(copied(tmp_path / "a.mkv", tmp_path / "b.tif")), frames)


def test_pgm_is_not_rescaled_and_keeps_its_comments(tmp_path):
    (tmp_path / "a.pgm.gz").write_bytes(gzip.compress(PGM))
    assert copied(tmp_path / "a.pgm.gz", tmp_path / "b.pgm").read_bytes() == PGM
    assert gzip.decompress(copied(tmp_path / "b.pgm", tmp_path / "c.pgm.gz").read_bytes()) == PGM
    (tmp_path / "text.pgm").write_text("P2 3 1 15\n0 7\n15\n")
    assert np.load(copied(tmp_path / "text.pgm", tmp_path / "d.npy")).tolist() == [[0, 7, 15]]


@pytest.mark.parametrize(("ending", "pack"), [("pgm.gz", gzip.compress), ("pgm", bytes)])
def test_a_folder_of_pgm_files_is_read_in_natural_order(tmp_path, ending, pack):
    for number in (10, 9, 100):
        (tmp_path / f"scan{number}.{ending}").write_bytes(pack(b"P5 1 1 255\n" + bytes([number])))
    assert np.load(copied(tmp_path, tmp_path / "out.npy")).tolist() == [[[9]], [[10]], [[100]]]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.booleans(), st.integers(0, 60), st.integers(0, 4), st.binary(max_size=4))
def test_a_damaged_pgm_gives_a_picture_or_one_error(tmp_path_factory, packed, at, dropped, added):
    whole = gzip.compress(PGM, mtime=0) if packed else PGM
    path = tmp_path_factory.getbasetemp() / ("damaged.pgm.gz" if packed else "damaged.pgm")
    path.write_bytes(whole[:at] + added + whole[at + dropped :])
    try:
        (frame,) = open_pictures(path).read(range(1))
    except PathlineError as error:
        assert path.name in str(error)
    else:
        assert not packed or frame.ravel().tolist() == list(range(0, 3000, 500))


@pytest.mark.parametrize(
    ("array", "name", "words"),
    [
        (np.ones((2, 5, 5), "u1"), "a.png", "one picture"),
        (np.ones((5, 5)), "a.png", "float64"),
        (np.ones((5, 5)), "a.doc", "not known"),
    ],
)
def test_an_output_that_would_lose_something_is_refused(tmp_path, array, name, words):
    with pytest.raises(PathlineError, match=words):
        copied(array, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_odd_real_tiffs_come_back_the_same(data, tmp_path):
    for path in sorted((data / "tiff_odd").glob("*.tif")):
        if not any(word in path.name for word in ("palette", "multi_size")):
            assert (tifffile.imread(copied(path, tmp_path / path.name)) == tifffile.imread(path)).all()
