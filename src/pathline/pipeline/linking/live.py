"""Linking spots as they come."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.formats.tables import read_table
from pathline.linking.association.time_windows import Stitcher, pieces
from pathline.linking.learning.estimation import learn_model
from pathline.linking.learning.sampling import samples_of
from pathline.linking.spots import Spots, concatenated
from pathline.pipeline.linking.model import MotionModel, terms_for
from pathline.pipeline.linking.pieces import link_or_leave
from pathline.pipeline.linking.spots import spots_of

# Frames with spots that the motion is learned from, before anything is given out.
LEARNING_FRAMES = 30
# Frames of context to either side. Twice as many are decided at a time, so the lag is three times this.
MARGIN = 6
# The scene may change, so the motion is learned again from the latest frames, at these counts of cores.
RELEARN_EARLY, RELEARN_EVERY = (4, 12), 40

Frame = tuple[pd.DataFrame, np.ndarray | None]  # spots, and their evidence


def link_frames(
    frames: Iterable[pd.DataFrame],
    *,
    model: MotionModel | str | Path | None = None,
    max_step: float | None = None,
    max_gap: int | None = None,
) -> Iterator[pd.DataFrame]:
    """`link` for a live source: each frame's table of spots comes back with `particle` and `confidence`.

    The lag is at most 18 frames that have spots, and memory is constant. Without a `model`, the motion is
    learned from the first 30 such frames, which the first results wait for, and again every 480.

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
    """For each frame, the linked table and its rows' chances of being real."""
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
    given, layout, limits = terms_for(pd.concat([t for t, _ in head if len(t)]), model, max_step, max_gap)
    waiting: deque[pd.DataFrame] = deque()

    recent: deque[Spots] = deque(maxlen=LEARNING_FRAMES)

    def as_spots(frame: Frame) -> Spots:
        spots = spots_of(frame[0], layout, frame[1])[0]
        waiting.append(frame[0])
        recent.extend([spots] if len(spots) else [])
        return spots

    rules, stitcher = given._model if given else None, Stitcher()
    arriving = chain([concatenated(list(map(as_spots, head)))], map(as_spots, frames))
    for count, piece in enumerate(pieces(arriving, 1, MARGIN, MARGIN)):
        if not given and (count in RELEARN_EARLY or count % RELEARN_EVERY == 0):
            rules = learn_model(samples_of(concatenated(list(recent))), limits)[0] or rules
        linked = link_or_leave(piece, rules, limits, None)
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
