"""Makes a detector of what a user brings: a segmenter's labels, a function of a frame, or an object."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from pathline.detection.chosen import Chosen
from pathline.detection.contract import as_numbers, checked_columns, in_order_of
from pathline.detection.hints import Hints
from pathline.detection.labels import LabelDetector, learn_labels, measured
from pathline.detection.protocol import GIVEN, Found, Regions, sees_colour
from pathline.detection.sample import Sample
from pathline.errors import PathlineError

TRIED_FRAMES = 3  # with objects, from which the form of a function's results is learned
CLEARER = 2.0  # times the contrast under points in one order of their axes, for that order to be the one
NEIGHBOURHOOD = 3  # pixels across, over which that contrast is taken
UNSURE_ORDER = (
    "The detector's points were read as x, y, but fit the picture about as well as row, column. "
    "Return a DataFrame with the columns x and y to settle it."
)

_one_at_a_time = threading.Lock()  # a user's function need not be safe for threads


def plug_in(detector: Any, sample: Sample, hints: Hints) -> Chosen:
    """Try a user's function or object on a few frames, and wrap it so that its results are checked."""
    if not (callable(detector) or hasattr(detector, "find")) or isinstance(detector, str | bytes):
        raise PathlineError(
            f"The detector is a {type(detector).__name__}; give a function of a frame, or an object with a "
            "method `find`. A saved detector is given as `model`."
        )
    shape, user = sample.frames[0].shape, UsersCode(detector)
    frames = sample.colours if sees_colour(detector) and sample.colours else sample.frames
    tried = list(islice(_with_objects(user, frames, sample.frames), TRIED_FRAMES))
    plugged: Any
    if tried and _is_picture(tried[0][0], shape):
        regions = [(_regions_of(result, shape), grey) for result, grey in tried]
        plugged = Segmenter(user, shape, _polarity(regions))
        return Chosen(plugged, hints.mask)
    arrays = [(result, grey) for result, grey in tried if _is_array(result)]
    rows_first = _has_rows_first(arrays, shape) if arrays else False
    first = _as_found(tried[0][0] if tried else None, shape, bool(rows_first))
    is_weighed = bool(tried) and isinstance(tried[0][0], Found)
    plugged = Finder(user, shape, tuple(first.columns), bool(rows_first), bool(tried), is_weighed)
    return Chosen(plugged, hints.mask, doubts=(UNSURE_ORDER,) if rows_first is None else ())


def from_labels(sample: Sample, hints: Hints, name: str, kind: str | None = None) -> Chosen:
    """Return the detector for a movie of label images. A frame may have the fields `labels` and `raw`."""
    pairs = [_parted(frame) for frame in sample.frames]
    reader = learn_labels([labels for labels, _ in pairs], name, kind)
    regions = [(reader.regions(labels), raw) for labels, raw in pairs if raw is not None]
    return Chosen(Labelled(reader, _polarity(regions)), hints.mask, doubts=reader.doubts)


@dataclass(frozen=True)
class UsersCode:
    """A function of a frame, or an object with the method `find`."""

    given: Any

    def __call__(self, frame: np.ndarray, faint: bool = False) -> Any:
        with _one_at_a_time:
            own = np.array(frame)
            return self.given.find(own, faint) if hasattr(self.given, "find") else self.given(own)

    def settings(self) -> dict[str, Any]:
        own = self.given.settings() if hasattr(self.given, "settings") else {}
        name = getattr(self.given, "__name__", type(self.given).__name__)
        return {"objects": "objects", "detector": name, **own}

    def described(self, form: str) -> str:
        return self.given.described() if hasattr(self.given, "described") else f"Your detector gives {form}."


@dataclass(frozen=True)
class Finder:
    """A user's detector that gives points."""

    user: UsersCode
    shape: tuple[int, ...]
    columns: tuple[str, ...]
    rows_first: bool  # whether a plain array has the frame's axes, and not x, y and z
    sees_objects: bool
    gives_evidence: bool

    @property
    def sees_colour(self) -> bool:
        return sees_colour(self.user.given)

    def find(self, frame: np.ndarray, faint: bool = False) -> Found:
        found = _as_found(self.user(frame, faint), self.shape, self.rows_first)
        return found._replace(columns=in_order_of(self.columns, found.columns))

    def settings(self) -> dict[str, Any]:
        return self.user.settings()

    def described(self) -> str:
        return self.user.described("points, with the row before the column" if self.rows_first else "points")


@dataclass(frozen=True)
class Segmenter:
    """A user's detector that gives label images."""

    user: UsersCode
    shape: tuple[int, ...]
    polarity: int
    sees_objects = True
    is_segmenter = True
    gives_evidence = False

    @property
    def sees_colour(self) -> bool:
        return sees_colour(self.user.given)

    def find(self, frame: np.ndarray, faint: bool = False) -> Found:
        grey = frame if frame.shape == self.shape else frame.mean(axis=-1)
        return _measured(_regions_of(self.user(frame, faint), self.shape), self.shape, grey, self.polarity)

    def settings(self) -> dict[str, Any]:
        return self.user.settings()

    def described(self) -> str:
        return self.user.described("label images")


