"""Instruments' formats and other libraries' objects. Each test skips without the library that it needs."""

import json
import pickle
import struct
import sys

import numpy as np
import pytest
import tifffile

from pathline import PathlineError
from pathline.formats.images import open_movie
from pathline.formats.images.pictures import open_pictures

PIXELS = np.random.default_rng(0).integers(0, 4096, (5, 3, 2, 6, 8)).astype(np.uint16)  # TZCYX
MOVIE = PIXELS[:, 0, 0]


def frames(movie):
    """As a worker would read them."""
    return np.array(list(pickle.loads(pickle.dumps(movie))))


def packed(values):
    """12 bits each, the highest first."""
    return np.packbits(np.unpackbits(values.astype(">u2").view("u1")).reshape(-1, 16)[:, 4:]).tobytes()


@pytest.mark.parametrize(
    ("name", "head", "module", "words"),
    [
        ("a.nd2", b"\xda\xce\xbe\x0a", "nd2", r"Nikon ND2.*pathline\[nd2\]"),
        ("a", b"ZISRAWFILE", "pylibCZIrw.czi", r"Zeiss CZI.*pathline\[czi\]"),
        ("a.lif", b"p\0\0\0", "liffile", r"Leica LIF.*pathline\[lif\]"),
        ("a.nxs", b"\x89HDF", "h5py", r"HDF5.*pathline\[hdf5\]"),
        ("a.seq", b"\xed\xfe\0\0", "pims", r"Norpix.*pathline\[pims\]"),
        ("a.SPE", b"\0", "pims", r"SPE.*pathline\[pims\]"),
        ("a.fits", b"SIMPLE  =", "astropy.io.fits", r"FITS.*pathline\[fits\]"),
        ("a", bytes(128) + b"DICM", "pydicom", r"DICOM.*pathline\[dicom\]"),
    ],
)
def test_without_its_extra_a_format_is_named_with_the_command(
    tmp_path, monkeypatch, name, head, module, words
):
    (tmp_path / name).write_bytes(head)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(PathlineError, match=words):
        open_movie(tmp_path / name)


def test_czi_scenes(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(tmp_path / "m.czi")) as file:
        for scene, t, z, c in np.ndindex(2, *PIXELS.shape[:3]):
            plane = {"T": t, "Z": z, "C": c}
            file.write(PIXELS[t, z, c, ..., None] + np.uint16(scene), (100 * scene, 7), plane, scene=scene)
        file.write_metadata(scale_x=0.1e-6, scale_y=0.2e-6, scale_z=0.5e-6)
    with pytest.raises(PathlineError, match="2 series"):
        open_movie(tmp_path / "m.czi", channel=1)
    movie = open_movie(tmp_path / "m.czi", channel=1, series=1)
    assert np.array_equal(frames(movie), PIXELS[:, :, 1] + 1)
    assert movie.pixel_size == (0.1, 0.2, 0.5)


