"""Turns tracks into the steps that every measure of diffusion starts from."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.drift import DRIFT_SHARE
from pathline.analysis.times import elapsed_frames, typical_step
from pathline.assignment.chains import links_of, track_numbers
from pathline.tables import axes_of, numbers

WIPED = 1e-6  # a step of which removing the drift left less than this share says nothing


class Walks(NamedTuple):
    """A table's links, in the order of track and time."""

    rows: np.ndarray  # (links, 2): the table's rows at their ends
    track: np.ndarray  # as `track_numbers` counts them
    moves: np.ndarray  # (links, axes)
    duration: np.ndarray  # in steps of the movie
    drift_share: np.ndarray  # of each link's variance; `moves` have it back


def frame_step(tracks: pd.DataFrame) -> float:
    """Count the frame numbers in one step of the movie, as the links show it."""
    before, after = tracks["frame"].to_numpy()[links_of(tracks)].T
    return step_among(after - before, np.unique(tracks["frame"]))


def step_among(spans: np.ndarray, frames: np.ndarray) -> float:
    """Find the `frame_step` from the frame numbers that links span, and from those that have rows."""
    return max(int(np.gcd.reduce(spans)), typical_step(np.diff(frames)))


def walks_of(
    tracks: pd.DataFrame, scale: np.ndarray, step: float, elapsed: np.ndarray | None = None
) -> Walks:
    """List the links, with each axis times its `scale`, given the `frame_step`.

    `elapsed` is each row's `elapsed_frames`, where the tracks are only some of a table's.
    """
    links, share = links_of(tracks), np.zeros(len(tracks))
    if DRIFT_SHARE in tracks:
        share = np.nan_to_num(numbers(tracks, [DRIFT_SHARE])[:, 0])
    links = links[share[links[:, 1]] < 1 - WIPED]
    before, after = links.T
    points = tracks[axes_of(tracks)].to_numpy(float) * scale
    elapsed = elapsed_frames(tracks) if elapsed is None else elapsed
    moves = (points[after] - points[before]) / np.sqrt(1 - share[after, None])
    return Walks(
        links, track_numbers(tracks)[after], moves, (elapsed[after] - elapsed[before]) / step, share[after]
    )


def continues(walks: Walks) -> np.ndarray:
    """Say for each link whether it starts where the one before it ended."""
    return walks.rows[:, 0] == np.append(-1, walks.rows[:-1, 1])[: len(walks.rows)]


def selected(walks: Walks, kept: np.ndarray) -> Walks:
    """Keep only these links."""
    return Walks(*(part[kept] for part in walks))
