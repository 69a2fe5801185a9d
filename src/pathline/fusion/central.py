"""Central fusion of one frame (Klein, 10.3): candidates, their probabilities, and the best packing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pathline.assignment.packing import incidence, pack, weigh
from pathline.assignment.propagation import propagate
from pathline.errors import PathlineError
from pathline.fusion.candidates import candidates, charts_of, without
from pathline.fusion.intersect import Fits, Sightlines, joined, sightlines_of
from pathline.fusion.model import FusionModel, LikelihoodRatio
from pathline.fusion.sightings import Sightings
from pathline.fusion.unresolved import LABELLINGS, originals, with_copies
from pathline.threads import thread_map

LIKELY = 0.5
LEAST_GAIN = -4.0  # below it a tuple has under 2 % even with no rival
TAKEN = 1e-5  # a sighting less likely than this to be free is not offered to smaller tuples
HOPELESS = 20_000  # candidates in a row with no gain, after which their size is given up
MOST_CANDIDATES = 4_000_000  # in a frame: about 1.5 GB
MOSTLY = 0.5  # the share of open sightings under which taken ones may be claimed
HOLDER = 0.05  # the probability from which a tuple counts as holding its sightings
FAINT = 1e-4  # a less probable tuple adds nothing to a point's support


class Matches(NamedTuple):
    """A frame's points. `total` is the packing's gain, and `bound` what no packing can exceed."""

    fits: Fits
    probability: np.ndarray
    total: float = 0.0
    bound: float = 0.0


def match_frame(lines: Sightlines, model: FusionModel, method: str) -> Matches:
    """Find the points of one frame."""
    return decide(*propose(lines, model), lines.sightings, method)


def confident_matches(frames: list[Sightings], model: FusionModel) -> list[tuple[Sightlines, Fits]]:
    """Find each frame's points that are more likely real than not."""

    def confident(frame: Sightings) -> tuple[Sightlines, Fits]:
        matches = match_frame(
            lines := sightlines_of(with_copies(frame, model.resolution), model.noise), model, "auto"
        )
        return lines, matches.fits.take(matches.probability >= LIKELY)

    return list(thread_map(confident, frames))


def propose(
    lines: Sightlines, model: FusionModel, wanted: np.ndarray | None = None
) -> tuple[Fits, np.ndarray]:
    """Find a frame's candidates and their gains. Large tuples come first; smaller ones share what is left.

    Once most sightings are taken, a smaller tuple may also claim one that is, and its holder is offered
    without it. That undoes the theft of a sighting by a tuple that only passed by.
    """
    log_ratio, count, sensors = LikelihoodRatio(model, lines), len(lines.sightings), len(model.noise)
    open_rows = np.ones(count, bool) if wanted is None else wanted.copy()
    charts = everything = charts_of(lines, open_rows, model.gates)
    fits = holders = joined([], sensors)
    gains = np.zeros(0)
    for size in range(len(everything), 1, -1):
        wider = everything if size > 2 and open_rows.mean() < MOSTLY and len(holders.point) else None
        found = _promising(candidates(lines, charts, size, model.gates, wider), log_ratio, len(gains))
        if not len(found.point):
            continue
        if wider:
            claimed = (np.bincount(found.members.ravel() + 1, minlength=count + 1)[1:] > 0) & ~open_rows
            found = joined([found, without(lines, holders, claimed, model.gates)], sensors)
        fits, gains = joined([fits, found], sensors), np.concatenate([gains, log_ratio(found)])
        first = _distinct(fits.members)
        fits, gains = fits.take(first), gains[first]
        if size > 2:
            probability, free = propagate(fits.members, gains, count, rounds=1)
            holders, open_rows = fits.take(probability > HOLDER), open_rows & (free > TAKEN)
            charts = {n: chart.among(open_rows) for n, chart in charts.items() if open_rows[chart.rows].any()}
    return fits, gains


def _distinct(members: np.ndarray) -> np.ndarray:
    """Return the numbers of the tuples that repeat no earlier one, told apart by a 64-bit hash."""
    factors = np.random.default_rng(0).integers(0, 2**63, members.shape[1])
    return np.sort(np.unique(members @ factors, return_index=True)[1])


def _promising(batches: Iterator[Fits], log_ratio: LikelihoodRatio, held: int) -> Fits:
    """Gather the candidates whose gain matters."""
    parts, fruitless = [], 0
    for fits in batches:
        gain = log_ratio(fits)
        parts.append(fits.take(gain > LEAST_GAIN))
        held, fruitless = held + len(parts[-1].point), 0 if (gain > 0).any() else fruitless + len(gain)
        if fruitless > HOPELESS:
            break
        if held > MOST_CANDIDATES:
            raise PathlineError(
                f"frame {log_ratio.lines.sightings.frame[0]} has over {MOST_CANDIDATES:,} candidate points; "
                "give the rig a tighter volume, or a better calibration."
            )
    return joined(parts, len(log_ratio.model.noise))


def decide(fits: Fits, gains: np.ndarray, frame: Sightings, method: str) -> Matches:
    """Choose the best packing of a frame's sightings, and give each point's chance of being no ghost."""
    count, original = len(frame), originals(frame)
    marginals = weigh(fits.members, gains, count)
    if frame.copy.any():  # the packing is one labelling, and stands for them all
        copies = np.append(frame.copy, False)[fits.members].sum(axis=1)
        packing = pack(fits.members, gains + copies * np.log(LABELLINGS), count, method)
    else:
        packing = pack(fits.members, gains, count, method, marginals)
    chosen = fits.take(packing.chosen)
    probability = support(original[chosen.members], original[fits.members], marginals.probability, count)
    return Matches(chosen, probability, packing.total, packing.bound)


def support(chosen: np.ndarray, members: np.ndarray, probability: np.ndarray, count: int) -> np.ndarray:
    """Sum the chance that two of a chosen tuple's sightings, which fix its place, are of one particle."""
    likely = np.flatnonzero(probability > FAINT)
    shared = (incidence(chosen, count) @ incidence(members[likely], count).T).tocoo()
    agree = shared.data >= 2
    return np.minimum(
        np.bincount(shared.row[agree], probability[likely][shared.col[agree]], len(chosen)), 1.0
    )
