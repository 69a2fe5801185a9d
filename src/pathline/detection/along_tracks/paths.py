"""The table that each sweep over the frames takes from the one before."""

from typing import NamedTuple

import numpy as np


class Paths(NamedTuple):
    """Rows of tracks, in binned pixels. They are sorted by track, and then by time."""

    track: np.ndarray
    time: np.ndarray  # counts the frames in the order of the sweep
    position: np.ndarray  # (rows, axes) as the pixels alone give it
    variance: np.ndarray  # (rows, axes) of that position
    template: (
        np.ndarray
    )  # (rows, ...) the particle's log height and shape, as far as its track has shown them
    template_variance: np.ndarray
    estimate: np.ndarray  # (rows, axes) the position, given the track so far too
    estimate_variance: np.ndarray
    flux: np.ndarray  # in this frame
    size: np.ndarray  # in this frame, over the usual spot's
    response: np.ndarray  # of the matched filter there, in standard deviations
    evidence: np.ndarray  # the log-likelihood ratio of the particle against noise, in this frame

    def take(self, rows: np.ndarray) -> "Paths":
        return Paths(*(column[rows] if rows.dtype == bool else column.take(rows, axis=0) for column in self))

    def in_order(self) -> "Paths":
        return self.take(np.lexsort((self.time, self.track)))

    def reversed(self, frames: int) -> "Paths":
        return self._replace(time=frames - 1 - self.time).in_order()

    def gaps(self) -> np.ndarray:
        """Return the frames since each row's predecessor in its track; 0 for a track's first row."""
        return np.diff(self.time, prepend=0) * (np.diff(self.track, prepend=-1) == 0)


def rows_by_time(time: np.ndarray, frames: int) -> list[np.ndarray]:
    """List the rows that are in each frame."""
    order = np.argsort(time, kind="stable")
    return np.split(order, np.searchsorted(time[order], np.arange(1, frames)))
