"""A long input cut into overlapping pieces of time, and their links stitched into tracks.

The cuts depend on the input alone, so the result is the same on any number of threads or machines.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pathline.compiled import lean_kernel
from pathline.linking.association.timeline import NO_EVENTS, Events
from pathline.linking.spots import Source, Spots, concatenated

# A piece's core has about this many spots: small enough to stay in the cache, large beside its margins.
PIECE_SPOTS = 60_000
# Where frames are full, a core is still this many margins long, so that the margins add at most two thirds.
LEAST_CORE = 3
# Below this, a second thread gains less than the margins cost.
WORTH_SPLITTING = 16_000
# Frames of context to either side of a core, beyond the gaps, where spots are many.
LEAST_CONTEXT = 2
# There are up to this many where that adds only a fifth to the work.
FULL_CONTEXT = 10
# The least margin covers all gaps but this share of the links.
RARE_GAPS = 1e-3
# What `stitched` would give for a core with no spots.
NO_TRACKS = np.empty(0, np.int64), np.empty(0), np.empty(0)


class Piece(NamedTuple):
    """Spots in time order. The piece decides the links that end in its core."""

    spots: Spots
    offset: int  # the first spot's number in the whole input
    core: slice


class Linked(NamedTuple):
    """The verdict on the spots of one core."""

    before: np.ndarray  # numbers in the whole input, or -1
    confidence: np.ndarray
    real: np.ndarray  # probability of being a particle
    reach: int  # no link of this or a later piece starts before this spot
    events: Events = NO_EVENTS


def core_size(spots: Source, least: int) -> int:
    """Choose the number of spots in a core, so that there is an even number of equal pieces if possible."""
    frames = len(spots.first) - 1
    if len(spots) < WORTH_SPLITTING or frames < 4 * least:
        return len(spots)
    pairs = min(-(-len(spots) // (2 * PIECE_SPOTS)), max(frames // (2 * LEAST_CORE * least), 1))
    return int(len(spots) / (2 * pairs) - len(spots) / frames / 2)


def margins(gaps: np.ndarray) -> tuple[int, int]:
    """Return the least and the full margin, in frames."""
    common = int(np.count_nonzero(np.cumsum(gaps[::-1]) > RARE_GAPS))
    return common + LEAST_CONTEXT, len(gaps) + FULL_CONTEXT


def pieces(chunks: Iterable[Spots], size: int, least: int, full: int) -> Iterator[Piece]:
    """Cut chunks of whole frames, in time order, into cores of `size` spots with those `margins`."""
    held: list[Spots] = []
    offset = begin = count = frames = 0
    for chunk in _then_none(chunks):
        if chunk is not None:
            held.append(chunk)
            count, frames = count + len(chunk), frames + len(chunk.first) - 1
            if count - begin < size or frames < 3 * least:
                continue
        if count == begin:
            continue
        spots = concatenated(held)
        first = spots.first
        while begin < len(spots):
            start = int(np.searchsorted(first, begin))
            stop = max(int(np.searchsorted(first, begin + size)), start + 2 * least)
            margin = int(np.clip((min(stop, len(first)) - start) // 10, least, full))
            if stop + margin >= len(first):
                if chunk is not None:
                    break
                stop = len(first) - 1
            low, high = first[max(start - margin, 0)], first[min(stop + margin, len(first) - 1)]
            yield Piece(spots[low:high], offset + int(low), slice(begin - low, first[stop] - low))
            begin = int(first[stop])
        keep = max(int(np.searchsorted(first, begin)) - full, 0)
        held, offset, begin = [spots[first[keep] :]], offset + int(first[keep]), begin - int(first[keep])
        count, frames = len(held[0]), len(first) - 1 - keep


def _then_none(chunks: Iterable[Spots]) -> Iterator[Spots | None]:
    yield from (chunk for chunk in chunks if len(chunk))
    yield None


class Stitcher:
    """Numbers the tracks, core after core, remembering only the spots that a later link can reach."""

    def __init__(self) -> None:
        self._offset = self._tracks = 0
        self._particle, self._continued = np.empty(0, np.int64), np.empty(0, bool)

    def add(self, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
        """Return the core's particle numbers and confidences.

        A spot that two pieces continue goes to the first.
        """
        known, count = len(self._particle), len(linked.before)
        particle = np.concatenate([self._particle, np.empty(count, np.int64)])
        continued, begins = np.concatenate([self._continued, np.zeros(count, bool)]), np.empty(count, bool)
        before = np.subtract(linked.before, self._offset, dtype=np.int64)
        self._tracks = _number(before, self._tracks, particle, continued, begins)
        forgotten = max(linked.reach - self._offset, 0)
        self._particle, self._continued = particle[forgotten:], continued[forgotten:]
        self._offset += forgotten
        return particle[known:], np.where(begins, np.nan, linked.confidence)


@lean_kernel
def _number(
    before: np.ndarray, tracks: int, particle: np.ndarray, continued: np.ndarray, begins: np.ndarray
) -> int:
    """Number the last spots of `particle`, after so many tracks. Returns how many there are then."""
    known = len(particle) - len(before)
    for k in range(len(before)):
        begins[k] = before[k] < 0 or continued[before[k]]
        if begins[k]:
            particle[known + k], tracks = tracks, tracks + 1
        else:
            particle[known + k], continued[before[k]] = particle[before[k]], True
    return tracks


def stitched(cores: Iterable[Linked]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each core's particle numbers, confidences and probabilities of being real."""
    stitcher = Stitcher()
    return ((*stitcher.add(core), core.real) for core in cores)
