"""Draws objects and tracks on a frame, for notebooks and for the pages."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection

from pathline.assignment.chains import links_of, track_numbers
from pathline.errors import PathlineError
from pathline.formats.images import MovieSource, open_movie
from pathline.formats.tables import TableSource, read_table
from pathline.imaging.display import flattened, grey_scale, has_dark_spots
from pathline.pipeline.results.tracks import read_tracks
from pathline.tables import SIZES_ACROSS, outlines_of

MOVING = "#ffb000"
STILL = "#35c4ff"
SPOT_DIAMETER = 6.0  # of a spot's ring, in its sizes
USUAL_SIZE = 1.5  # pixels, where a table has none
OUTLINE_GAP = 1.15  # a body's ellipse is drawn so much larger, to leave its edge in view
DETAIL_OBJECTS = 10  # across a close view
LEAST_DETAIL = 64  # pixels across it


def annotate(
    objects: TableSource, movie: MovieSource, frame: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Show a frame, with a ring around each spot and an ellipse around each body. Still ones are blue.

    Parameters
    ----------
    objects : DataFrame or path
        From `detect` or `track`, or any table with `x` and `y` in pixels.
    movie : path, array, or sequence of frames
        The movie, or one picture. A stack is projected along z.
    frame : int, optional
        The frame's number; by default the table's first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure of pyplot's.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> objects = pd.DataFrame({"frame": [0], "x": [20.0], "y": [9.0]})
    >>> len(annotate(objects, np.zeros((32, 32)), ax=Figure().gca()).collections)
    1
    """
    table = read_table(objects)
    frame = (int(table["frame"].min()) if len(table) else 0) if frame is None else frame
    picture, axes = picture_of(movie, frame), ax or new_axes()
    draw_frame(axes, picture)
    draw_objects(axes, table[table["frame"] == frame])
    return axes


def plot_tracks(
    tracks: TableSource, movie: MovieSource | None = None, frame: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw each track in a colour of its own, as seen along z, with y downward.

    Parameters
    ----------
    tracks : DataFrame or path
        With `frame`, `x`, `y` and `particle`.
    movie : path, array, or sequence of frames, optional
        Shown under the tracks, whose positions must then be in its pixels.
    frame : int, optional
        Draw the tracks up to this frame, and show it; by default the last.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure of pyplot's.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> tracks = pd.DataFrame({"frame": [0, 1, 2], "x": [0, 1, 2], "y": [5, 6, 5], "particle": 0})
    >>> len(plot_tracks(tracks, ax=Figure().gca()).collections[0].get_segments())
    2
    """
    table = read_tracks(tracks)
    frame = (int(table["frame"].max()) if len(table) else 0) if frame is None else frame
    picture = None if movie is None else picture_of(movie, frame)
    table, axes = table[table["frame"] <= frame], ax or new_axes()
    links, palette = links_of(table), colormaps["tab20"]
    colours = palette(track_numbers(table)[links[:, 1]] % palette.N)
    lines = LineCollection(list(table[["x", "y"]].to_numpy(float)[links]), colors=colours, linewidths=1.0)
    axes.add_collection(lines)
    if picture is None:
        axes.autoscale_view()
        axes.set(aspect="equal", ylim=sorted(axes.get_ylim(), reverse=True))
    else:
        draw_frame(axes, picture)
    axes.set(xlabel="x", ylabel="y")
    return axes


def new_axes() -> Axes:
    from matplotlib import pyplot  # it picks a backend, which only a user's own figure needs

    return pyplot.subplots()[1]


def picture_of(source: MovieSource, frame: int) -> np.ndarray:
    """Return the frame with this number, or the only one."""
    movie = open_movie(source)
    places = np.flatnonzero((movie.frame_numbers == frame) | (len(movie) == 1))
    if not len(places):
        raise PathlineError(
            f"{movie.name} has no frame {frame}; its frames are 0 to {movie.frame_numbers[-1]}. "
            "Give the movie that the table came from."
        )
    return movie[int(places[0])]


def draw_frame(axes: Axes, frame: np.ndarray) -> None:
    picture = flattened(frame, has_dark_spots(frame))
    low, high = grey_scale([picture])
    axes.imshow(picture, cmap="gray", vmin=low, vmax=high)
    axes.set(xlim=(-0.5, picture.shape[1] - 0.5), ylim=(picture.shape[0] - 0.5, -0.5))


def ellipses_of(objects: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """Return the lengths, widths and angles in degrees to draw. One of unknown size gets the usual."""
    length, width, angle = outlines_of(objects)
    is_spot = "length" not in objects and "area" not in objects
    gap = SPOT_DIAMETER / SIZES_ACROSS if is_spot else OUTLINE_GAP
    usual = SIZES_ACROSS * USUAL_SIZE if np.isnan(length).all() else np.nanmedian((length + width) / 2)
    least = SPOT_DIAMETER if is_spot else 0
    return *(np.maximum(gap * np.nan_to_num(side, nan=usual), least) for side in (length, width)), np.degrees(
        angle
    )


def draw_objects(axes: Axes, objects: pd.DataFrame, line: float = 0.9) -> None:
    still = objects["still"].eq(True) if "still" in objects else np.zeros(len(objects), bool)
    style: dict[str, Any] = {"facecolors": "none", "edgecolors": np.where(still, STILL, MOVING).tolist()}
    places = objects[["x", "y"]].to_numpy(float)
    rings = EllipseCollection(
        *ellipses_of(objects), units="xy", offsets=places, offset_transform=axes.transData, lw=line, **style
    )
    axes.add_collection(rings, autolim=False)


def close_view(objects: pd.DataFrame, shape: tuple[int, ...]) -> dict[str, tuple[float, float]]:
    """Return limits for axes that show a few objects well: around the one that is nearest to their middle."""
    extent = np.array(shape[:-3:-1])
    centre, side = extent / 2, min(extent) / 3
    if len(objects):
        places = objects[["x", "y"]].to_numpy(float)
        centre = places[np.argmin(np.hypot(*(places - np.median(places, axis=0)).T))]
        side = min(DETAIL_OBJECTS * np.nanmedian(ellipses_of(objects)[0]), min(extent) / 2)
    side = min(max(side, LEAST_DETAIL), *extent)
    left, top = np.clip(centre - side / 2, 0, extent - side) - 0.5
    return {"xlim": (left, left + side), "ylim": (top + side, top)}
