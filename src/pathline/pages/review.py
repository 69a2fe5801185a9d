"""The review page shows the tracks over the movie, with the means to correct them."""

import base64
import hashlib
import json
import shlex
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.analysis.rows import varying_axes
from pathline.feedback import log
from pathline.formats.corrections import FORMAT
from pathline.formats.images import MovieSource, open_movie
from pathline.formats.pages import read_asset, write_page
from pathline.formats.tables import TableSource
from pathline.pages.document import check_page_output, document, title_of
from pathline.pipeline.results.review import ReviewData, material
from pathline.pipeline.results.review_frames import Backdrop, Greys, backdrop
from pathline.tables import axes_of, outlines_of

# In the order in which they depend on each other.
SCRIPTS = ["data", "pictures", "file", "edits", "camera", "drawing", "stage", "inspector", "family", "queue"]
SCRIPTS += ["choosing", "actions", "main"]
MOST_COLUMNS = 8  # of the table's other columns, shown for the chosen link
LONGEST_TEXT = 80  # characters of a cell


def review(
    tracks: TableSource,
    output: str | Path,
    *,
    movie: MovieSource | None = None,
    channel: int | None = None,
    axes: str | None = None,
    series: int | str | None = None,
    corrections: str | Path | None = None,
    title: str | None = None,
) -> None:
    """Write one self-contained HTML page on which to play the tracks and correct them.

    Links, divisions and merges can be made and cut, and objects added and deleted. The page saves a
    corrections file, for `correct`, `link`, `track` and `learn`. Above 100,000 rows it keeps what the least
    sure links need, and says so.

    Parameters
    ----------
    tracks : DataFrame or path
        Tracks from pathline or from another program.
    output : path
        The page, ending in .html.
    movie : path, array, or sequence of frames, optional
        Shown under the tracks, whose positions must then be in its pixels.
    channel : int, optional
        The movie's channel, from 0, where there are several.
    axes : str, optional
        Such as "TZYX", in place of what the movie says of its own axes.
    series : int or str, optional
        The movie's position, series or scene, from 0 or by name.
    corrections : path, optional
        The file from an earlier round, to start from. By default it is the one that the tracks were
        corrected with, if that lies beside them.
    title : str, optional
        In place of the name of the tracks' file.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> tracks = pd.DataFrame({"frame": [0, 1, 2], "x": [0, 1, 2], "y": [5, 6, 5], "particle": 0})
    >>> with TemporaryDirectory() as folder:
    ...     review(tracks, f"{folder}/review.html")
    """
    opened = (
        None if movie is None else open_movie(movie, channel=channel, axes=axes, series=series, in_time=True)
    )
    check_page_output(output, [tracks, corrections, *(opened.files if opened else [])])
    shown = material(tracks, corrections)
    behind = backdrop(opened, shown) if opened else Backdrop({}, (0, 0), Greys(), [])
    content = _links(shown)
    content["fingerprint"] = hashlib.sha256(json.dumps(content).encode()).hexdigest()[:32]
    content |= {
        "format": FORMAT,
        "solid": "z" in varying_axes(shown.rows),
        "columns": _columns(shown.rows),
        "pictures": {frame: _base64(picture) for frame, picture in behind.pictures.items()},
        "size": behind.size,
        "greys": behind.greys._asdict(),
        "radius": _packed(np.nan_to_num(outlines_of(shown.rows)[0] / 2), "<f4"),
        "loose": _packed(shown.loose, "<i4"),
        "commands": _commands(
            tracks, shown.rows, movie, {"channel": channel, "axes": axes, "series": series}
        ),
        "notes": shown.notes + behind.notes,
    }
    data = json.dumps(content).replace("<", "\\u003c")  # so that no text can close the element
    script = "\n".join(read_asset(f"{name}.js") for name in SCRIPTS)
    write_page(document("review", title_of(tracks, title), data=data, script=script), output)
    for note in content["notes"]:
        log.info(note)
    log.info(
        f"Wrote {output}: open it in a browser to review {len(shown.queue) + len(shown.branches):,} links."
    )


def _commands(tracks: TableSource, rows: pd.DataFrame, movie: Any, reading: dict[str, Any]) -> list[str]:
    """Return the command that corrects this table, and for a movie's tracks the one that tracks again."""
    table = _typed(tracks, "tracks.csv")
    name = Path(table).name.split(".")[0] + (
        "-corrected.parquet" if table.endswith(".parquet") else "-corrected.csv"
    )
    rest = ["--corrections", "corrections.json", "-o", name]
    commands = [["correct", table, *rest]]
    if "still" in rows:  # only `track` writes that column
        source = _typed(movie, "MOVIE")
        words = [
            word for name, value in reading.items() if value is not None for word in (f"--{name}", value)
        ]
        words += [flag for name, flag in (("parent", "--divisions"), ("into", "--merges")) if name in rows]
        commands.append(["track", *(["LABELS", "--labels"] if "label" in rows else [source]), *words, *rest])
    return [shlex.join(["pathline", *map(str, command)]) for command in commands]


def _typed(source: object, otherwise: str) -> str:
    """Return a file's name as it was given, but no full path: the page may be mailed."""
    if not isinstance(source, str | Path):
        return otherwise
    return Path(source).name if Path(source).is_absolute() else str(source)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _packed(values: Any, dtype: str) -> str:
    with np.errstate(over="ignore"):
        return _base64(np.ascontiguousarray(values, dtype).tobytes())


def _links(shown: ReviewData) -> dict[str, Any]:
    """Pack the tracks. Positions keep every digit, for they name the spots in the corrections file."""
    return {
        "frame": _packed(shown.rows["frame"], "<f8"),
        "position": [_packed(shown.rows[axis], "<f8") for axis in axes_of(shown.rows)],
        "previous": _packed(shown.previous, "<i4"),
        "confidence": _packed(shown.confidence, "<f4"),
        "queue": _packed(shown.queue, "<i4"),
        "rivals": _packed(shown.rivals[["before", "after"]], "<i4"),
        "chances": _packed(shown.rivals["probability"], "<f4"),
        "branches": json.loads(shown.branches.to_json(orient="values")),
        "corrections": shown.corrections,
    }


def _columns(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """Pack floats as they are, and anything else as codes into a list of labels. Text comes first."""
    others = [name for name in rows if name not in ("frame", "x", "y", "z", "particle", "confidence")]
    others.sort(key=lambda name: pd.api.types.is_numeric_dtype(rows[name]))
    columns = []
    for name in ["particle", *others[:MOST_COLUMNS]]:
        if pd.api.types.is_float_dtype(rows[name]):
            values, labels = rows[name].to_numpy(float, na_value=np.nan), None
        else:
            values, found = pd.factorize(rows[name].astype("string"))
            labels = [label[:LONGEST_TEXT] for label in found]
        columns.append({"name": str(name), "values": _packed(values, "<f4"), "labels": labels})
    return columns
