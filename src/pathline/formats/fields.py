"""Writes fields on a grid for ParaView, for xarray, or as tables."""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.extras import library
from pathline.formats.output import check_output, readable_name, replacing
from pathline.formats.tables import check_table_output, write_chunks
from pathline.formats.tables.exchange.paraview import series_folder, write_image, write_series

GRIDDED = ".vti", ".pvd", ".nc"
DIMENSIONS = "x", "y", "z", "r"
# The powers of length and of time in a column's unit, by the start of its name.
POWERS = {"vorticity": (0, -1), "divergence": (0, -1), "q_criterion": (0, -2), "v": (1, -1)}
POWERS |= {"pressure": (2, -2), "stress": (2, -2)}


def write_field(field: pd.DataFrame, path: str | Path) -> None:
    """Write a field on a grid, whole or not at all.

    Parameters
    ----------
    field : DataFrame
        As `flow` gives it: a row for each node of a regular grid, in each frame.
    path : str or Path
        A name in .vti is for ParaView, and one in .nc for xarray; any other is a table's. Several frames
        of "field.vti" go into the folder "field_frames", and "field.pvd" opens them as a series in time.
        The file that is named then holds the middle frame.

    Examples
    --------
    >>> field = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "vx": 2.0, "vy": 0.0})
    >>> write_field(field, "field.vti")
    """
    frames = [rows for _, rows in field.groupby("frame")] if "frame" in field and len(field) else [field]
    write_fields(frames if Path(path).suffix.lower() in GRIDDED else [field], Path(path), field.attrs)


def check_field_output(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before any work is done, a name that no field can be written to."""
    if (ending := path.suffix.lower()) not in GRIDDED:
        check_table_output(path, inputs)
        return
    check_output(path, inputs)
    if ending == ".nc":
        library("h5netcdf", "xarray", path, "NetCDF")
    else:
        series_folder(path)


def write_fields(frames: Iterable[pd.DataFrame], path: Path, attrs: Mapping[str, Any]) -> None:
    """Write the frames of a field as they come. `attrs` names the units once the first has come."""
    check_field_output(path)
    if (ending := path.suffix.lower()) not in GRIDDED:
        write_chunks(frames, path)
        return
    grids = (_in_order(rows, path) for rows in frames)
    first = list(islice(grids, 2))
    if ending == ".nc":
        with replacing(path) as temporary:
            _write_netcdf(chain(first, grids), temporary, attrs)
    elif "r" in first[0] or (ending == ".pvd" and "frame" not in first[0]):
        raise PathlineError(f"{path} cannot hold this mean; end the name in .csv or .nc.")
    elif ending == ".vti" and len(first) == 1:
        with replacing(path) as temporary:
            write_image(first[0], temporary)
    else:
        files = write_series(chain(first, grids), path.with_suffix(".pvd"), write_image, ".vti")
        if ending == ".vti":
            with replacing(path) as temporary:
                middle = files[len(files) // 2]
                shutil.copyfile(readable_name(middle.parent.resolve()) / middle.name, temporary)
            log.info(f"Open {path.with_suffix('.pvd')} for all frames; {path} holds the middle one.")


def _in_order(rows: pd.DataFrame, path: Path) -> pd.DataFrame:
    names = [name for name in DIMENSIONS if name in rows]
    steps = [np.diff(np.unique(rows[name])) for name in names]
    even = all(np.allclose(step, step[:1], rtol=1e-3, atol=0) for step in steps)
    if (
        not (names and even and np.prod([len(s) + 1 for s in steps]) == len(rows))
        or rows.duplicated(names).any()
    ):
        raise PathlineError(f"{path} needs a row for each node of a regular grid; end the name in .csv.")
    return rows.sort_values(names)


def _write_netcdf(grids: Iterator[pd.DataFrame], path: Path, attrs: Mapping[str, Any]) -> None:
    first = next(grids)
    ticks = {name: np.unique(first[name]) for name in DIMENSIONS if name in first}
    clocks = [name for name in ("frame", "time_s") if name in first and "frame" in first]
    values = [name for name in first.select_dtypes("number") if name not in (*ticks, *clocks)]
    with library("h5netcdf", "xarray", path, "NetCDF").File(path, "w") as file:
        file.dimensions = dict.fromkeys(clocks[:1]) | {name: len(own) for name, own in ticks.items()}
        for name in (*clocks, *ticks, *values):
            along = (
                clocks[:1] if name in clocks else [name] if name in ticks else [*clocks[:1], *reversed(ticks)]
            )
            variable = file.create_variable(
                name, tuple(along), first[name].to_numpy().dtype, data=ticks.get(name)
            )
            if unit := _unit(name, attrs):
                variable.attrs["units"] = unit
        for number, rows in enumerate(chain([first], grids)):
            if clocks:
                file.resize_dimension("frame", number + 1)
            for name in clocks:
                file[name][number] = rows[name].iloc[0]
            for name in values:
                cube = rows[name].to_numpy().reshape([len(own) for own in ticks.values()]).T
                file[name][number if clocks else ...] = cube


def _unit(name: str, attrs: Mapping[str, Any]) -> str:
    """Return a unit as the CF conventions write it, such as "mm2 s-2"."""
    powers = (
        (1, 0) if name in DIMENSIONS else next((p for s, p in POWERS.items() if name.startswith(s)), (0, 0))
    )
    units = attrs.get("length_unit"), attrs.get("time_unit")
    parts = [
        f"{unit}{power if power != 1 else ''}" for unit, power in zip(units, powers, strict=True) if power
    ]
    return " ".join(parts) if all(units) else ""
