"""Named scenes, through the public verb."""

import numpy as np
import pandas as pd
import pytest

import pathline
from pathline.simulation.paths import observed, piped, swirling, wandering


def links(table):
    ordered = table.reset_index(drop=True).rename_axis("row").reset_index().sort_values(["particle", "frame"])
    same = (ordered.particle.diff() == 0) & (ordered.particle >= 0)
    return set(zip(ordered.row.shift()[same].astype(int), ordered.row[same], strict=True))


def f1(tracks, truth):
    found, true = links(tracks), links(truth)
    return 2 * len(found & true) / (len(found) + len(true))


def linked(truth, **options):
    return pathline.link(truth.drop(columns="particle"), **options)


def table(*paths):
    rows = [(frame, *at, k) for k, path in enumerate(paths) for frame, at in dict(path).items()]
    return pd.DataFrame(rows, columns=["frame", "x", "y", "particle"])


def line(start, step, frames):
    return {f: (start[0] + step[0] * f, start[1] + step[1] * f) for f in frames}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


SMALL = {
    "one steps right": [line((0, 0), (1, 0), range(5))],
    "one on a slant": [line((3, 7), (1, 2), range(5))],
    "one stands still": [line((3, 7), (0, 0), range(5))],
    "two stand still": [line((3, 7), (0, 0), range(5)), line((9, 1), (0, 0), range(5))],
    "two frames": [line((0, 0), (1, 0), range(2)), line((30, 20), (0, 1), range(2))],
    "two pass": [line((0, 0), (2, 0), range(11)), line((20, 1), (-2, 0), range(11))],
    "two cross": [line((0, 0), (2, 2), range(10)), line((0, 18), (2, -2), range(10))],
    "an empty frame": [line((0, 0), (1, 1), [0, 1, 2, 4, 5]), line((20, 0), (0, 1), [0, 1, 2, 4, 5])],
    "one blinks": [line((0, 0), (1, 1), [0, 1, 2, 5, 6, 7]), line((20, 0), (0, 1), range(8))],
    "one comes late": [line((0, 0), (1, 0), range(8)), line((0, 30), (1, 0), range(4, 8))],
    "frames in tens": [line((0, 0), (0.1, 0), range(0, 60, 10)), line((9, 9), (0, 0.1), range(0, 60, 10))],
    "a turn": [{f: (min(f, 6), max(f - 6, 0)) for f in range(12)}, line((40, 40), (1, 0), range(12))],
    "a lattice drifts": [line((10 * i, 10 * j), (1, 2), range(5)) for i in range(6) for j in range(6)],
    "far apart in time": [line((0, 0), (1, 1), range(5)), {10**12 + f: (f, 3.0) for f in range(5)}],
}


@pytest.mark.parametrize("name", SMALL)
def test_small_exact_scenes(name):
    truth = table(*SMALL[name])
    assert links(linked(truth, smooth=True)) == links(truth)


@pytest.mark.parametrize("method", ["auto", "crowe"])
@pytest.mark.parametrize("rows", [0, 1, 7])
def test_nothing_to_link(rows, method):
    spots = pd.DataFrame({"frame": [3] * rows, "x": np.arange(rows, dtype=float), "y": 1.0})
    tracks = pathline.link(spots, method=method, smooth=True, fill_gaps=True)
    assert tracks.particle.tolist() == list(range(rows))
    assert tracks.confidence.isna().all()


@pytest.mark.parametrize(
    ("make", "kinds", "floor"),
    [
        (lambda r: wandering(r, 200, 30, (300, 300)), ["brownian"], 0.975),
        (lambda r: wandering(r, 200, 30, (300, 300), 1, 5), ["switching"], 0.991),
        (lambda r: piped(r, 400, 15, (500, 300)), ["steady"], 0.996),
        (lambda r: swirling(r, 500, 12, (200, 200, 200), 5), ["steady", "accelerating"], 0.995),
    ],
)
def test_the_motion_is_learned(rng, make, kinds, floor):
    truth = observed(make(rng), rng)
    tracks = linked(truth)
    learned = tracks.attrs["pathline"]
    assert learned["motion"] in kinds
    assert learned["missed"] == pytest.approx(0.03, abs=0.015)
    assert learned["clutter"] == pytest.approx(0.03, abs=0.015)
    assert f1(tracks, truth) > floor