def test_hdf5_files_and_objects(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["dark"], file["times"], file["run/frames"] = MOVIE[0], np.arange(5), MOVIE
        file["run/frames"].attrs["element_size_um"] = [1, 0.2, 0.1]
        file["run/loop"], file["lost"] = file["run"], h5py.SoftLink("/nowhere")
    movie = open_movie(tmp_path / "m.h5")
    assert np.array_equal(frames(movie), MOVIE)
    assert (
        movie.pixel_size == (0.1, 0.2)
        and "run/frames have no names, and are taken for TYX" in movie.described()
    )
    assert np.array_equal(open_movie(tmp_path / "m.h5", series="/dark")[0], MOVIE[0])
    with h5py.File(tmp_path / "m.h5", "a") as file:
        for source in (file, file["run"], file["run/frames"]):
            assert np.array_equal(frames(open_movie(source)), MOVIE)
        file["labelled"], file["tagged"], file["matlab"] = PIXELS[:, 0], MOVIE.T, MOVIE.swapaxes(1, 2)
        for axis, label in zip(file["labelled"].dims, ("time", "channel", "y", "x"), strict=True):
            axis.label = label
        file["tagged"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "xyt"]})
        file["matlab"].attrs["MATLAB_class"] = "uint16"
    with pytest.raises(PathlineError, match=r"--series, from 0 to 4 \(0: labelled; 1: matlab"):
        open_movie(tmp_path / "m.h5")
    for name in ("labelled", "tagged", "matlab"):
        assert np.array_equal(frames(open_movie(tmp_path / "m.h5", series=name, channel=0)), MOVIE)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(tmp_path, version):
    zarr = pytest.importorskip("zarr", "3")
    units = {"t": "millisecond", "z": "micrometer", "y": "nanometer", "x": "nanometer"}
    image = {
        "axes": [{"name": name, "unit": units.get(name)} for name in "tczyx"],
        "datasets": [
            {"path": f"s{k}", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 2, s, s]}]}
            for k, s in enumerate((160, 320))
        ],
        "coordinateTransformations": [{"type": "scale", "scale": [50, 1, 1, 1, 1]}],
    }
    plate = zarr.open_group(tmp_path / "p.zarr", mode="w", zarr_format=version)
    for field in (0, 1):
        group = plate.create_group(f"A/{field}")
        group.attrs.update({"multiscales": [image]} if version == 2 else {"ome": {"multiscales": [image]}})
        group["s0"], group["s1"] = PIXELS.swapaxes(1, 2) + field, PIXELS[..., ::2, ::2].swapaxes(1, 2)
    for source, series in ((tmp_path / "p.zarr", "A/1"), (tmp_path / "p.zarr/A/1", None), (plate, 1)):
        movie = open_movie(source, channel=1, series=series)
        assert np.array_equal(frames(movie), PIXELS[:, :, 1] + 1)
        assert (movie.pixel_size, movie.fps) == ((0.16, 0.16, 2), 20)
    assert np.array_equal(frames(open_movie(zarr.array(MOVIE))), MOVIE)


def test_an_xarray_is_read_by_its_names():
    xarray = pytest.importorskip("xarray")
    lengths = {name: (name, 0.25 * np.arange(size), {"units": "µm"}) for name, size in (("y", 6), ("x", 8))}
    times = np.array([0, 40, 80, 160, 200], "m8[ms]")
    array = xarray.DataArray(
        MOVIE.transpose(1, 2, 0), dims=("y", "x", "time"), coords=lengths | {"time": times}
    )
    movie = open_movie(array)
    assert np.array_equal(frames(movie), MOVIE)
    assert (movie.pixel_size, movie.fps, movie.frame_numbers[-1]) == ((0.25, 0.25), 25, 5)
    two = xarray.DataArray(PIXELS[:, 0], dims=tuple("TCYX"))
    assert np.array_equal(frames(open_movie(two, channel=1)), PIXELS[:, 0, 1])
    assert np.array_equal(frames(open_movie(xarray.DataArray(MOVIE))), MOVIE)
    for refused, words in ((two, "2 channels"), (two.rename(C="dose"), "name each axis")):
        with pytest.raises(PathlineError, match=words):
            open_movie(refused)


def test_pims_readers(tmp_path):
    pims = pytest.importorskip("pims")
    tifffile.imwrite(tmp_path / "m.tif", MOVIE)
    with pims.TiffStack(str(tmp_path / "m.tif")) as reader:
        assert np.array_equal(list(open_movie(reader)), MOVIE)
        assert np.array_equal(list(open_movie(pims.pipeline(np.flipud)(reader)[1:4])), MOVIE[1:4, ::-1])

    class Reader(pims.FramesSequenceND):
        pixel_type = PIXELS.dtype

        def __init__(self):
            super().__init__()
            for axis, size in zip("tzcyx", PIXELS.shape, strict=True):
                self._init_axis(axis, size)
            self._register_get_frame(lambda t, z, c, **_: PIXELS[t, z, c], "yx")

    reader = Reader()
    reader.bundle_axes, reader.iter_axes = "cyx", "t"
    assert np.array_equal(list(open_movie(reader[1:], channel=1)), PIXELS[1:, 0, 1])
    reader.iter_axes = "tz"
    with pytest.raises(PathlineError, match="set its iter_axes to 't'"):
        open_movie(reader, channel=1)


