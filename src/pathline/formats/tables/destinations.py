"""Tells which format an output is in, and checks the outputs that are folders."""

from collections.abc import Iterable
from pathlib import Path

from pathline.errors import PathlineError
from pathline.formats.output import check_output
from pathline.formats.tables.exchange.ctc import RESULT, RESULT_MASK
from pathline.formats.tables.exchange.ptv_is import COMPANION, FILE_NAME

ENDINGS = {
    "csv": (".csv", ".tsv", ".txt", ".dat", ".csv.gz", ".tsv.gz"),
    "parquet": (".parquet", ".pq"),
    "xlsx": (".xlsx",),
    "netcdf": (".nc",),
    "vtu": (".vtu",),
    "pvd": (".pvd",),
    "isbi": ("isbi.xml",),
    "trackmate": (".xml",),
    "geff": (".geff", ".zarr"),
    "ptv_is": ("ptv_is",),
    "ctc": ("_res", ".ctc"),
}
FOLDERS = ("geff", "ptv_is", "ctc")
_GEFF_PARTS = {"nodes", "edges", ".zattrs", ".zgroup", "zarr.json"}


def output_format(path: Path, wanted: str | None) -> str:
    """Return the wanted format, or else the one that the end of the name asks for."""
    if wanted is not None:
        if wanted.lower() not in ENDINGS:
            raise PathlineError(f"There is no format {wanted!r}; choose from {', '.join(ENDINGS)}.")
        return wanted.lower()
    for name, endings in ENDINGS.items():
        if path.name.lower().endswith(endings):
            return name
    if path.suffix:
        choices = ".csv, .parquet, .xlsx, .nc, .vtu, .pvd, .xml, .isbi.xml, .geff, .ptv_is or _RES"
        raise PathlineError(f"{path}: tables are not written as {path.suffix}; end the name in {choices}.")
    return "csv"


def check_folder(path: Path, kind: str, inputs: Iterable[str | Path | None] = ()) -> None:
    """Refuse to replace a folder that holds an input, or anything but an earlier output of its kind."""
    if not path.is_dir():
        if path.exists():
            raise PathlineError(f"{path} is a file, and {kind} is written as a folder; choose another name.")
        check_output(path)
        return
    if any(source is not None and Path(source).resolve().is_relative_to(path.resolve()) for source in inputs):
        raise PathlineError(f"{path} is also an input; choose another name for the output.")
    names = {entry.name for entry in path.iterdir()}
    if kind == "geff":
        ours = names <= _GEFF_PARTS
    elif kind == "ctc":
        ours = RESULT in names and all(RESULT_MASK.fullmatch(name) for name in names - {RESULT})
    else:
        ours = COMPANION in names and all(FILE_NAME.fullmatch(name) for name in names - {COMPANION})
    if (names and not ours) or path.resolve() == Path.cwd():
        raise PathlineError(f"{path} is a folder in use, which would be replaced; name a new folder.")
