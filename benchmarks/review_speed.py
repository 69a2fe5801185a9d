"""The speed of the review page at 100,000 rows, of CSV against pandas, and of analysis against trackpy."""

import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import trackpy
from common import print_table, timed
from playwright.sync_api import sync_playwright

import pathline
from pathline.formats.tables import read_table, write_table
from pathline.pages.review import review
from pathline.simulation.paths import swirling, wandering

# The median time from one painted frame to the next while an action repeats.
PACE = """async (action) => {
    const act = new Function("k", action), times = [];
    for (let k = 0; k < 31; k++) {
        act(k);
        times.push(await new Promise((done) => requestAnimationFrame(() => done(performance.now()))));
    }
    return times.slice(1).map((time, k) => time - times[k]).sort((a, b) => a - b)[15];
}"""
ACTIONS = {
    "idle": "",
    "step a frame": "stage.seek(10 + k)",
    "pan": "stage.camera.pan(2, 0); stage.refresh()",
    "pan, whole tracks": "byId('trail').value = 'Infinity'; stage.camera.pan(-2, 0); stage.refresh()",
    "accept a link": "byId('trail').value = '8'; judge('joined')",
}


def page_rows(folder):
    review(swirling(np.random.default_rng(0), 2000, 50, (1000, 1000)), folder / "review.html")
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        _, seconds = timed(lambda: page.goto((folder / "review.html").as_uri()))
        paces = {"open": 1000 * seconds} | {name: page.evaluate(PACE, code) for name, code in ACTIONS.items()}
    return [{"100,000 rows": name, "ms": round(pace)} for name, pace in paces.items()]


def peer_rows(folder):
    rng, path = np.random.default_rng(0), folder / "tracks.csv"
    large = wandering(rng, 10_000, 100, (2000, 2000))
    small = wandering(rng, 1000, 100, (2000, 2000)).sample(frac=0.95, random_state=0).sort_index()
    jobs = {
        "write 1,000,000 rows; pandas": (
            lambda: write_table(large, path),
            lambda: large.to_csv(path, index=False),
        ),
        "read them; pandas": (lambda: read_table(path), lambda: pd.read_csv(path)),
        "MSD of 95,000 rows; trackpy": (
            lambda: pathline.msd(small, max_lag=20),
            lambda: trackpy.emsd(small, 1, 1, 20),
        ),
        "their drift; trackpy": (lambda: pathline.drift(small), lambda: trackpy.compute_drift(small)),
    }
    for name, both in jobs.items():
        ours, theirs = (timed(job, 2)[1] for job in both)
        yield {"job; peer": name, "pathline, s": ours, "peer, s": theirs, "peer / pathline": theirs / ours}


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="trackpy")
    with tempfile.TemporaryDirectory() as name:
        print_table(page_rows(Path(name)))
        print_table(list(peer_rows(Path(name))))
