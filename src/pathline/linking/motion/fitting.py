"""Maximum-likelihood motion from known tracks."""

from dataclasses import replace

import numpy as np

from pathline.linking.motion.filter import Motion, Paths, filter_variants
from pathline.linking.motion.parameters import Fit, named
from pathline.threads import thread_count, thread_map

# Noise-free tracks are taken to be this exact, as a share of the spacing.
FINEST = 1e-5
# A step of the search must gain this much log-likelihood for each move, or it is the last.
WORTHWHILE = 3e-3
# What is measured for one mode leans on the other modes as if by this many moves.
FEW = 10
# Most particles are stuck if half the steps' interquartile range is below this share of their mean deviation.
STUCK = 0.25


def improve(fit: Fit, paths: Paths, rounds: int) -> Fit:
    """Climb the likelihood by scoring, with the outer product of the moves' scores for its curvature.

    This is the method of Berndt, Hall, Hall and Hausman. Each evaluation runs the filter, and it needs
    far fewer than SciPy's optimisers, against which it is tested.
    """
    low, high, precision = fit.ranges()
    values, free = fit.values.clip(low, high), np.flatnonzero(fit.free)

    def filtered(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return filter_variants(paths, fit.base, fit.variants(np.atleast_2d(points)))

    def height(values: np.ndarray, each: np.ndarray) -> float:
        return float(each.sum() - 0.5 * precision @ (values - fit.prior) ** 2)

    each, modes = filtered(values)
    for _ in range(rounds):
        nudged = values + 1e-4 * np.eye(len(values))[free]
        parts = np.array_split(nudged, min(thread_count(), len(nudged)))
        scores = (np.concatenate([part[0] for part in thread_map(filtered, parts)]) - each) / 1e-4
        slope = scores.sum(axis=1) - (precision * (values - fit.prior))[free]
        loose = ~(((values <= low)[free] & (slope < 0)) | ((values >= high)[free] & (slope > 0)))
        scores -= scores.mean(axis=1, keepdims=True)
        step = np.zeros(len(values))
        step[free[loose]] = _step(
            scores[loose] @ scores[loose].T + np.diag(precision[free[loose]]), slope[loose]
        )
        start, origin = height(values, each), values
        for length in (1.0, 2.0, 0.3, 0.1):
            if (height(values, each) > start) != (length == 2.0):
                continue
            trial = (origin + length * step).clip(low, high)
            outcome = filtered(trial)
            if height(trial, outcome[0]) > height(values, each):
                values, (each, modes) = trial, outcome
        if height(values, each) - start < WORTHWHILE * each.size:
            break
    fit = replace(fit, values=values, likelihood=float(each.sum()))
    return replace(fit, base=measured(fit, paths, modes))


def _step(curvature: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Newton's step, damped until no parameter moves far."""
    damping = 0.0
    while (
        np.abs(step := np.linalg.solve(curvature + damping * np.eye(len(slope)), slope)).max(initial=0) > 1.5
    ):
        damping = 3 * damping + 1
    return step


def differences(paths: Paths, order: int) -> np.ndarray:
    """Differences of position of that order, over the steps of about the usual duration."""
    differences = padded_differences(paths, order)
    return differences[~np.isnan(differences[:, 0])]


def padded_differences(paths: Paths, order: int) -> np.ndarray:
    """The same with NaN in the other rows."""
    steps = paths.steps[:, None]
    moved = steps[steps > 0]
    usual = np.partition(moved, rank := int(0.3 * (len(moved) - 1)))[rank]
    velocity = paths.move / np.where(np.abs(steps - usual) < 0.5 * usual, steps, np.nan)
    return np.diff(velocity, order - 1, axis=0)


def trimmed_mean(values: np.ndarray, share: float) -> np.ndarray:
    """Of each column. (Importing scipy.stats for its version takes longer than most linking does.)"""
    cut = int(share * len(values))
    return np.sort(values, axis=0)[cut : len(values) - cut].mean(axis=0)


def _drift(step: np.ndarray) -> np.ndarray:
    """The mean step; or the median, if most particles are stuck and a few movers would swamp theirs."""
    ordered, cut = np.sort(step, axis=0), len(step) // 50
    low, middle, high = ordered[np.arange(1, 4) * len(step) // 4]
    stuck = (high - low) / 2 < STUCK * np.abs(step - middle).mean(axis=0)
    return middle if stuck.all() else ordered[cut : len(step) - cut].mean(axis=0)


def measured(fit: Fit, paths: Paths, modes: np.ndarray | None) -> Motion:
    """What needs no search: the modes' shares, the drift, and the velocities that newborns have."""
    base, moved = fit.base, np.flatnonzero(paths.steps)
    step, flow = paths.move[moved] / paths.steps[moved, None], paths.covariates.flow[moved - 1, 0]
    weight = np.ones((len(moved), len(base.share)))
    if modes is not None:
        weight = modes[moved]
        base = base._replace(share=(weight.sum(axis=0) + FEW * base.share) / (len(moved) + FEW))
    drift = base.drift if flow.any() else _drift(step)
    own, shared = (step - drift) / np.sqrt(fit.unit), flow / np.sqrt(fit.unit)
    flow_gain = float(np.clip((own * shared).sum() / ((shared**2).sum() + 1), 0, 1.2))
    squares = (step - drift - flow_gain * flow) ** 2 + fit.unit * FINEST + (drift**2).sum() / len(moved) ** 2
    mean = squares.mean(axis=0)
    initial_velocity = (weight.T @ squares + FEW * mean) / (weight.sum(axis=0)[:, None] + FEW)
    initial_velocity[-1] = np.maximum(initial_velocity[-1], 4 * mean)  # room for a rare fast newborn
    changes = differences(paths, 2)
    change = (changes**2).mean(axis=0) if len(changes) else fit.unit
    noise = np.exp(named(fit.values).noise) * fit.unit + fit.rounding
    change = np.maximum(change - 6 * noise, 0.05 * np.maximum(change, fit.unit))
    return base._replace(
        drift=drift,
        initial_velocity=initial_velocity,
        initial_acceleration=change,
        initial_flow_gain=flow_gain,
    )
