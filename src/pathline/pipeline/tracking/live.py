"""Detecting and tracking frames as they come."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from pathline.detection.spots.detector import Detector, Spots, find_spots
from pathline.detection.spots.evidence import candidate_threshold, confirmed, evidence_of, votes
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images import open_movie
from pathline.pipeline.linking.live import link_live
from pathline.pipeline.linking.model import MotionModel
from pathline.pipeline.tracking import detect

# Frames that the detector is learned from, before anything is given out.
LEARNING_FRAMES = 8
# While no spots have been seen, it is learned again after this many frames.
RETRY_EVERY = 32
# A track is judged on this many frames before a spot, and this many after it.
BEHIND, AHEAD = 12, 4


def detect_frames(
    frames: Iterable[np.ndarray],
    *,
    false_alarms: float = detect.FALSE_ALARMS,
    dark: bool | None = None,
    size: float | None = None,
) -> Iterator[pd.DataFrame]:
    """`detect` for a live camera: one table for each frame, in constant memory.

    The first 8 frames are waited for, to learn from; after those there is no lag.
    """
    found = _peaks(frames, detect.Search(false_alarms, dark, size), faint=False)
    return (detect.spots_table(index, spots) for index, (spots, _, _) in enumerate(found))


def track_frames(
    frames: Iterable[np.ndarray],
    *,
    false_alarms: float = detect.FALSE_ALARMS,
    dark: bool | None = None,
    size: float | None = None,
    model: MotionModel | str | Path | None = None,
    max_step: float | None = None,
    max_gap: int | None = None,
) -> Iterator[pd.DataFrame]:
    """`track` for a live camera: one table for each frame, in constant memory.

    The lag is at most 22 frames that have peaks; the first results wait for 30. Particle numbers have
    holes where clutter was dropped.
    """
    found = _peaks(frames, detect.Search(false_alarms, dark, size), faint=True)
    tables = (
        (detect.spots_table(index, spots).assign(significance=spots.significance, sure=sure), evidence)
        for index, (spots, sure, evidence) in enumerate(found)
    )
    return _without_clutter(link_live(tables, model, max_step, max_gap))


def _peaks(
    frames: Iterable[np.ndarray], search: detect.Search, faint: bool
) -> Iterator[tuple[Spots, float, np.ndarray]]:
    """Each frame's peaks, the significance from which one is sure, and their evidence."""
    grey = (open_movie(np.array(frame)[None])[0] for frame in frames)  # a camera may reuse its buffer
    recent = deque(islice(grey, LEARNING_FRAMES), maxlen=LEARNING_FRAMES)
    detector: Detector | None = None
    for index, frame in enumerate(chain(list(recent), grey)):
        if frame.shape != recent[0].shape:
            raise PathlineError(
                f"Frame {index} has shape {frame.shape}, unlike {recent[0].shape}; give frames of one size."
            )
        recent.extend([frame] * (index >= LEARNING_FRAMES))
        if detector is None or (detector.population is None and index % RETRY_EVERY == 0):
            detector = detect.detector_for(
                open_movie(list(recent), axes="TZYX" if frame.ndim == 3 else "TYX"), search
            )
            sure = detector.threshold(search.false_alarms)
            least = candidate_threshold(detector, sure) if faint else sure
            if index == 0 or detector.population is not None:
                log.info(detect.described(detect.settings_of(detector, sure)))
        spots = find_spots(frame, detector=detector, least=least)
        yield spots, sure, evidence_of(spots.significance, detector, least)


def _without_clutter(linked: Iterable[tuple[pd.DataFrame, np.ndarray]]) -> Iterator[pd.DataFrame]:
    window: deque[tuple[np.ndarray, ...]] = deque(maxlen=BEHIND + 1 + AHEAD)
    waiting: deque[pd.DataFrame] = deque()

    def judged(table: pd.DataFrame) -> pd.DataFrame:
        particle, support, belief = map(np.concatenate, zip(*window, strict=True))
        numbers, track = np.unique(particle, return_inverse=True)
        return table[
            table["particle"].isin(
                numbers[confirmed(np.bincount(track, support), np.bincount(track, belief))]
            )
        ]

    for table, real in linked:
        window.append(
            (
                table["particle"].to_numpy(),
                *votes(table["significance"].to_numpy(), real, table["sure"].to_numpy()),
            )
        )
        waiting.append(table.drop(columns=["significance", "sure"]))
        if len(waiting) > AHEAD:
            yield judged(waiting.popleft())
    yield from map(judged, waiting)