def test_steps_longer_than_the_spacing(rng):
    truth = observed(swirling(rng, 2500, 8, (500, 500), speed=10, eddy=1), rng, noise=0.05)
    tracks = linked(truth)
    assert tracks.attrs["pathline"]["uses_neighbours"]
    assert f1(tracks, truth) > 0.98


def test_neighbours_are_left_alone_in_a_projection(rng):
    assert not linked(observed(piped(rng, 900, 10, (400, 300)), rng)).attrs["pathline"]["uses_neighbours"]


def test_a_few_fast_particles_among_slow_ones(rng):
    fast = piped(rng, 12, 25, (400, 400), speed=25)
    truth = pd.concat([wandering(rng, 200, 25, (400, 400), 0.5), fast.assign(particle=fast.particle + 10**4)])
    truth = observed(truth, rng, 0.1, 0.02, 0.01)
    wanted = {pair for pair in links(truth) if truth.particle[pair[0]] >= 10**4}
    assert len(wanted & links(linked(truth))) > 0.9 * len(wanted)


def test_a_shaking_camera(rng):
    truth = observed(wandering(rng, 200, 25, (200, 200), 0.6), rng, 0.1)
    steady = f1(linked(truth), truth)
    truth[["x", "y"]] += rng.normal(0, 2, (25, 2))[truth.frame]
    assert f1(linked(truth), truth) > steady - 0.005


def test_a_bump_of_the_stage(rng):
    truth = observed(wandering(rng, 200, 25, (200, 200), 0.6), rng, 0.1)
    steady = f1(linked(truth), truth)
    truth.loc[truth.frame >= 14, ["x", "y"]] += [17, -9]
    assert f1(linked(truth), truth) > steady - 0.005


def test_looks_help_where_they_last(rng):
    truth = observed(wandering(rng, 250, 20, (150, 150), 2), rng)
    lasting = rng.lognormal(size=truth.particle.max() + 1)[truth.particle] * rng.lognormal(
        0, 0.05, len(truth)
    )
    lasting[truth.particle < 0] = rng.lognormal(size=(truth.particle < 0).sum())
    plain, fickle = linked(truth), linked(truth.assign(brightness=rng.random(len(truth))))
    assert links(fickle) == links(plain)
    assert 1 - f1(linked(truth.assign(brightness=lasting)), truth) < (1 - f1(plain, truth)) / 2


def test_two_that_overlap_come_out_whole(rng):
    others = observed(swirling(rng, 40, 30, (300, 300), 1.5, 1), rng, 0.1)
    pair = table(line((100, 150), (1.5, 0.4), range(30)), line((100, 162), (1.5, -0.4), range(30)))
    merged = pair.frame.between(13, 17)
    pair.loc[merged, "y"] = 156
    pair = pair[~merged | (pair.particle == 0)]
    tracks = linked(pd.concat([pair, others], ignore_index=True))[: len(pair)]
    ends = tracks[~tracks.frame.between(13, 17).to_numpy()].groupby(pair.particle[~merged].to_numpy())
    assert ends.particle.nunique().tolist() == [1, 1]


@pytest.mark.parametrize("change", [lambda t: t * 1e-6, lambda t: t * 1e6, lambda t: t + 1e7])
def test_units_and_origin_do_not_matter(rng, change):
    truth = observed(wandering(rng, 300, 30, (250, 250), 1, 4), rng).round(3)
    moved = truth.assign(x=change(truth.x), y=change(truth.y))
    assert links(linked(moved)) == links(linked(truth))


def test_row_order_and_threads_do_not_matter(rng, monkeypatch):
    truth = observed(wandering(rng, 400, 45, (300, 300)), rng).round(1)
    monkeypatch.setenv("PATHLINE_THREADS", "1")
    expected = linked(truth)
    monkeypatch.setenv("PATHLINE_THREADS", "3")
    shuffled = linked(truth.sample(frac=1, random_state=rng)).sort_index()
    assert links(shuffled) == links(expected)
    np.testing.assert_allclose(shuffled.confidence, expected.confidence, atol=1e-6)


