"""Tells an input's format by its content, and gives one wording to all the ways it can be damaged."""

import codecs
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import pandas as pd
import pyarrow as pa

from pathline.errors import PathlineError
from pathline.formats.tables.binary import hdf5, parquet
from pathline.formats.tables.columns.names import ALIASES
from pathline.formats.tables.exchange import ctc, geff_store, isbi, markup, ptv_is, trackmate
from pathline.formats.tables.request import Request
from pathline.formats.tables.text import delimited

# What the libraries raise for a damaged file. XML's parse error is a SyntaxError.
_DAMAGE = (
    *(ValueError, LookupError, TypeError, AttributeError, OverflowError, SyntaxError, EOFError, RuntimeError),
    *(OSError, zipfile.BadZipFile, zlib.error, pa.ArrowException),
)
_SIGNATURES = {b"PAR1": "parquet", b"PK\3\4": "excel", b"\xd0\xcf\x11\xe0": "excel", b"\x89HDF": "hdf5"}
_UNREAD = {
    b"II*\0": "a TIFF picture, not a table; find its spots with `pathline detect`",
    b"MM\0*": "a TIFF picture, not a table; find its spots with `pathline detect`",
}
LONGEST_REASON = 160


def check_answers(request: Request) -> None:
    """Refuse options that can mean nothing."""
    if request.decimal not in (None, ".", ","):
        raise PathlineError(f"The decimal mark is {request.decimal!r}; give '.' or ','.")
    if request.fps is not None and not 0 < request.fps < math.inf:
        raise PathlineError(f"The frame rate is {request.fps}; give a positive number.")
    if unknown := [role for role in request.columns if role not in ALIASES]:
        raise PathlineError(f"No column has the role {unknown[0]!r}; choose from {', '.join(ALIASES)}.")
    if len(set(request.columns.values())) < len(request.columns):
        raise PathlineError("One column is given two roles; name a different column for each.")
    try:
        codecs.lookup(request.encoding or "utf-8")
    except LookupError:
        raise PathlineError(f"There is no encoding {request.encoding!r}; try one like cp1250.") from None


def read_file(path: Path, request: Request, in_pieces: bool) -> Iterator[pd.DataFrame]:
    """Read the file's standard table: whole, or in pieces if that is asked and the format allows."""
    with _worded(request):
        kind = _format_of(path, request)
        if in_pieces and kind in _PIECEWISE:
            yield from _PIECEWISE[kind](path, request)
        else:
            yield _WHOLE[kind](path, request)


def has_pieces(path: Path) -> bool:
    """Tell whether its format can be read in pieces."""
    with _worded(request := Request(str(path), None)):
        return _format_of(path, request) in _PIECEWISE


@contextmanager
def _worded(request: Request) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise request.refusal("there is no such file, or a part of it is missing; check the name") from error
    except PermissionError as error:
        raise request.refusal("it may not be read; check its permissions") from error
    except UnicodeDecodeError as error:
        cause = f"not all of its text is {error.encoding}"
        raise request.doubt(cause, "name its code page", "--encoding cp1252", "") from error
    except _DAMAGE as error:
        reason = " ".join(str(error).split())[:LONGEST_REASON].rstrip(".")
        raise request.refusal(f"it is damaged or cut short ({reason}); export it again") from error


def _format_of(path: Path, request: Request) -> str:
    if ctc.track_file(path):
        return "ctc"
    if path.is_dir():
        if (path / "nodes").is_dir():
            return "geff"
        if not ptv_is.frame_files(path):
            raise request.refusal(
                "this folder is not GEFF and holds no ptv_is files and no res_track.txt; give a table"
            )
        return "ptv_is"
    if path.exists() and not path.is_file():
        raise request.refusal("this is a pipe or a device; save the table to a file first")
    with path.open("rb") as stream:
        head = stream.read(256)
    if head[:4] in _UNREAD:
        raise request.refusal(f"this is {_UNREAD[head[:4]]}")
    if ptv_is.FILE_NAME.fullmatch(path.name):
        return "ptv_is"
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if text.startswith((b"<?xml", b"<!", b"<root", b"<Track")) or path.suffix.lower() == ".xml":
        return "xml"
    return _SIGNATURES.get(head[:4], "csv")


def _read_xml(path: Path, request: Request) -> pd.DataFrame:
    elements = markup.elements(path, request)
    root = next(elements)
    reader = trackmate.read_trackmate if root[0] == "TrackMate" else isbi.read_detections
    return reader(chain([root], elements), request)


def _read_excel(path: Path, request: Request) -> pd.DataFrame:
    from pathline.formats.tables.text.spreadsheet import read_spreadsheet  # openpyxl is slow to import

    return read_spreadsheet(path, request)


_PIECEWISE = {"csv": delimited.delimited_chunks, "parquet": parquet.parquet_chunks}
_WHOLE = {
    "csv": delimited.read_delimited,
    "parquet": parquet.read_parquet,
    "hdf5": hdf5.read_hdf5,
    "excel": _read_excel,
    "xml": _read_xml,
    "geff": geff_store.read_geff,
    "ctc": ctc.read_ctc,
    "ptv_is": ptv_is.read_ptv_is,
}
