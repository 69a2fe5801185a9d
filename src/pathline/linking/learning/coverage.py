"""A check of a model learned from samples against the whole input: did it leave some region unexplained?"""

from typing import NamedTuple

import numpy as np

from pathline.linking.association.time_windows import Linked, Piece
from pathline.linking.learning.sampling import sample_round
from pathline.linking.spots import Source, Spots

# Space and time are cut into at most this many parts each.
PARTS = 6
# A cell holds at least this many spots, or its share of lost ones would be noise.
FEWEST = 150
# A cell is troubled by the share of its spots that are lost beyond twice the samples' share, plus this.
TOLERANCE = 0.1
# The model is worth learning again if this share of all spots is lost in troubled cells.
WORTH_MENDING = 0.003
# Spots that the check looks at.
ENOUGH = 100_000
# Spots with less evidence than this may well be clutter, and say nothing of how well the linking went.
CLEAR = 5.0


def lost_spots(before: np.ndarray, confidence: np.ndarray, first: int = 0) -> np.ndarray:
    """Return how far each spot is from a sure link on either side, from 0 to 1. Spot 0 is `first`."""
    best = np.where(before >= 0, confidence, 0.0)
    earlier = before[before >= first] - first
    best[earlier] = np.maximum(best[earlier], confidence[before >= first])
    return 1 - best


class Covered(NamedTuple):
    """All that a `Coverage` has noted, as plain arrays."""

    places: np.ndarray
    lost: np.ndarray
    clear: np.ndarray
    confidence: np.ndarray
    expected_right: float


class Coverage:
    """An even thinning of the spots, with how lost each is. Give it each piece, and each one's links."""

    def __init__(self, count: int, first: int = 0) -> None:
        """Prepare for so many spots in all, of which those from `first` on will be shown."""
        self._every, self._seen = 1 + count // ENOUGH, first
        self._places: list[np.ndarray] = []
        self._lost: list[np.ndarray] = []
        self._clear: list[np.ndarray] = []
        self._confidence: list[np.ndarray] = []
        self.expected_right = 0.0  # links

    def add_places(self, piece: Piece) -> None:
        """Note when and where the core's spots are."""
        core = piece.spots[piece.core][:: self._every]
        self._places.append(np.column_stack([core.time, core.position]))
        self._clear.append(np.ones(len(core), bool) if core.evidence is None else core.evidence > CLEAR)

    def add_links(self, linked: Linked) -> None:
        """Note how well they were linked."""
        self._lost.append(lost_spots(linked.before, linked.confidence, self._seen)[:: self._every].copy())
        self._confidence.append(linked.confidence[:: self._every].copy())
        self._seen += len(linked.before)
        self.expected_right += linked.confidence[linked.before >= 0].sum()

    def noted(self) -> Covered:
        """Return all that was noted, for another's `add_noted`."""
        places, lost, clear, confidence = map(
            np.concatenate, (self._places, self._lost, self._clear, self._confidence)
        )
        return Covered(places, lost, clear, confidence, self.expected_right)

    def add_noted(self, noted: Covered) -> None:
        """Take in the next cores, which were looked at elsewhere."""
        self._places.append(noted.places)
        self._lost.append(noted.lost)
        self._clear.append(noted.clear)
        self._confidence.append(noted.confidence)
        self.expected_right += noted.expected_right

    @property
    def frames_differ(self) -> bool:
        """Tell whether the spots are in more than one frame."""
        return bool(self._places) and bool(self._places[0][0, 0] != self._places[-1][-1, 0])

    def shares(self) -> tuple[float, float]:
        """Return the share of the clear spots that are on no track, and the expected share of wrong links."""
        clear = np.concatenate([np.empty(0, bool), *self._clear])
        if not clear.any():
            return 0.0, 0.0
        doubt = 1 - np.concatenate(self._confidence)[clear]
        wrong = np.nansum(doubt) / max(np.isfinite(doubt).sum(), 1)
        return float((np.concatenate(self._lost)[clear] == 1).mean()), float(wrong)

    def troubled_sample(self, spots: Source, usual: float) -> Spots | None:
        """Sample where the most clear spots are lost, if that is many more than the `usual` share."""
        places, lost = np.concatenate(self._places), np.concatenate(self._lost) * np.concatenate(self._clear)
        parts = int(min(PARTS, (len(lost) / FEWEST) ** (1 / places.shape[1])))
        if parts < 2:
            return None
        ranks = np.arange(1, parts) * len(lost) // parts
        along = [
            sum((axis > edge).view(np.int8) for edge in np.sort(axis)[ranks]) for axis in places.T.copy()
        ]
        cell = np.ravel_multi_index(along, [parts] * len(along))
        excess = np.bincount(cell, lost - 2 * usual - TOLERANCE)
        if excess.clip(0).sum() < WORTH_MENDING * len(lost):
            return None
        centre = np.average(places, axis=0, weights=lost * (cell == excess.argmax()))
        when, *where = (places < centre).mean(axis=0)
        return sample_round(spots, when, np.array(where))
