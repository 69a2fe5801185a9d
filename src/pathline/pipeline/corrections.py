"""Corrections from the review page, made on finished tracks. Nothing else changes, as on the page."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.rows import measured
from pathline.analysis.units import recorded_units, with_units
from pathline.assignment.edits import EDGE_KINDS, Edits
from pathline.errors import PathlineError
from pathline.execution.spool import Shelf
from pathline.feedback import counted, log
from pathline.formats.corrections import Corrections, CorrectionsSource, read_corrections, spot_names
from pathline.formats.tables import TableSource
from pathline.linking.editing import edited_chunks, rows_around
from pathline.linking.recognition import Recognised, edits_in_rows, recognised
from pathline.pipeline.results.tracks import read_tracks
from pathline.tables import axes_of, run_record, time_columns

MOST_MISSING = 0.5  # share of the named spots; with more gone, the corrections are for other data
SMOOTHED = r"[va][xyz](_error)?|[xyz]_smooth(_error)?|filled"  # the columns that rest on whole tracks


class Located(NamedTuple):
    """A file's corrections, as they apply to one table."""

    edits: Edits  # in the table's positional rows, and after those in the rows of `new`
    new: pd.DataFrame  # the added objects that the table lacks: frame and position
    spots: Recognised  # the file's spots, in the same rows
    warnings: list[str]


def correct(tracks: TableSource, corrections: str | Path) -> pd.DataFrame:
    """Make the review page's corrections on the table that was reviewed, without tracking again.

    Parameters
    ----------
    tracks : DataFrame or path
        Tracks from pathline or from another program.
    corrections : path
        The file that the review page saved.

    Returns
    -------
    DataFrame
        The tracks as the page showed them. A link that the operator made has a `confidence` of 1. Objects
        that the operator added are marked in `added`, and have nothing but their frame and position.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": [0, 1, 2], "x": [0, 1, 2], "y": [5, 6, 5], "particle": 0})
    >>> file = {"format": "pathline-corrections", "version": 1, "cut": [[[1, 1, 6], [2, 2, 5]]]}
    >>> correct(tracks, file).particle.tolist()
    [0, 0, 1]
    """
    table = read_tracks(tracks)
    if "x_smooth" in table or "filled" in table:
        log.warning(
            "The smoothed columns and the filled rows are left out, as the tracks have changed. For new "
            "ones, track again with --corrections, and with --smooth or --fill-gaps."
        )
        table = measured(table).drop(columns=table.filter(regex=f"^({SMOOTHED})$").columns)
    return corrected(table, corrections)


def corrected(tracks: pd.DataFrame, source: CorrectionsSource | None) -> pd.DataFrame:
    """Return a whole table with the corrections made."""
    return tracks if source is None else next(_corrected([tracks], source))


def corrected_chunks(
    chunks: Iterable[pd.DataFrame], source: CorrectionsSource | None
) -> Iterator[pd.DataFrame]:
    """Yield the tracks with the corrections made. There is at least one chunk.

    The chunks wait on disk. Only the frames that the corrections name are held, and the tracks that they
    touch; or the whole table, if it has lineages.
    """
    yield from chunks if source is None else _corrected(Shelf(chunks), source)


def _corrected(chunks: Iterable[pd.DataFrame], source: CorrectionsSource) -> Iterator[pd.DataFrame]:
    """The chunks are gone through several times."""
    file = read_corrections(source)
    nearby = rows_around(chunks, file.spots["frame"].unique())
    found = located(file, nearby)
    log.info(_described(found.edits))
    about = {"corrections": Path(source).name} if isinstance(source, str | Path) else {}
    for chunk in edited_chunks(chunks, nearby, _as_rows(found.new, nearby), found.edits):
        settings = dict(run_record(chunk))
        warnings = {"warnings": [*settings.get("warnings", ()), *found.warnings]} if found.warnings else {}
        chunk.attrs = chunk.attrs | {"pathline": settings | about | warnings}
        yield chunk


