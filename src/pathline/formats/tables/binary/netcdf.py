"""Writes tables for xarray."""

from pathlib import Path

import numpy as np
import pandas as pd

from pathline.formats.extras import library


def write_netcdf(table: pd.DataFrame, path: Path) -> None:
    """Write each column along the one dimension `row`."""
    with library("h5netcdf", "xarray", "The output", "NetCDF").File(path, "w") as file:
        text = library("h5py", "xarray", "The output", "NetCDF").string_dtype()
        file.dimensions = {"row": len(table)}
        for name, column in table.items():
            if not pd.api.types.is_numeric_dtype(column):
                values, kind = column.astype("string").fillna("").to_numpy(object), text
            else:
                kind = float if column.dtype.kind == "f" or column.hasnans else np.int64
                values = column.to_numpy(kind, na_value=np.nan if kind is float else 0)
            file.create_variable(str(name).replace("/", "_"), ("row",), kind, data=values)
