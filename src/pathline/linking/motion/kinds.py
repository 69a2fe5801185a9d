"""The kinds of motion: a start for each from known tracks, and the choice among them by BIC."""

from dataclasses import replace
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pathline.linking.motion.filter import Motion
from pathline.linking.motion.fitting import FINEST, improve, measured, trimmed_mean
from pathline.linking.motion.parameters import MAIN, MANOEUVRE, SECOND, Fit, blank_vector, named
from pathline.linking.motion.paths import Paths

# A manoeuvre reaches at least this share of the spacing: where there is room, a track survives any.
LEAST_MANOEUVRE = 0.05
# This share of the manoeuvres has a power-law tail, so that one beyond all seen so far is still possible.
TAIL = 0.05
# A kind of motion that starts this far behind, in log-likelihood for each move, is not pursued.
HOPELESS = 0.3


class Scales(NamedTuple):
    """What the spots say of lengths before any is linked. Each is (axes,)."""

    spacing: np.ndarray
    rounding: np.ndarray  # the least variance of a position, as from rounding


def simple_fit(paths: Paths, scales: Scales, rounds: int) -> Fit:
    """Fit the best of Brownian, steady and accelerating motion. The paths must hold at least one move."""
    fits = [
        _by_moments(paths, order, scales)
        for order in range(1, 4)
        if order == 1 or len(paths.differences(order))
    ]
    moves = np.count_nonzero(paths.steps)
    fits = sorted((improve(fit, paths, 0) for fit in fits), key=lambda fit: fit.bic(moves))
    hopeful = [fit for fit in fits[:2] if fit.likelihood >= fits[0].likelihood - HOPELESS * moves]
    return min((improve(fit, paths, rounds) for fit in hopeful), key=lambda fit: fit.bic(moves))


def best_fit(paths: Paths, scales: Scales) -> Fit:
    """Fit the best of the simple kinds, of one with heavy tails, and of switching between two."""
    simple, moves = simple_fit(paths, scales, 2), np.count_nonzero(paths.steps)
    rivals = [improve(fit, paths, 0) for fit in (_heavy_tailed(simple), _switching(simple, paths))]
    rivals = [
        improve(fit, paths, 1) for fit in rivals if fit.likelihood > simple.likelihood - HOPELESS * moves
    ]
    rivals = sorted(rivals, key=lambda fit: -fit.likelihood)[:1]
    rivals = [improve(fit, paths, 2) for fit in rivals if fit.likelihood > simple.likelihood]
    return min([simple, *rivals], key=lambda fit: fit.bic(moves))


def two_populations(slow: Fit, fast: Fit, share: float) -> Fit:
    """Make a start for particles that keep to one of two motions, that share of them to the fast one."""
    values, free = fast.values.copy(), fast.free.copy()
    start, searched, calm = named(values), named(free), slow.motion()
    start.persistence[SECOND], searched.persistence[SECOND] = (
        calm.persistence[MAIN],
        calm.persistence[MAIN] > 0,
    )
    start.second_process[:] = np.log(calm.process[MAIN] / fast.unit).mean()
    start.noise[:] = np.log((calm.noise[MAIN] - slow.rounding) / fast.unit)
    searched.second_noise[:] = True
    swaps = 0.01
    transition = [[1, swaps * (1 - share), 0.01], [swaps * share, 1, 0.002], [0.5, 0.3, 0.2]]
    return _mixed(
        fast, values, free, transition / np.sum(transition, axis=1, keepdims=True), [share, 1 - share, 0.005]
    )


def with_neighbours(fit: Fit) -> Fit:
    """Set the fit free to follow the neighbours."""
    values, free = fit.values.copy(), fit.free.copy()
    named(values).flow_gain[:] = 0.8
    named(free).persistence[MAIN] = named(free).flow_gain[:] = named(free).flow_change_gain[:] = True
    return replace(fit, values=values, prior=values, free=free)


def _typical_square(values: np.ndarray) -> np.ndarray:
    """Return the variance of each column about zero, little moved by outliers."""
    return trimmed_mean(values**2, 0.1) / 0.7001  # what the trimming leaves of a normal variance


