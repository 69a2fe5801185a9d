"""The contest that picks the first model among the seeds."""

from typing import NamedTuple

import numpy as np

from pathline.linking.association.problem import Block
from pathline.linking.learning.em_step import gain_of
from pathline.linking.learning.initial_links import seeds
from pathline.linking.learning.rates import Rates, first_rates
from pathline.linking.learning.sampling import paths_of, run_rows
from pathline.linking.model import Limits, Model
from pathline.linking.motion.global_shift import shaking
from pathline.linking.motion.kinds import simple_fit
from pathline.linking.motion.parameters import Fit
from pathline.linking.spots import Spots
from pathline.threads import thread_map

# Seeds compete on this many frames, or on as many as hold this many spots.
TRIAL_FRAMES, TRIAL_SPOTS = 6, 600
# A seed that gains less than this for each spot is tried again as if most spots were clutter.
POOR_GAIN, MUCH_CLUTTER = 0.3, 0.7


class Start(NamedTuple):
    """A rough fit to one seed, and how well it explains the first frames."""

    gain: float
    fit: Fit
    spacing: np.ndarray
    shaken: bool
    rates: Rates


def units_of(spots: Spots) -> list[np.ndarray]:
    """The spacing if all axes have one unit; and if the field is far from square, also if they do not."""
    shaped = spots.spacing
    even = np.full(len(shaped), np.exp(np.log(shaped).mean()))
    return [even] if shaped.max() < 4 * shaped.min() else [even, shaped]


def starts_from(sample: Spots, unit: np.ndarray, limits: Limits) -> list[Start]:
    """Fit each seed, and try the fit on some frames from the sample's middle."""
    first = sample.first
    frames = max(TRIAL_FRAMES, int(TRIAL_SPOTS / sample.per_frame))
    start = max(min(int(np.searchsorted(first, len(sample) / 2)) - frames // 2, len(first) - 1 - frames), 0)
    trial = sample[first[start] : first[min(start + frames, len(first) - 1)]]
    blocks = [Block(trial, unit, limits, shaken=False)]
    peaks = list(thread_map(blocks[0].peak, range(1, min(len(blocks[0].shift), TRIAL_FRAMES))))
    if shaking(peaks):
        blocks.append(Block(trial, unit, limits, shaken=True))

    def tried(seed: tuple[Block, np.ndarray]) -> Start:
        block, runs = seed
        fit = simple_fit(paths_of(block, block.no_flow, *run_rows(runs)), unit, 0)
        tries = []
        for rates in (first_rates(limits.max_gap), first_rates(limits.max_gap, MUCH_CLUTTER)):
            model = Model(fit.kind, fit.motion(), rates)
            # Each shift is a fitted number, and Akaike's criterion charges for it.
            gain = gain_of(block.infer(model, model.motion, block.no_flow)) - np.count_nonzero(block.shift)
            tries.append(Start(gain, fit, unit, block is not blocks[0], rates))
            if gain > POOR_GAIN * len(block.frame) or len(block.frame) < TRIAL_SPOTS / 2:
                break
        return max(tries, key=lambda start: start.gain)

    guesses = ((block, runs) for block in blocks for runs in seeds(block, peaks))
    return list(thread_map(tried, ((b, r) for b, r in guesses if _has_moves(b, r))))


def _has_moves(block: Block, runs: np.ndarray) -> bool:
    return bool(paths_of(block, block.no_flow, *run_rows(runs)).steps.any())
