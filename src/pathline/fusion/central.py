"""Central fusion of one frame (Klein, 10.3): candidates, their probabilities, and the best packing."""

from typing import NamedTuple

import numpy as np

from pathline.assignment.packing import incidence, pack, weigh
from pathline.assignment.propagation import propagate
from pathline.errors import PathlineError
from pathline.fusion.candidates import candidates
from pathline.fusion.intersect import Beams, Fits, joined
from pathline.fusion.model import Model, Scorer

LEAST_GAIN = -4.0  # below it a tuple has under 2 % even with no rival
TAKEN = 1e-5  # a sighting less likely than this to be free is not offered to smaller tuples
HOPELESS = 5000  # candidates in a row with no gain, after which their size is given up
MOST_CANDIDATES = 6_000_000  # in a frame: about 1.5 GB
FAINT = 1e-4


class Matches(NamedTuple):
    """A frame's points. `total` is the packing's gain, and `bound` what no packing can exceed."""

    fits: Fits
    probability: np.ndarray
    total: float = 0.0
    bound: float = 0.0


def match_frame(beams: Beams, model: Model, method: str) -> Matches:
    """The points of one frame."""
    return decide(*propose(beams, model), len(beams.sightings), method)


def propose(
    beams: Beams, model: Model, least_gain: float = LEAST_GAIN, open_rows: np.ndarray | None = None
) -> tuple[Fits, np.ndarray]:
    """A frame's candidates and their gains. Large tuples come first, and small ones share what is left."""
    scorer, count, sensors = Scorer(model, beams), len(beams.sightings), len(model.noise)
    present = len(scorer.present)
    first = min(max(present - 1, 3), max(present, 2))
    parts: list[Fits] = []
    gains, open_rows = [np.zeros(0)], np.ones(count, bool) if open_rows is None else open_rows.copy()
    for size in range(first, 1, -1):
        fruitless, before = 0, len(parts)
        for fits in candidates(
            beams, open_rows, range(size, (present if size == first else size) + 1), model.gates
        ):
            gain = scorer(fits)
            if (worthy := gain > least_gain).any():
                parts.append(fits.take(worthy))
                gains.append(gain[worthy])
            fruitless = 0 if (gain > -1).any() else fruitless + len(gain)
            if fruitless > HOPELESS and size < first:
                break
            if sum(map(len, gains)) > MOST_CANDIDATES:
                raise PathlineError(
                    f"frame {beams.sightings.frame[0]} has over {MOST_CANDIDATES:,} candidate points; "
                    "give the rig a tighter volume, or a better calibration."
                )
        if size > 2 and len(parts) > before:
            parts, gains = [joined(parts, sensors)], [np.concatenate(gains)]
            open_rows &= propagate(parts[0].members, gains[0], count)[1] > TAKEN
    return joined(parts, sensors), np.concatenate(gains)


def decide(fits: Fits, gains: np.ndarray, count: int, method: str) -> Matches:
    """The best packing of a frame's `count` sightings, and each point's probability of being no ghost."""
    beliefs = weigh(fits.members, gains, count)
    packing = pack(fits.members, gains, count, method, beliefs)
    chosen = fits.take(packing.chosen)
    probability = support(chosen.members, fits.members, beliefs.probability, count)
    return Matches(chosen, probability, packing.total, packing.bound)


def support(chosen: np.ndarray, members: np.ndarray, probability: np.ndarray, count: int) -> np.ndarray:
    """The chance that two or more of each chosen tuple's sightings are of one particle, which fixes its place."""
    likely = np.flatnonzero(probability > FAINT)
    shared = (incidence(chosen, count) @ incidence(members[likely], count).T).tocoo()
    agree = shared.data >= 2
    return np.minimum(
        np.bincount(shared.row[agree], probability[likely][shared.col[agree]], len(chosen)), 1.0
    )