def _by_moments(paths: Paths, order: int, scales: Scales) -> Fit:
    """Make a start from the differences' variance and their correlation, which noise makes negative."""
    axes, padded = len(scales.spacing), paths.padded_differences(order)
    drift = np.median(paths.differences(1), axis=0)
    padded = padded - drift * (order == 1)
    known, sums = ~np.isnan(padded[:, 0]), padded[1:] + padded[:-1]
    floor = (
        (FINEST * scales.spacing) ** 2
        + 2 * scales.rounding
        + (drift**2 / known.sum() ** 2 if order == 1 else 0)
    )
    variance, sums = _typical_square(padded.T.compress(known, axis=1).T) + floor, sums[~np.isnan(sums[:, 0])]
    lagged = _typical_square(sums) / 2 - variance if len(sums) > 10 else np.zeros(axes)
    from_noise = np.clip(-lagged * (order + 1) / order / variance, 0.05, 0.97)
    process, noise = variance * (1 - from_noise), variance * from_noise / comb(2 * order, order)
    unit = process + 2 * order * noise
    least = max(np.log(4), float(np.mean(np.log((LEAST_MANOEUVRE * scales.spacing) ** 2 / unit))))
    values, free = blank_vector(axes), blank_vector(axes).astype(bool)
    start, searched = named(values), named(free)
    start.persistence[:], searched.persistence[MAIN] = order > 1, order > 1
    start.acceleration_gain[:], searched.acceleration_gain[:] = 0.9 * (order > 2), order > 2
    start.manoeuvre_process[:], searched.manoeuvre_process[:] = max(np.log(12), least), True
    start.to_manoeuvre[[MAIN, MANOEUVRE]], searched.to_manoeuvre[MAIN] = (-4.5, -1.5), True
    start.process[:], searched.process[:] = np.log(process / unit), True
    start.noise[:], searched.noise[:] = np.log(noise / unit), True
    if paths.covariates.excess.any():
        start.error_weight[:], searched.error_weight[:] = 0.5, True
    fit = Fit(values, free, False, unit, least, _unmeasured(drift, unit), values, scales.rounding)
    return replace(fit, base=measured(fit, paths, None))


def _unmeasured(drift: np.ndarray, unit: np.ndarray) -> Motion:
    """Make a base for a new fit, with nothing in the settings that are searched for."""
    searched = np.empty(0)
    return Motion(
        persistence=searched,
        acceleration_gain=searched,
        flow_gain=searched,
        flow_change_gain=searched,
        process=searched,
        noise=searched,
        transition=searched,
        share=np.array([0.99, 0.01]),
        drift=drift,
        initial_velocity=unit,
        initial_acceleration=unit,
        initial_flow_gain=0.0,
        error_weight=0.0,
        tail=TAIL,
    )


def _mixed(
    simple: Fit, values: np.ndarray, free: np.ndarray, transition: ArrayLike, share: ArrayLike | None = None
) -> Fit:
    """Make a start with all three modes."""
    odds, start, searched = np.array(transition), named(values), named(free)
    start.to_second[:], start.to_manoeuvre[:] = np.log(odds[:, [SECOND, MANOEUVRE]].T / odds[:, MAIN])
    searched.second_process[:] = searched.to_second[:] = searched.to_manoeuvre[:] = True
    shares = np.linalg.matrix_power(odds, 64)[0] if share is None else np.divide(share, np.sum(share))
    base = simple.base._replace(share=shares, initial_velocity=simple.base.initial_velocity[[0, 0, 1]])
    return replace(simple, values=values, prior=values, free=free, mixed=True, base=base)


def _heavy_tailed(simple: Fit) -> Fit:
    """Make a start for calm and rough spells of the same kind of motion."""
    values, free = simple.values.copy(), simple.free.copy()
    start, searched = named(values), named(free)
    start.persistence[:], searched.persistence[:] = start.persistence[MAIN], searched.persistence[MAIN]
    start.second_process[:], searched.second_noise[:] = start.process.mean() + 1.2, True
    start.process[:] -= 0.8
    return _mixed(simple, values, free, [[0.93, 0.067, 0.003], [0.17, 0.8, 0.03], [0.1, 0.5, 0.4]])


def _switching(simple: Fit, paths: Paths) -> Fit:
    """Make a start for runs and Brownian spells. The manoeuvre is a run's first step, in any direction."""
    values, free = simple.values.copy(), simple.free.copy()
    squares = ((paths.differences(1) - simple.base.drift) ** 2 / simple.unit).mean(axis=1)
    slow, fast = np.quantile(squares, [0.25, 0.8]) + 1e-3
    start = named(values)
    start.persistence[:], start.acceleration_gain[:], named(free).persistence[MAIN] = (1, 0, 0), 0, True
    start.process[:], start.second_process[:], start.manoeuvre_process[:] = np.log([0.15, slow, fast])
    start.noise[:] = np.minimum(start.noise, np.log(0.1 * slow))
    least = min(simple.least_manoeuvre, max(np.log(fast), simple.least_manoeuvre - 2))
    transition = [[0.91, 0.08, 0.01], [0.01, 0.92, 0.07], [0.85, 0.1, 0.05]]
    return _mixed(replace(simple, least_manoeuvre=least), values, free, transition)
