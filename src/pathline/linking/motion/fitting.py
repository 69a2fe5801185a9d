"""Maximum-likelihood motion from known tracks, and the choice among its kinds."""

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from pathline.linking.motion.filter import Motion, Paths, Variants, follow_variants
from pathline.threads import thread_count, thread_map

# The parameters, by their places in a vector. Variances are logarithms, in units of a step's surprise.
# Mode 0 is the main one, mode 1 a second kind of motion, and mode 2 a rare jolt.
PERSISTENCE, CARRY, FOLLOW, SWAY, TRUST = [0, 1, 2], 3, 4, 5, 6
LEVEL, BLUR = [7, 8], [9, 10]  # process and measurement noise of modes 1 and 2
ODDS = [11, 12, 13, 14, 15, 16]  # log odds of going to modes 1 and 2 against mode 0, from each mode
PER_AXIS = 17  # from here, the main mode's process noise for each axis, then its measurement noise
LOW = np.array([0, 0, 0, 0, 0, 0, 0, -7, 1, -3, 0, -7, -6.5, -7, -7, -7, -7.0])
HIGH = np.array([1, 1, 1, 1, 1.2, 1.2, 1, 7, 25, 4, 4, 3, 0, 7, 7, 5, 2.0])
# Weak priors round the start keep a fit to a handful of points sane.
FIRMNESS = np.array([4.0] * 7 + [0.2] * 10)

ALL_MODES, MAIN_AND_JOLT = np.array([0, 1, 2]), np.array([0, 2])
# A jolt reaches at least this share of the spacing: where there is room, a track survives any surprise.
LEAST_JOLT = 0.05
# Noise-free tracks are taken to be this exact, as a share of the spacing.
FINEST = 1e-5
# A step of the search must gain this much log-likelihood for each move, or it is the last.
WORTHWHILE = 3e-3
# What is measured for one mode leans on the other modes as if by this many moves.
FEW = 10
# A kind of motion that starts this far behind, in log-likelihood for each move, is not pursued.
HOPELESS = 0.3


@dataclass(frozen=True)
class Fit:
    """A point in the search."""

    values: np.ndarray
    free: tuple[int, ...]
    mixed: bool  # whether mode 1 is in use
    unit: np.ndarray  # (axes,) variance
    least_jolt: float
    base: Motion  # holds what is measured directly, not searched for
    prior: np.ndarray
    likelihood: float = -np.inf

    def variants(self, v: np.ndarray) -> Variants:
        """The filter's settings at some points, which are the rows of `v`."""
        modes = ALL_MODES if self.mixed else MAIN_AND_JOLT
        scale, axes = np.exp(v), len(self.unit)
        persistence = v.take(modes * self.mixed, 1)
        process, noise = np.empty((2, len(v), 3, axes))
        process[:, 0], process[:, 1:] = scale[:, PER_AXIS:-axes], scale[:, LEVEL, None]
        noise[:, 0], noise[:, 1:] = scale[:, -axes:], scale[:, BLUR, None] * scale[:, None, -axes:]
        odds = np.ones((len(v), 3, 3))
        odds[..., 1:] = scale[:, ODDS].reshape(-1, 3, 2)
        odds = odds.take(modes, 1).take(modes, 2)
        return Variants(
            persistence=persistence,
            carry=v[:, CARRY, None] * persistence,
            follow=v[:, FOLLOW, None] * (1 - persistence),
            sway=v[:, SWAY, None] * persistence,
            process=process.take(modes, 1) * self.unit,
            noise=noise.take(modes, 1) * self.unit,
            transition=odds / odds.sum(axis=2, keepdims=True),
            trust=v[:, TRUST].copy(),
        )

    def motion(self) -> Motion:
        """The filter's settings."""
        return self.variants(self.values[None]).first(self.base)

    def merit(self, moves: int | np.integer) -> float:
        """Schwarz's criterion."""
        return self.likelihood - 0.5 * len(self.free) * np.log(max(moves, 2))

    @property
    def kind(self) -> str:
        """The motion's name."""
        persistence, share = self.motion().persistence[:-1], self.base.share[:-1]
        if np.ptp(persistence) > 0.5 and share.min() > 0.02:
            return "switching"
        if persistence[share.argmax()] < 0.3:
            return "brownian"
        return "accelerating" if self.values[CARRY] > 0.3 else "steady"


