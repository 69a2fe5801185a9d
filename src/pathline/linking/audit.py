"""A check of a model learned from samples against the whole input: did it leave some region unexplained?"""

import numpy as np

from pathline.linking.samples import sample_round
from pathline.linking.spots import Spots

# Space and time are cut into at most this many parts each, holding at least this many spots a cell.
PARTS, FEWEST = 6, 150
# A cell is troubled by the share of its spots that are lost beyond twice the samples' share, plus this.
TOLERANCE = 0.1
# The model is worth learning again if this share of all spots is lost in troubled cells.
WORTH_MENDING = 0.003
# Spots that the check looks at.
ENOUGH = 100_000


def lost_spots(before: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    """How far each spot is from having a sure link on either side, from 0 to 1."""
    best = np.where(before >= 0, confidence, 0.0)
    earlier = before[before >= 0]
    best[earlier] = np.maximum(best[earlier], confidence[before >= 0])
    return 1 - best


def troubled_sample(spots: Spots, lost: np.ndarray, usual: float) -> Spots | None:
    """A sample from where the most spots are lost, if they are many more than the `usual` share."""
    rows = np.arange(0, len(spots), 1 + len(spots) // ENOUGH)
    places = np.column_stack([spots.time[rows], spots.position[rows]])
    parts = int(min(PARTS, (len(rows) / FEWEST) ** (1 / places.shape[1])))
    if parts < 2:
        return None
    cuts = np.quantile(places, np.arange(1, parts) / parts, axis=0)
    cell = np.ravel_multi_index((places > cuts[:, None]).sum(axis=0).T, [parts] * places.shape[1])
    excess = np.bincount(cell, lost[rows] - 2 * usual - TOLERANCE)
    if excess.clip(0).sum() < WORTH_MENDING * len(rows):
        return None
    worst = places[cell == excess.argmax()]
    centre = np.average(worst, axis=0, weights=lost[rows][cell == excess.argmax()])
    when, *where = (places < centre).mean(axis=0)
    return sample_round(spots, when, np.array(where))
