import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pathline
from pathline.analysis.diffusion.switching import CENSORED, UNSEEN, SwitchingModel, TrackFrames, filter_states
from pathline.cli.app import main
from pathline.simulation.molecules import molecules

RATES = np.array([[0, 0.03], [0.06, 0]])


def test_the_filter_agrees_with_a_sum_over_all_paths_of_states():
    x, times, exposure, noise = np.array([0, 0.2, 0.1, 2.5, 0.9]), np.array([0, 1, 2, 4, 5]), 0.8, 0.04
    variance, transitions = np.array([0.05, 3.0]), np.array([[0.9, 0.1], [0.2, 0.8]])
    initial, paths, weights = np.array([0.4, 0.6]), np.array(list(itertools.product((0, 1), repeat=6))), []
    for path in paths:
        v, differences = variance[path], np.diff(np.eye(5), axis=0)
        before, earlier = np.cumsum(v) - v, np.minimum.outer(times, times)
        covariance = (before + v * (0.1 + exposure / 2))[earlier] + np.diag(noise - v[times] * exposure / 6)
        density = stats.multivariate_normal.pdf(np.diff(x), cov=differences @ covariance @ differences.T)
        weights.append(initial[path[0]] * transitions[path[:-1], path[1:]].prod() * density)
    move, fate = np.zeros((6, 1)), np.full(6, UNSEEN, np.int8)
    move[times[1:], 0], fate[times] = np.diff(x), CENSORED
    frames = TrackFrames(np.array([0, 6]), move, np.ones((6, 1)), np.ones(6), fate)
    noises = np.array([[noise] * 3, [0] * 3])
    likelihood, chances = filter_states(
        frames,
        SwitchingModel(variance, transitions, initial, np.zeros(2), noises, exposure, 0.1, 0.0, 1.0),
        True,
    )
    assert likelihood.prod() / (2 * np.pi) ** 2 == pytest.approx(sum(weights), rel=0.03)
    misses = np.abs(chances[:, 1] - np.average(paths, axis=0, weights=weights))
    assert (
        misses[-1] < 0.005 and misses.max() < 0.08
    )  # the backward pass is the rougher, most of all in a gap


def test_two_states_are_found_through_gaps_bleaching_and_loss_from_the_focus():
    truth = molecules(np.random.default_rng(0), [0.02, 2.0], 3000, rates=RATES, missed=0.05, depth=6)
    truth = truth.sample(frac=1, random_state=0)
    found = pathline.states(pathline.with_units(truth.drop(columns="state"), 0.1, 100))
    figures = pd.DataFrame(found.attrs["states"])
    for name, true in {"coefficient": [0.02, 2], "share": [2 / 3, 1 / 3], "residence": [33.3, 16.7]}.items():
        assert (abs(figures[name] - true) < 3 * figures[f"{name}_error"]).all()
        assert (figures[f"{name}_error"] < 0.2 * figures[name]).all()
    counts, expected = (np.array(found.attrs["jumps"][name]) for name in ("counts", "expected"))
    assert (
        np.mean((counts - expected.sum(axis=0)) ** 2 / expected.sum(axis=0)) < 2
    )  # chi-squared for each bin
    assert figures.loss[1] > 1.5 * figures.loss[0]
    np.testing.assert_allclose(figures.residence_s, figures.residence / 100)
    pd.testing.assert_frame_equal(found[["frame", "x"]], truth[["frame", "x"]])
    linked = truth.particle.duplicated(keep=False)
    assert (found.state.notna() == linked).all()
    right = (found.state == truth.state)[linked].mean()
    assert right > 0.94 and found.probability.mean() == pytest.approx(right, abs=0.02)


def test_the_rate_of_loss_has_a_count_s_error_and_allows_for_dropped_tracks():
    """Given its first five frames, each track's end is one event of a Poisson process."""
    tracks = molecules(np.random.default_rng(3), [0.5], 1000)
    whole, long = (
        pd.DataFrame(pathline.states(table, count=1).attrs["states"]).iloc[0]
        for table in (tracks, pathline.drop_short(tracks, 5))
    )
    ends = np.count_nonzero(tracks.particle.value_counts() >= 5)
    assert long.loss_error == pytest.approx(long.loss / np.sqrt(ends), rel=0.15)
    assert long.loss == pytest.approx(whole.loss, rel=0.1)


def test_one_state_stays_one_despite_wrong_links_and_uneven_noise():
    rng = np.random.default_rng(1)
    tracks = molecules(rng, [0.05], 400, noise=0)
    error = rng.lognormal(-1.6, 0.5, tracks.particle.max() + 1)[tracks.particle]
    tracks[["x", "y"]] += error[:, None] * rng.normal(size=(len(tracks), 2))
    tracks["x"] += np.cumsum(rng.normal(0, 8, len(tracks)) * (rng.random(len(tracks)) < 0.01))
    figures = pathline.states(tracks.assign(x_error=error, y_error=error)).attrs["states"]
    assert figures["coefficient"] == pytest.approx([0.05], rel=0.1)


def test_the_command_writes_rows_table_and_plot_and_keeps_movies_apart(tmp_path, capsys):
    rng = np.random.default_rng(2)
    tracks = pd.concat([molecules(rng, [d], 150).assign(movie=name) for name, d in (("a", 0.05), ("b", 2))])
    tracks.drop(columns="state").to_csv(tmp_path / "in.csv", index=False)
    names = [str(tmp_path / name) for name in ("in.csv", "out.csv", "table.csv", "jumps.png")]
    with pytest.raises(SystemExit, match="0"):
        main(["states", names[0], "-o", names[1], "--table", names[2], "--plot", names[3], "--fps", "10"])
    found, table = pd.read_csv(names[1]).dropna(), pd.read_csv(names[2])
    assert (found.state == (found.movie == "b")).mean() > 0.99
    assert table.coefficient.tolist() == pytest.approx([0.5, 20], rel=0.2) and table.residence.isna().all()
    assert (tmp_path / "jumps.png").read_bytes()[1:4] == b"PNG" and "px²/s" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rows", "options", "said"),
    [(0, {}, "need 30"), (20, {}, "need 30"), (900, {"count": 0}, "count"), (900, {"exposure": 7}, "share")],
)
def test_bad_input_is_refused(rows, options, said):
    with pytest.raises(pathline.PathlineError, match=said):
        pathline.states(molecules(np.random.default_rng(0), [1.0], 100)[:rows], **options)
