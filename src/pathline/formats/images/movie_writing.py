"""Writes a movie into a TIFF stack."""

from pathlib import Path

import numpy as np
import tifffile

from pathline.errors import PathlineError
from pathline.formats.output import replacing


def make_folder(folder: Path) -> None:
    """Make sure that a folder for a movie and what goes with it exists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise PathlineError(
            f"The folder {folder} cannot be made: {error.strerror}; choose another."
        ) from error


def write_movie(frames: np.ndarray, path: str | Path) -> None:
    """Write frames (t, y, x) or (t, z, y, x) with the metadata by which ImageJ knows their axes."""
    with replacing(path) as temporary:
        tifffile.imwrite(
            temporary, frames, imagej=True, metadata={"axes": "TYX" if frames.ndim == 3 else "TZYX"}
        )
