"""No axis is guessed, and sizes and times are those that the file states."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from pathline import PathlineError
from pathline.formats.images import open_movie

PIXELS = np.random.default_rng(0).integers(0, 4000, (5, 2, 6, 7)).astype(np.uint16)


def saved(path, array=PIXELS[:, 0], axes="TYX", resolution=None, per=None, imagej=False, **said):
    options = {
        "resolution": resolution,
        "resolutionunit": per,
        "imagej": imagej,
        "photometric": "minisblack",
    }
    tifffile.imwrite(path, array, metadata={"axes": axes, **said}, **options)
    return path


@pytest.mark.parametrize("letter", "RMPA")
def test_positions_are_not_depths(tmp_path, letter):
    path = saved(tmp_path / "m.tif", PIXELS, f"T{letter}YX")
    with pytest.raises(PathlineError, match="holds 2 positions; choose one with --series, from 0 to 1"):
        open_movie(path)
    with pytest.raises(PathlineError, match="no single series 2"):
        open_movie(path, series=2)
    for options in ({"series": 1}, {"series": "1"}, {"series": 1, "axes": "TYX"}):
        assert np.array_equal(list(open_movie(path, **options)), PIXELS[:, 1])
    assert open_movie(path, axes="TZYX").shape == (2, 6, 7)


def test_wavelengths_are_channels_and_an_unnamed_axis_is_asked_about(tmp_path):
    assert np.array_equal(
        list(open_movie(saved(tmp_path / "e.tif", PIXELS, "TEYX"), channel=1)), PIXELS[:, 1]
    )
    with pytest.raises(PathlineError, match="name each axis with --axes"):
        open_movie(saved(tmp_path / "q.tif", PIXELS, "TQYX"))
    assert "taken for TZYX" in open_movie(saved(tmp_path / "qq.tif", PIXELS, "QQYX")).described()


@pytest.mark.parametrize("name", ["m.ome.tif", "m.tif"])
def test_each_series_can_be_read(tmp_path, caplog, name):
    with tifffile.TiffWriter(tmp_path / name) as writer:
        for k, label in enumerate(("left", "right")):
            said = {"axes": "TYX", "Name" if "ome" in name else "name": label, "PhysicalSizeX": k + 0.5}
            writer.write(PIXELS[:, k], metadata=said)
    for series in (1, "right"):
        second = open_movie(tmp_path / name, series=series)
        assert np.array_equal(list(second), PIXELS[:, 1])
        assert second.pixel_size == ((1.5, 1.5) if "ome" in name else None)
    assert not caplog.text
    assert np.array_equal(list(open_movie(tmp_path / name)), PIXELS[:, 0])
    assert "only the first is read. Choose one with --series" in caplog.text


def test_imagej_states_its_scale(tmp_path):
    said = {"unit": "nm", "spacing": 500, "finterval": 50, "tunit": "ms"}
    movie = open_movie(saved(tmp_path / "m.tif", PIXELS, "TZYX", (1 / 160, 1 / 200), imagej=True, **said))
    assert movie.pixel_size == pytest.approx((0.16, 0.2, 0.5))
    assert movie.times == pytest.approx(0.05 * np.arange(5))
    assert movie.described() == (
        "Taken from the file: voxels of 0.16 x 0.2 x 0.5 µm; a frame every 0.05 s (20 a second)."
    )
    assert movie.described(pixel_size=False, fps=False) == ""


def test_a_stack_with_no_z_step_has_no_voxel_size(tmp_path):
    movie = open_movie(saved(tmp_path / "m.tif", PIXELS, "TZYX", (4, 4), imagej=True, unit="\\u00B5m"))
    assert movie.pixel_size is None
    assert "give --pixel-size 0.25,0.25,STEP" in movie.described()


def test_ome_states_its_scale_and_stamps(tmp_path):
    planes = {"DeltaT": [100, 150, 200, 300, 350], "DeltaTUnit": ["ms"] * 5}
    sizes = {"PhysicalSizeX": 160, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.2}
    movie = open_movie(saved(tmp_path / "m.ome.tif", Plane=planes, TimeIncrement=0.01, **sizes))
    assert movie.pixel_size == (0.16, 0.2)
    assert (movie.frame_numbers.tolist(), movie.fps) == ([0, 1, 2, 4, 5], pytest.approx(20))


@pytest.mark.parametrize(
    "how",
    [
        {"resolution": (72, 72), "per": "inch"},
        {"resolution": (4800, 4800), "per": "inch"},
        {"resolution": (6.25, 6.25), "per": "none"},
        {"resolution": (300 / 2.54, 300 / 2.54), "per": "centimeter"},
        {"resolution": (1, 1), "imagej": True, "fps": 7},
    ],
)
def test_a_printers_resolution_is_no_calibration(tmp_path, how):
    movie = open_movie(saved(tmp_path / "m.tif", **how))
    assert (movie.pixel_size, movie.times, movie.described()) == (None, None, "")


def test_nor_is_one_that_a_converter_passed_on(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", PIXELS[0, 0], imagej=True, resolution=(72, 72), metadata={"unit": "inch"}
    )
    assert open_movie(tmp_path / "a.tif").pixel_size is None
    assert open_movie(saved(tmp_path / "b.ome.tif", PhysicalSizeX=352.778)).pixel_size is None
    assert open_movie(saved(tmp_path / "c.tif", resolution=(62500, 62500), per="centimeter")).pixel_size == (
        0.16,
        0.16,
    )


def test_a_folder_takes_its_scale_from_its_first_file(tmp_path):
    for k in range(5):
        said = {"unit": "um", "finterval": 0.5}
        tifffile.imwrite(
            tmp_path / f"f{k + 7}.tif", PIXELS[k, 0], imagej=True, resolution=(4, 4), metadata=said
        )
    movie = open_movie(tmp_path)
    assert (movie.pixel_size, movie.fps, movie.metadata.first_number) == ((0.25, 0.25), 2, 7)
    assert open_movie(movie.files[::2]).fps is None


def test_a_photograph_that_asks_to_be_turned_says_so(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    Image.new("L", (7, 6)).save(tmp_path / "a.jpg", exif=exif)
    movie = open_movie(tmp_path / "a.jpg")
    assert movie.shape == (6, 7)
    assert "pixels as stored" in movie.described()


def test_a_generator_may_reuse_its_buffer():
    def camera():
        buffer = np.empty_like(PIXELS[0, 0])
        for frame in PIXELS[:, 0]:
            buffer[:] = frame
            yield buffer

    assert np.array_equal(list(open_movie(camera())), PIXELS[:, 0])


def test_micro_manager_positions(data):
    path = data / "instrument_files" / "181003_multi_pos_time_course_1_MMStack.ome.tif"
    with pytest.raises(PathlineError, match="2 positions"):
        open_movie(path)
    movie = open_movie(path, series=1)
    assert np.array_equal(list(movie), tifffile.imread(path)[:, 1])
    assert (movie.pixel_size, movie.fps) == ((5.2304, 5.2304), pytest.approx(0.2, rel=0.02))
