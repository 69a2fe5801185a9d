"""Runs a switching Kalman filter along tracks whose diffusion coefficient changes between a few states.

A molecule is at y when a frame starts, and keeps one state for that frame. With v = 2 D, a frame that lasts
T, and an exposure that starts after a lead l and lasts e, the measured x and the next y have, on each axis,

    var(y' - y) = v T,    var(x - y) = v (l + e / 3) + noise,    cov(x - y, y' - y) = v (l + e / 2).

The lead lets a molecule switch in the dark between two exposures, so that one step has some of each state.
The filter keeps a Gaussian belief about y for each state. It updates every pair of an old and a new state,
and merges the results by the new state (the second-order generalised pseudo-Bayes filter). A wrong link is
one more old state, which knows nothing of y.
"""

from typing import NamedTuple

import numpy as np

from pathline.compiled import kernel, lean_inner

UNSEEN, STAYS, ENDS, CENSORED = range(4)  # what a frame says of the track's survival; UNSEEN is a gap
TINY = 1e-200  # keeps a wild step from having no explanation at all


class TrackFrames(NamedTuple):
    """Every frame of every track, gaps included, in order."""

    starts: np.ndarray  # each track's first frame, and then the end
    move: np.ndarray  # (frames, axes) from the last measured position; 0 in a gap
    stated: np.ndarray  # (frames, axes) the position's stated variance, over the usual one
    duration: np.ndarray  # until the next frame
    fate: np.ndarray


class SwitchingModel(NamedTuple):
    """A model of the states, in steps of the movie."""

    variance: np.ndarray  # 2 D
    transitions: np.ndarray  # (from, to)
    initial: np.ndarray
    ending: np.ndarray  # the chance that a track is not seen again, by bleaching or by leaving the focus
    noise: np.ndarray  # (2, axes): the variance that all positions have, and the weight of the stated one
    exposure: float
    lead: float
    wrong: float  # the share of wrong links
    wrong_variance: float


class _Belief(NamedTuple):
    """The filter's belief for each state and for a wrong link. Means count from the last position."""

    chance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


@lean_inner
def _shutter(model: SwitchingModel, duration: float) -> tuple[float, float]:
    """Fit the exposure and its lead into a frame of this duration."""
    exposure = min(model.exposure, duration)
    return exposure, min(model.lead, duration - exposure)


@lean_inner
def _start(frames: TrackFrames, t: int, model: SwitchingModel, belief: _Belief) -> None:
    exposure, lead = _shutter(model, frames.duration[t])
    spread = frames.duration[t] - lead - 2 / 3 * exposure
    for j in range(len(model.variance)):
        belief.chance[j] = model.initial[j]
        for a in range(frames.move.shape[1]):
            noise = model.noise[0, a] + model.noise[1, a] * frames.stated[t, a]
            belief.mean[j, a], belief.variance[j, a] = 0.0, model.variance[j] * spread + noise


@lean_inner
def _update(
    frames: TrackFrames,
    t: int,
    model: SwitchingModel,
    old: _Belief,
    new: _Belief,
    pairs: np.ndarray,
    work: np.ndarray,
) -> None:
    """Take in frame t. `pairs` receives the unscaled chance of each old state with each new one."""
    count, axes, seen = len(model.variance), frames.move.shape[1], frames.fate[t] != UNSEEN
    (exposure, lead), wrong = _shutter(model, frames.duration[t]), model.wrong * seen
    for j in range(count):
        v, total = model.variance[j], 0.0
        for a in range(axes):
            new.mean[j, a] = new.variance[j, a] = 0.0
        for i in range(count + 1):
            squares, volume = 0.0, 1.0
            for a in range(axes):
                P, innovation = old.variance[i, a], frames.move[t, a] - old.mean[i, a]
                noise = model.noise[0, a] + model.noise[1, a] * frames.stated[t, a]
                precision, cross = (
                    seen / (P + v * (lead + exposure / 3) + noise),
                    P + v * (lead + exposure / 2),
                )
                squares, volume = squares + innovation**2 * precision, volume * precision
                work[0, a] = (cross * precision - 1) * innovation
                work[1, a] = P + v * frames.duration[t] - cross**2 * precision
            density = np.exp(-squares / 2) * np.sqrt(volume) + TINY if seen else 1.0
            prior = (
                (1 - wrong) * old.chance[i] * model.transitions[i, j]
                if i < count
                else wrong * model.initial[j]
            )
            pairs[i, j] = weight = prior * density
            total += weight
            for a in range(axes):
                new.mean[j, a] += weight * work[0, a]
                new.variance[j, a] += weight * (work[1, a] + work[0, a] ** 2)
        new.chance[j] = total
        for a in range(axes):
            new.mean[j, a] /= total
            new.variance[j, a] = max(new.variance[j, a] / total - new.mean[j, a] ** 2, 1e-12)


@lean_inner
def _weigh_fate(fate: int, model: SwitchingModel, belief: _Belief) -> float:
    """Take in whether the track goes on, scale the chances to 1, and return the frame's likelihood."""
    total = 0.0
    for j in range(len(model.variance)):
        belief.chance[j] *= 1 - model.ending[j] if fate == STAYS else model.ending[j] if fate == ENDS else 1.0
        total += belief.chance[j]
    for j in range(len(model.variance)):
        belief.chance[j] /= total
    return total


@lean_inner
def _smooth(pairs: np.ndarray, chances: np.ndarray) -> None:
    """Turn one track's filtered `chances` into those given all of it, from the back."""
    count = chances.shape[1]
    for t in range(len(chances) - 1, 0, -1):
        cut = 0.0
        for j in range(count):
            total = 0.0
            for i in range(count + 1):
                total += pairs[t, i, j]
            for i in range(count + 1):
                pairs[t, i, j] *= chances[t, j] / total
            cut += pairs[t, count, j]
        for i in range(count):
            chances[t - 1, i] *= cut
            for j in range(count):
                chances[t - 1, i] += pairs[t, i, j]


@kernel
def filter_states(frames: TrackFrames, model: SwitchingModel, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's likelihood given those before it; with `smooth`, each state's chance in it too."""
    count, axes = len(model.variance), frames.move.shape[1]
    chance, mean = np.zeros((2, count + 1)), np.zeros((2, count + 1, axes))
    variance = np.full((2, count + 1, axes), model.wrong_variance)
    old, new = _Belief(chance[0], mean[0], variance[0]), _Belief(chance[1], mean[1], variance[1])
    likelihood, work = np.empty(len(frames.fate)), np.empty((2, axes))
    chances = np.empty((len(frames.fate) * smooth, count))
    pairs, step = (
        np.empty((np.diff(frames.starts).max() if smooth else 1, count + 1, count)),
        np.empty((count + 1, count)),
    )
    for track in range(len(frames.starts) - 1):
        first, end = frames.starts[track], frames.starts[track + 1]
        for t in range(first, end):
            if t == first:
                _start(frames, t, model, new)
            else:
                _update(frames, t, model, old, new, step, work)
            likelihood[t] = _weigh_fate(frames.fate[t], model, new)
            for j in range(count):
                old.chance[j] = new.chance[j]
                for a in range(axes):
                    old.mean[j, a], old.variance[j, a] = new.mean[j, a], new.variance[j, a]
            for j in range(count * smooth):
                chances[t, j] = new.chance[j]
                for i in range(count + 1):
                    pairs[t - first, i, j] = step[i, j]
        if smooth:
            _smooth(pairs, chances[first:end])
    return likelihood, chances
