"""Works out how a table's frames and positions fit the movie that they are to be drawn on."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.visibility import contrasts, is_plainer, visibility
from pathline.errors import PathlineError
from pathline.formats.images import Movie
from pathline.imaging.display import flattened, has_dark_spots

SAMPLED_FRAMES = 12
SAMPLED_OBJECTS = 200  # in each
MOST_OUTSIDE = 0.05  # share of the objects; a few may be centred beyond the edge
LEAST_VISIBLE = 0.6  # the objects of most real movies have a `visibility` above 0.85


class MovieFit(NamedTuple):
    """The table's number for each frame of the movie, and what the user should know."""

    numbers: np.ndarray
    notes: list[str]
    warnings: list[str]


def movie_fit(movie: Movie, frames: np.ndarray, rows_in: Callable[[Iterable[int]], pd.DataFrame]) -> MovieFit:
    """Compare a movie with a table, given its rising frame numbers and a way to get their rows."""
    own, (height, width) = np.asarray(movie.frame_numbers), movie.shape[-2:]
    if not len(frames):
        return MovieFit(own, [], [])
    first, last, end = int(frames[0]), int(frames[-1]), int(own[-1])
    from_one = first >= 1 and last == end + 1
    if not len(shared := np.intersect1d(frames, own + from_one)):
        raise PathlineError(
            f"{movie.name} has frames 0 to {end}, but the tracks are in frames {first} to {last}; "
            "give the movie that they came from."
        )
    rows = rows_in(shared[np.unique(np.linspace(0, len(shared) - 1, SAMPLED_FRAMES).astype(int))])
    inside = rows["x"].between(-1, width) & rows["y"].between(-1, height)
    views = _views(movie, own + from_one, rows[inside])
    # A table that counts from 1 need not reach the last frame. Then only the pictures can tell.
    if first >= 1 and last <= end:
        shifted = _views(movie, own + 1, rows[inside])
        if both := sorted(views.keys() & shifted.keys()):
            found = (np.concatenate([contrasts(*each[frame]) for frame in both]) for each in (shifted, views))
            if from_one := is_plainer(*found):
                views = shifted
    notes, warnings, cure = [], [], "It may be another movie, a crop, or of another size"
    if from_one:
        notes.append("The table seems to count frames from 1, so its frame 1 is drawn on the movie's first.")
    if last - from_one > end and len(movie) > 1:
        warnings.append(f"{movie.name} ends after {len(movie):,} frames, before the tracks do.")
    if (unit := rows.attrs.get("length_unit", "px")) != "px":
        warnings.append(
            f"The positions are in {unit}, not in the pixels of {movie.name}, so they do not fit it."
        )
    elif (outside := 1 - inside.mean()) > MOST_OUTSIDE:
        warnings.append(
            f"{outside:.0%} of the objects lie outside the movie, {movie.name}, which is {width} x {height} "
            f"pixels. {cure}; or the positions are not in pixels."
        )
    elif views and visibility(views.values()) < LEAST_VISIBLE:
        warnings.append(
            f"Little stands out in {movie.name} where the table has its objects. {cure} or channel; "
            "or the objects are hard to see."
        )
    return MovieFit(own + from_one, notes, warnings)


def table_fit(movie: Movie, table: pd.DataFrame) -> MovieFit:
    """Compare a movie with a table that is held whole."""
    return movie_fit(movie, np.unique(table["frame"]), lambda frames: table[table["frame"].isin(frames)])


def _views(movie: Movie, numbers: np.ndarray, rows: pd.DataFrame) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return each frame's picture and some of its points. Frames that cannot be read are passed over."""
    views = {}
    for index, frame in movie.readable(np.flatnonzero(np.isin(numbers, rows["frame"])).tolist(), {}):
        points = rows.loc[rows["frame"] == numbers[index], ["x", "y"]].to_numpy(float)
        some = points[:: 1 + len(points) // SAMPLED_OBJECTS]
        views[int(numbers[index])] = flattened(frame, has_dark_spots(frame)), some
    return views
