"""Movies in several TIFF files: OME sets, a stack for each time point, and MetaMorph's."""

import pickle

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from pathline import PathlineError
from pathline.formats.images import open_movie

PIXELS = np.random.default_rng(0).integers(0, 4000, (2, 4, 2, 3, 6, 7)).astype(np.uint16)  # PTCZYX
OME = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">{}</OME>'


def write(path, planes, description=None):
    tifffile.imwrite(path, planes, description=description, metadata=None, photometric="minisblack")


def ome_set(folder, metadata_in=None, pixels=PIXELS, prefix=""):
    """A file for each position, time and channel. Each has all the metadata, unless one file is named."""
    names = {at: prefix + "p{}_t{}_c{}.ome.tif".format(*at) for at in np.ndindex(pixels.shape[:3])}
    images = "".join(
        f'<Image ID="Image:{p}"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="7" SizeY="6" SizeZ="3" '
        f'SizeC="2" SizeT="{pixels.shape[1]}" PhysicalSizeX="0.5" PhysicalSizeZ="2" TimeIncrement="0.1">'
        + "".join(
            f'<TiffData FirstT="{t}" FirstC="{c}" IFD="0" PlaneCount="3">'
            f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
            for (position, t, c), name in names.items()
            if position == p
        )
        + "</Pixels></Image>"
        for p in range(len(pixels))
    )
    stub = f'<BinaryOnly MetadataFile="{metadata_in}" UUID="urn:uuid:{metadata_in}"/>'
    for at, name in names.items():
        write(folder / name, pixels[at], OME.format(name, images if metadata_in in (None, name) else stub))
    if metadata_in and metadata_in.endswith(".ome"):
        (folder / metadata_in).write_text(OME.format(metadata_in, images), "utf-16")


@pytest.mark.parametrize("metadata_in", [None, "set.companion.ome", "p0_t0_c0.ome.tif"])
def test_the_named_file_chooses_the_position_and_the_channel(tmp_path, caplog, metadata_in):
    ome_set(tmp_path, metadata_in)
    movie = pickle.loads(pickle.dumps(open_movie(tmp_path / "p1_t2_c1.ome.tif")))
    assert np.array_equal(list(movie), PIXELS[1, :, 1])
    assert (movie.pixel_size, movie.fps) == ((0.5, 0.5, 2), 10)
    assert np.array_equal(list(open_movie(tmp_path / "p1_t[12]_c0*")), PIXELS[1, 1:3, 0])
    for whole in (tmp_path, tmp_path / (metadata_in or "p0_t0_c1.ome.tif")):
        assert np.array_equal(list(open_movie(whole, series=1, channel=0)), PIXELS[1, :, 0])
    assert not caplog.text
    with pytest.raises(PathlineError, match="2 channels"):
        open_movie(tmp_path / "p1*")


def test_missing_files_of_a_set(tmp_path, caplog):
    ome_set(tmp_path, "set.companion.ome")
    for file in tmp_path.glob("*_t1_*"):
        file.unlink()
    movie = open_movie(tmp_path / "p0_t0_c0.ome.tif")
    assert movie.frame_numbers.tolist() == [0, 2, 3] and np.array_equal(list(movie), PIXELS[0, [0, 2, 3], 0])
    (tmp_path / "set.companion.ome").unlink()
    movie = open_movie(tmp_path / "p1_t2_c1.ome.tif")
    assert np.array_equal(list(movie), PIXELS[1, 2, 1]) and movie.pixel_size is None
    assert "set.companion.ome, which is not beside it" in caplog.text


def test_a_file_taken_out_of_its_set_gives_its_own_pixels(tmp_path):
    ome_set(tmp_path)
    (tmp_path / "alone").mkdir()
    path = (tmp_path / "p1_t2_c1.ome.tif").rename(tmp_path / "alone" / "copy.tif")
    assert np.array_equal(list(open_movie(path)), PIXELS[1, 2:3, 1])


def test_a_set_for_each_time_point(tmp_path):
    for t in range(4):
        ome_set(tmp_path, pixels=PIXELS[:1, t : t + 1], prefix=f"run{t}_")
    assert np.array_equal(list(open_movie(tmp_path, channel=1)), PIXELS[0, :, 1])


@pytest.mark.parametrize("imagej", [False, True])
@pytest.mark.parametrize("pattern", ["", "*.tif"])
def test_the_pixels_tell_volumes_from_parts_of_a_recording(tmp_path, pattern, imagej):
    rng = np.random.default_rng(0)
    recording = ndimage.gaussian_filter(rng.normal(size=(20, 40, 48)), 2).reshape(4, 5, 40, 48)
    volumes = ndimage.gaussian_filter(rng.normal(size=(4, 5, 40, 48)), (2, 1, 2, 2))
    for stacks, shape in ((recording, (40, 48)), (volumes, (5, 40, 48))):
        stacks = (stacks + rng.normal(0, 0.01, stacks.shape)).astype(np.float32)
        for k, stack in enumerate(stacks):
            options = {"imagej": True, "metadata": {"axes": "ZYX"}} if imagej else {}
            tifffile.imwrite(tmp_path / f"cells{k}.tif", stack, **options)
        assert np.array_equal(list(open_movie(tmp_path / pattern, in_time=True)), stacks.reshape(-1, *shape))
        for axes, count in (("TYX", 20), ("ZYX", 4), ("TZYX", 4)):
            assert len(open_movie(tmp_path / pattern, axes=axes)) == count


def metaseries(path, planes, times, depths, state="on"):
    with tifffile.TiffWriter(path) as writer:
        for plane, time, depth in zip(planes, times, depths, strict=True):
            said = {
                "spatial-calibration-state": state,
                "spatial-calibration-units": "um",
                "z-position": depth,
            }
            said |= {"spatial-calibration-x": 6.5, "spatial-calibration-y": 6.5}
            said["acquisition-time-local"] = f"20240816 09:49:{time:06.3f}"
            text = "".join(f'<prop id="{key}" type="string" value="{value}"/>' for key, value in said.items())
            description = f"<MetaData><PlaneInfo>{text}</PlaneInfo></MetaData>"
            writer.write(plane, description=description, software="MetaSeries", metadata=None)
    return path


def test_metaseries_states_its_scale_its_times_and_its_depths(tmp_path):
    volumes = PIXELS[0, :, 0]
    planes, times = volumes.reshape(-1, 6, 7), 0.05 * np.arange(12)
    stream = open_movie(metaseries(tmp_path / "a.tif", planes, times, [5, 5.01] * 6))
    assert (len(stream), stream.pixel_size, stream.fps) == (12, (6.5, 6.5), pytest.approx(20))
    swept = open_movie(metaseries(tmp_path / "b.tif", planes, times, [5, 7, 9] * 4))
    assert np.array_equal(list(swept), volumes)
    assert (swept.pixel_size, swept.fps) == ((6.5, 6.5, 2), pytest.approx(20 / 3))
    for t in range(4):
        metaseries(tmp_path / f"m_t{t + 1}.tif", planes[t : t + 1], [2.5 * t], [0], state="off")
    lapse = open_movie(tmp_path / "m_t*.tif")
    assert (len(lapse), lapse.pixel_size, lapse.fps) == (4, None, pytest.approx(0.4))
