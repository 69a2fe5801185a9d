"""The viewer's layers, as the arguments of `track` and `link`.

Positions are in the tracked layer's own pixels. Examples and regions reach those through the world's
coordinates, so each layer may have its own scale and offset. Layers are read here, in the viewer's thread;
what is returned does the slow part, and touches none.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.path import Path as Outline
from napari.layers import Image, Labels, Layer, Points, Shapes

import pathline
from pathline.errors import PathlineError
from pathline.formats.images.axes import LETTERS

AXES = {3: "TYX", 4: "TZYX"}  # a tracks layer has time first
COLUMNS = {"T": "frame", "Z": "z", "Y": "y", "X": "x"}
ELLIPSE_CORNERS = 128
STARTED = "pathline frames"  # in a teaching layer's metadata: the frames that began with what was found


def tracking(
    layer: Layer, examples: Points | None, region: Shapes | None, frame: int, **options: Any
) -> Callable[[], pd.DataFrame]:
    """Prepare the call that tracks a layer with these options. Examples with no time axis lie in `frame`."""
    axes, outlines = axes_of_layer(layer), [] if region is None else outlines_of(region, layer)
    if isinstance(layer, Points):
        spots = spots_of(layer, axes, outlines)
        return lambda: pathline.link(_with_axes(pathline.read_table(spots), axes), **options)
    movie, shape, options = _as_movie(layer, options)
    options |= {"labels": isinstance(layer, Labels)}
    if examples is not None:
        options["examples"] = examples_of(examples, layer, frame)
    return lambda: pathline.track(movie, mask=mask_of(outlines, shape) if outlines else None, **options)


def finding(
    layer: Image, examples: Points | None, region: Shapes | None, frame: int, **options: Any
) -> Callable[[], np.ndarray]:
    """Return the call that finds the objects of one frame, as the coordinates of a points layer."""
    axes, outlines = axes_of_layer(layer), [] if region is None else outlines_of(region, layer)
    movie, shape, options = _as_movie(layer, options)
    frame = int(np.clip(frame, 0, movie.shape[0] - 1))
    if examples is not None:
        options["examples"] = examples_of(examples, layer, frame)

    def find() -> np.ndarray:
        from pathline.pipeline.tracking.detect import objects_in_frame  # the viewer need not wait for this

        found = objects_in_frame(
            movie, frame, options | {"mask": mask_of(outlines, shape) if outlines else None}
        )
        return found.reindex(columns=[COLUMNS[letter] for letter in axes], fill_value=0).to_numpy(float)

    return find


def taught_by(points: Points, layer: Layer) -> pd.DataFrame:
    """Return a points layer as the table that `teach` takes. Each frame with a point counts as complete."""
    if not len(points.data) or points.ndim < layer.ndim:
        raise PathlineError(f"{points.name} marks no objects in any frame; press Start, or choose none.")
    places = _in_pixels(points.data, points, layer)
    table = pd.DataFrame({"frame": np.rint(places[:, 0]).astype(int), "x": places[:, -1], "y": places[:, -2]})
    if STARTED in points.metadata and (strays := set(table["frame"].tolist()) - points.metadata[STARTED]):
        raise PathlineError(
            f"{points.name} has points in frame {min(strays)}, which would teach that nothing else there is "
            "wanted. Delete them, or press Start in that frame."
        )
    return table


def _as_movie(layer: Layer, options: dict[str, Any]) -> tuple[Any, tuple[int, ...], dict[str, Any]]:
    """Return a layer's pixels, the shape of a plane, and the options with its axes and units added."""
    movie, axes = layer.data[0] if layer.multiscale else layer.data, axes_of_layer(layer)
    if movie.shape[0] < 2:
        raise PathlineError(f"{layer.name} has one frame, and its first axis must be time; choose a movie.")
    options = options | units_of(layer, depth=axes == "TZYX" and movie.shape[1] > 1)
    options |= {"axes": axes + "S" if isinstance(layer, Image) and layer.rgb else axes}
    return movie, movie.shape[layer.ndim - 2 : layer.ndim], options


