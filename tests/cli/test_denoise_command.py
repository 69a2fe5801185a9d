import tracemalloc

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

from pathline import Block, Switching, denoise
from pathline.restoration.reduced_update.adaptive import ReducedUpdate
from pathline.simulation.pictures import geometric

NOISY = np.uint16(np.random.default_rng(0).normal(1000 + 100 * geometric(48), 30))


def test_the_command_writes_what_the_verb_returns(cli, tmp_path):
    source, output, errors, models = (
        tmp_path / name for name in ("in.tif", "out.tif", "se.npy", "models.npy")
    )
    tifffile.imwrite(source, NOISY)
    run = cli(
        "denoise",
        source,
        "-o",
        output,
        "--method",
        "reduced-update",
        "--order",
        2,
        "--errors",
        errors,
        "--models",
        models,
    )
    assert (run.status, run.out) == (0, "")
    assert "Method: reduced-update. Noise: " in run.err
    expected = denoise(NOISY, method=ReducedUpdate(order=2), details=True)
    for found, wanted in zip(
        (tifffile.imread(output), np.load(errors), np.load(models)), expected, strict=True
    ):
        np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["-o", "in.tif"], "also an input"),
        (["-o", "out.tif", "--errors", "out.tif"], "same name"),
        (["-o", "out.tif", "--errors", "se.png"], "float32"),
        (["-o", "out.tif", "--models", "m.tif"], "--method reduced-update"),
        (["-o", "out.tif", "--scans", "2"], "--method reduced-update"),
        (["-o", "out.tif", "--method", "median"], "choose from"),
        (["-o", "out.tif", "--noise", "-1"], "standard deviation"),
        (["-o", "out.tif", "--dtype", "uint8"], "float32 or float64"),
        (["-o", "out.tif", "--psf", "in.tif"], "--method block"),
        (["-o", "out.tif", "--method", "block", "--psf", "in.tif"], "crop it"),
        (["-o", "out.tif", "--method", "block", "--form", "guided", "--bound", "3"], "published form"),
        (["-o", "out.tif", "--method", "block", "--form", "sliding"], "guided, published"),
        (["-o", "out.tif", "--method", "switching", "--form", "sliding"], "need a sequence"),
        (["-o", "out.tif", "--method", "switching", "--window", "4"], "--form sliding"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(cli, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", NOISY)
    run = cli("denoise", "in.tif", *words)
    assert (run.status, len(run.err.splitlines())) == (2, 1)
    assert cause in run.err
    assert [path.name for path in tmp_path.iterdir()] == ["in.tif"]


@pytest.mark.parametrize(
    ("words", "method", "said"),
    [
        ("block --form published", Block("published"), "block (published)"),
        ("block --psf psf.npy --bound 9", Block(psf=[[1, 3, 2]], bound=9), "block (published)"),
        ("switching --form sliding --window 4", Switching("sliding", 4), "modes whose process noise"),
    ],
)
def test_the_papers_filters_run_from_the_command(cli, tmp_path, monkeypatch, words, method, said):
    monkeypatch.chdir(tmp_path)
    frames = np.random.default_rng(1).normal(100 * geometric(24), 30, (5, 24, 24))
    np.save("in.npy", frames)
    np.save("psf.npy", [[1.0, 3, 2]])
    assert said in cli("denoise", "in.npy", "-o", "out.npy", "--method", *words.split()).err
    np.testing.assert_array_equal(np.load("out.npy"), denoise(frames, method=method))


def test_a_photograph_keeps_its_orientation_and_its_colour_profile(cli, tmp_path):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[0x0112] = 6
    Image.fromarray(np.uint8(NOISY // 8)).convert("RGB").save(
        tmp_path / "a.jpg", exif=exif, icc_profile=profile
    )
    assert cli("denoise", tmp_path / "a.jpg", "-o", tmp_path / "b.jpg").status == 0
    with Image.open(tmp_path / "b.jpg") as result:
        assert (result.getexif()[0x0112], result.info["icc_profile"]) == (6, profile)


def test_channel_names_and_map_positions_survive_a_change_of_type(cli, tmp_path):
    names, tie_point = {"Name": ["GFP", "RFP"]}, (0, 0, 0, 5e5, 4e6, 0)
    tifffile.imwrite(tmp_path / "a.ome.tif", [NOISY, NOISY.T], metadata={"axes": "CYX", "Channel": names})
    tifffile.imwrite(tmp_path / "a.tif", NOISY, extratags=[(33922, "d", 6, tie_point)])
    for end in ("ome.tif", "tif"):
        assert (
            cli("denoise", tmp_path / f"a.{end}", "-o", tmp_path / f"b.{end}", "--dtype", "float32").status
            == 0
        )
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as ome, tifffile.TiffFile(tmp_path / "b.tif") as geo:
        assert all(name in ome.ome_metadata for name in names["Name"])
        assert geo.pages[0].tags[33922].value == tie_point
        assert ome.pages[0].dtype == geo.pages[0].dtype == np.float32


def test_a_bad_frame_midway_leaves_no_output(cli, tmp_path):
    (frames := tmp_path / "frames").mkdir()
    for number in range(9):
        tifffile.imwrite(frames / f"{number}.tif", NOISY)
    (frames / "8.tif").write_bytes(b"II*\0 and no more")
    run = cli("denoise", frames, "-o", tmp_path / "out.tif", "--method", "block")
    assert run.status == 2
    assert "8.tif" in run.err
    assert list(tmp_path.iterdir()) == [frames]


def test_memory_does_not_grow_with_the_sequence(cli, tmp_path):
    peaks = []
    for frames in (2, 4, 40):  # the first run only warms up
        np.save(tmp_path / "in.npy", np.tile(np.float64(NOISY), (frames, 2, 2)))
        tracemalloc.start()
        assert (
            cli(
                "denoise", tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--method", "reduced-update"
            ).status
            == 0
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]
