import numpy as np
import pandas as pd
import pytest
import soundfile
from PIL import Image

import pathline
from pathline.simulation.waveforms import arrivals

RATE = 8000


def sound(delays, count=8000, seed=0, band=(0.02, 0.4)):
    rng = np.random.default_rng(seed)
    return 0.1 * (arrivals(rng, count, delays, band=band).real + 0.1 * rng.normal(size=(count, len(delays))))


def test_the_command_writes_detections_and_a_picture(cli, tmp_path):
    soundfile.write(tmp_path / "mics.wav", sound([0, 10.5, -4]), RATE)
    out, picture = tmp_path / "out.csv", tmp_path / "surface.png"
    run = cli(
        "correlate",
        tmp_path / "mics.wav",
        "-o",
        out,
        "--picture",
        picture,
        "--max-doppler",
        5,
        "--max-delay",
        0.01,
    )
    assert (run.status, "Warning" in run.err) == (0, False)
    found = pd.read_csv(out)
    assert list(found["first"] + found["second"]) == ["mics:1mics:2", "mics:1mics:3", "mics:2mics:3"]
    np.testing.assert_allclose(found["delay"] * RATE, [10.5, -4, -14.5], atol=0.05)
    with Image.open(picture) as image:
        assert np.asarray(image).std() > 10


@pytest.mark.parametrize("iq", [False, True])
def test_start_times_and_unlike_rates_are_honoured(iq):
    fine = arrivals(np.random.default_rng(1), 120_000, [0, 100], band=(0.002, 0.04))
    fine = fine if iq else fine.real
    # 80 kHz taken at every 10th and 7th sample, the second from 1,003 samples later.
    starts = ["2024-05-01T12:00:00Z", "2024-05-01T14:00:00.0125375+02:00"]
    found = pathline.correlate([fine[::10, 0], fine[1003::7, 1]], rate=[8000, 80_000 / 7], start=starts)
    assert found["delay"].tolist() == pytest.approx([100 / 80_000], abs=1e-6)


def test_windows_follow_a_changing_delay_and_skip_silence():
    waves = np.vstack([sound([0, 3], 2000), np.zeros((2000, 2)), sound([0, 5], 2000)])
    found = pathline.correlate(waves, rate=RATE, window=0.25)
    np.testing.assert_allclose(found[["frame", "time"]], [[0, 0.125], [2, 0.625]])
    np.testing.assert_allclose(found["delay"] * RATE, [3, 5], atol=0.05)


def test_scale_offset_and_threads_do_not_matter(monkeypatch):
    waves = sound([0, 3.3, 9])
    monkeypatch.setenv("PATHLINE_THREADS", "1")
    one = pathline.correlate(waves, rate=RATE)
    monkeypatch.setenv("PATHLINE_THREADS", "3")
    pd.testing.assert_frame_equal(pathline.correlate(waves, rate=RATE), one, check_exact=True)
    pd.testing.assert_frame_equal(pathline.correlate(waves * [1e-12, 1e9, 1] + [0, 0, 50], rate=RATE), one)
    np.testing.assert_array_equal(waves, sound([0, 3.3, 9]))


def test_identical_channels_have_no_delay():
    wave = sound([0])[:, 0]
    assert pathline.correlate([wave, wave], rate=RATE)["delay"].tolist() == pytest.approx([0], abs=1e-9)


def test_a_clipped_recording_is_named_and_still_used(caplog):
    found = pathline.correlate(np.clip(sound([0, 3]), [-1, -0.05], [1, 0.05]), rate=RATE)
    assert "array 1, channel 2, is clipped" in caplog.text
    assert "channel 1" not in caplog.text
    assert found["delay"][0] * RATE == pytest.approx(3, abs=0.05)


def test_coarse_samples_are_not_taken_for_clipping(caplog):
    pathline.correlate(np.rint(sound([0, 3]) * 12), rate=RATE)
    assert not caplog.text


def test_one_dead_channel_of_several_is_left_out(caplog):
    assert len(pathline.correlate(sound([0, 3, 5]) * [1, 0, 1], rate=RATE)) == 1
    assert "channel 2, is silent" in caplog.text


def test_unrelated_noise_gives_an_empty_table_and_a_hint(caplog):
    found = pathline.correlate(np.random.default_rng(0).normal(size=(2, 4000)), rate=RATE)
    assert found.empty
    assert "delay" in found
    assert "--max-doppler" in caplog.text


@pytest.mark.parametrize(
    ("second", "options", "cause"),
    [
        (np.zeros(8000), [], "b.wav is silent"),
        (np.ones(100) / 2, [], "b.wav is too short"),
        (None, ["--start", 0, "--start", 5], "do not overlap in time"),
        (None, ["--start", 0, "--start", 0.99], "overlap for only"),
        (None, ["--start", "noon"], "'noon' is not understood"),
        (None, ["--window", 0.001], "too short"),
        (None, ["--max-delay", 0.9], "too short for delays"),
        (None, ["--max-doppler", 1500], "the limit is"),
        (None, ["--false-alarm", 2], "probability"),
        (None, ["--weighting", "best"], "choose from"),
        (None, ["--speed", 343], "give --receivers"),
        (None, ["--iq"], "needs pairs"),
        (None, ["--picture", "surface.txt"], "will be a picture"),
        (np.full(8000, np.nan), [], "not finite"),
    ],
)
def test_a_bad_recording_or_option_is_one_line_that_names_the_cause(second, options, cause, cli, tmp_path):
    waves = sound([0, 3])
    soundfile.write(tmp_path / "a.wav", waves[:, 0], RATE)
    soundfile.write(tmp_path / "b.wav", waves[:, 1] if second is None else second, RATE, "FLOAT")
    run = cli("correlate", tmp_path / "a.wav", tmp_path / "b.wav", "-o", tmp_path / "out.csv", *options)
    assert run.status == 2
    assert cause in run.err.splitlines()[-1]
    assert not (tmp_path / "out.csv").exists()


def test_dcf77_is_heard_at_the_geometric_delays(data):
    folder = data / "kiwisdr_dcf77"
    files = sorted(folder.glob("iq/*.wav"))
    found = pathline.correlate(files, max_delay=0.01)
    np.testing.assert_allclose(found["delay"] * 1e6, [1200, -346, -1546], atol=60)


def test_the_speaker_is_in_the_labelled_direction(data):
    # The label is 180 degrees anticlockwise from +x, which is 270 clockwise from +y.
    microphones = 0.02285 * np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])
    found = pathline.correlate(next(data.glob("respeaker_doa/150cm/*.wav")), receivers=microphones, speed=343)
    np.testing.assert_allclose(found[["azimuth", "elevation"]], [[270, 20]], atol=10)