def axes_of_layer(layer: Layer) -> str:
    """Return TYX or TZYX, and refuse a layer whose axes are named otherwise."""
    if layer.ndim not in AXES:
        raise PathlineError(
            f"{layer.name} has {layer.ndim} axes; choose a layer of time, y and x, or of time, z, y and x. "
            "Split channels into layers of their own."
        )
    for place, (name, letter) in enumerate(zip(layer.axis_labels, AXES[layer.ndim], strict=True)):
        named = LETTERS.get(name.lower(), letter)
        if named != letter and place < layer.ndim - 2:
            raise PathlineError(
                f"Axis {place} of {layer.name} is called {name!r}, where {COLUMNS[letter]} is needed; "
                "split its channels, put time first, or correct the layer's axis_labels."
            )
    return AXES[layer.ndim]


def units_of(layer: Layer, depth: bool) -> dict[str, Any]:
    """Return `pixel_size` and `fps`, or None for each that the layer's units do not give."""

    def step(axis: int, unit: str) -> float | None:
        own = abs(layer.scale[axis]) * layer.units[axis]
        return float(own.m_as(unit)) if own.is_compatible_with(unit) else None

    sizes, interval = [step(-axis, "micrometer") for axis in range(1, 3 + depth)], step(0, "second")
    return {"pixel_size": sizes if all(sizes) else None, "fps": interval and 1 / interval}


def spots_of(points: Points, axes: str, outlines: list[np.ndarray]) -> pd.DataFrame:
    """Tabulate the points within the outlines, with their features, which may serve as appearance."""
    data = np.array(points.data, float)
    frames = np.rint(data[:, 0])
    if not np.allclose(data[:, 0], frames, rtol=0, atol=1e-3):
        raise PathlineError(f"The first coordinate of {points.name} must be the frame, a whole number.")
    places = dict(zip((COLUMNS[letter] for letter in axes), data.T, strict=True))
    spots = points.features.assign(**places | {"frame": frames.astype(int)})
    spots = spots[within(outlines, data[:, -2:])] if outlines else spots
    if spots.empty:
        where = " within the region" if outlines else ""
        raise PathlineError(f"{points.name} has no points{where}; there is nothing to link.")
    return spots


def _with_axes(spots: pd.DataFrame, axes: str) -> pd.DataFrame:
    """Drop z from a flat layer's spots, where it is only a feature that was named like a depth."""
    return spots if "Z" in axes else spots.drop(columns="z", errors="ignore")


def examples_of(points: Points, layer: Layer, frame: int) -> list[tuple[float, float, int]]:
    """Return each point as x, y and frame, in the layer's pixels."""
    if not len(points.data):
        raise PathlineError(f"{points.name} has no points; click some objects, or choose no examples.")
    timed = points.ndim >= layer.ndim
    places = _in_pixels(points.data, points, layer)
    return [(float(at[-1]), float(at[-2]), round(at[0]) if timed else frame) for at in places]


def outlines_of(shapes: Shapes, layer: Layer) -> list[np.ndarray]:
    """Return each shape's corners as (y, x). It holds in all frames and depths, wherever it was drawn."""
    if not len(shapes.data):
        raise PathlineError(f"{shapes.name} has no shapes; draw one, or choose no region.")
    outlines = []
    for kind, vertices in zip(shapes.shape_type, shapes.data, strict=True):
        if kind in ("line", "path"):
            raise PathlineError(
                f"{shapes.name} holds a {kind}, which has no inside; draw rectangles, ellipses or polygons."
            )
        corners = _in_pixels(vertices, shapes, layer)[:, -2:]
        if kind == "ellipse":  # its vertices are those of the box around it
            angles = np.linspace(0, 2 * np.pi, ELLIPSE_CORNERS, endpoint=False)
            semi_axes = (corners[[1, 3]] - corners[0]) / 2
            corners = corners.mean(axis=0) + np.column_stack([np.cos(angles), np.sin(angles)]) @ semi_axes
        outlines.append(corners)
    return outlines


def within(outlines: list[np.ndarray], places: np.ndarray) -> np.ndarray:
    """Say whether each (y, x) is inside any of the outlines."""
    return np.any([Outline(corners).contains_points(places) for corners in outlines], axis=0)


def mask_of(outlines: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Mark the pixels whose centres are inside any of the outlines."""
    return within(outlines, np.indices(shape).reshape(2, -1).T).reshape(shape)


def _in_pixels(coordinates: np.ndarray, own: Layer, layer: Layer) -> np.ndarray:
    """Convert one layer's coordinates to another's. As in the viewer, their last axes correspond."""
    return np.array([layer.world_to_data(own.data_to_world(at)) for at in coordinates], float)
