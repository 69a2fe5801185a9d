"""Writes VTK's files, which ParaView opens: images, lines and points, alone or as a series in time."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.assignment.chains import track_numbers
from pathline.errors import PathlineError
from pathline.formats.output import check_output, replacing, replacing_folder

VECTORS = {
    "velocity": "v{}",
    "velocity_error": "v{}_error",
    "vorticity": "vorticity_{}",
    "acceleration": "a{}",
}
Writer = Callable[[pd.DataFrame, Path], None]


def _arrays(table: pd.DataFrame, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return each column of numbers, and the vectors that some of them make. VTK's names are plain."""
    columns = {
        "".join(c if c.isascii() and (c.isalnum() or c in " .-") else "_" for c in str(name)): (
            np.ascontiguousarray(table[name].to_numpy(float, na_value=np.nan).reshape(shape))
        )
        for name in table.select_dtypes(["number", "bool"], "timedelta")
        if name not in ("x", "y", "z")
    }
    vectors = {
        name: tuple(columns.get(part.format(axis), np.zeros(shape)) for axis in "xyz")
        for name, part in VECTORS.items()
        if any(part.format(axis) in columns for axis in "xyz")
    }
    return vectors | columns


def _written(path: Path, write: Callable[[str], str]) -> None:
    """Let pyevtk, which adds its own ending, write under this name."""
    Path(write(str(path))).replace(path)


def write_image(grid: pd.DataFrame, path: Path) -> None:
    """Write the nodes of a regular grid, which are in order of x, then y, then z."""
    from pyevtk.hl import imageToVTK

    ticks = [np.unique(grid[axis]) if axis in grid else np.zeros(1) for axis in "xyz"]
    origin, spacing = (
        [float(t[0]) for t in ticks],
        [float(np.ptp(t)) / max(len(t) - 1, 1) or 1.0 for t in ticks],
    )
    arrays = _arrays(grid.drop(columns=["frame", "time_s"], errors="ignore"), tuple(map(len, ticks)))
    _written(path, lambda name: imageToVTK(name, origin, spacing, pointData=arrays))


def _coordinates(table: pd.DataFrame) -> list[np.ndarray]:
    return [np.array(table[axis], float) if axis in table else np.zeros(len(table)) for axis in "xyz"]


def write_lines(tracks: pd.DataFrame, path: Path) -> None:
    """Write each track as a line."""
    from pyevtk.hl import polyLinesToVTK

    if not len(tracks):
        raise PathlineError("There are no rows.")
    numbers = track_numbers(tracks)
    numbers = np.where(numbers < 0, len(tracks) + np.arange(len(tracks)), numbers)
    rows = tracks.iloc[np.lexsort((tracks["frame"], numbers))]
    lengths, arrays = np.unique(numbers, return_counts=True)[1], _arrays(rows, (len(rows),))
    _written(path, lambda name: polyLinesToVTK(name, *_coordinates(rows), lengths, pointData=arrays))


def _write_points(rows: pd.DataFrame, path: Path) -> None:
    from pyevtk.hl import pointsToVTK

    _written(path, lambda name: pointsToVTK(name, *_coordinates(rows), _arrays(rows, (len(rows),))))


def write_point_series(tracks: pd.DataFrame, path: Path) -> None:
    """Write each frame's rows as points. ParaView's pathline filter joins them by `particle`."""
    if path.suffix != ".pvd":
        raise PathlineError(f"{path}: ParaView knows a series by its name; end it in .pvd.")
    if not pd.api.types.is_numeric_dtype(tracks.get("particle", tracks["frame"])):
        tracks = tracks.assign(particle=pd.factorize(tracks["particle"])[0])
    write_series((rows for _, rows in tracks.groupby("frame")), path, _write_points, ".vtu")


def series_folder(path: Path) -> Path:
    """Return the folder for the frames of a series, if it is free or holds only an earlier series."""
    folder = path.with_name(f"{path.stem}_frames")
    check_output(path.with_suffix(".pvd"))
    if folder.exists() and not (folder.is_dir() and all(f.match("frame_*.vt[iu]") for f in folder.iterdir())):
        raise PathlineError(f"{folder} is in use, and would be replaced; choose another name than {path}.")
    return folder


def write_series(frames: Iterable[pd.DataFrame], path: Path, write: Writer, ending: str) -> list[Path]:
    """Write a file for each frame into a folder, and their list with their times as `path`."""
    from pyevtk.vtk import VtkGroup

    folder, times = series_folder(path), {}
    with replacing_folder(folder) as fresh:
        for rows in frames:
            write(rows, fresh / (name := f"frame_{rows['frame'].iloc[0]:06d}{ending}"))
            times[folder / name] = float(rows["time_s" if "time_s" in rows else "frame"].iloc[0])
    with replacing(path) as temporary:
        group = VtkGroup(str(temporary.resolve().with_suffix("")))
        for file, time in times.items():
            group.addFile(str(file.resolve()), time)
        group.save()
    return list(times)
