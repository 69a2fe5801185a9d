"""Which detections, at different pairs of receivers, are one source, by closure.

Round any three receivers one source's delays add up to zero, and so do its Doppler shifts. Those of
different sources do not, and that is why waveforms give no ghosts.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

# Three detections close if they miss by less than this many standard errors, or half a peak's half-width.
CLOSURE_ERRORS = 4.0


class Tdoa(NamedTuple):
    """A source at a pair of receivers, in seconds and hertz. It reaches `second` later by `delay`."""

    first: int
    second: int
    delay: float
    delay_error: float
    doppler: float
    doppler_error: float
    height: float
    threshold: float
    coherence: float
    frequency: float
    power: float
    delay_width: float
    doppler_width: float

    def reversed(self) -> "Tdoa":
        return self._replace(first=self.second, second=self.first, delay=-self.delay, doppler=-self.doppler)


def group_sources(detections: list[Tdoa], receivers: int) -> list[list[Tdoa]]:
    """Group the detections into sources, strongest first. Each holds a loop of three receivers.

    Two sources may share a detection, as they do when they have one delay at some pair; but most of
    a source's detections must be its own.
    """
    by_pair: dict[tuple[int, int], list[tuple[int, Tdoa]]] = defaultdict(list)
    for index, tdoa in enumerate(detections):
        by_pair[tdoa.first, tdoa.second].append((index, tdoa))
        by_pair[tdoa.second, tdoa.first].append((index, tdoa.reversed()))
    used: set[int] = set()
    groups = []
    for seed in sorted(range(len(detections)), key=lambda index: -detections[index].height):
        if seed not in used:
            group = _grown(seed, detections[seed], by_pair, receivers, used)
            if len(group) >= 3 and len(group - used) > len(group) / 2:
                groups.append([detections[index] for index in sorted(group)])
                used |= group
    return groups


def _grown(
    seed: int,
    tdoa: Tdoa,
    by_pair: dict[tuple[int, int], list[tuple[int, Tdoa]]],
    count: int,
    used: set[int],
) -> set[int]:
    """Grow the seed by each further receiver that closes loops with those already in."""
    root = tdoa.first
    from_root, group = {tdoa.second: tdoa}, {seed}
    for receiver in sorted(set(range(count)) - {root, tdoa.second}):
        best: tuple[tuple[int, int, float], set[int], Tdoa] | None = None
        for index, direct in by_pair[root, receiver]:
            found, total = {index}, 0.0
            for member, leg in from_root.items():
                misses = [(_miss(leg, onward, direct), other) for other, onward in by_pair[member, receiver]]
                if misses and min(misses)[0] < 1:
                    found.add(min(misses)[1])
                    total += min(misses)[0]
            rank = (len(found), len(found - used), -total)
            if len(found) > max(1, len(from_root) / 2) and (best is None or rank > best[0]):
                best = (rank, found, direct)
        if best:
            group |= best[1]
            from_root[receiver] = best[2]
    return group


def _miss(leg: Tdoa, onward: Tdoa, direct: Tdoa) -> float:
    """Tell how far a loop is from closing, as a share of what is allowed."""
    loop = (leg, onward, direct)
    delay_room = max(CLOSURE_ERRORS * np.hypot.reduce([h.delay_error for h in loop]), direct.delay_width / 2)
    doppler_room = max(
        CLOSURE_ERRORS * np.hypot.reduce([h.doppler_error for h in loop]), direct.doppler_width / 2
    )
    return max(
        abs(leg.delay + onward.delay - direct.delay) / delay_room,
        abs(leg.doppler + onward.doppler - direct.doppler) / doppler_room,
    )
