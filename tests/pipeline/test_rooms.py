"""Positions among echoes, and from receivers that are not quite where they are said to be."""

import numpy as np
import pandas as pd
import pytest
import soundfile

import pathline
from pathline.simulation.rooms import clap, reverberated, voice
from pathline.simulation.waveforms import Emitter, arrivals, record

AIR = {"rate": 12000, "speed": 343}
ROOM = np.array([5.5, 4.5, 3])
MICROPHONES = np.array([[0.4, 0.3], [5.1, 0.5], [5.2, 4.1], [0.3, 4.2], [2.9, 0.3], [2.5, 4.2]])
FIELD = np.array([[0.0, 0], [20, 1], [22, 19], [-1, 21], [9, -6], [10, 26]])


def in_the_room(sound, places, reflection, count=4000):
    rng, scale = np.random.default_rng(0), AIR["rate"] / AIR["speed"]
    microphones = np.column_stack([MICROPHONES, np.full(6, 1.3)]) * scale
    heard = sum(
        reverberated(
            sound(rng, count, AIR["rate"]), np.append(at, 1.3) * scale, microphones, ROOM * scale, reflection
        )
        for at in places
    )
    return heard + rng.normal(0, 0.05 * heard.std(), heard.shape)


def in_the_field(*emitters):
    return record(np.random.default_rng(0), emitters, FIELD, 4096, **AIR).real


@pytest.mark.parametrize(
    ("sound", "places", "reflection"),
    [(clap, [[1.7, 2.9]], 0.85), (voice, [[3.8, 1.6]], 0.8), (voice, [[1.5, 1.4], [4.1, 3.0]], 0.6)],
)
def test_each_source_in_a_room_gives_one_row_and_its_echoes_none(sound, places, reflection):
    found = pathline.correlate(in_the_room(sound, places, reflection), receivers=MICROPHONES, **AIR)
    np.testing.assert_allclose(found.sort_values("x")[["x", "y"]], places, atol=0.05)


def test_claps_that_follow_each_other_in_a_window_are_both_placed():
    places = [[1.5, 1.4], [4.1, 3.0]]
    heard = np.vstack([in_the_room(clap, [place], 0.85) for place in places])
    found = pathline.correlate(heard, receivers=MICROPHONES, **AIR)
    np.testing.assert_allclose(found.sort_values("x")[["x", "y"]], places, atol=0.1)


@pytest.mark.parametrize("reflection", [0.4, 0.8])
def test_a_flat_array_gives_an_honest_elevation_or_none(reflection):
    rng, scale, middle = np.random.default_rng(3), 12000 / 343, np.array([2.3, 1.9, 1.0])
    square, offset = (
        0.023 * np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]]),
        np.array([1.6, 1.2, 0.9]),
    )
    places = (scale * place for place in (middle + offset, middle + square, ROOM))
    heard = reverberated(voice(rng, 12000, 12000), *places, reflection)
    row = pathline.correlate(
        heard + rng.normal(0, heard.std() / 30, heard.shape), receivers=square, **AIR
    ).iloc[0]
    assert row["azimuth"] == pytest.approx(53.1, abs=6)
    if reflection == 0.8:
        assert np.isnan(row["elevation"])
    else:
        assert row["elevation"] == pytest.approx(24.2, abs=3 * row["elevation_error"])


def test_a_sound_that_differs_at_each_receiver_is_placed_by_its_onsets():
    rng, late = np.random.default_rng(0), np.linalg.norm(FIELD - [6, 13], axis=1) / 343 * 12000
    heard = np.column_stack([np.roll(clap(rng, 4096, 12000), round(samples)) for samples in late])
    ((_, row),) = pathline.correlate(
        heard + rng.normal(0, 0.01, heard.shape), receivers=FIELD, **AIR
    ).iterrows()
    misses = np.abs(row[["x", "y"]].to_numpy(float) - [6, 13])
    assert (misses < np.minimum(0.2, 3 * row[["x_error", "y_error"]].to_numpy(float))).all()


@pytest.mark.parametrize(("reflection", "ambiguous"), [(0.5, False), (0.97, True)])
def test_a_walls_mirror_image_is_no_second_source(reflection, ambiguous):
    rng, paths = np.random.default_rng(0), np.linalg.norm(FIELD - [[[6, 13]], [[-14, 13]]], axis=2)
    waves = arrivals(rng, 8192, paths.ravel() / 343 * 12000, band=(0.05, 0.45)).real
    sound = waves[:, :6] + reflection * waves[:, 6:] + rng.normal(0, 0.1, (8192, 6))
    found = pathline.correlate(sound, receivers=FIELD, **AIR)
    assert found["ambiguous"].tolist() == [ambiguous]
    assert ambiguous or found["x"][0] == pytest.approx(6, abs=0.02)


