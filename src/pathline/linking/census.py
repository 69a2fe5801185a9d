"""The line that says what linking found, counted a chunk at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.feedback import counted
from pathline.tables import Totals

# A link is called doubtful below this confidence.
DOUBTFUL = 0.9


class Counts(NamedTuple):
    """What a `Census` needs of some rows."""

    particle: np.ndarray
    rows: np.ndarray  # of each of those
    links: int
    doubtful: int
    wrong: float

    @classmethod
    def of(cls, tracks: pd.DataFrame) -> "Counts":
        """Count the rows by their particles and confidences."""
        place, particle = pd.factorize(tracks["particle"].to_numpy())
        confidence = tracks["confidence"].to_numpy()
        confidence = confidence[~np.isnan(confidence)]
        doubtful = int((confidence < DOUBTFUL).sum())
        return cls(particle, np.bincount(place), len(confidence), doubtful, (1 - confidence).sum())


class Census:
    """Counts tracks and links."""

    def __init__(self) -> None:
        self._lengths, self._links, self._doubtful, self._wrong = Totals(), 0, 0, 0.0

    def add(self, tracks: pd.DataFrame | Counts) -> "Census":
        """Count some more rows."""
        counts = tracks if isinstance(tracks, Counts) else Counts.of(tracks)
        self._lengths.add(counts.particle, counts.rows)
        self._links += counts.links
        self._doubtful += counts.doubtful
        self._wrong += counts.wrong
        return self

    def counting(self, chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """Count the chunks as they pass."""
        for chunk in chunks:
            self.add(chunk)
            yield chunk

    def __str__(self) -> str:
        tracks, lone = np.count_nonzero(self._lengths.sums > 1), np.count_nonzero(self._lengths.sums == 1)
        line = f"{counted(int(tracks), 'track')} and {counted(int(lone), 'lone spot')}"
        if not self._links:
            return line + "."
        doubt = f"{self._doubtful / self._links:.1%} of them doubtful, about {self._wrong:,.0f} wrong"
        return f"{line}; {counted(self._links, 'link')}, {doubt}."
