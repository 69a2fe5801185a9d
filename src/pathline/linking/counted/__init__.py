"""Follows a known number of objects that stay throughout a movie. `follow_counted` is the door.

candidates   all that the detector offered, and what each is worth
steps        the cost of a step or of a gap, learned from tracks
selection    which candidates the objects are, and which hold several: a flow of least cost
identities   who is who after each encounter, from motion and appearance
filling      where an object is while it touches another, or is not seen
"""

import math
from typing import NamedTuple

import numpy as np

from pathline.linking.counted.candidates import ONE_MORE, Candidates
from pathline.linking.counted.filling import Filled, filled_rows
from pathline.linking.counted.identities import Identified, identified
from pathline.linking.counted.selection import selected

__all__ = ["Candidates", "Counted", "follow_counted"]

SOME_OTHERS = 0.5  # for each frame: from so many like the clicked thing, they are all followed,
MOST_OTHERS = 50  # unless they are more than this


class Counted(NamedTuple):
    """The objects where they are seen alone and where they are not, and how well the count fits."""

    alone: Identified
    filled: Filled
    seen: np.ndarray  # for each object, the share of the frames in which it is found, alone or not
    surplus: float  # moving things of the same kind that are left over, for each frame


def follow_counted(candidates: Candidates, count: int) -> Counted:
    """Find `count` tracks among the candidates, or fewer if the candidates do not hold so many."""
    selection = selected(candidates, count)
    surplus, rows = selection.spare / len(candidates.frames), selection.rows[selection.rows >= 0]
    meets_others = surplus > SOME_OTHERS and (selection.worth.objects[rows] > 1 + ONE_MORE[1]).any()
    if count == 1 and len(candidates.clicked) and meets_others and surplus < MOST_OTHERS:
        # Who leaves a clump by which way is decided far better if the others are followed too.
        every = follow_counted(candidates, 1 + math.ceil(surplus))
        if own := _only_clicked(every, candidates):
            return own._replace(surplus=surplus)
    alone = identified(candidates, selection)
    seen = (selection.rows >= 0).mean(axis=1)
    return Counted(alone, filled_rows(candidates, selection, alone), seen, surplus)


def _only_clicked(every: Counted, candidates: Candidates) -> Counted | None:
    """Keep the track that has all the clicks, if one has."""
    clicked = every.alone.particle[np.isin(every.alone.rows, candidates.clicked)]
    if len(clicked) < len(set(candidates.clicked)) or len(set(clicked)) != 1:
        return None
    alone = Identified._make(column[every.alone.particle == clicked[0]] for column in every.alone)
    filled = Filled._make(column[every.filled.particle == clicked[0]] for column in every.filled)
    seen = (len(alone.rows) + np.count_nonzero(filled.blob >= 0)) / len(candidates.frames)
    alone.particle[:], filled.particle[:] = 0, 0
    return Counted(alone, filled, np.array([seen]), every.surplus)
