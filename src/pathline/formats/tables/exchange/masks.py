"""Writes label images, numbered by track: as one TIFF stack, or as the Cell Tracking Challenge's folder."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile

from pathline.errors import PathlineError
from pathline.formats.output import check_output, replacing, replacing_folder
from pathline.formats.tables import destinations
from pathline.formats.tables.exchange import ctc

TIFF = (".tif", ".tiff")


def check_masks_output(path: Path, inputs: Iterable[str | Path | None]) -> None:
    """Refuse, before any work is done, a name that masks cannot be written to."""
    if path.suffix.lower() in TIFF:
        check_output(path, inputs)
    elif path.suffix.lower() in ("", ".ctc"):
        destinations.check_folder(path, "ctc", inputs)
    else:
        raise PathlineError(f"{path}: masks are written as .tif, or as a folder such as 01_RES; rename it.")


def write_masks(
    tracks: pd.DataFrame,
    painted: Callable[[np.ndarray], Iterator[np.ndarray]],
    shape: tuple[int, ...],
    path: Path,
) -> None:
    """Write the frames that `painted` gives from a label for each row. `shape` is (t, [z], y, x)."""
    if path.suffix.lower() not in TIFF:
        with replacing_folder(path) as folder:
            labels = ctc.write_tracks(tracks, folder)
            ctc.write_masks(painted(labels.astype(ctc.label_type(labels))), shape[0], folder)
        return
    labels = ctc.track_labels_of(tracks)
    kind = ctc.label_type(labels)
    planes = (plane for frame in painted(labels.astype(kind)) for plane in frame.reshape(-1, *shape[-2:]))
    with replacing(path) as temporary:
        tifffile.imwrite(
            temporary,
            planes,
            shape=shape,
            dtype=kind,
            imagej=kind is np.uint16,  # ImageJ has no wider whole numbers
            metadata={"axes": "TYX" if len(shape) == 3 else "TZYX"},
            photometric="minisblack",
            compression="zlib",
        )