def located(file: Corrections, table: pd.DataFrame) -> Located:
    """Find the file's spots among a table's tracks.

    A few corrections whose spots are gone are passed over, with a warning. A file for other data is refused.
    """
    found = recognised(file.spots, file.edits, table)
    expected = np.setdiff1d(np.arange(len(file.spots)), np.append(file.edits.added, file.edits.unwanted()))
    missing = expected[np.maximum(found.as_earlier, found.as_later)[expected] < 0]
    other_axes = len(file.spots) and axes_of(file.spots) != axes_of(table)
    if other_axes or found.by_chance or len(missing) > MOST_MISSING * len(expected):
        example = missing[0] if len(missing) else int(found.move.argmax())
        raise PathlineError(
            f"{file.name}: these corrections belong to other data. Many of their spots are not here, such as "
            f"{file.described(example)}; give the input and the options that made the reviewed tracks."
        )
    if found.move.any():
        moved = counted(int(np.count_nonzero(found.move)), "spot has", "spots have")
        log.info(f"{file.name}: {moved} moved, by up to {found.move.max():.2g}.")
    new = file.edits.added[found.row[file.edits.added] < 0]
    for rows in (found.row, found.as_earlier, found.as_later):
        rows[new] = len(table) + np.arange(len(new))
    edits, lost = edits_in_rows(file.edits, found)
    warnings = []
    if len(lost):
        warnings.append(
            f"{file.name}: {counted(len(lost), 'correction is', 'corrections are')} passed over, as the "
            f"tracks no longer have an object of their own for {file.described(lost[0])}"
            f"{', and others' if len(lost) > 1 else ''}. Review those places again."
        )
        log.warning(warnings[0])
    return Located(edits, file.spots.iloc[new].drop(columns="twin"), found, warnings)


def resumed(tracks: pd.DataFrame, file: Corrections) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
    """Prepare another round of review. Return the corrected tracks, the file's content, and any warnings.

    In the content, the spots that were found have the tracks' own positions. The others are as they were.
    """
    tracks = tracks.reset_index(drop=True)
    edits, new, found, warnings = located(file, tracks)
    names = pd.concat([spot_names(tracks), new.assign(twin=1), file.spots if len(file.spots) else None])
    # Each spot of the file has a second number, under which it keeps its old name.
    unmoved = len(tracks) + len(new) + np.arange(len(file.spots))
    kept = file.edits.renumbered(np.where(found.row >= 0, found.row, unmoved))
    pairs: dict[str, Any] = {}
    for kind in ("cut", *EDGE_KINDS):
        earlier, later = getattr(file.edits, kind).T
        lost = getattr(kept, kind)[(found.as_earlier[earlier] < 0) | (found.as_later[later] < 0)]
        pairs[kind] = np.concatenate([getattr(edits, kind), lost])
    (result,) = edited_chunks([tracks], tracks, _as_rows(new, tracks), edits)
    return result, Corrections(file.name, names, kept._replace(**pairs)).content(), warnings


def _as_rows(new: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Give added objects what the table knows of their frames and places: times, and micrometres."""
    times = {name: new["frame"].map(table.groupby("frame")[name].first()) for name in time_columns(table)}
    return with_units(new.assign(**times), *recorded_units(table))


def _described(edits: Edits) -> str:
    counts = {
        "link made": len(edits.joined),
        "link cut": int(np.sum(~np.isin(edits.cut, edits.unwanted()).any(axis=1))),
        "division made": len(np.unique(edits.divided[:, 0])),
        "merge made": len(np.unique(edits.merged[:, 1])),
        "object added": len(edits.added),
        "object deleted": len(np.unique(edits.unwanted())),
    }
    parts = [counted(count, words, words.replace(" ", "s ")) for words, count in counts.items() if count]
    return f"Corrections: {', '.join(parts) or 'none'}."
