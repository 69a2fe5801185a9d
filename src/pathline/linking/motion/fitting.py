"""Maximum-likelihood motion from known tracks."""

from dataclasses import replace

import numpy as np

from pathline.linking.motion.filter import Motion, filter_variants
from pathline.linking.motion.parameters import Fit, named
from pathline.linking.motion.paths import Paths

# Noise-free tracks are taken to be this exact, as a share of the spacing.
FINEST = 1e-5
# A step of the search must gain this much log-likelihood for each move, or it is the last.
WORTHWHILE = 3e-3
# What is measured for one mode leans on the other modes as if by this many moves.
FEW = 10


def improve(fit: Fit, paths: Paths, rounds: int) -> Fit:
    """Climb the likelihood by scoring, with the outer product of the moves' scores for its curvature.

    This is the method of Berndt, Hall, Hall and Hausman. Each evaluation runs the filter, and it needs
    far fewer than SciPy's optimisers, against which it is tested.
    """
    low, high, precision = fit.ranges()
    values, free = fit.values.clip(low, high), np.flatnonzero(fit.free)

    def filtered(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return filter_variants(paths, fit.variants(np.atleast_2d(points)).over(fit.base))

    def height(values: np.ndarray, each: np.ndarray) -> float:
        return float(each.sum() - 0.5 * precision @ (values - fit.prior) ** 2)

    each, modes = filtered(values)
    reached = first = height(values, each)
    for _ in range(rounds):
        nudged = values + 1e-4 * np.eye(len(values))[free]
        scores = (filtered(nudged)[0] - each) / 1e-4
        slope = scores.sum(axis=1) - (precision * (values - fit.prior))[free]
        loose = ~(((values <= low)[free] & (slope < 0)) | ((values >= high)[free] & (slope > 0)))
        scores -= scores.mean(axis=1, keepdims=True)
        step = np.zeros(len(values))
        step[free[loose]] = _step(
            scores[loose] @ scores[loose].T + np.diag(precision[free[loose]]), slope[loose]
        )
        start, origin = reached, values
        for length in (1.0, 2.0, 0.3, 0.1):
            if (reached > start) != (length == 2.0):
                continue
            trial = (origin + length * step).clip(low, high)
            outcome = filtered(trial)
            if (tried := height(trial, outcome[0])) > reached:
                values, (each, modes), reached = trial, outcome, tried
        if reached - start < WORTHWHILE * each.size:
            break
    fit = replace(fit, values=values, likelihood=float(each.sum()), climbed=(reached - first) / each.size)
    return replace(fit, base=measured(fit, paths, modes))


def _step(curvature: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return Newton's step, damped until no parameter moves far."""
    damping = 0.0
    while (
        np.abs(step := np.linalg.solve(curvature + damping * np.eye(len(slope)), slope)).max(initial=0) > 1.5
    ):
        damping = 3 * damping + 1
    return step


def trimmed_mean(values: np.ndarray, share: float) -> np.ndarray:
    """Return each column's trimmed mean. Importing scipy.stats for it takes longer than most linking."""
    cut = int(share * len(values))
    return np.sort(values, axis=0)[cut : len(values) - cut].mean(axis=0)


def measured(fit: Fit, paths: Paths, modes: np.ndarray | None) -> Motion:
    """Measure what needs no search: the modes' shares, the drift, and the velocities of newborns."""
    base, moved, step, flow = fit.base, paths.moved, paths.velocity, paths.flow
    weight = np.ones((len(moved), len(base.share)), order="F")
    if modes is not None:
        weight = modes.T.take(moved, axis=1).T
        base = base._replace(share=(weight.sum(axis=0) + FEW * base.share) / (len(moved) + FEW))
    drift = base.drift if flow.any() else paths.drift
    own, shared = (step - drift) / np.sqrt(fit.unit), flow / np.sqrt(fit.unit)
    flow_gain = float(np.clip((own * shared).sum() / ((shared**2).sum() + 1), 0, 1.2))
    squares = (step - drift - flow_gain * flow) ** 2 + fit.unit * FINEST + (drift**2).sum() / len(moved) ** 2
    mean = squares.mean(axis=0)
    initial_velocity = (weight.T @ squares + FEW * mean) / (weight.sum(axis=0)[:, None] + FEW)
    initial_velocity[-1] = np.maximum(initial_velocity[-1], 4 * mean)  # room for a rare fast newborn
    changes = paths.differences(2)
    change = (changes**2).mean(axis=0) if len(changes) else fit.unit
    noise = np.exp(named(fit.values).noise) * fit.unit + fit.rounding
    change = np.maximum(change - 6 * noise, 0.05 * np.maximum(change, fit.unit))
    return base._replace(
        drift=drift,
        initial_velocity=initial_velocity,
        initial_acceleration=change,
        initial_flow_gain=flow_gain,
    )
