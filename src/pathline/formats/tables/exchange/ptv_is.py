"""Reads and writes OpenPTV's ptv_is files, whose rows point to rows of the frames before and after.

They hold no ids, no gaps and no other columns. Those go into one more file in the same folder, which
OpenPTV ignores and which is used only while it agrees with the rest.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pathline.assignment.chains import links_of
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.tables.columns.branches import particles_from
from pathline.formats.tables.columns.standard import standardise, with_unit_column, without_flat_z
from pathline.formats.tables.request import Request
from pathline.formats.tables.text.delimited import read_delimited
from pathline.formats.tables.text.delimited_output import write_delimited
from pathline.formats.text import decoded

FILE_NAME = re.compile(r"ptv_is\.(-?[0-9]{1,15})")
COMPANION = "particles.csv"
NO_PREVIOUS = -1  # OpenPTV's pointer at the start of a track
NO_NEXT = -2  # OpenPTV's pointer at the end of a track
MOST_EMPTY_FILES = 10_000  # OpenPTV wants a file for every frame; a longer hole is left open


def frame_files(folder: Path) -> dict[int, Path]:
    """Return the folder's ptv_is files, in order of frame."""
    found = ((FILE_NAME.fullmatch(path.name), path) for path in folder.iterdir())
    return dict(sorted((int(match[1]), path) for match, path in found if match))


def read_ptv_is(path: Path, request: Request) -> pd.DataFrame:
    """Read all the frames in a folder, given the folder or any one of its files."""
    folder = path if path.is_dir() else path.parent
    frames = {frame: _read_frame(file) for frame, file in frame_files(folder).items()}
    sizes = [len(rows) for rows in frames.values()]
    starts = dict(zip(frames, np.cumsum([0, *sizes]), strict=False))
    edges = [np.zeros((0, 2), np.int64)]
    for frame, rows in frames.items():
        if frame - 1 in frames:
            later = np.flatnonzero(rows[:, 0] >= 0)
            if (rows[later, 0] >= len(frames[frame - 1])).any():
                raise request.refusal(f"frame {frame} points past the end of the one before; track it again")
            edges.append(
                np.column_stack([starts[frame - 1] + rows[later, 0].astype(int), starts[frame] + later])
            )
    table = pd.DataFrame(np.concatenate(list(frames.values()))[:, 2:], columns=["x", "y", "z"])
    table.insert(0, "frame", np.repeat(list(frames), sizes))
    links = np.concatenate(edges)
    table["particle"] = particles_from(table, links, request.name)
    if (folder / COMPANION).is_file():
        table = _with_companion(table, links, folder / COMPANION, request)
    return without_flat_z(standardise(table, request))


def _read_frame(path: Path) -> np.ndarray:
    words = decoded(path.read_bytes()).split()
    count = max(int(words[0]), 0) if words else -1  # OpenPTV may count an empty frame as -1
    if len(words) != 1 + 5 * count:
        raise PathlineError(f"{path} does not hold the rows that its first line counts; write it again.")
    return np.array(words[1:], float).reshape(count, 5)


def _neighbouring_links(tracks: pd.DataFrame) -> np.ndarray:
    links, frames = links_of(tracks), tracks["frame"].to_numpy()
    links = links[frames[links[:, 1]] - frames[links[:, 0]] == 1]
    return links[np.argsort(links[:, 1])]


def _with_companion(table: pd.DataFrame, links: np.ndarray, path: Path, request: Request) -> pd.DataFrame:
    rest = read_delimited(path, replace(request, name=str(path), need=("frame", "particle"), columns={}))
    if np.array_equal(rest["frame"], table["frame"]) and np.array_equal(_neighbouring_links(rest), links):
        return pd.concat([table.drop(columns="particle"), rest.drop(columns="frame")], axis=1)
    log.warning(f"{path} no longer agrees with the ptv_is files beside it, and was not used.")
    return table


def write_ptv_is(tracks: pd.DataFrame, folder: Path) -> None:
    """Fill an empty folder. A flat table gets z = 0."""
    tracks = tracks.sort_values("frame", kind="stable").reset_index(drop=True)
    frames, links = tracks["frame"].to_numpy(), _neighbouring_links(tracks)
    place = np.arange(len(tracks)) - np.searchsorted(frames, frames)
    previous, following = np.full(len(tracks), NO_PREVIOUS), np.full(len(tracks), NO_NEXT)
    previous[links[:, 1]], following[links[:, 0]] = place[links[:, 0]], place[links[:, 1]]
    points = tracks.reindex(columns=["x", "y", "z"], fill_value=0.0).to_numpy().tolist()
    wanted = np.unique(frames) if len(frames) else np.zeros(1, int)
    if wanted[-1] - wanted[0] - len(wanted) < MOST_EMPTY_FILES:
        wanted = np.arange(wanted[0], wanted[-1] + 1)
    for frame in wanted:
        rows = range(*np.searchsorted(frames, [frame, frame + 1]))
        lines = [f"{previous[k]:4d} {following[k]:4d} {' '.join(map(repr, points[k]))}\n" for k in rows]
        (folder / f"ptv_is.{frame}").write_text(f"{len(lines)}\n{''.join(lines)}", newline="\n")
    rest = with_unit_column(tracks, tracks.attrs.get("length_unit"))
    write_delimited([rest.drop(columns=["x", "y", "z"], errors="ignore")], folder / COMPANION)
    if gaps := len(links_of(tracks)) - len(links):
        log.info(f"ptv_is has no links across gaps: OpenPTV will see {gaps} more track(s) than there are.")
