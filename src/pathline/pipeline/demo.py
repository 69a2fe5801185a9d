"""A simulated movie, tracked and scored against its truth."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.feedback import log
from pathline.formats.images.movie_writing import make_folder, write_movie
from pathline.formats.tables import write_table
from pathline.pipeline.results.score import score
from pathline.pipeline.tracking.track import track
from pathline.simulation.movies import filmed
from pathline.simulation.paths import swirling

WIDTH = 640  # pixels
HEIGHT = 360
FRAMES = 50
PARTICLES = 400  # in view at a time
SNR = 3.5
RADIUS = 2.0  # pixels within which a spot counts as a true particle


class Demo(NamedTuple):
    """The simulated movie, the tracks that were found in it, and their scores against the truth."""

    movie: np.ndarray
    tracks: pd.DataFrame
    scores: dict[str, float]


def run_demo(folder: Path) -> Demo:
    """Film a swirling flow under uneven light, track it, and write movie.tif, truth.csv and tracks.csv."""
    make_folder(folder)
    rng = np.random.default_rng(0)
    truth = swirling(rng, PARTICLES, FRAMES, (WIDTH - 1, HEIGHT - 1))
    y, x = np.mgrid[-1 : 1 : HEIGHT * 1j, -1 : 1 : WIDTH * 1j]
    movie = filmed(truth, (HEIGHT, WIDTH), rng, SNR, background=12 + 16 * np.exp(-(x**2 + y**2)))
    log.info(f"Simulated {PARTICLES} tracers in a swirling flow, at a signal-to-noise ratio of {SNR}.")
    tracks = track(movie)
    write_movie(movie, folder / "movie.tif")
    write_table(truth, folder / "truth.csv")
    write_table(tracks, folder / "tracks.csv")
    return Demo(movie, tracks, score(tracks, truth, radius=RADIUS))
