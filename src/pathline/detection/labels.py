"""Reads a segmenter's objects from label images, with a number for each, or masks, with one for all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.measure import label as connected

from pathline.detection.label_pieces import MOST_SPECK_PIXELS, Pieces, objects_of, speck_area
from pathline.detection.protocol import Regions
from pathline.detection.regions import PIXEL_VARIANCE, moments_of, region_columns
from pathline.errors import PathlineError

KINDS = ("labels", "mask")  # what a user may say that the frames hold
MOST_CLASSES = 8  # values that may be classes, such as nucleus and cytoplasm, and not objects
OBJECTS_OF_A_CLASS = 2.0  # on average, far enough apart not to be one object's parts
PARTS_OF_A_CLASS = 5.0  # on average, however near each other
LEAST_FLAT = 0.6  # share of all pixels that equal their neighbour; a photograph has fewer
MOST_IN_SPECKS = 0.15  # share of the objects' pixels; a movie's noise has more
PIECES_OF_A_LEVEL = 5.0  # on average, of a grey level in a smooth or compressed movie
MOST_SHADED = 1 / 3  # share of the changes of value that do not involve the background
SPECKS_PER_OBJECT = 10  # in a mask; with more, the specks are what was segmented
WRAPPED = (
    "The labels end at 255 and numbers are used twice, so they seem to have been saved in 8 bits. Objects "
    "with one number are told apart, but if the numbers wrapped, every 256th became background. "
    "Save the labels in 16 bits."
)


@dataclass(frozen=True)
class LabelDetector:
    """Reads a segmenter's frames."""

    name: str
    background: int
    by_class: bool  # whether each connected piece is an object, and not each value
    is_literal: bool = False  # whether all the pixels of one number are one object, wherever they lie
    speck: int = 0  # in a mask, the most pixels of a piece that is left out
    doubts: tuple[str, ...] = ()

    def regions(self, frame: np.ndarray) -> Regions:
        """Find the objects, in order of label, or for masks in order of first pixel."""
        values = _whole(frame, self.name)
        at = np.flatnonzero(values != self.background)
        if self.by_class:
            owner = connected(values, self.background, connectivity=1).ravel()[at]
            kept = np.bincount(owner)[owner] > self.speck
        elif self.is_literal:
            owner, kept = values.ravel()[at], np.ones(len(at), bool)
        else:
            numbered = connected(values, self.background)
            owner = objects_of(Pieces.of(numbered, values))[numbered.ravel()[at] - 1]
            kept = owner >= 0
        at = at[kept]
        _, first, region = np.unique(owner[kept], return_index=True, return_inverse=True)
        return Regions(at, region, values.ravel()[at[first]].astype(np.int64))

    def settings(self) -> dict[str, Any]:
        """Return what was learned, for the table's `attrs`."""
        return {"labels": "masks" if self.by_class else "labels", "background": self.background}

    def described(self) -> str:
        """Say in the summary how the frames are read."""
        if self.by_class:
            specks = f" Specks of up to {self.speck} px are left out." if self.speck else ""
            return f"Masks on a background of {self.background}: each connected piece is one object.{specks}"
        apart = "" if self.is_literal else ", unless its pieces lie far apart"
        return f"Label images on a background of {self.background}: each number is one object{apart}."


def learn_labels(sample: Sequence[np.ndarray], name: str, kind: str | None = None) -> LabelDetector:
    """Find the background, and tell label images from masks unless `kind` says which they are.

    Frames that are neither are refused.
    """
    if kind not in (None, *KINDS):
        raise PathlineError(f"There is no --label-kind {kind!r}; give {' or '.join(KINDS)}.")
    frames = [_whole(frame, name) for frame in sample]
    every = np.unique(np.concatenate([np.unique(frame) for frame in frames]))
    background = _background(frames, [connected(frame, int(every[0]) - 1) for frame in frames], every)
    if kind is not None:
        return LabelDetector(name, background, by_class=kind == "mask", is_literal=True)
    found = [Pieces.of(connected(frame, background), frame) for frame in frames]
    areas = np.concatenate([pieces.area for pieces in found])
    numbers = sum(len(np.unique(pieces.value)) for pieces in found)
    if len(every) > 2 and _is_movie(frames, background, areas, numbers):
        raise PathlineError(
            f"{name} looks like a movie, not like a segmenter's labels; leave out --labels, or give the "
            "label images, with this movie as --raw. If it is not, say what it holds with --label-kind."
        )
    speck, owners = _mask_speck(areas), [objects_of(pieces) for pieces in found]
    objects = sum(len(np.unique(owner[owner >= 0])) for owner in owners)
    are_classes = (
        objects >= OBJECTS_OF_A_CLASS * numbers or (areas > speck).sum() >= PARTS_OF_A_CLASS * numbers
    )
    if len(every) <= 2 or (len(every) <= MOST_CLASSES + 1 and are_classes):
        return LabelDetector(name, background, by_class=True, speck=speck)
    fills_8_bits = len(every) >= 255 and int(every[-1]) - int(every[0]) == 255
    return LabelDetector(
        name, background, False, doubts=(WRAPPED,) if fills_8_bits and objects > numbers else ()
    )


