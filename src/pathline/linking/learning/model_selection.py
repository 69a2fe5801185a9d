"""The contest that picks the first model among the seeds."""

from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pathline.linking.association.frame_events import DECISIVE, mark_copies, register
from pathline.linking.association.problem import Block
from pathline.linking.learning.em_step import POOR_GAIN, gain_of
from pathline.linking.learning.initial_links import seeds
from pathline.linking.learning.rates import USUAL_RATE, first_rates
from pathline.linking.learning.sampling import paths_of, run_rows
from pathline.linking.model import Limits, Model
from pathline.linking.motion.global_shift import AGREEMENT, commonest_step, shaking
from pathline.linking.motion.global_warp import affine_step
from pathline.linking.motion.kinds import Scales, simple_fit
from pathline.linking.motion.parameters import Fit
from pathline.linking.spots import Source, Spots
from pathline.threads import thread_map

# Seeds compete on this many frames.
TRIAL_FRAMES = 6
# If frames are sparse, they compete on as many as hold this many spots.
TRIAL_SPOTS = 600
# A seed with a poor gain is tried again as if this share of the spots were clutter.
MUCH_CLUTTER = 0.7
# If no seed gains this much, the whole picture may stretch or turn.
FAIR_GAIN = 1.0


class Start(NamedTuple):
    """A model with its fit, and how well it explains some spots."""

    gain: float  # log-likelihood over that of spots strewn at random
    model: Model
    fit: Fit
    scales: Scales


def units_of(spots: Spots) -> list[np.ndarray]:
    """List the spacings to try: for axes of one unit, and for unlike units if the field is oblong."""
    shaped = spots.spacing
    even = np.full(len(shaped), np.exp(np.log(shaped).mean()))
    return [even] if shaped.max() < 4 * shaped.min() else [even, shaped]


def best_start(sample: Spots, whole: Source, limits: Limits) -> Start | None:
    """Pick the winner among all units. Uneven times are tried against even ones: time stamps often jitter."""
    starts = [start for unit in units_of(sample) for start in starts_from(sample, unit, limits)]
    if starts and sample.uneven:
        unit = max(starts, key=lambda start: start.gain).scales.spacing
        for start in starts_from(sample.evenly_timed(), unit, limits):
            starts.append(start._replace(gain=start.gain - DECISIVE, model=replace(start.model, timed=False)))
    best = max(starts, key=lambda start: start.gain, default=None)
    if best and best.model.warped and not _warps_as_a_whole(whole, best.scales.spacing):
        return max((s for s in starts if not s.model.warped), key=lambda start: start.gain, default=None)
    return best


def _warps_as_a_whole(spots: Source, spacing: np.ndarray) -> bool:
    """Test whole frames for a stretch. In a small sample, any smooth flow looks like one."""
    middle = (len(spots.first) - 3) // 2
    earlier, later = (spots[a:b].position for a, b in pairwise(spots.first[middle : middle + 3]))
    return affine_step(earlier, later, spacing) is not None


def starts_from(sample: Spots, unit: np.ndarray, limits: Limits) -> list[Start]:
    """Fit each seed, and try the fit on some frames from the sample's middle."""
    first = sample.first
    frames = max(TRIAL_FRAMES, int(TRIAL_SPOTS / sample.per_frame))
    start = max(min(int(np.searchsorted(first, len(sample) / 2)) - frames // 2, len(first) - 1 - frames), 0)
    trial = sample[first[start] : first[min(start + frames, len(first) - 1)]]
    scales, plain = Scales(unit, sample.least_noise), Block(trial, unit, limits)
    repeats = mark_copies(plain)
    pairs = range(1, min(len(plain.timeline), TRIAL_FRAMES))
    peaks = [
        commonest_step(plain.positions(k - 1), plain.positions(k), plain.spacing)
        for k in pairs
        if plain.timeline.duration[k]
    ]

    def tried(block: Block, runs: np.ndarray, shaken: bool, warped: bool) -> Start | None:
        paths = paths_of(block, block.no_flow, *run_rows(runs))
        if not paths.steps.any():
            return None
        fit, lag, tries = simple_fit(paths, scales, 0), int(np.diff(block.frame[runs[0, :2]])[0]), []
        for clutter in (USUAL_RATE, MUCH_CLUTTER):
            rates = first_rates(limits.max_gap, clutter, lag)
            model = Model(fit.kind, fit.motion(), rates, shaken, warped=warped, repeats=repeats)
            # Each number of a warp is fitted, and Akaike's criterion charges for it.
            gain = gain_of(block.infer(model)) - np.count_nonzero(block.timeline.warp)
            tries.append(Start(gain, model, fit, scales))
            if gain > POOR_GAIN * len(block.frame) or len(block.frame) < TRIAL_SPOTS / 2:
                break
        return max(tries, key=lambda start: start.gain)

    def seeded(shaken: bool = False, warped: bool = False) -> list[Start]:
        block = copy(plain)
        block.timeline = plain.timeline.copy(slice(None))
        if shaken or warped:
            register(block, warped)
        return list(
            filter(None, thread_map(lambda runs: tried(block, runs, shaken, warped), seeds(block, peaks)))
        )

    starts = seeded() + (seeded(shaken=True) if shaking(peaks) else [])
    if len(pairs) and max((start.gain for start in starts), default=0) < FAIR_GAIN * len(trial):
        warp = affine_step(plain.positions(0), plain.positions(1), plain.spacing)
        if (
            warp is not None
            and np.abs(warp[:, :-1] @ np.ptp(plain.positions(0), axis=0) / plain.spacing).max() > AGREEMENT
        ):
            starts += seeded(warped=True)
    return starts