@pytest.mark.parametrize(
    ("bits", "side", "data"),
    [(16, "Lower", MOVIE.tobytes()), (16, "Higher", (MOVIE << 4).tobytes()), (12, "Lower", packed(MOVIE))],
    ids=["low", "high", "packed"],
)
def test_photron(tmp_path, bits, side, data):
    (tmp_path / "m.mraw").write_bytes(data)
    with pytest.raises(PathlineError, match=r"put its \.cihx or \.cih file beside it"):
        open_movie(tmp_path / "m.mraw")
    (tmp_path / "m.cih").write_text(
        "#Camera Information Header\nRecord Rate(fps) : 5000\nTotal Frame : 5\nSave Step : 2\n"
        f"Image Width : 8\nImage Height : 6\nColor Bit : {bits}\nEffectiveBit Depth : 12\n"
        f"EffectiveBit Side : {side}\n"
    )
    for name in ("m.mraw", "m.cih"):
        movie = open_movie(tmp_path / name)
        assert np.array_equal(frames(movie), MOVIE) and movie.fps == 2500
    (tmp_path / "m.mraw").write_bytes(data[:-5])
    with pytest.raises(PathlineError, match="does not hold the 5 frames"):
        open_movie(tmp_path / "m.mraw")


def test_spe_frames_with_stamps_between_them_are_refused_not_sheared(tmp_path):
    pytest.importorskip("pims")
    head = bytearray(4100)
    for kind, place, value in (("H", 42, 8), ("H", 656, 6), ("h", 108, 3), ("i", 1446, 5), ("f", 1992, 3)):
        struct.pack_into("<" + kind, head, place, value)
    for stamp in (b"", bytes(8)):
        data = b"".join(frame.tobytes() + stamp for frame in MOVIE)
        struct.pack_into("<Q", head, 678, len(head) + len(data))
        (tmp_path / f"{len(stamp)}.spe").write_bytes(head + data + b"<SpeFormat/>")
    assert np.array_equal(frames(open_movie(tmp_path / "0.spe")), MOVIE)
    with pytest.raises(PathlineError, match="between its frames"):
        open_movie(tmp_path / "8.spe")


