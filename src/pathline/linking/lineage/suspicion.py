"""Tests quickly whether objects seem to divide, in tables that were linked without lineage.

If an object divides and a plain linker follows one daughter, the other is a new track, and the mother lay
between the two. So for each new track, ask whether a nearby link started much nearer to the pair's midpoint
than to its own end. The same question, asked of objects that are not new, gives the rate by chance.
Where masses are known, the question is also asked of them: was the mother's nearer to the pair's sum?
"""

import numpy as np

from pathline.linking.lineage.graph import Graph, Objects
from pathline.linking.neighbourhood import Neighbourhood

NEAREST = 3  # links that are tried for each object, itself included
BETWEEN = 0.7  # the mother is this much nearer to the midpoint than to the daughter that was followed
MOST_TRIED = 2000  # of the new objects, and of the others
FEWEST = 4  # new tracks beyond chance, before a flag is suggested
LEAST_EXCESS = 0.15  # their share of all new tracks
SIGMAS = 5.0  # their significance, in standard errors


def suspicion(objects: Objects, linked: Graph) -> float:
    """Return the share of new tracks, beyond chance, that look like daughters; 0 unless that is significant.

    Give the graph reversed to ask about merges.
    """
    if not len(linked.source):
        return 0.0
    time, at = objects.time, objects.position
    has_future, has_past = (np.bincount(ends, minlength=len(time)) > 0 for ends in linked[:2])
    lasting = has_future & np.isin(time, time[linked.target])
    start = at[linked.source] + _expected_steps(at, linked)
    unit = np.full(at.shape[1], np.ptp(at, axis=0).max() or 1.0)
    frames, counts = Neighbourhood(time[linked.target], at[linked.target], unit), []
    for rows in (np.flatnonzero(lasting & ~has_past), np.flatnonzero(lasting & has_past)):
        rows = rows[:: len(rows) // MOST_TRIED + 1]
        near = frames.nearest(time[rows], at[rows], NEAREST)[1]
        sister, mother = linked.target[near], start[near]
        rank = np.cumsum(sister != rows[:, None], axis=1)
        other = has_past[linked.source[near]] & (sister != rows[:, None]) & (rank < NEAREST) & (near >= 0)
        to_middle = np.linalg.norm((at[sister] + at[rows, None]) / 2 - mother, axis=2)
        between = other & (to_middle < BETWEEN * np.linalg.norm(at[sister] - mother, axis=2))
        signs = [between]
        if (mass := objects.mass) is not None:
            whole, one = mass[linked.source[near]], mass[sister]
            signs.append(
                other & (np.abs(np.log((one + mass[rows, None]) / whole)) < BETWEEN * np.log(whole / one))
            )
        counts.append([(sign.any(axis=1).sum(), len(rows)) for sign in signs])
    return max(_excess(*new, *old) for new, old in zip(*counts, strict=True))


def _excess(hits: int, tried: int, by_chance: int, others: int) -> float:
    chance = (by_chance + 1) / (others + 2)
    excess = hits - chance * tried
    least = max(FEWEST, LEAST_EXCESS * tried, SIGMAS * np.sqrt(tried * chance * (1 - chance)))
    return float(excess / tried) if excess >= least else 0.0


def _expected_steps(at: np.ndarray, linked: Graph) -> np.ndarray:
    """Predict each link's step: the common drift, and as much of the step before as steps usually keep."""
    step, arriving = at[linked.target] - at[linked.source], np.zeros(at.shape)
    drift = np.median(step, axis=0)
    arriving[linked.target] = step - drift
    before = arriving[linked.source]
    return drift + before * np.clip((before * (step - drift)).sum() / ((before**2).sum() or 1), 0, 1)
