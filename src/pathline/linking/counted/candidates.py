"""Says what each candidate is worth to a track, as a log-likelihood ratio against leaving it out."""

from typing import NamedTuple

import numpy as np

from pathline.kalman.robust import robust_spread

PRESENT = 3.5  # the log odds that an object which stays is found in a frame
MOST_EVIDENCE = 2.0  # clutter that is not noise can look sure too
STILL = 2.0  # the most that a thing which never moves is worth, as it may be scenery
BINDING = 1e4  # the worth of what the user has clicked
FIRST_LENIENCE = 2.0  # times the usual spread of looks, while only the clicked tracks show them
LOOKS_DEGREES = 4.0  # of Student's t for the departure from the usual looks
LOOKS_WEIGHT = 3.0  # how many times that departure counts in a candidate's worth
ONE_MORE = (0.25, 0.6)  # the spare mass, in objects, over which a blob goes from holding no more to one more
MOST_IN_BLOB = 4.0  # objects; a larger mass is not excused as a clump
CLUMP_COST = 2.0  # the most that the odd looks of a clump count against it
SHARE = 0.4  # of a blob's worth, for each further object in it
HIDING = 0.3  # the cost for each frame behind another object that has not grown


class Candidates(NamedTuple):
    """The detector's objects, sure and faint, in the order of time."""

    frames: np.ndarray  # the movie's frame numbers
    time: np.ndarray  # each candidate's place among those
    at: np.ndarray  # (n, axes)
    extent: np.ndarray  # its length
    mass: np.ndarray  # its area or brightness, which adds up where objects touch
    looks: np.ndarray  # (n, features), in units of the least spread that is expected among the objects
    evidence: np.ndarray
    before: np.ndarray  # the row that the general linker put before it, or -1
    confidence: np.ndarray  # in that link
    track: np.ndarray  # the general linker's
    still: np.ndarray  # whether that track never moves
    clicked: np.ndarray  # rows


class Worth(NamedTuple):
    """Each candidate's worth to the first object in it, and its mass in usual objects."""

    first: np.ndarray
    objects: np.ndarray

    def of_another(self, inside: np.ndarray) -> np.ndarray:
        """Return the worth to one more object, given how many are inside already."""
        room = np.interp(self.objects - inside, ONE_MORE, (0, 1))
        shared = room * SHARE * self.first.clip(0, PRESENT + MOST_EVIDENCE) - (1 - room) * HIDING
        return np.where(inside == 0, self.first, np.minimum(shared, self.first))


def worth_of(candidates: Candidates, chosen: np.ndarray | None) -> Worth:
    """Judge the candidates by their evidence, and by how like the `chosen` or the clicked ones they are."""
    wanted = np.isin(candidates.track, candidates.track[candidates.clicked])
    worth = PRESENT + np.where(
        wanted, MOST_EVIDENCE, (candidates.evidence / 2).clip(-MOST_EVIDENCE, MOST_EVIDENCE)
    )
    typical = np.flatnonzero(wanted) if chosen is None else chosen
    usual = typical if len(typical) else np.flatnonzero(worth >= np.median(worth))
    objects = candidates.mass / np.median(candidates.mass[usual])
    if len(typical) and candidates.looks.shape[1]:
        known = candidates.looks[typical]
        spread = np.maximum([robust_spread(one) for one in known.T], FIRST_LENIENCE if chosen is None else 1)
        squares = (((candidates.looks - np.median(known, axis=0)) / spread) ** 2).mean(axis=1)
        unlike = LOOKS_WEIGHT * np.log1p(squares / LOOKS_DEGREES)
        clump = (objects > 1 + ONE_MORE[0]) & (objects < MOST_IN_BLOB)
        worth -= np.where(clump | wanted, np.minimum(unlike, CLUMP_COST), unlike)
    worth = np.where(
        candidates.still & ~wanted, np.minimum(worth, worth * STILL / (PRESENT + MOST_EVIDENCE)), worth
    )
    worth[candidates.clicked] = BINDING
    return Worth(worth, objects)
