"""Linking spots as they come."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.tables import read_table
from pathline.linking import (
    LEARNING_FRAMES,
    Spots,
    Stitcher,
    concatenated,
    link_stream,
    spots_of,
)
from pathline.pipeline.linking.model import MotionModel, terms_for
from pathline.pipeline.linking.outcome import event_warnings

Frame = tuple[pd.DataFrame, np.ndarray | None]  # spots, and their evidence


def link_frames(
    frames: Iterable[pd.DataFrame],
    *,
    model: MotionModel | str | Path | None = None,
    max_step: float | None = None,
    max_gap: int | None = None,
) -> Iterator[pd.DataFrame]:
    """Link a live source, as `link` does a table.

    The lag is at most 18 frames that have spots, and memory is constant. Without a `model`, the motion is
    learned from the first 30 such frames, which the first results wait for, and again every 480.

    Parameters
    ----------
    frames : iterable of DataFrame
        One table of spots for each frame, in rising order, with the columns that `link` takes.
    model : MotionModel or path, optional
        From `learn`. Nothing is learned then.
    max_step : float, optional
        The farthest that a particle moves in one frame, in the table's units.
    max_gap : int, optional
        The most frames that a track may skip. By default it is learned.

    Returns
    -------
    iterator of DataFrame
        Each table, with `particle` and `confidence`.

    Examples
    --------
    >>> frames = (pd.DataFrame({"frame": t, "x": [t, 50 - t], "y": [0, 9]}) for t in range(3))
    >>> [table.particle.tolist() for table in link_frames(frames)]
    [[0, 1], [0, 1], [0, 1]]
    """
    checked = ((read_table(table), None) for table in frames)
    return (tracks for tracks, _ in link_live(checked, model, max_step, max_gap))


def link_live(
    frames: Iterable[Frame],
    model: MotionModel | str | Path | None,
    max_step: float | None,
    max_gap: int | None,
) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Yield for each frame the linked table and its rows' chances of being real."""
    frames, head = _in_order(frames), list[Frame]()
    for table, evidence in frames:
        if not len(table) and not head:
            yield table.assign(particle=0, confidence=np.nan), np.empty(0)
            continue
        head.append((table, evidence))
        if model is not None or sum(len(table) > 0 for table, _ in head) == LEARNING_FRAMES:
            break
    if not head:
        return
    given, schema, limits = terms_for(pd.concat([t for t, _ in head if len(t)]), model, max_step, max_gap)
    waiting: deque[pd.DataFrame] = deque()

    def as_spots(frame: Frame) -> Spots:
        spots = spots_of(frame[0], schema, frame[1])[0]
        waiting.append(frame[0])
        return spots

    stitcher, warned = Stitcher(), set[str]()
    arriving = chain([concatenated(list(map(as_spots, head)))], map(as_spots, frames))
    for linked in link_stream(arriving, given._model if given else None, limits):
        for kind, warning in event_warnings(linked.events, schema).items():
            if kind not in warned:
                warned.add(kind)
                log.warning(warning)
        (particle, confidence), start = stitcher.add(linked), 0
        while waiting and (stop := start + len(waiting[0])) <= len(particle):
            added = {"particle": particle[start:stop], "confidence": confidence[start:stop]}
            yield waiting.popleft().assign(**added), linked.real[start:stop]
            start = stop


def _in_order(
    frames: Iterable[Frame],
) -> Iterator[Frame]:
    last = -np.inf
    for table, evidence in frames:
        numbers = table["frame"].unique()
        if len(numbers) > 1 or (numbers <= last).any():
            raise PathlineError(
                f"A table of frame {numbers[-1]} is out of turn; give one frame in each, in rising order."
            )
        last = numbers[0] if len(numbers) else last
        yield table.copy(), evidence