def _is_movie(frames: list[np.ndarray], background: int, areas: np.ndarray, numbers: int) -> bool:
    """Tell noise or a photograph from labels, which may have stray pixels too.

    `areas` are the connected pieces', and `numbers` counts each frame's values.
    """
    left, right = (np.concatenate([frame[..., part].ravel() for frame in frames]) for part in np.s_[:-1, 1:])
    changes, is_scattered = left != right, len(areas) >= OBJECTS_OF_A_CLASS * numbers
    if is_scattered and changes.sum() > (1 - LEAST_FLAT) * len(changes):
        return True
    if numbers <= MOST_CLASSES / 2 * len(frames) or np.median(areas) >= MOST_SPECK_PIXELS:
        return False
    is_speckled = areas[areas < MOST_SPECK_PIXELS].sum() > MOST_IN_SPECKS * areas.sum()
    # An object's outline mostly borders the background, and a grey level's borders other levels.
    is_shaded = (changes & (left != background) & (right != background)).sum() > MOST_SHADED * changes.sum()
    return bool(
        (is_speckled and (is_scattered or is_shaded))
        or (is_shaded and len(areas) >= PIECES_OF_A_LEVEL * numbers)
    )


def _mask_speck(areas: np.ndarray) -> int:
    larger = areas[areas > MOST_SPECK_PIXELS]
    if len(larger) * SPECKS_PER_OBJECT <= len(areas) - len(larger):
        return 0
    speck = speck_area(float(np.median(larger)))
    return speck if areas.min() <= speck else 0


def _background(frames: list[np.ndarray], pieces: list[np.ndarray], every: np.ndarray) -> int:
    """Take 0 among many values; among few, such as ilastik's 1 and 2, the one that reaches farthest."""
    if every[0] <= 0 and len(every) > 2:
        return 0 if 0 in every else int(every[0])
    reach: dict[int, tuple[int, int]] = {}
    for frame, piece in zip(frames, pieces, strict=True):
        boxes = ndimage.find_objects(piece)
        extent = np.array([piece[box].size for box in boxes])
        for k in np.flatnonzero(extent == extent.max()):
            inside = frame[boxes[k]][piece[boxes[k]] == k + 1]
            before = reach.get(int(inside[0]), (0, 0))
            reach[int(inside[0])] = before[0] + int(extent[k]), before[1] + len(inside)
    widest = max(reach, key=reach.__getitem__)
    # Labels that fill the frame, as cells in a sheet do, have no background at all.
    return widest if len(every) <= 2 or reach[widest][0] > len(frames) * frames[0].size / 2 else 0


def _whole(frame: np.ndarray, name: str) -> np.ndarray:
    if frame.dtype.kind == "f" and not ((np.abs(frame) < 2**53) & (frame == np.rint(frame))).all():
        raise PathlineError(
            f"{name} holds fractions or colours, and labels are whole numbers; export the segmenter's "
            "labels or masks, not its probabilities or an overlay."
        )
    return frame if frame.dtype.kind in "iu" else frame.astype(np.int64)


def measured(
    regions: Regions, shape: tuple[int, ...], raw: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Measure the regions. `brightness` needs `raw`: it is summed from the median outside all regions."""
    picture = np.zeros(shape, np.float32) if raw is None else raw
    moments = moments_of(regions.at, regions.region, len(regions.labels), picture)
    outside = np.zeros(0) if raw is None else np.delete(raw.ravel(), regions.at)
    level = np.median(outside[np.isfinite(outside)]) if np.isfinite(outside).any() else 0.0
    # Each pixel on the outline rounds it independently, and the outline is about area^(1 - 1/d) long.
    error = np.sqrt(PIXEL_VARIANCE / moments.area ** (1 - 1 / len(shape)))
    columns = region_columns(moments, len(shape), error, (moments.mean - level) * moments.area)
    if raw is None:
        del columns["brightness"]
    return columns | {"label": regions.labels}


def overlaps(earlier: Regions, later: Regions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the pairs of regions that share pixels, and how many."""
    place = np.searchsorted(later.at, earlier.at)
    shared = np.append(later.at, -1)[place] == earlier.at
    width = max(len(later.labels), 1)
    pairs, counts = np.unique(
        earlier.region[shared] * width + later.region[place[shared]], return_counts=True
    )
    return pairs // width, pairs % width, counts


def at_faces(regions: Regions, shape: tuple[int, ...]) -> np.ndarray:
    """Tell whether each region reaches an end of each axis: (regions, axes), with x last."""
    ends = [
        (at == 0) | (at == side - 1)
        for at, side in zip(np.unravel_index(regions.at, shape), shape, strict=True)
    ]
    return np.column_stack(
        [np.bincount(regions.region[end], minlength=len(regions.labels)) > 0 for end in ends]
    )
