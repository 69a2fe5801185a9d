"""The modes of a `SwitchingFilter`, learned from a noisy sequence whose noise is white with variance 1.

Each mode is a random walk, as in Karimi's experiment. A window's change from one frame to the next is then
Gaussian with covariance Q + 2 I, so the modes are a Gaussian mixture of those changes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline.errors import PathlineError
from pathline.restoration import mixture, windows
from pathline.restoration.switching.filter import MOST_ENTRIES, Mode, SwitchingFilter, window_starts

# Consecutive frames that show how long a mode lasts.
RUN = 3
# Sides of a window, in pixels: the paper's, and smaller ones for pictures too large or small for it.
SIDES = (8, 6, 4, 2)
# Changes sampled, rounds of hard expectation-maximisation, and the fewest changes that make a mode.
SAMPLE = 12_000
ROUNDS = 2
FEWEST = 100
# At first a window is at rest if its change is within this many standard errors of the noise's; the rest are
# slow or quick, half and half.
AT_REST = 2.0
# White process noise covers the directions too weak to measure: so much, and this share of the rest.
LEAST_PROCESS_NOISE = 0.003
WHITE_SHARE = 0.02
# Modes told apart in noise flicker more than they switch, and none may last for ever.
STAY_LIMITS = (0.6, 0.98)
# The first frame's windows may lie this many times farther from its mean than the sampled ones did.
LEVEL_SPREAD = 10


class Dynamics(NamedTuple):
    """A window's side and step, its modes, the chance that one lasts, and its covariance at the start."""

    window: int
    step: int
    modes: list[Mode]
    stay: float
    covariance: np.ndarray

    def filter(self, first: np.ndarray) -> SwitchingFilter:
        """Build a filter for the sequence that begins with this frame."""
        return SwitchingFilter(
            (first.shape[0], first.shape[1]),
            self.modes,
            1.0,
            window=self.window,
            step=self.step,
            stay=self.stay,
            start=(float(first.mean()), self.covariance),
            centred=True,
        )


def learn(runs: Sequence[Sequence[np.ndarray]], sliding: bool, window: int | None) -> Dynamics:
    """Learn from runs of consecutive frames, all of one length. Sliding windows lie half a side apart."""
    shape, length = runs[0][0].shape, len(runs[0])
    if length < 2:
        raise PathlineError(
            "The windowed and sliding forms need a sequence; for one picture, leave out --form."
        )
    side = window or next((each for each in SIDES if _fits(shape, each, sliding)), SIDES[-1])
    if not _fits(shape, side, sliding):
        raise PathlineError(
            f"Windows of {side} pixels do not fit frames of {shape[0]} x {shape[1]}, or their covariances "
            f"would have over {MOST_ENTRIES:,} entries; give a smaller --window, or leave out --form."
        )
    at = windows.scattered(shape, SAMPLE // (len(runs) * (length - 1)), side)
    cuts = np.array([[windows.cut(frame, at, side) for frame in run] for run in runs])
    components, labels = _mixture(np.diff(cuts, axis=1).reshape(-1, side * side))
    lasted = np.diff(labels.reshape(len(runs), length - 1, -1), axis=1) == 0
    stay = float(np.clip(lasted.mean() if lasted.size else 0, *STAY_LIMITS))
    modes = [Mode(1.0, _with_white(components.covariance(k))) for k in range(len(components.shares))]
    return Dynamics(side, _step(side, sliding), modes, stay, _start(np.concatenate(cuts[:, 0])))


def _step(side: int, sliding: bool) -> int:
    return max(side // 2, 1) if sliding else side


def _fits(shape: tuple[int, ...], side: int, sliding: bool) -> bool:
    rows, columns = (len(window_starts(length, side, _step(side, sliding))) for length in shape)
    return side <= min(shape) and rows * columns * side**4 <= MOST_ENTRIES


def _mixture(changes: np.ndarray) -> tuple[mixture.Modes, np.ndarray]:
    pixels, noise = changes.shape[1], np.full(len(changes), 2, np.float32)
    power = np.mean(changes**2, axis=1) / noise
    moving = power > 1 + AT_REST * np.sqrt(2 / pixels)
    labels = moving * (1 + (power > np.median(power[moving]) if moving.any() else 0))
    for _ in range(ROUNDS + 1):
        components = mixture.fit(changes, noise, labels, pixels, FEWEST)
        labels = mixture.most_probable(components, changes, noise)
    return components, labels


def _with_white(Q: np.ndarray) -> np.ndarray:
    return Q + (LEAST_PROCESS_NOISE + WHITE_SHARE * Q.diagonal().mean()) * np.eye(len(Q))


def _start(sample: np.ndarray) -> np.ndarray:
    """Return the covariance of windows without their noise."""
    levels = mixture.centre(sample)
    single = mixture.fit(sample, np.ones(len(sample)), np.zeros(len(sample), np.int64), sample.shape[1], 1)
    return _with_white(single.covariance(0)) + LEVEL_SPREAD**2 * (1 + float(levels.var()))