def simple_fit(paths: Paths, spacing: np.ndarray, rounds: int) -> Fit:
    """The best of Brownian, steady and accelerating motion. The paths must hold at least one move."""
    fits = [
        _by_moments(paths, order, spacing)
        for order in range(1, 4)
        if order == 1 or len(_differences(paths, order))
    ]
    moves = np.count_nonzero(paths.steps)
    fits = sorted((improve(fit, paths, 0) for fit in fits), key=lambda fit: -fit.merit(moves))
    hopeful = [fit for fit in fits[:2] if fit.likelihood >= fits[0].likelihood - HOPELESS * moves]
    return max((improve(fit, paths, rounds) for fit in hopeful), key=lambda fit: fit.merit(moves))


def best_fit(paths: Paths, spacing: np.ndarray) -> Fit:
    """The best of the simple kinds, of one with heavy tails, and of switching between two."""
    simple, moves = simple_fit(paths, spacing, 2), np.count_nonzero(paths.steps)
    rivals = [improve(fit, paths, 0) for fit in (_heavy_tailed(simple), _switching(simple, paths))]
    rivals = [
        improve(fit, paths, 1) for fit in rivals if fit.likelihood > simple.likelihood - HOPELESS * moves
    ]
    rivals = sorted(rivals, key=lambda fit: -fit.likelihood)[:1]
    rivals = [improve(fit, paths, 2) for fit in rivals if fit.likelihood > simple.likelihood]
    return max([simple, *rivals], key=lambda fit: fit.merit(moves))


def with_neighbours(fit: Fit) -> Fit:
    """The fit, set free to follow the neighbours."""
    values = fit.values.copy()
    values[FOLLOW] = 0.8
    return replace(
        fit, values=values, prior=values, free=tuple(sorted({*fit.free, PERSISTENCE[0], FOLLOW, SWAY}))
    )


