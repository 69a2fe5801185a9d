"""Tables that break a plain linker's assumptions: each is linked right, or comes with a warning."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pathline
from pathline.assignment.chains import links_of
from pathline.simulation.paths import observed


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def rows(paths):
    """A table of paths (frames, particles, axes), without the places that are NaN."""
    frame, particle = np.indices(paths.shape[:2]).reshape(2, -1)
    table = pd.DataFrame(paths.reshape(len(frame), -1), columns=list("xyz"[: paths.shape[2]]))
    return table.assign(frame=frame, particle=particle).dropna().reset_index(drop=True)


def walkers(rng, count, side, frames, step):
    return rng.uniform(0, side, (count, 2)) + np.cumsum(step * rng.normal(size=(frames, count, 2)), axis=0)


def fliers(rng, times, count=700, side=200):
    """Nearly straight flights through a square, in steps of a quarter of the spacing."""
    passed = np.diff(times, prepend=times[0])[:, None, None]
    gusts = 0.15 * np.sqrt(passed) * rng.normal(size=(len(times), count, 2))
    velocity = rng.normal(0, 4, (count, 2)) + gusts.cumsum(axis=0)
    paths = rng.uniform(-side, 2 * side, (count, 2)) + (velocity * passed).cumsum(axis=0)
    paths[((paths < 0) | (paths > side)).any(axis=2)] = np.nan
    return paths + rng.normal(0, 0.1, paths.shape)


def linked(truth, **options):
    return pathline.link(truth.drop(columns="particle"), **options)


def f1(tracks, truth):
    found, true = (set(map(tuple, links_of(table).tolist())) for table in (tracks, truth))
    return 2 * len(found & true) / (len(found) + len(true))


def said(tracks):
    return " ".join(tracks.attrs["pathline"]["warnings"])


def sparse(rng):
    paths = walkers(rng, 250, 80, 4, 1.0)
    table = rows(paths)
    return table.assign(frame=table.frame + rng.integers(0, 4000, 250)[table.particle])


def rounded(rng):
    """Without those that ever share a pixel, as which is which afterwards is the toss of a coin."""
    table = rows(walkers(rng, 80, 120, 20, 0.3).round())
    return table[~table.particle.isin(table.particle[table.duplicated(["frame", "x", "y"])])]


def slice_numbers(rng):
    depth = (walkers(rng, 80, 120, 20, 0.4)[..., :1] / 10).round()
    return rows(np.concatenate([walkers(rng, 80, 120, 20, 0.5), depth], axis=2))


def blinking(rng, count=25, frames=160):
    paths, lit = walkers(rng, count, 45 * count**0.5, frames, 0.3), rng.random(count) < 0.3
    for now in paths:
        now[~lit] = np.nan
        lit ^= rng.random(count) < np.where(lit, 1 / 5, 1 / 12)
    return rows(paths)


def timed_in_milliseconds(rng):
    times = np.cumsum(rng.uniform(0.6, 1.7, 20))
    table = rows(fliers(rng, times))
    return table.assign(frame=np.rint(100 * times).astype(int)[table.frame])


def pump_starts(rng):
    paths = walkers(rng, 80, 160, 24, 0.3)
    paths[..., 0] += 11 * np.clip(np.arange(24) - 17, 0, None)[:, None]
    return rows(paths)


def all_stop(rng):
    return rows(fliers(rng, np.arange(24.0).clip(max=17)))


def turned_and_stretched(rng):
    marks = rng.uniform(-50, 50, (200, 2))
    return rows(np.stack([marks, marks @ [[0.85, 0.65], [-0.6, 0.75]]]) + rng.normal(0, 0.1, (2, 200, 2)))


def lit_in_turn(rng):
    table = rows(walkers(rng, 60, 250, 24, 0.8))
    return table[(table.frame + table.particle) % 3 == 0].reset_index(drop=True)


QUIET = [sparse, rounded, slice_numbers, blinking, timed_in_milliseconds, pump_starts, all_stop]


@pytest.mark.parametrize("scene", [*QUIET, turned_and_stretched, lit_in_turn])
def test_linked_right_with_no_warning(rng, scene):
    truth = scene(rng)
    tracks = linked(truth)
    assert f1(tracks, truth) >= 0.99
    assert said(tracks) == ""


def test_a_sudden_stop_is_named(rng, caplog):
    caplog.set_level("INFO", "pathline")
    linked(all_stop(rng))
    assert "All velocities changed at frame 18." in caplog.text


def test_a_doubtful_model_lowers_every_confidence(rng):
    truth = rounded(rng)
    model = pathline.learn(truth)
    doubted = replace(model, _model=replace(model._model, plausibility=0.7))
    sure, unsure = linked(truth, model=model), linked(truth, model=doubted)
    assert unsure.confidence.median() == pytest.approx(0.7 * sure.confidence.median(), rel=1e-3)
    assert "none of them belong together" in said(unsure)


def test_long_blinks_are_learned_from_short_samples(rng):
    truth = blinking(rng, 600, 90)
    tracks = linked(truth)
    assert tracks.attrs["pathline"]["longest_gap"] > 40
    assert tracks.particle.nunique() < 1.05 * truth.particle.nunique()


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_few_movers_among_the_stuck(rng, noise):
    paths = walkers(rng, 150, 350, 25, np.where(np.arange(150) < 6, 5.0, 0)[:, None])
    truth = rows(paths + rng.normal(0, noise, paths.shape))
    tracks = linked(truth)
    assert pathline.msd(tracks).msd[1] == pytest.approx(pathline.msd(truth).msd[1], rel=0.05)
    assert said(tracks) == ""


def test_a_fast_population_is_not_taken_for_clutter(rng):
    paths = walkers(rng, 200, 400, 25, np.where(np.arange(200) < 30, 8, 0.2)[:, None])
    truth = observed(rows(paths), rng, 0.05, 0.02, 0.03).reset_index(drop=True)
    assert f1(linked(truth), truth) > 0.985


def sheet(rng, turnover):
    """Packed cells, of which some give way to a neighbour from the side in each frame."""
    sites = 10.0 * np.indices((14, 14)).reshape(2, -1).T
    at, name, frames = sites + rng.normal(0, 1, sites.shape), np.arange(len(sites)), []
    for frame in range(8):
        frames.append(pd.DataFrame({"frame": frame, "x": at[:, 0], "y": at[:, 1], "particle": name}))
        new, side = rng.random(len(at)) < turnover, rng.normal(size=at.shape)
        at = sites + 0.8 * (at - sites) + rng.normal(0, 0.9, at.shape)
        at[new] += 4.5 * side[new] / np.linalg.norm(side[new], axis=1, keepdims=True)
        name = name + 1000 * new
    return pd.concat(frames, ignore_index=True)


def test_turnover_in_a_packed_sheet(rng):
    truth = sheet(rng, 0.2)
    tracks = linked(truth)
    assert f1(tracks, truth) > 0.96
    assert "taking its place" in said(tracks)
    assert "taking its place" not in said(linked(truth, max_step=9))


def test_a_packed_sheet_without_turnover(rng):
    truth = sheet(rng, 0)
    tracks = linked(truth)
    assert (f1(tracks, truth), said(tracks)) == (1, "")


def median_speed(tracks):
    return np.hypot(tracks.vx, tracks.vy).groupby(tracks.frame).median().to_numpy()


@pytest.mark.parametrize(
    ("times", "key", "frames"),
    [
        (np.arange(24) * 5 // 6, "repeated_frames", [1, 7, 13, 19]),
        (np.delete(np.arange(24), [8, 15, 16]), "frames_after_drops", [8, 14]),
    ],
)
def test_repeated_and_dropped_frames_are_named_and_allowed_for(rng, times, key, frames):
    truth = rows(fliers(rng, np.arange(24.0))[times])
    tracks = linked(truth.assign(frame=truth.frame + 100), smooth=True)
    assert f1(tracks, truth) > 0.995
    assert tracks.attrs["pathline"][key] == [100 + frame for frame in frames]
    assert str(100 + frames[0]) in said(tracks)
    assert np.ptp(median_speed(tracks)) < 0.2 * median_speed(tracks).mean()


@pytest.mark.parametrize("speeds", [[2, 1.5, 1.2], [2, 0.4, 0.7]])
def test_a_surge_is_not_taken_for_a_dropped_frame(rng, speeds):
    truth = rows(fliers(rng, np.cumsum([1] * 10 + speeds + [1] * 6)))
    tracks = linked(truth)
    assert f1(tracks, truth) > 0.995
    assert tracks.attrs["pathline"]["frames_after_drops"] == []


@pytest.mark.parametrize("as_dates", [False, True])
def test_real_times_are_used(rng, as_dates):
    times = np.cumsum(np.tile([1, 0.25, 1, 1.75], 5))
    truth = rows(fliers(rng, times))
    seconds = 0.04 * times[truth.frame]
    truth["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(seconds, "s") if as_dates else seconds
    tracks = linked(truth, smooth=True)
    assert (f1(tracks, truth) > 0.995, said(tracks)) == (True, "")
    for speeds in (median_speed(tracks), median_speed(pathline.velocities(truth))):
        assert speeds == pytest.approx(4.2, rel=0.2)
    assert f1(linked(truth, method="crowe"), truth) > 0.2  # it takes frames as even, but still runs


def test_time_stamps_that_jitter_are_set_aside(rng):
    truth = rows(fliers(rng, np.arange(20.0)))
    truth["time"] = (np.arange(20) + rng.uniform(-0.4, 0.4, 20))[truth.frame]
    tracks = linked(truth, smooth=True)
    assert f1(tracks, truth) > 0.995
    assert "evenly spaced" in said(tracks)
    assert np.ptp(median_speed(tracks)) < 0.2 * median_speed(tracks).mean()


def test_nothing_crosses_a_cut(rng):
    truth = rows(np.concatenate([walkers(rng, 120, 220, 10, 1) for _ in range(2)]))
    tracks = linked(truth)
    assert tracks.attrs["pathline"]["broken_frames"] == [10]
    assert not set(tracks.particle[tracks.frame < 10]) & set(tracks.particle[tracks.frame >= 10])


def test_tracks_cross_one_bad_frame(rng):
    paths = walkers(rng, 120, 220, 20, 0.7)
    paths[10] = rng.uniform(0, 220, (120, 2))
    tracks = linked(rows(paths))
    assert len(set(tracks.particle[tracks.frame == 9]) & set(tracks.particle[tracks.frame == 11])) > 110


def test_frames_out_of_order_get_no_sure_link(rng):
    truth = sparse(rng)
    tracks = linked(truth.assign(frame=rng.permutation(truth.frame.max() + 1)[truth.frame]))
    assert not (tracks.confidence > 0.9).any()
    assert "none of them belong together" in said(tracks)


def test_steps_too_long_to_follow_are_warned_of(rng):
    assert "expected to be wrong" in said(linked(rows(walkers(rng, 150, 100, 10, 2.2))))


def test_any_lasting_column_is_appearance_but_not_one_of_place_or_time(rng):
    truth = rows(walkers(rng, 150, 110, 12, 1.8))
    plain = linked(truth)
    noise = {f"texture_{k}": rng.random(len(truth)) for k in range(40)}
    useless = truth.assign(depth_mm=truth.x * 0.3, serial=truth.index, **noise)
    assert f1(linked(useless), plain) == 1
    tracks = linked(useless.assign(hue=rng.random(150)[truth.particle] + rng.normal(0, 0.02, len(truth))))
    used = tracks.attrs["pathline"]["uses_looks"]
    assert "hue" in used and not {"depth_mm", "serial"} & set(used)
    assert 1 - f1(tracks, truth) < (1 - f1(plain, truth)) / 3


def test_two_streams_that_pass_through_each_other(rng):
    velocity = np.where(np.arange(900)[:, None] % 2, [9, 0], [-9, 0]) + rng.normal(0, 0.6, (900, 2))
    paths = rng.uniform([-200, 0], [250, 40], (900, 2)) + np.arange(20)[:, None, None] * velocity
    paths[np.abs(paths[..., 0] - 25) > 25] = np.nan
    truth = rows(paths + rng.normal(0, 0.4, paths.shape))
    assert f1(linked(truth), truth) > 0.92  # 0.917 with one Gaussian for the first step