def test_axes_in_unlike_units(rng):
    truth = observed(swirling(rng, 500, 12, (100, 100, 100), 3), rng, 0.1)
    assert f1(linked(truth.assign(z=truth.z * 1e-3)), truth) > f1(linked(truth), truth) - 0.003


def test_confidence_is_a_probability(rng):
    truth = observed(wandering(rng, 500, 40, (350, 350)), rng)
    tracks, true = linked(truth), links(truth)
    made = pd.DataFrame(
        [(tracks.confidence[b], (a, b) in true) for a, b in links(tracks)], columns=["p", "right"]
    )
    bins = made.groupby(pd.cut(made.p, [0, 0.6, 0.85, 0.95, 1]), observed=True).mean()
    np.testing.assert_allclose(bins.right, bins.p, atol=0.05)
    assert bins.right.iloc[-1] == pytest.approx(bins.p.iloc[-1], abs=0.001)
    assert made.right.mean() == pytest.approx(made.p.mean(), abs=0.003)


def test_random_spots_get_no_sure_links(rng):
    spots = pd.DataFrame({"frame": np.repeat(range(20), 100), "x": rng.random(2000), "y": rng.random(2000)})
    assert (pathline.link(spots).confidence > 0.9).sum() < 10


def test_a_thousand_points_at_one_position():
    tracks = pathline.link(pd.DataFrame({"frame": np.repeat(range(4), 1000), "x": 5.0, "y": 5.0}))
    assert not (tracks.confidence > 0.5).any()


def test_one_frame_a_hundred_times_as_dense(rng):
    truth = observed(wandering(rng, 100, 20, (200, 200)), rng)
    crowd = pd.DataFrame({"frame": 10, "x": rng.uniform(0, 200, 10**4), "y": rng.uniform(0, 200, 10**4)})
    tracks = linked(pd.concat([truth, crowd.assign(particle=-1)], ignore_index=True))
    into_crowd = tracks.confidence[tracks.frame == 10].dropna()
    assert len(into_crowd) < 50 and into_crowd.mean() < 0.5
    # About four clutter spots lie within a step of each particle; now and then none does.
    sure = {link for link in links(tracks) if into_crowd.get(link[1], 0) > 0.7}
    assert len(sure) <= 1 and sure <= links(truth)
    early = (truth.frame < 9).sum()
    assert f1(tracks[:early], truth[:early]) > 0.95


def test_one_far_outlier_changes_little(rng):
    truth = observed(piped(rng, 200, 15, (500, 300)), rng)
    truth.loc[len(truth)] = {"frame": 1, "x": 1e15, "y": -1e15, "particle": -1}
    assert f1(linked(truth), truth) > 0.985


def test_limits_are_obeyed(rng):
    truth = observed(wandering(rng, 100, 20, (300, 300)), rng, missed=0.2)
    moves = linked(truth, max_step=2.5, max_gap=1).groupby("particle")[["frame", "x", "y"]].diff().dropna()
    assert set(moves.frame) == {1, 2}
    assert 2.4 < (np.hypot(moves.x, moves.y) / moves.frame).max() <= 2.5


def test_an_oddity_among_features_that_repeat_each_other_does_not_overflow():
    rng = np.random.default_rng(0)
    place = rng.uniform(0, 900, (600, 2)) + rng.normal(0, 1, (8, 600, 2)).cumsum(axis=0)
    size = np.tile(np.sort(rng.normal(size=600)), (8, 1))
    twins = {
        f"twin_{k}": size + rng.normal(0, 0.03, 600) + rng.normal(0, 0.003, size.shape) for k in range(5)
    }
    for k, twin in enumerate(twins.values()):
        twin[:, 0] *= (-1) ** k
    spots = pd.DataFrame(place.reshape(-1, 2), columns=["x", "y"])
    spots = spots.assign(frame=np.arange(8).repeat(600), **{name: v.ravel() for name, v in twins.items()})
    tracks = pathline.link(spots)
    assert tracks.particle.nunique() == 600
    assert tracks.confidence[600:].min() > 0.5