def test_fits(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    fits.writeto(tmp_path / "cube.fit", MOVIE, fits.Header({"CDELT3": 20, "CUNIT3": "ms", "CDELT1": 1e-4}))
    movie = open_movie(tmp_path / "cube.fit")
    assert np.array_equal(frames(movie), MOVIE) and (movie.fps, movie.pixel_size) == (50, None)
    fits.writeto(tmp_path / "spectra.fit", MOVIE, fits.Header({"CTYPE3": "WAVE-LOG"}))
    with pytest.raises(PathlineError, match="5 channels"):
        open_movie(tmp_path / "spectra.fit")
    for k, frame in enumerate(MOVIE):
        fits.writeto(tmp_path / f"f{k}.fits", frame)
    assert np.array_equal(frames(open_movie(tmp_path / "f*.fits")), MOVIE)


def test_dicom(tmp_path):
    pydicom = pytest.importorskip("pydicom", "3")
    said = pydicom.Dataset()
    said.set_pixel_data(MOVIE.copy(), "MONOCHROME2", 12)
    said.SOPClassUID, said.PixelSpacing = pydicom.uid.XRayAngiographicImageStorage, [0.2, 0.1]
    said.save_as(tmp_path / "untimed", enforce_file_format=True)
    with pytest.raises(PathlineError, match="name each axis"):
        open_movie(tmp_path / "untimed")
    said.FrameTime = 40
    said.save_as(tmp_path / "timed", enforce_file_format=True)
    movie = open_movie(tmp_path / "timed")
    assert np.array_equal(frames(movie), MOVIE) and (movie.pixel_size, movie.fps) == ((100, 200), 25)


def test_a_dicom_palette_gives_colours_and_a_tiff_preamble_does_not_mislead(tmp_path):
    pydicom = pytest.importorskip("pydicom", "3")
    said, entries = pydicom.Dataset(), (MOVIE[0] % 4).astype(np.uint8)
    said.set_pixel_data(entries, "PALETTE COLOR", 8)
    levels = np.array([900, 100, 60_000, 0], "<u2")
    for colour in ("Red", "Green", "Blue"):
        said.add_new(f"{colour}PaletteColorLookupTableDescriptor", "US", [4, 0, 16])
        said.add_new(f"{colour}PaletteColorLookupTableData", "OW", levels.tobytes())
    region = pydicom.Dataset()
    region.PhysicalUnitsXDirection = region.PhysicalUnitsYDirection = 3
    region.PhysicalDeltaX, region.PhysicalDeltaY = 0.01, 0.02
    said.SOPClassUID, said.SequenceOfUltrasoundRegions = pydicom.uid.UltrasoundImageStorage, [region]
    said.preamble = b"II*\0".ljust(128, b"\1")
    said.save_as(tmp_path / "scan", enforce_file_format=True)
    movie = open_movie(tmp_path / "scan")
    assert np.array_equal(movie[0], levels[entries]) and movie.pixel_size == (100, 200)
    with pytest.raises(PathlineError, match="no pictures"):  # slices must not pass for frames
        open_movie(tmp_path)


LIF = "LeicaLASX_wavelength-sweep_example.lif"


@pytest.mark.parametrize(
    ("name", "module", "options", "shape", "size", "fps"),
    [
        ("cluster.nd2", "nd2", {"channel": 1}, (3, 10, 31, 38), (0.16781, 0.16781, 0.5), 1 / 10.6475),
        ("sample_norpix6.seq", "pims", {}, (6, 32, 36), None, 29.53),
        ("spestack_test.spe", "pims", {}, (5, 128, 128), None, None),
        ("beam.mraw", "numpy", {}, (4, 80, 1024), None, 50_000),
        ("beam.cihx", "numpy", {}, (4, 80, 1024), None, 50_000),
        ("s_1_t_1_c_1_z_1.czi", "pylibCZIrw", {}, (1, 325, 475), (1.0833, 1.0833), None),
        (LIF, "liffile", {"series": 0, "channel": 19}, (1, 64, 64), (1 / 9.5407,) * 2, None),
        (
            LIF,
            "liffile",
            {"series": 2, "channel": 9},
            (2, 11, 64, 64),
            (0.104814, 0.104814, 0.5002),
            1 / 80.91,
        ),
    ],
)
def test_public_samples(data, name, module, options, shape, size, fps):
    pytest.importorskip(module)
    movie = open_movie(data / "instrument_files" / name, **options)
    assert frames(movie).shape == shape
    assert movie.pixel_size == (size and pytest.approx(size, rel=1e-4))
    assert movie.fps == (fps and pytest.approx(fps, rel=1e-3))


@pytest.mark.parametrize(("name", "module", "series"), [("cluster.nd2", "nd2", None), (LIF, "liffile", 2)])
def test_plane_by_plane_gives_what_the_library_reads_whole(data, name, module, series):
    path = data / "instrument_files" / name
    whole = pytest.importorskip(module).imread(path, *[series] * bool(series))
    pictures = open_pictures(path, series=series)
    assert np.array_equal([pictures.arranged(frame) for frame in pictures.read(range(len(pictures)))], whole)
