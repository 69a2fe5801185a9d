import contextlib
import json
import struct
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import soundfile

import pathline
from pathline import PathlineError
from pathline.formats.recordings.opening import open_recording
from pathline.formats.recordings.receivers import read_receivers
from pathline.simulation.waveforms import arrivals

PAIRS = np.random.default_rng(0).integers(-100, 100, (640, 2)).astype("<i2")
WAVE = PAIRS[:, :1] + 1j * PAIRS[:, 1:]
MAY_DAY = 1714521600  # 2024-05-01, a Wednesday


def write_wav(path, *chunks):
    chunks = (b"fmt ", struct.pack("<HHIIHH", 1, 2, 12000, 48000, 4, 16)), *chunks
    body = b"WAVE" + b"".join(tag + struct.pack("<I", len(content)) + content for tag, content in chunks)
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    return path


def write_kiwi(path, start=1000.25, lost=(), age=1):
    """Ten blocks at a true rate of 12,001.5 Hz; as in real files, the first has a stale stamp."""
    chunks = []
    for block in sorted(set(range(10)) - set(lost)):
        second, part = divmod(start + block * 64 / 12001.5 - 300 * (block == 0), 1)
        stamp = struct.pack("<BBII", age, 0, int(second) % 604800, round(part * 1e9))
        chunks += [(b"kiwi", stamp), (b"data", PAIRS[64 * block :][:64].tobytes())]
    return write_wav(path, *chunks)


def write_sigmf(path, samples, datatype, *captures, rate=1000):
    samples.tofile(path.with_suffix(".sigmf-data"))
    meta = {"global": {"core:datatype": datatype, "core:sample_rate": rate}, "captures": captures}
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return path.with_suffix(".sigmf-meta")


def whole(recording):
    return recording.read(0, recording.length)


@pytest.mark.parametrize(
    ("name", "subtype"), [("a.wav", "PCM_16"), ("a.WAV", "PCM_24"), ("a.wav", "FLOAT"), ("a.flac", "PCM_16")]
)
def test_sound_files_give_their_channels(name, subtype, tmp_path):
    soundfile.write(tmp_path / name, PAIRS / 128, 8000, subtype)
    recording = open_recording(tmp_path / name)
    assert (recording.channels, recording.rate, recording.iq, recording.start) == (2, 8000, False, None)
    np.testing.assert_allclose(recording.read(10, 50), PAIRS[10:50] / 128, atol=1e-4)
    np.testing.assert_allclose(whole(open_recording(tmp_path / name, iq=True)), WAVE / 128, atol=1e-4)


def test_any_part_of_an_mp3_is_as_in_the_whole(tmp_path, capfd):
    tone = 0.5 * np.sin(np.arange(24000) ** 1.3 / 40)
    soundfile.write(tmp_path / "a.mp3", tone, 24000)
    part = open_recording(tmp_path / "a.mp3").read(12000, 15000)
    np.testing.assert_allclose(part[:, 0], soundfile.read(tmp_path / "a.mp3")[0][12000:15000], atol=1e-6)
    assert not capfd.readouterr().err


def test_broadcast_and_radio_chunks_give_the_start(tmp_path):
    bext = bytes(320) + b"2024-05-0100:00:00" + struct.pack("<Q", 18000) + bytes(256)
    found = open_recording(write_wav(tmp_path / "a.wav", (b"bext", bext), (b"data", PAIRS.tobytes())))
    assert (found.start, found.iq) == (MAY_DAY + Fraction(3, 2), False)
    auxi = struct.pack("<8H16xI", 2024, 5, 3, 1, 0, 0, 2, 500, 7_000_000)
    found = open_recording(write_wav(tmp_path / "b.wav", (b"auxi", auxi), (b"data", PAIRS.tobytes())))
    assert (found.start, found.iq, found.carrier) == (MAY_DAY + Fraction(5, 2), True, 7e6)


@pytest.mark.parametrize("start", [1000.25, 604799.98])
def test_kiwi_stamps_give_the_true_rate_and_place_the_blocks(start, tmp_path, caplog):
    found = open_recording(write_kiwi(tmp_path / "a.wav", start, lost=[5]))
    assert found.rate == pytest.approx(12001.5, abs=1e-3)
    assert float(found.start % 604800) == pytest.approx(start + 64 / 12001.5, abs=1e-8)
    np.testing.assert_array_equal(whole(found), np.vstack([WAVE[64:320], 0 * WAVE[:64], WAVE[384:]]))
    assert "lost" in caplog.text


def test_a_kiwi_name_gives_the_date_and_the_tuning(tmp_path):
    found = open_recording(write_kiwi(tmp_path / "20240501T000000Z_77500_X_iq.wav", 3 * 86400 + 18))
    assert (float(found.start - MAY_DAY), found.carrier) == (pytest.approx(64 / 12001.5, abs=1e-8), 77500)