def test_noise_gives_no_source():
    noise = np.random.default_rng(0).normal(size=(5 * 3000, 6))
    assert pathline.correlate(noise, receivers=MICROPHONES, window=0.25, **AIR).empty


def test_a_rough_survey_gives_one_row_with_wider_errors():
    sound, surveyed = (
        in_the_field(Emitter([6, 13], band=(0.1, 0.4))),
        np.random.default_rng(1).normal(FIELD, 0.1),
    )
    ((_, row),) = pathline.correlate(sound, receivers=surveyed, **AIR).iterrows()
    assert row["receivers"] == 6 and 0.04 < row["misfit"] < 0.2
    assert np.hypot(row["x"] - 6, row["y"] - 13) < 2 * np.hypot(row["x_error"], row["y_error"]) < 0.8


def test_a_late_clock_is_named(caplog):
    sound = in_the_field(Emitter([6, 13], band=(0.1, 0.4)))
    sound[:, 2] = np.roll(sound[:, 2], 120)
    found = pathline.correlate(sound, receivers=FIELD, **AIR)
    np.testing.assert_allclose(found[["x", "y", "receivers"]], [[6, 13, 5]], atol=0.01)
    assert "array 1:3 disagrees with the other receivers" in caplog.text


@pytest.mark.parametrize(
    ("columns", "options"),
    [({"position_error": 0.343}, {}), ({"clock_error": 1e-3}, {}), ({}, {"speed_error": 30})],
)
def test_stated_errors_widen_a_fix_that_has_no_receiver_to_spare(columns, options, caplog):
    sound, table = (
        in_the_field(Emitter([14, 5], band=(0.1, 0.4)))[:, :3],
        pd.DataFrame(FIELD[:3], columns=["x", "y"]),
    )
    row = pathline.correlate(sound, receivers=table.assign(**columns), **AIR, **options).iloc[0]
    assert 0.3 < np.hypot(row["x_error"], row["y_error"]) < 0.7
    assert ("No receiver is spare" in caplog.text) == (not columns)


def test_a_narrow_band_source_among_the_receivers_gets_a_position():
    radios, medium = FIELD[:3] * 2e4, {"rate": 12000, "speed": 3e8}
    waves = record(
        np.random.default_rng(0), [Emitter([3e5, 1.2e5], band=(-0.05, 0.05))], radios, 8192, **medium
    )
    np.testing.assert_allclose(
        pathline.correlate(waves, receivers=radios, **medium)[["x", "y"]], [[3e5, 1.2e5]], atol=3e3
    )


def test_the_band_picks_one_of_two_sources(cli, tmp_path):
    np.save(
        tmp_path / "sound.npy",
        in_the_field(Emitter([6, 13], band=(0.02, 0.2)), Emitter([15, 4], band=(0.25, 0.45))),
    )
    pd.DataFrame(FIELD, columns=["x", "y"]).to_csv(tmp_path / "field.csv", index=False)
    options = (
        "--rate",
        12000,
        "--speed",
        343,
        "--receivers",
        tmp_path / "field.csv",
        "-o",
        tmp_path / "out.csv",
    )
    assert cli("correlate", tmp_path / "sound.npy", *options, "--band", 2800, 6000).status == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")[["x", "y"]], [[15, 4]], atol=0.02)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"band": (3000, 2000)}, "a low and a high frequency"),
        ({"band": (7000, 9000)}, "from 0 to 6000"),
        ({"band": 500}, "a low and a high frequency"),
        ({"speed_error": -1}, "speed_error is -1"),
        (
            {"receivers": pd.DataFrame(FIELD, columns=["x", "y"]).assign(clock_error=-1)},
            "-1 is no clock_error",
        ),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(pathline.PathlineError, match=cause):
        pathline.correlate(in_the_field(), **(AIR | {"receivers": FIELD} | options))


@pytest.mark.parametrize(
    ("claps", "channels"), [([9], range(8)), ([2], [0, 3, 4, 5, 7]), ([4, 5, 6, 7], range(8))]
)
def test_real_claps_are_placed(data, claps, channels):
    sound = np.vstack([soundfile.read(data / "claps" / f"clap{k}.wav")[0] for k in claps])[:, channels]
    microphones = pd.read_csv(data / "claps" / "mics.csv").iloc[channels]
    found = pathline.correlate(sound, rate=44100, receivers=microphones, speed=343)
    np.testing.assert_allclose(found[["x", "y", "z"]], [[2.9, 3.0, 1.24]], atol=0.25)
