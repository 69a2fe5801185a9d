"""Objects that a segmenter has found: label images, with a number for each, and masks, with one for all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.measure import label as connected

from pathline.detection.protocol import Regions
from pathline.detection.regions import PIXEL_VARIANCE, moments_of, region_columns
from pathline.errors import PathlineError

PIECES_OF_A_CLASS = 2.0  # a value that covers this many separate pieces on average is a class, not an object
LEAST_FLAT = 0.6  # share of all pixels that equal their neighbour; a photograph has fewer
MOST_CLASSES, FEWEST_PIXELS = 4, 4.0  # more values than that, in smaller pieces than that, are noise


@dataclass(frozen=True)
class LabelDetector:
    """Reads a segmenter's frames."""

    name: str
    background: int
    by_class: bool  # whether each connected piece is an object, and not each value

    def regions(self, frame: np.ndarray) -> Regions:
        """In order of label, or for masks in order of first pixel."""
        values = _whole(frame, self.name)
        at = np.flatnonzero(values != self.background)
        pieces = connected(values, self.background, connectivity=1) if self.by_class else values
        _, first, region = np.unique(pieces.ravel()[at], return_index=True, return_inverse=True)
        return Regions(at, region, values.ravel()[at[first]].astype(np.int64))

    def settings(self) -> dict[str, Any]:
        """For the table's `attrs`."""
        return {"labels": "masks" if self.by_class else "labels", "background": self.background}

    def described(self) -> str:
        """For the summary."""
        if self.by_class:
            return f"Masks on a background of {self.background}: each connected piece is one object."
        return f"Label images on a background of {self.background}: each number in a frame is one object."


def learn_labels(sample: Sequence[np.ndarray], name: str) -> LabelDetector:
    """Tell label images from masks, and find the background. Frames that are neither are refused."""
    frames = [_whole(frame, name) for frame in sample]
    values = [np.unique(frame) for frame in frames]
    every = np.unique(np.concatenate(values))
    pieces = [connected(frame, int(every[0]) - 1) for frame in frames]
    background = _background(frames, pieces, every)
    counts = [np.bincount(piece[frame != background]) for piece, frame in zip(pieces, frames, strict=True)]
    sizes = np.concatenate([count[count > 0] for count in counts])
    objects = sum(np.count_nonzero(found != background) for found in values)
    by_class = len(every) <= 2 or len(sizes) >= PIECES_OF_A_CLASS * objects
    flat = np.mean(
        [np.mean(frame[..., 1:] == frame[..., :-1]) for frame in frames if frame.shape[-1] > 1] or 1
    )
    specks = by_class and objects > MOST_CLASSES * len(frames) and np.median(sizes) < FEWEST_PIXELS
    if specks or (by_class and len(every) > 2 and flat < LEAST_FLAT):
        raise PathlineError(
            f"{name} looks like a movie, not like a segmenter's labels; leave out --labels, or give the "
            "label images, with this movie as --raw."
        )
    return LabelDetector(name, background, by_class)


def _background(frames: list[np.ndarray], pieces: list[np.ndarray], every: np.ndarray) -> int:
    """0 among many values. Among few, such as ilastik's 1 and 2, the one whose piece reaches farthest."""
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
    """The regions' columns. `brightness` needs `raw`: it is summed from the median outside all regions."""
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
    """The pairs of regions that share pixels, and how many."""
    place = np.searchsorted(later.at, earlier.at)
    shared = np.append(later.at, -1)[place] == earlier.at
    width = max(len(later.labels), 1)
    pairs, counts = np.unique(
        earlier.region[shared] * width + later.region[place[shared]], return_counts=True
    )
    return pairs // width, pairs % width, counts


def at_faces(regions: Regions, shape: tuple[int, ...]) -> np.ndarray:
    """Whether each region reaches an end of each axis: (regions, axes), with x last."""
    ends = [
        (at == 0) | (at == side - 1)
        for at, side in zip(np.unravel_index(regions.at, shape), shape, strict=True)
    ]
    return np.column_stack(
        [np.bincount(regions.region[end], minlength=len(regions.labels)) > 0 for end in ends]
    )
