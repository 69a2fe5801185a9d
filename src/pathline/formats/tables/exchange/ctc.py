"""Reads and writes the Cell Tracking Challenge's folders: label images, and a text file of tracks.

Each line of the text is "label, first frame, last frame, parent's label", with 0 for no parent. A track is
in every frame between its ends, so one that skips frames is cut, and each piece is the next one's parent.
"""

import math
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile

from pathline.assignment.chains import chain_numbers, links_of, roots, track_numbers
from pathline.assignment.lineages import branches_of
from pathline.errors import PathlineError
from pathline.feedback import log, progress
from pathline.formats.tables.columns.standard import standardise
from pathline.formats.tables.request import Request
from pathline.formats.text import decoded
from pathline.tables import axes_of

RESULT = "res_track.txt"
TRUTH = "man_track.txt"
RESULT_MASK = re.compile(r"mask\d+\.tif")
ANY_MASK = re.compile(r"(?:mask|man_track)(\d+)\.tiff?")
MARKER_RADIUS = 2  # pixels, of the mark that stands for an object with no mask
MOST_PIXELS = 2**28  # of a marker image; with more, the positions are hardly in pixels
MOST_FRAMES = 100_000  # with more, the frame numbers are hardly a count


def track_file(path: Path) -> Path | None:
    """Find the text file of tracks that the path is, or holds, or holds in TRA."""
    places = [path / RESULT, path / TRUTH, path / "TRA" / TRUTH] if path.is_dir() else [path]
    return next((place for place in places if place.name in (RESULT, TRUTH) and place.is_file()), None)


def read_ctc(path: Path, request: Request) -> pd.DataFrame:
    """Make a row for each mask, at its centroid, with its `label` and `area`.

    `particle` is the label less 1.
    """
    text = track_file(path) or path
    lines = _lines(text, request)
    files = {int(m[1]): file for file in text.parent.iterdir() if (m := ANY_MASK.fullmatch(file.name))}
    if not files:
        raise request.refusal(
            f"there is no mask000.tif or man_track000.tif beside {text.name}; copy them too"
        )
    parts = [
        _measured(_mask(files[frame], request), frame)
        for frame in progress(sorted(files), "Reading", len(files))
    ]
    if len({part.shape[1] for part in parts}) > 1:
        raise request.refusal("some masks are volumes or in colour, and some are not; write them again")
    table = pd.concat(parts, ignore_index=True)
    label, first, last, parent = lines.T
    line, mother = (pd.Index(label).get_indexer(wanted) for wanted in (table["label"], parent))
    if (line < 0).any():
        raise request.refusal(
            f"label {table['label'][np.argmin(line)]} is not in {text.name}; write them again"
        )
    if absent := int((last - first + 1).sum()) - len(table):
        log.warning(f"{request.name}: {text.name} and the masks differ by {abs(absent):,} objects.")
    only = np.bincount(mother[mother >= 0], minlength=len(label))[mother] == 1
    if (orphan := (parent > 0) & ((mother < 0) | (last[mother] >= first))).any():
        k = np.argmax(orphan)
        raise request.refusal(
            f"in {text.name}, track {label[k]} has the parent {parent[k]}, which is no earlier track; mend it"
        )
    resumes = (mother >= 0) & only & (first > last[mother] + 1)
    head = roots(np.where(resumes, mother, np.arange(len(label))))
    parent = np.where(mother >= 0, label[head[mother]] - 1, -1)[head]
    return standardise(table.assign(particle=label[head][line] - 1, parent=parent[line]), request)


def _lines(text: Path, request: Request) -> np.ndarray:
    rows = [line.split() for line in decoded(text.read_bytes()).splitlines() if line.strip()]
    if all(len(row) == 4 for row in rows):
        lines = np.array(rows, np.int64).reshape(-1, 4)
        if len(np.unique(lines[:, 0])) == len(lines) and (lines[:, 1] <= lines[:, 2]).all():
            return lines
    raise request.refusal(
        f"{text.name} needs one line for each label, with its first frame, last frame and parent; mend it"
    )


def _mask(file: Path, request: Request) -> np.ndarray:
    try:
        mask = tifffile.imread(file)
    except (ValueError, RuntimeError, struct.error):  # the codecs raise RuntimeError
        mask = np.zeros(0)
    if mask.ndim not in (2, 3):
        raise request.refusal(f"{file.name} is damaged, or no picture or volume; write it again")
    return mask


def _measured(mask: np.ndarray, frame: int) -> pd.DataFrame:
    at = np.nonzero(mask)
    label, region, area = np.unique(mask[at], return_inverse=True, return_counts=True)
    centre = {axis: np.bincount(region, along) / area for axis, along in zip("xyz", at[::-1], strict=False)}
    return pd.DataFrame({"frame": frame, **centre, "label": label.astype(np.int64), "area": area})