@dataclass(frozen=True)
class Labelled:
    """The detector of a movie that is label images already."""

    reader: LabelDetector
    polarity: int
    sees_objects = True
    is_segmenter = True
    gives_evidence = False

    def find(self, frame: np.ndarray, faint: bool = False) -> Found:
        labels, raw = _parted(frame)
        return _measured(self.reader.regions(labels), frame.shape, raw, self.polarity)

    def settings(self) -> dict[str, Any]:
        return {"objects": "objects"} | self.reader.settings()

    def described(self) -> str:
        return self.reader.described()


def _parted(frame: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    return (frame["labels"].copy(), frame["raw"].copy()) if frame.dtype.names else (frame, None)


def _with_objects(
    user: Callable[[np.ndarray], Any], frames: Sequence[np.ndarray], greys: Sequence[np.ndarray]
) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield the results that are not empty lists of points, from the middle frames on."""
    for place in np.roll(np.arange(len(frames)), -(len(frames) // 2)).tolist():
        result = user(frames[place])
        points = result.columns if isinstance(result, Found) else result
        points = points.get("x", points) if isinstance(points, Mapping) else points
        if points is not None and (not hasattr(points, "__len__") or len(points)):
            yield result, greys[place]


def _is_picture(result: Any, shape: tuple[int, ...]) -> bool:
    return not isinstance(result, pd.DataFrame) and getattr(result, "shape", None) == shape


def _is_array(result: Any) -> bool:
    return not isinstance(result, Found | Mapping | pd.DataFrame)


def _as_points(result: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        points = np.asarray(result, float)
    except (TypeError, ValueError):
        points = np.zeros(1)
    if points.ndim != 2 or points.shape[1] != len(shape):
        what = f"shape {result.shape}" if hasattr(result, "shape") else f"a {type(result).__name__}"
        hint = (
            " Of several results take one, as in model.eval(frame)[0]." if isinstance(result, tuple) else ""
        )
        raise PathlineError(
            f"The detector returned {what}; return a DataFrame with x and y, an array of shape "
            f"(objects, {len(shape)}), or labels of shape {shape}.{hint}"
        )
    return points


def _as_found(result: Any, shape: tuple[int, ...], rows_first: bool) -> Found:
    axes = "xyz"[: len(shape)]
    if isinstance(result, Found):
        columns = checked_columns(result.columns, shape)
        marks = [
            as_numbers(name, getattr(result, name), len(columns["x"])) for name in ("evidence", "support")
        ]
        if not np.isfinite(marks).all():
            raise PathlineError("The detector's evidence or support is not finite somewhere; give numbers.")
        return Found(columns, marks[0], marks[1], result.outlines)
    if result is None or (hasattr(result, "__len__") and not len(result)):
        result = dict.fromkeys(axes, ())
    elif _is_array(result):
        result = dict(zip(axes[::-1] if rows_first else axes, _as_points(result, shape).T, strict=True))
    return _as_given(checked_columns(result, shape))


def _as_given(columns: dict[str, np.ndarray], outlines: Callable[[], Regions] | None = None) -> Found:
    return Found(columns, np.zeros(len(columns["x"])), np.full(len(columns["x"]), GIVEN), outlines)


def _has_rows_first(tried: list[tuple[Any, np.ndarray]], shape: tuple[int, ...]) -> bool | None:
    """Tell from the pictures in which order an array gives its axes. None if they do not show it."""
    contrasts, symmetric = np.zeros(2), True
    for result, grey in tried:
        points = _as_points(result, shape)
        symmetric &= bool((abs(points - points[:, ::-1]) < NEIGHBOURHOOD).all())
        known = np.nan_to_num(grey.astype(np.float32) - np.nanmedian(grey))
        contrast = abs(ndimage.uniform_filter(known, NEIGHBOURHOOD))
        for order, indices in enumerate((points[:, ::-1], points)):
            inside = ((indices > -1) & (indices < shape)).all(axis=1)
            contrasts[order] += ndimage.map_coordinates(
                contrast, indices[inside].T, order=0, mode="nearest"
            ).sum()
    if contrasts[1] > CLEARER * contrasts[0]:
        return True
    return False if symmetric or contrasts[0] > CLEARER * contrasts[1] else None


def _regions_of(result: Any, shape: tuple[int, ...]) -> Regions:
    """Read labels on a background of 0. In a mask, each connected piece is an object."""
    if not _is_picture(result, shape):
        raise PathlineError(f"The detector gave labels of shape {shape} for some frames only; do so for all.")
    labels = np.asarray(result)
    if labels.dtype.kind not in "biu" and not (labels == np.rint(labels)).all():
        raise PathlineError(
            "The detector gave a picture of fractions; give labels, or a mask such as p > 0.5."
        )
    values = labels[labels != 0]
    is_mask = len(values) > 0 and values.min() == values.max()
    return LabelDetector("The detector's result", 0, by_class=bool(is_mask)).regions(labels)


def _measured(regions: Regions, shape: tuple[int, ...], raw: np.ndarray | None, polarity: int) -> Found:
    columns = measured(regions, shape, raw)
    if raw is not None:
        columns["brightness"] = polarity * columns["brightness"]
    return _as_given(columns, lambda: regions)


def _polarity(frames: Sequence[tuple[Regions, np.ndarray]]) -> int:
    """Return -1 if most regions are darker than their background, as in phase contrast, and else 1."""
    each = np.concatenate([[], *(measured(regions, raw.shape, raw)["brightness"] for regions, raw in frames)])
    return -1 if np.count_nonzero(each < 0) > len(each) / 2 else 1
