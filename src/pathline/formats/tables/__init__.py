"""Reads and writes tables of spots, tracks and sightings. docs/formats.md describes the formats.

sources.py       which format an input is in
destinations.py  which format an output is in
request.py       what the caller needs of a table, and the user's answers to what a file leaves open
columns/         from any table to the standard names, types and units
text/            CSV and workbooks
binary/          Parquet, HDF5 and NetCDF
exchange/        TrackMate, ISBI, GEFF, the Cell Tracking Challenge, OpenPTV and ParaView
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.formats.output import check_output, replacing, replacing_folder
from pathline.formats.tables import destinations, sources
from pathline.formats.tables.binary.netcdf import write_netcdf
from pathline.formats.tables.binary.parquet import write_parquet
from pathline.formats.tables.columns import programs
from pathline.formats.tables.columns.record import with_record_columns
from pathline.formats.tables.columns.standard import standardise, with_unit_column
from pathline.formats.tables.exchange.ctc import write_ctc
from pathline.formats.tables.exchange.geff_store import write_geff
from pathline.formats.tables.exchange.isbi import write_isbi
from pathline.formats.tables.exchange.paraview import write_lines, write_point_series
from pathline.formats.tables.exchange.ptv_is import write_ptv_is
from pathline.formats.tables.exchange.trackmate import write_trackmate
from pathline.formats.tables.request import Request
from pathline.formats.tables.text.delimited_output import write_delimited
from pathline.tables import name_of, run_record

TableSource: TypeAlias = str | Path | pd.DataFrame
SPOTS = ("frame", "x", "y")
TRACKS = (*SPOTS, "particle")
CHUNK_ROWS = 250_000

_CHUNK_WRITERS = {"csv": write_delimited, "parquet": write_parquet}
_TRACK_WRITERS = {
    "isbi": write_isbi,
    "trackmate": write_trackmate,
    "geff": write_geff,
    "ctc": write_ctc,
    "ptv_is": write_ptv_is,
    "vtu": write_lines,
}


def read_table(
    source: TableSource,
    need: Sequence[str] | None = SPOTS,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    fps: float | None = None,
    skip_bad_rows: bool = False,
) -> pd.DataFrame:
    """Read a table in any format that pathline knows, under the standard names.

    The keywords settle what a file leaves open, and the error says which one is wanted.

    Parameters
    ----------
    source : str, Path or DataFrame
        A file, a folder (GEFF, ptv_is, Cell Tracking Challenge) or a table, which is not changed.
    need : sequence of str, optional
        The columns that must be present and complete. With None, spots and sightings are both accepted.
    columns : mapping of str to str, optional
        The column for a role, as in ``{"x": "XM"}``.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The code page of a text file, such as "cp1250".
    sheet : str, optional
        The sheet of a workbook, or the table of an HDF5 file.
    fps : float, optional
        Frames a second, by which uneven times become frames.
    skip_bad_rows : bool
        Drop, with a warning, the rows whose needed numbers are missing.

    Returns
    -------
    DataFrame
        `frame` as int64; `x`, `y` and any `z` as finite float64; `particle` where there are tracks. Other
        columns keep their names and values. ``attrs["length_unit"]`` is the unit, if the file states one.

    Examples
    --------
    >>> regions = pd.DataFrame({"frame": [0], "centroid-0": [9.5], "centroid-1": [20.25]})
    >>> read_table(regions)[["frame", "x", "y"]].to_dict("records")
    [{'frame': 0, 'x': 20.25, 'y': 9.5}]
    """
    is_file = isinstance(source, str | Path)
    name, wanted = name_of(source), None if need is None else tuple(need)
    request = Request(name, wanted, is_file, columns or {}, decimal, encoding, sheet, fps, skip_bad_rows)
    sources.check_answers(request)
    if isinstance(source, str | Path):
        (table,) = sources.read_file(Path(source), request, in_pieces=False)
        return table
    return standardise(_as_data_frame(source), request)


def read_chunks(
    source: TableSource, need: Sequence[str] = SPOTS, rows: int = CHUNK_ROWS
) -> Iterator[pd.DataFrame]:
    """Yield the rows of `read_table`, in order, in at least one piece of at most `rows` rows.

    CSV and Parquet take bounded memory, unless frames must be made from times or the file is TrackMate's
    or Mosaic's. A piece's index goes on from the one before.
    """
    if isinstance(source, str | Path):
        pieces = sources.read_file(Path(source), Request(str(source), tuple(need)), in_pieces=True)
    else:
        pieces = iter([read_table(source, need)])
    passed = 0
    for piece in pieces:
        piece.index = pd.RangeIndex(passed, passed + len(piece))
        passed += len(piece)
        yield from (piece.iloc[start : start + rows] for start in range(0, max(len(piece), 1), rows))


def check_table_output(
    path: str | Path, inputs: Iterable[str | Path | None] = (), to: str | None = None
) -> None:
    """Refuse, before any work is done, a name that no table can be written to, or that is an input."""
    kind = destinations.output_format(Path(path), to)
    if kind in destinations.FOLDERS:
        destinations.check_folder(Path(path), kind, inputs)
    else:
        check_output(path, inputs)


def write_table(table: pd.DataFrame, path: str | Path, *, to: str | None = None) -> None:
    """Write a table, whole or not at all.

    Parameters
    ----------
    table : DataFrame
        Any table for CSV, Parquet and Excel. The other formats need `frame`, `x` and `y`.
    path : str or Path
        The end of the name chooses the format.
    to : {"csv", "parquet", "xlsx", "netcdf", "vtu", "pvd", "trackmate", "isbi", "geff", "ptv_is", "ctc"}
        The format, whatever the name. The last three are folders.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     write_table(pd.DataFrame({"frame": [0], "x": [1.5], "y": [2.0]}), f"{folder}/spots.csv")
    ...     Path(folder, "spots.csv").read_text().split()
    ['frame,x,y', '0,1.5,2.0']
    """
    write_chunks([table], path, to=to)


def is_written_in_chunks(path: Path) -> bool:
    """Tell whether a table of this name is written without being held whole."""
    return destinations.output_format(path, None) in _CHUNK_WRITERS


def write_chunks(chunks: Iterable[pd.DataFrame], path: str | Path, *, to: str | None = None) -> None:
    """Write one or more tables with the same columns as one. CSV and Parquet take bounded memory."""
    path = Path(path)
    check_table_output(path, to=to)
    kind = destinations.output_format(path, to)
    if kind == "pvd":  # it names the files that stand beside it
        write_point_series(read_table(pd.concat(_aligned(chunks, kind), ignore_index=True)), path)
        return
    with (replacing_folder if kind in destinations.FOLDERS else replacing)(path) as temporary:
        if kind in _CHUNK_WRITERS:
            _CHUNK_WRITERS[kind](_aligned(chunks, kind), temporary)
            return
        parts = list(_aligned(chunks, kind))
        table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
        try:
            _write_whole(table, temporary, kind)
        except PathlineError as error:
            raise PathlineError(f"{path} cannot be written as {kind}. {error}") from error


def _write_whole(table: pd.DataFrame, path: Path, kind: str) -> None:
    if kind == "xlsx":
        from pathline.formats.tables.text.spreadsheet import write_spreadsheet  # openpyxl is slow to import

        write_spreadsheet(table, path)
    elif kind == "netcdf":
        write_netcdf(table, path)
    else:
        tracks = read_table(table)
        lone = {} if "particle" in tracks else {"particle": np.arange(len(tracks))}
        _TRACK_WRITERS[kind](tracks.assign(**lone), path)


def _aligned(chunks: Iterable[pd.DataFrame], kind: str) -> Iterator[pd.DataFrame]:
    """Give each chunk the columns of the first, and its `attrs` where the format has no place for them."""
    chunks = iter(chunks)
    first = next(chunks, pd.DataFrame(columns=list(SPOTS)))
    unit = first.attrs.get("length_unit") if kind in ("csv", "xlsx") else None
    record, rows = run_record(first) if kind in ("csv", "xlsx") else {}, 0
    for chunk in chain([first], chunks):
        aligned = chunk if chunk.columns.equals(first.columns) else chunk[first.columns]
        yield with_record_columns(with_unit_column(aligned, unit), record, is_first=not rows)
        rows += len(chunk)


def _as_data_frame(source: Any) -> pd.DataFrame:
    """Make a plain DataFrame. Named levels of the index become columns, unless they are that already."""
    if isinstance(source, Mapping) or (isinstance(source, np.ndarray) and source.dtype.names):
        source = pd.DataFrame(source)
    if not isinstance(source, pd.DataFrame):
        cure = "give a file name, or a DataFrame with columns such as frame, x and y"
        raise PathlineError(f"A {type(source).__name__} has no column names; {cure}.")
    if {"bodyparts", "coords"} <= set(source.columns.names):
        levels = {str(name): source.columns.get_level_values(name) for name in source.columns.names}
        flat = source.set_axis(programs.deeplabcut_names(levels), axis=1).reset_index(drop=True)
        labels = source.index.get_level_values(-1)
        source = flat.assign(**{"frame" if pd.api.types.is_numeric_dtype(labels) else "image": labels})
    if source.columns.has_duplicates:
        raise PathlineError(
            f"The table has two columns {source.columns[source.columns.duplicated()][0]!r}; rename one."
        )
    if only_indexed := [name for name in source.index.names if name in TRACKS and name not in source.columns]:
        source = source.reset_index(only_indexed)
    if any(name in source.columns for name in source.index.names):
        source = source.rename_axis([None] * source.index.nlevels)
    return source