def track_labels_of(tracks: pd.DataFrame) -> np.ndarray:
    """Return each row's number in a mask: its particle plus 1, as 0 is the background."""
    ids, numbers = tracks["particle"], track_numbers(tracks)
    plain = ids.dtype.kind in "iu" and (ids < 2**31).all()
    labels = np.where(numbers < 0, 0, (ids.to_numpy(np.int64) if plain else numbers) + 1)
    labels[numbers < 0] = labels.max(initial=0) + 1 + np.arange((numbers < 0).sum())
    return labels


def write_tracks(tracks: pd.DataFrame, folder: Path) -> np.ndarray:
    """Write the text file, and return the label that each row must have in the masks."""
    frames, links, branches = tracks["frame"].to_numpy(), links_of(tracks), branches_of(tracks)
    if len(branches.merged):
        log.warning("The Cell Tracking Challenge's format has no merges, so `into` is left out.")
    skips = frames[links[:, 1]] > frames[links[:, 0]] + 1
    piece, labels = chain_numbers(links[~skips], len(tracks)), track_labels_of(tracks)
    fresh = np.zeros(len(tracks), np.int64)
    fresh[piece[links[skips, 1]]] = labels.max(initial=0) + 1 + np.arange(skips.sum())
    labels = np.where(fresh[piece] > 0, fresh[piece], labels)
    lines = pd.Series(frames).groupby(labels).agg(["min", "max"])
    before, after = labels[np.concatenate([links[skips], branches.divided])].T
    lines["parent"] = pd.Series(before, after).reindex(lines.index, fill_value=0)
    lines.to_csv(folder / RESULT, sep=" ", header=False, lineterminator="\n")
    return labels


def write_masks(masks: Iterable[np.ndarray], count: int, folder: Path) -> None:
    """Write each frame's label image."""
    for frame, mask in enumerate(masks):
        name = f"mask{frame:0{max(3, len(str(count - 1)))}}.tif"
        tifffile.imwrite(folder / name, mask, compression="zlib", photometric="minisblack")


def label_type(labels: np.ndarray) -> type:
    """Choose 16 bits, as most programs expect, if that is enough."""
    return np.uint16 if labels.max(initial=0) < 2**16 else np.uint32


def write_ctc(tracks: pd.DataFrame, folder: Path) -> None:
    """Fill an empty folder from a table. It has no masks, so each object is a small mark in the image."""
    frames, at = tracks["frame"].to_numpy(), np.rint(tracks[axes_of(tracks)[::-1]].to_numpy())
    shape = [int(side) + MARKER_RADIUS + 1 for side in at.max(axis=0, initial=0)]
    count = int(frames.max(initial=0)) + 1
    if (at < 0).any() or (frames < 0).any() or math.prod(shape) > MOST_PIXELS or count > MOST_FRAMES:
        raise PathlineError("Its images need positions in pixels and frames that count from 0; convert them.")
    if tracks[track_numbers(tracks) >= 0].duplicated(["particle", "frame"]).any():
        raise PathlineError("A particle is twice in one frame; give each track its own id.")
    if pd.DataFrame(np.column_stack([frames, at])).duplicated().any():
        raise PathlineError("Two objects of one frame are in the same pixel; give positions in finer pixels.")
    write_masks(
        _marks(frames, at.astype(np.int64), write_tracks(tracks, folder), shape, count), count, folder
    )
    log.info("The table has no masks, so each object is a mark at its nearest pixel.")


def _marks(
    frames: np.ndarray, at: np.ndarray, labels: np.ndarray, shape: list[int], count: int
) -> Iterator[np.ndarray]:
    """Draw balls from the rim inwards, so that a pixel goes to the nearest object."""
    offsets = np.argwhere(np.ones([2 * MARKER_RADIUS + 1] * len(shape))) - MARKER_RADIUS
    squares = (offsets**2).sum(axis=1)
    offsets = offsets[np.argsort(-squares, kind="stable")[(squares > MARKER_RADIUS**2).sum() :]]
    in_frame, kind = pd.Series(frames).groupby(frames).indices, label_type(labels)
    for frame in range(count):
        mask: np.ndarray = np.zeros(shape, kind)
        rows = in_frame.get(frame, frames[:0])
        for offset in offsets:
            inside = rows[(at[rows] >= np.abs(offset)).all(axis=1)]  # a mark at an edge stays centred
            mask[tuple((at[inside] + offset).T)] = labels[inside]
        yield mask
