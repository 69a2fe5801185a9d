"""Detecting and tracking frames as they come."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from pathline.detection.along_tracks import LIVE, unsought
from pathline.detection.protocol import FAINT, Detector, Found, confirmed, gives_evidence
from pathline.errors import PathlineError
from pathline.execution.movies.detecting import as_seen_by, in_frame
from pathline.feedback import log
from pathline.formats.images import open_movie
from pathline.options import gathered, keywords_of
from pathline.pipeline.linking import LinkOptions, link_live
from pathline.pipeline.tracking import detect
from pathline.pipeline.tracking.search import DetectionOptions

# Frames that the detector is learned from, before anything is given out.
LEARNING_FRAMES = 8
# While no spots have been seen, it is learned again after this many frames.
RETRY_EVERY = 32
BEHIND = 12  # a track is judged on this many frames before a spot
AHEAD = 4  # and on this many after it


@keywords_of(DetectionOptions, without=["count", "skip_bad_frames"])
def detect_frames(frames: Iterable[np.ndarray], **options: Any) -> Iterator[pd.DataFrame]:
    """Detect in the frames of a live camera, with one table for each, in constant memory.

    The first 8 frames are waited for, to learn from; after those there is no lag.

    Parameters
    ----------
    frames : iterable of arrays
        Pictures or volumes of one shape. It may be endless. Any `examples` are in the first 8.
    **options

    Returns
    -------
    iterator of pandas.DataFrame
        With the columns of `detect`.

    Examples
    --------
    >>> y, x = np.mgrid[:32, :48]
    >>> camera = (100 * np.exp(-((x - 10 - 3 * t) ** 2 + (y - 16) ** 2) / 4) for t in range(3))
    >>> [round(spots.x.item()) for spots in detect_frames(camera)]
    [10, 13, 16]
    """
    found = _peaks(frames, gathered(DetectionOptions, options), faint=False)
    return (pd.DataFrame(objects.columns) for objects, _ in found)


@keywords_of(DetectionOptions, LinkOptions, without=["count", "skip_bad_frames", "corrections"])
def track_frames(frames: Iterable[np.ndarray], **options: Any) -> Iterator[pd.DataFrame]:
    """Track in the frames of a live camera, with one table for each, in constant memory.

    The lag is at most 22 frames that have peaks; the first results wait for 30. Particle numbers have
    holes where clutter was dropped. There is no second pass for faint spots; the log says if one is needed.

    Parameters
    ----------
    frames : iterable of arrays
        Pictures or volumes of one shape. It may be endless. Any `examples` are in the first 8.
    **options

    Returns
    -------
    iterator of pandas.DataFrame
        With the columns of `track`, but for `still`, which only a whole track can tell.

    Examples
    --------
    >>> y, x = np.mgrid[:32, :48]
    >>> camera = (100 * np.exp(-((x - 10 - 3 * t) ** 2 + (y - 16) ** 2) / 4) for t in range(8))
    >>> {tracks.particle.item() for tracks in track_frames(camera)}
    {0}
    """
    found = _peaks(frames, gathered(DetectionOptions, options), faint=True)
    tables = (
        (pd.DataFrame(f.columns | {"support": f.support}), f.evidence if weighed else None)
        for f, weighed in found
    )
    linking = gathered(LinkOptions, options)
    return _without_clutter(link_live(tables, linking.model, linking.max_step, linking.max_gap))


def _peaks(
    frames: Iterable[np.ndarray], search: DetectionOptions, faint: bool
) -> Iterator[tuple[Found, bool]]:
    """Yield each frame's objects, and whether their evidence counts. The first frames teach the detector."""
    movies = (open_movie(np.array(frame)[None]) for frame in frames)  # a camera may reuse its buffer
    recent = deque(islice(movies, LEARNING_FRAMES), maxlen=LEARNING_FRAMES)
    detector: Detector | None = None
    for index, movie in enumerate(chain(list(recent), movies)):
        if (shape := movie.in_colour().shape) != (first := recent[0].in_colour().shape):
            raise PathlineError(f"Frame {index} has shape {shape}, unlike {first}; give frames of one size.")
        recent.extend([movie] * (index >= LEARNING_FRAMES))
        if detector is None or (not detector.sees_objects and index % RETRY_EVERY == 0):
            axes = "T" + "ZYX"[-len(movie.shape) :] + ("" if movie.colours is None else "S")
            detector = detect.detector_for(
                open_movie([one.in_colour()[0] for one in recent], axes=axes), search
            )
            if index == 0 or detector.sees_objects:
                log.info(detector.described())
        yield in_frame(detector.find(as_seen_by(detector, movie)[0], faint), index), gives_evidence(detector)


@dataclass
class _Faintness:
    """Says if a second pass would have found more spots: once as a note, and once as a warning."""

    rows: int = 0
    faint: int = 0
    said: int = logging.NOTSET

    def add(self, support: np.ndarray) -> None:
        self.rows, self.faint = self.rows + len(support), self.faint + int((support == FAINT).sum())
        saying, grave = unsought(self.rows, self.faint, LIVE)
        if saying and (level := logging.WARNING if grave else logging.INFO) > self.said:
            log.log(level, saying)
            self.said = level


def _without_clutter(linked: Iterable[tuple[pd.DataFrame, np.ndarray]]) -> Iterator[pd.DataFrame]:
    window: deque[tuple[np.ndarray, ...]] = deque(maxlen=BEHIND + 1 + AHEAD)
    waiting: deque[pd.DataFrame] = deque()
    faintness = _Faintness()

    def judged(table: pd.DataFrame) -> pd.DataFrame:
        particle, support, belief = map(np.concatenate, zip(*window, strict=True))
        numbers, track = np.unique(particle, return_inverse=True)
        real = numbers[confirmed(np.bincount(track, support), np.bincount(track, belief))]
        table = table[table["particle"].isin(real)]
        faintness.add(table["support"].to_numpy())
        return table.drop(columns="support")

    for table, real in linked:
        window.append((table["particle"].to_numpy(), table["support"].to_numpy(), real - 0.5))
        waiting.append(table)
        if len(waiting) > AHEAD:
            yield judged(waiting.popleft())
    yield from map(judged, waiting)
