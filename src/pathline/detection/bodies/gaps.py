"""The gaps in a packing of rings, which look like the rings' holes.

Two holes have two walls between them, and a hole and a gap have one. So a gap is a lesser body that is closer
to several others than the plainest bodies ever come to each other.
"""

import numpy as np
from scipy.spatial import KDTree

from pathline.detection.bodies.segmentation import Candidates

NEAREST, LEAST_PAIRS = 6, 15
PLAINEST = 0.45  # the share of the bodies from which the walls are measured
THINNEST, THICKEST = 0.2, 1.2  # two walls, in widths
EVEN = 0.35  # by this share, at most, the lesser clearances differ in a packing
LEAST_GAPS = 0.12  # of the bodies; fewer are rather squeezed ones
ONE_WALL, LEAST_AROUND = 0.75, 2  # of two walls; and the better bodies so close that make a gap


def _merit(bodies: Candidates) -> np.ndarray:
    length, width, _ = bodies.moments.axes()
    return bodies.contrast * bodies.closure**2 * (width / length) ** 2 * np.sqrt(width)


def _clearances(bodies: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """Each body's nearest neighbours, and the distances from its outline to theirs."""
    m = bodies.moments
    places, radius = np.column_stack([m.x, m.y]), np.sqrt(np.prod(m.axes()[:2], axis=0)) / 2
    distance, near = KDTree(places).query(places, list(range(2, NEAREST + 2)))
    return near, distance - radius[near] - radius[:, None]


def walls_of(bodies: Candidates) -> float:
    """The clearance between one frame's plainest bodies, if they are packed, with gaps among them; else 0."""
    merit = _merit(bodies)
    if PLAINEST * len(merit) < LEAST_PAIRS or np.ptp(bodies.moments.z):
        return 0.0
    plainest = bodies.take(np.flatnonzero(merit >= np.quantile(merit, 1 - PLAINEST)))
    low, usual, high = np.quantile(_clearances(plainest)[1].min(axis=1), [0.2, 0.4, 0.6])
    thick = THINNEST < usual / np.median(plainest.moments.axes()[1]) < THICKEST
    packed = thick and high - low < EVEN * usual
    return float(usual) if packed and gaps(bodies, usual).mean() > LEAST_GAPS else 0.0


def gaps(bodies: Candidates, walls: float) -> np.ndarray:
    """Which of one frame's bodies are gaps."""
    if len(bodies.peak) <= NEAREST:
        return np.zeros(len(bodies.peak), bool)
    (near, clearance), merit = _clearances(bodies), _merit(bodies)
    return ((clearance < ONE_WALL * walls) & (merit[near] > merit[:, None])).sum(axis=1) >= LEAST_AROUND
