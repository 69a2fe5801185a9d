"""A table taken from one format to another."""

from pathlib import Path
from typing import Any

from pathline.analysis.units import TIME_COLUMN, PixelSize, recorded_units, with_units
from pathline.feedback import log
from pathline.formats.tables import check_table_output, read_table, write_table


def convert(
    source: str | Path,
    output: str | Path,
    *,
    to: str | None = None,
    pixel_size: PixelSize = None,
    fps: float | None = None,
    **answers: Any,
) -> None:
    """Write a table again in another format, under the standard names, with physical units if asked.

    Parameters
    ----------
    source : path
        Spots, tracks or sightings, in any format that `read_table` knows.
    output : path
        The end of the name chooses the format.
    to : {"csv", "parquet", "xlsx", "netcdf", "vtu", "pvd", "trackmate", "isbi", "geff", "ptv_is", "ctc"}
        The format, whatever the name.
    pixel_size : float or one for each axis, optional
        Micrometres. It adds `x_um`, `y_um` and [`z_um`].
    fps : float, optional
        Frames a second. Uneven times become frames by it, and it adds `time_s`.
    **answers : optional
        The keywords of `read_table` that settle what a file leaves open: `columns`, `decimal`, `encoding`,
        `sheet` and `skip_bad_rows`.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     write_table(pd.DataFrame({"frame": [0], "x": [3.0], "y": [2.0]}), f"{folder}/spots.csv")
    ...     convert(f"{folder}/spots.csv", f"{folder}/spots.parquet", pixel_size=0.5)
    ...     read_table(f"{folder}/spots.parquet").x_um.tolist()
    [1.5]
    """
    check_table_output(output, [source], to)
    table = read_table(source, None, fps=fps, **answers)
    has_own_times = TIME_COLUMN in table and recorded_units(table)[1] is None
    table = with_units(table, pixel_size, None if has_own_times else fps)
    write_table(table, output, to=to)
    counts = [f"{table[name].nunique():,} {name}s" for name in ("frame", "particle") if name in table]
    unit = f"; positions are in {table.attrs['length_unit']}" if "length_unit" in table.attrs else ""
    log.info(f"Wrote {', '.join([f'{len(table):,} rows', *counts])} to {output}{unit}.")
