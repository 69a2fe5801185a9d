import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

import pathline


def walks(rng, count, frames=8):
    rows = []
    for particle in range(count):
        at = rng.uniform(0, 12, 2)
        for frame in range(rng.integers(3), frames - rng.integers(3)):
            at = at + rng.normal(0, 1, 2)
            if rng.random() > 0.2:
                rows.append((frame, *at, particle))
    return pd.DataFrame(rows, columns=["frame", "x", "y", "particle"])


def challenge_by_definition(found, truth, gate=5.0):
    ours, theirs = (
        [
            {row.frame: np.array([row.x, row.y]) for row in rows.itertuples()}
            for _, rows in t.groupby("particle")
        ]
        for t in (found, truth)
    )

    def gaps(a, b):
        return [min(np.linalg.norm(a[f] - b[f]), gate) if f in a and f in b else gate for f in {*a, *b}]

    offers = ours + [{}] * len(theirs)
    costs = np.array([[sum(gaps(a, b)) + 1e-9 * bool(b) for b in offers] for a in theirs])
    rows, columns = linear_sum_assignment(costs)
    worst, total = gate * len(truth), costs[rows, columns].sum()
    hits = [d for i, j in zip(rows, columns, strict=True) for d in gaps(theirs[i], offers[j]) if d < gate]
    spurious = sum(len(b) for j, b in enumerate(ours) if j not in columns)
    paired = (columns < len(ours)).sum()
    return {
        "isbi_alpha": 1 - total / worst,
        "isbi_beta": (worst - total) / (worst + gate * spurious),
        "isbi_jsc": len(hits) / (len(truth) + len(found) - len(hits)),
        "isbi_jsc_theta": paired / (len(ours) + len(theirs) - paired),
        "isbi_rmse": np.sqrt(np.mean(np.square(hits))),
    }


@pytest.mark.parametrize("seed", range(8))
def test_isbi_measures_match_their_definition(seed):
    rng = np.random.default_rng(seed)
    truth, found = walks(rng, 6), walks(rng, 7)
    figures = pathline.score(found, truth, radius=5)
    for name, value in challenge_by_definition(found, truth).items():
        assert figures[name] == pytest.approx(value, abs=1e-7)


def two_lanes():
    return pd.DataFrame(
        {"frame": [0, 1, 2, 10**12] * 2, "x": [0.0] * 4 + [50.0] * 4, "y": 0.0, "particle": [0] * 4 + [1] * 4}
    )


def test_a_swap_costs_two_links_and_clutter_has_none():
    truth = two_lanes()
    clutter = pd.DataFrame({"frame": [0, 1], "x": 99.0, "y": 0.0, "particle": -1})
    found = pd.concat([truth.assign(particle=[0, 0, 1, 1, 1, 1, 0, 0]), clutter.assign(particle=7)])
    figures = pathline.score(found.sample(frac=1, random_state=0), pd.concat([truth, clutter]))
    assert (figures["point_f1"], figures["link_precision"], figures["link_recall"]) == (1, 4 / 7, 4 / 6)


def test_nothing_found_scores_zero():
    figures = pathline.score(two_lanes()[:0], two_lanes())
    assert figures["link_f1"] == figures["isbi_alpha"] == 0
    assert np.isnan(figures["link_precision"])


def test_the_radius_shrinks_for_small_units():
    truth = two_lanes().assign(x=lambda t: t.x / 1000)
    assert pathline.score(truth, truth)["radius"] == pytest.approx(0.025)


def test_command(cli, tmp_path):
    two_lanes().to_csv(tmp_path / "truth.csv", index=False)
    two_lanes().assign(y=0.5).to_csv(tmp_path / "found.csv", index=False)
    files = tmp_path / "found.csv", tmp_path / "truth.csv"
    assert "link_f1         1.0000" in cli("score", *files).out
    assert json.loads(cli("score", *files, "--json").out)["isbi_alpha"] == pytest.approx(0.9)
    assert cli("score", *files, "--radius", "-1").status == 2
