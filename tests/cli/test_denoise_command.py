import tracemalloc

import numpy as np
import pytest
import tifffile

from pathline import denoise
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
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(cli, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", NOISY)
    run = cli("denoise", "in.tif", *words)
    assert (run.status, len(run.err.splitlines())) == (2, 1)
    assert cause in run.err
    assert [path.name for path in tmp_path.iterdir()] == ["in.tif"]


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
