"""The review page: the tracks over the movie, and the means to correct them."""

import base64
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.feedback import log
from pathline.formats.corrections import FORMAT
from pathline.formats.images import MovieSource, open_movie
from pathline.formats.pages import read_asset, write_page
from pathline.formats.tables import TableSource
from pathline.pages.document import check_page_output, document, title_of
from pathline.pipeline.results.analysis import varying_axes
from pathline.pipeline.results.review import Material, material
from pathline.pipeline.results.review_frames import Backdrop, backdrop
from pathline.tables import axes_of

# In the order in which they depend on each other.
SCRIPTS = ("data", "edits", "camera", "drawing", "stage", "inspector", "queue", "main")
MOST_COLUMNS = 8  # of the table's other columns, shown for the chosen link
LONGEST_TEXT = 80  # characters of a cell


def review(
    tracks: TableSource,
    output: str | Path,
    *,
    movie: MovieSource | None = None,
    channel: int | None = None,
    corrections: str | Path | None = None,
    title: str | None = None,
) -> None:
    """Write one self-contained HTML page on which to play the tracks and correct their links.

    The page saves a corrections file, for `link`, `track` and `learn`. Given `corrections` from an earlier
    round, it starts from them. Above 100,000 rows it keeps what the least sure links need, and says so.
    """
    opened = None if movie is None else open_movie(movie, channel=channel)
    check_page_output(output, [tracks, corrections, *(opened.files if opened else [])])
    shown = material(tracks, corrections)
    behind = backdrop(opened, shown) if opened else Backdrop({}, (0, 0), [])
    content = _links(shown)
    content["fingerprint"] = hashlib.sha256(json.dumps(content).encode()).hexdigest()[:32]
    content |= {
        "header": {"format": FORMAT, "version": 1},
        "solid": "z" in varying_axes(shown.rows),
        "columns": _columns(shown.rows),
        "pictures": {frame: _base64(picture) for frame, picture in behind.pictures.items()},
        "size": behind.size,
        "notes": shown.notes + behind.notes,
    }
    data = json.dumps(content).replace("<", "\\u003c")  # so that no text can close the element
    script = "\n".join(read_asset(f"{name}.js") for name in SCRIPTS)
    write_page(document("review", title_of(tracks, title), data=data, script=script), output)
    for note in content["notes"]:
        log.info(note)
    log.info(f"Wrote {output}: open it in a browser to review {len(shown.queue):,} links.")


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _packed(values: Any, dtype: str) -> str:
    with np.errstate(over="ignore"):
        return _base64(np.ascontiguousarray(values, dtype).tobytes())


def _links(shown: Material) -> dict[str, Any]:
    """Positions keep every digit, for they name the spots in the corrections file."""
    return {
        "frame": _packed(shown.rows["frame"], "<f8"),
        "position": [_packed(shown.rows[axis], "<f8") for axis in axes_of(shown.rows)],
        "previous": _packed(shown.previous, "<i4"),
        "confidence": _packed(shown.confidence, "<f4"),
        "queue": _packed(shown.queue, "<i4"),
        "rivals": _packed(shown.rivals[["before", "after"]], "<i4"),
        "chances": _packed(shown.rivals["probability"], "<f4"),
        "corrections": {kind: pairs.tolist() for kind, pairs in shown.corrections._asdict().items()},
    }


def _columns(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """Floats as they are; anything else as codes into a list of labels. Text comes before numbers."""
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
