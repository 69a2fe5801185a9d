import re

import numpy as np
import pandas as pd
import pytest

from pathline.analysis.quality import warnings_about
from pathline.formats.tables import write_table
from pathline.pages.report import report
from pathline.pipeline.results.analysis import with_units
from pathline.pipeline.results.report import findings
from pathline.simulation.paths import wandering


def sound(size=(400, 400), step=1.5):
    tracks = wandering(np.random.default_rng(0), 60, 30, size, step).assign(confidence=0.999)
    tracks.attrs["pathline"] = {"detection": {"spot_width": 1.25}}
    return tracks


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda t: t.assign(particle=t.particle * 100 + t.frame // 2), "fewer than 3 points"),
        (lambda t: t.assign(confidence=0.8), "20% of the links are likely to be wrong"),
        (lambda t: t.assign(x=t.x - 0.08 * np.sin(2 * np.pi * t.x)), "pixel locking"),
        (lambda t: t.sample(frac=0.6, random_state=0), "skip frames"),
        (lambda t: t[t.frame != 9], "1 frame(s) hold no spots"),
        (lambda t: t[t.particle < 70 - 2 * t.frame], "bleaching"),
        (lambda t: t.assign(x=t.x + t.frame), "drift together"),
        (
            lambda t: t.assign(x=t.x + 40 * (t.frame % 2) * (-1) ** t.particle).drop(columns="confidence"),
            "confused",
        ),
        (lambda t: t.assign(particle=np.arange(len(t))), "No spot is linked"),
    ],
)
def test_each_fault_gets_its_warning_and_no_other(spoil, words):
    (warning,) = findings(spoil(sound()), None, None).warnings
    assert words in warning


def test_sound_tracks_and_still_particles_get_no_warning():
    assert findings(sound(), None, None).warnings == []
    assert warnings_about(sound(step=0.001).query("particle < 5")) == []


def test_the_page_shows_physical_units_and_the_recorded_settings(tmp_path):
    report(with_units(sound((99, 99, 99)), 2, 10), tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert float(re.search(r"D = ([\d.]+) ± [\d.]+ µm²/s", page)[1]) == pytest.approx(
        1.5**2 / 2 * 40, rel=0.1
    )
    assert "<td>detection: spot width</td><td>1.25</td>" in page
    assert page.count("data:image/png") == 8 and "://" not in page


@pytest.mark.parametrize("rows", [0, 1, 2])
def test_next_to_nothing_still_makes_a_page(cli, tmp_path, rows):
    write_table(
        pd.DataFrame({"frame": [0, 10**12], "x": 1.0, "y": 1.0, "particle": 0})[:rows], tmp_path / "a.csv"
    )
    assert cli("report", tmp_path / "a.csv", "-o", tmp_path / "a.html").status == 0
    assert f"<dd>{rows}</dd><dt>spots</dt>" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_spots_and_wrong_names_are_refused(cli, tmp_path):
    write_table(sound().drop(columns="particle"), tmp_path / "a.csv")
    assert "link the spots first" in cli("report", tmp_path / "a.csv", "-o", tmp_path / "a.html").err
    assert ".html" in cli("report", tmp_path / "a.csv", "-o", tmp_path / "a.pdf").err
    assert len(list(tmp_path.iterdir())) == 1
