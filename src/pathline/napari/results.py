"""A table as a layer, and the reader of dropped files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from napari.layers import Layer
from napari.utils.colormaps import Colormap

import pathline
from pathline.assignment.chains import track_numbers
from pathline.tables import axes_of

LayerData = tuple[np.ndarray, dict[str, Any], str]

TABLE = "pathline"  # the key of the whole table in a layer's metadata
PLACEMENT = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")
# On a fixed scale, as napari would stretch 0.99 to 1 over all its colours. Doubt begins early.
CONFIDENCE = Colormap(["#ff2d55", "#ff2d55", "#ffd60a", "#35c4ff"], controls=[0, 0.5, 0.9, 1], name="doubt")
SPOT_DIAMETER = 8.0  # pixels


def placement_of(layer: Layer) -> dict[str, Any]:
    """Return the settings that put a new layer exactly over this one."""
    return {name: getattr(layer, name) for name in PLACEMENT}


def layer_of(table: pd.DataFrame, name: str, depth: bool) -> LayerData:
    """Make a tracks layer, or a points layer if no row is in a track. With `depth` it has a z axis."""
    shown = table.assign(z=table.get("z", 0.0)) if depth else table.drop(columns="z", errors="ignore")
    settings: dict[str, Any] = {"name": name, "metadata": {TABLE: table}}
    numbers = track_numbers(shown) if "particle" in shown else np.full(len(shown), -1)
    if not (numbers >= 0).any():
        places = ["frame", *axes_of(shown)[::-1]]
        settings |= {"features": shown.drop(columns=places).reset_index(drop=True), "size": SPOT_DIAMETER}
        settings |= {"face_color": "transparent", "border_color": "#ffb000"}
        return shown[places].to_numpy(float), settings, "points"
    order = np.lexsort((shown["frame"], numbers))[(numbers < 0).sum() :]  # that of `to_napari`
    features = shown.iloc[order].select_dtypes(["number", "bool"]).astype(float).reset_index(drop=True)
    features = features.drop(columns="track_id", errors="ignore")  # napari's own name for the ids
    if "confidence" in features:
        # A track's first row has no link of its own, and so takes the colour of the link that leaves it.
        features["confidence"] = features["confidence"].groupby(numbers[order]).bfill().fillna(1.0)
        settings |= {"color_by": "confidence", "colormaps_dict": {"confidence": CONFIDENCE}}
    settings |= {"features": features, "graph": pathline.to_napari_graph(shown), "blending": "translucent"}
    return pathline.to_napari(shown), settings, "tracks"


def reader_for(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """Offer napari a reader. Stacks of files, and folders that hold no tracks, are left to other readers."""
    if not isinstance(path, str):
        return None
    marks = ("nodes/ids", "*_track.txt", "ptv_is.*")
    if Path(path).is_dir() and not any(any(Path(path).glob(mark)) for mark in marks):
        return None
    return read_layers


def read_layers(path: str) -> list[LayerData]:
    """Read a table as a layer. If its z never changes it is flat, and so lies over a 2-D movie."""
    table = pathline.read_table(path)
    return [layer_of(table, Path(path).stem, depth="z" in table and table["z"].nunique() > 1)]