def improve(fit: Fit, paths: Paths, rounds: int) -> Fit:
    """Climb the likelihood by scoring, with the outer product of the moves' scores for its curvature."""
    extra = len(fit.values) - PER_AXIS
    low, high = np.append(LOW, [-12.0] * extra), np.append(HIGH, [6.0] * extra)
    low[LEVEL[1]], high[LEVEL[1]] = fit.least_jolt, fit.least_jolt + 12
    firmness, free = np.append(FIRMNESS, [0.2] * extra), np.array(fit.free)
    values = fit.values.clip(low, high)

    def follow(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return follow_variants(paths, fit.base, fit.variants(np.atleast_2d(points)))

    def height(values: np.ndarray, each: np.ndarray) -> float:
        return float(each.sum() - 0.5 * firmness @ (values - fit.prior) ** 2)

    each, modes = follow(values)
    for _ in range(rounds):
        nudged = values + 1e-4 * np.eye(len(values))[free]
        parts = np.array_split(nudged, min(thread_count(), len(nudged)))
        scores = (np.concatenate([part[0] for part in thread_map(follow, parts)]) - each) / 1e-4
        slope = scores.sum(axis=1) - (firmness * (values - fit.prior))[free]
        loose = ~(((values <= low)[free] & (slope < 0)) | ((values >= high)[free] & (slope > 0)))
        scores -= scores.mean(axis=1, keepdims=True)
        step = np.zeros(len(values))
        step[free[loose]] = _step(
            scores[loose] @ scores[loose].T + np.diag(firmness[free[loose]]), slope[loose]
        )
        start, origin = height(values, each), values
        for length in (1.0, 2.0, 0.3, 0.1):
            if (height(values, each) > start) != (length == 2.0):
                continue
            trial = (origin + length * step).clip(low, high)
            outcome = follow(trial)
            if height(trial, outcome[0]) > height(values, each):
                values, (each, modes) = trial, outcome
        if height(values, each) - start < WORTHWHILE * each.size:
            break
    fit = replace(fit, values=values, likelihood=float(each.sum()))
    return replace(fit, base=_measured(fit, paths, modes))


def _step(curvature: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Newton's step, damped until no parameter moves far."""
    damping = 0.0
    while (
        np.abs(step := np.linalg.solve(curvature + damping * np.eye(len(slope)), slope)).max(initial=0) > 1.5
    ):
        damping = 3 * damping + 1
    return step


def _differences(paths: Paths, order: int) -> np.ndarray:
    """Differences of position of that order, where no frame is skipped."""
    differences = _padded_differences(paths, order)
    return differences[~np.isnan(differences[:, 0])]


def _padded_differences(paths: Paths, order: int) -> np.ndarray:
    steps = paths.steps[:, None]
    least = steps[steps > 0].min()
    return np.diff(np.where(steps == least, paths.move / least, np.nan), order - 1, axis=0)


def _trimmed_mean(values: np.ndarray, share: float) -> np.ndarray:
    """Of each column. (Importing scipy.stats for its version takes longer than most linking does.)"""
    cut = int(share * len(values))
    return np.sort(values, axis=0)[cut : len(values) - cut].mean(axis=0)


def _typical_square(values: np.ndarray) -> np.ndarray:
    """The variance of each column about zero, little moved by outliers."""
    return _trimmed_mean(values**2, 0.1) / 0.7001  # what the trimming leaves of a normal variance


def _by_moments(paths: Paths, order: int, spacing: np.ndarray) -> Fit:
    """A start, from the variance of the differences and their correlation, which noise makes negative."""
    axes, padded = len(spacing), _padded_differences(paths, order)
    drift = np.median(_differences(paths, 1), axis=0)
    padded = padded - drift * (order == 1)
    known, sums = ~np.isnan(padded[:, 0]), padded[1:] + padded[:-1]
    floor = (FINEST * spacing) ** 2 + (drift**2 / known.sum() ** 2 if order == 1 else 0)
    variance, sums = _typical_square(padded[known]) + floor, sums[~np.isnan(sums[:, 0])]
    lagged = _typical_square(sums) / 2 - variance if len(sums) > 10 else np.zeros(axes)
    from_noise = np.clip(-lagged * (order + 1) / order / variance, 0.05, 0.97)
    process, noise = variance * (1 - from_noise), variance * from_noise / comb(2 * order, order)
    unit = process + 2 * order * noise
    least_jolt = max(np.log(4), float(np.mean(np.log((LEAST_JOLT * spacing) ** 2 / unit))))
    values = np.zeros(PER_AXIS + 2 * axes)
    values[PERSISTENCE], values[CARRY] = order > 1, 0.9 * (order > 2)
    values[LEVEL[1]], values[ODDS] = max(np.log(12), least_jolt), [0, -4.5, 0, 0, 0, -1.5]
    values[PER_AXIS:] = np.log(np.concatenate([process / unit, noise / unit]))
    free = [*[PERSISTENCE[0], CARRY][: order - 1], LEVEL[1], ODDS[1], *range(PER_AXIS, len(values))]
    if paths.cues.excess.any():
        values[TRUST] = 0.5
        free.append(TRUST)
    blank = Motion._make([np.empty(0)] * 7 + [np.array([0.99, 0.01]), drift, unit, unit, 0.0, 0.0])
    fit = Fit(values, tuple(free), False, unit, least_jolt, blank, values)
    return replace(fit, base=_measured(fit, paths, None))


def _mixed(simple: Fit, values: np.ndarray, transition: list[list[float]], free: list[int]) -> Fit:
    odds = np.array(transition)
    values[ODDS] = np.log(odds[:, 1:] / odds[:, :1]).ravel()
    share = np.linalg.matrix_power(odds, 64)[0]
    base = simple.base._replace(share=share, first_step=simple.base.first_step[[0, 0, 1]])
    free = sorted({*simple.free, *LEVEL, *ODDS, *free})
    return replace(simple, values=values, prior=values, free=tuple(free), mixed=True, base=base)


def _heavy_tailed(simple: Fit) -> Fit:
    """Calm and rough spells of the same kind of motion."""
    values, process = simple.values.copy(), slice(PER_AXIS, PER_AXIS + len(simple.unit))
    values[PERSISTENCE], values[LEVEL[0]] = values[PERSISTENCE[0]], values[process].mean() + 1.2
    values[process] -= 0.8
    transition = [[0.93, 0.067, 0.003], [0.17, 0.8, 0.03], [0.1, 0.5, 0.4]]
    return _mixed(simple, values, transition, [BLUR[0], *PERSISTENCE * (PERSISTENCE[0] in simple.free)])


def _switching(simple: Fit, paths: Paths) -> Fit:
    """Runs and Brownian spells. The jolt is the first step of a run, in any direction."""
    values, axes = simple.values.copy(), len(simple.unit)
    squares = ((_differences(paths, 1) - simple.base.drift) ** 2 / simple.unit).mean(axis=1)
    slow, fast = np.quantile(squares, [0.25, 0.8]) + 1e-3
    values[PERSISTENCE], values[CARRY], values[LEVEL] = [1, 0, 0], 0, np.log([slow, fast])
    values[PER_AXIS : PER_AXIS + axes] = np.log(0.15)
    values[PER_AXIS + axes :] = np.minimum(values[PER_AXIS + axes :], np.log(0.1 * slow))
    transition = [[0.91, 0.08, 0.01], [0.01, 0.92, 0.07], [0.85, 0.1, 0.05]]
    least_jolt = min(simple.least_jolt, max(np.log(fast), simple.least_jolt - 2))
    return _mixed(replace(simple, least_jolt=least_jolt), values, transition, [PERSISTENCE[0]])


def _measured(fit: Fit, paths: Paths, modes: np.ndarray | None) -> Motion:
    """What needs no search: the modes' shares, the drift, and the velocities that newborns have."""
    base, moved = fit.base, np.flatnonzero(paths.steps)
    step, flow = paths.move[moved] / paths.steps[moved, None], paths.cues.flow[moved - 1, 0]
    weight = np.ones((len(moved), len(base.share)))
    if modes is not None:
        weight = modes[moved]
        base = base._replace(share=(weight.sum(axis=0) + FEW * base.share) / (len(moved) + FEW))
    drift = base.drift if flow.any() else _trimmed_mean(step, 0.02)
    own, shared = (step - drift) / np.sqrt(fit.unit), flow / np.sqrt(fit.unit)
    follow = float(np.clip((own * shared).sum() / ((shared**2).sum() + 1), 0, 1.2))
    squares = (step - drift - follow * flow) ** 2 + fit.unit * FINEST + (drift**2).sum() / len(moved) ** 2
    first_step = (weight.T @ squares + FEW * squares.mean(axis=0)) / (weight.sum(axis=0)[:, None] + FEW)
    first_step[-1] = np.maximum(first_step[-1], 4 * squares.mean(axis=0))  # room for a rare fast newborn
    changes = _differences(paths, 2)
    change = (changes**2).mean(axis=0) if len(changes) else fit.unit
    change = np.maximum(change - 6 * fit.motion().noise[0], 0.05 * np.maximum(change, fit.unit))
    return base._replace(drift=drift, first_step=first_step, first_change=change, first_follow=follow)