def test_a_kiwi_without_gps_has_no_start(tmp_path, caplog):
    assert open_recording(write_kiwi(tmp_path / "a.wav", age=255)).start is None
    assert "no GPS fix" in caplog.text


@pytest.mark.parametrize(
    ("datatype", "stored", "expected"),
    [
        ("cf32_le", PAIRS.astype("<f4"), WAVE),
        ("ci16_be", PAIRS.astype(">i2"), WAVE),
        ("cu8", (PAIRS + 128).astype("u1"), WAVE + 0.5 + 0.5j),
        ("rf64_le", PAIRS[:, 0].astype("<f8"), WAVE.real),
    ],
)
def test_sigmf_types_and_nanoseconds(datatype, stored, expected, tmp_path):
    capture = {"core:sample_start": 500, "core:datetime": "2024-05-01T00:00:00.500000001Z"}
    meta = write_sigmf(tmp_path / "a", stored, datatype, capture)
    found = open_recording(meta.with_suffix(".sigmf-data"))
    np.testing.assert_array_equal(whole(found), expected)
    assert found.start == MAY_DAY + Fraction(1, 10**9)


def test_radios_tuned_apart_are_brought_together(tmp_path):
    waves = arrivals(np.random.default_rng(0), 4000, [0, 6.5], [0, -0.1], band=(-0.3, 0.3))
    one = write_sigmf(tmp_path / "a", waves[:, 0], "cf64_le", {"core:frequency": 5000})
    other = write_sigmf(tmp_path / "b", waves[:, 1], "cf64_le", {"core:frequency": 5100})
    assert pathline.correlate([one, other])["delay"].tolist() == pytest.approx([0.0065], abs=1e-5)
    write_sigmf(other, waves[:, 1], "cf64_le", {"core:frequency": 9000})
    with pytest.raises(PathlineError, match="bands do not overlap"):
        pathline.correlate([one, other])
    write_sigmf(other, waves[:, 1], "cf64_le", {"core:frequency": 5000}, {"core:frequency": 5100})
    with pytest.raises(PathlineError, match="retuned"):
        open_recording(other)


def test_arrays_run_along_their_longer_axis_and_hold_no_objects(tmp_path):
    np.save(tmp_path / "a.npy", PAIRS.T)
    np.testing.assert_array_equal(whole(open_recording(tmp_path / "a.npy")), PAIRS)
    np.testing.assert_array_equal(whole(open_recording(tmp_path / "a.npy", iq=True)), WAVE)
    with pytest.raises(PathlineError, match="--rate"):
        pathline.correlate(tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(PathlineError, match="array of numbers"):
        open_recording(tmp_path / "a.npy")


@pytest.mark.parametrize("kind", ["wav", "kiwi", "sigmf", "npy"])
def test_a_damaged_file_gives_samples_or_a_refusal(kind, tmp_path):
    np.save(tmp_path / "a.npy", PAIRS)
    path = {
        "wav": write_wav(tmp_path / "a.wav", (b"data", PAIRS.tobytes())),
        "kiwi": write_kiwi(tmp_path / "k.wav"),
        "sigmf": write_sigmf(tmp_path / "a", PAIRS, "ci16_le", {"core:datetime": "2024-05-01T00:00:00Z"}),
        "npy": tmp_path / "a.npy",
    }[kind]
    sound, rng, read = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(150):
        damaged = bytearray(sound[: rng.integers(1, len(sound))] if trial % 4 == 0 else sound)
        for place in rng.integers(min(len(damaged), 150 if trial % 2 else 10_000), size=trial % 3):
            damaged[place] = rng.integers(256)
        path.write_bytes(damaged)
        with contextlib.suppress(PathlineError):
            recording = open_recording(path)
            assert whole(recording).shape == (recording.length, recording.channels)
            read += 1
    assert 0 < read < 150


def test_receivers_are_matched_by_name_or_else_by_order():
    table = pd.DataFrame({"Name": ["rx1", "rx10", "spare"], "Lat": [1, 2, 3], "Lon (deg)": [4, 5, 6]})
    assert read_receivers(table, ["day_RX10_iq", "day_rx1_iq"])["latitude"].tolist() == [2, 1]
    assert read_receivers(table, ["a", "b", "c"])["longitude"].tolist() == [4, 5, 6]
    with pytest.raises(PathlineError, match="3 receivers"):
        read_receivers(table, ["a", "b"])


def test_receivers_as_a_spreadsheet_saves_them(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Our stations;;\n;;\nname;latitude;longitude\nn;53,6653;7,28\ns;45,77;0,6146\n"
    )
    found = read_receivers(tmp_path / "a.csv", ["s", "n"])
    assert found[["latitude", "longitude"]].to_numpy().tolist() == [[45.77, 0.6146], [53.6653, 7.28]]
