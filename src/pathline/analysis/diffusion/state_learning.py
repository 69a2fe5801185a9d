"""Learns the states of diffusion by maximum likelihood, and how many there are by the Bayesian criterion.

The optimiser is that of Berndt, Hall, Hall and Hausman: the outer products of the frames' scores stand for
the curvature, and their inverse is the covariance of the estimates. Lengths are in typical steps.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from pathline.analysis.diffusion.switching import CENSORED, UNSEEN, SwitchingModel, TrackFrames, filter_states
from pathline.threads import thread_map

MOST_STATES = 6
SEARCH_FRAMES = 40_000  # of a longer table, so many choose the number of states
DISTINCT = 1.6  # the least ratio of two states' mean squared steps; closer ones are one state's spread
LEAST_STAY = 0.5  # a state that is left sooner is a frame in which the molecule switched, or a bad link
PRIOR_SPREAD = 3.0  # of every unknown about its first guess; it only decides what the data leave open
NUDGE = 1e-5  # for derivatives
MOST_ROUNDS = 40
LAST_ROUNDS = 3  # on the whole of a longer table
CONVERGED = 0.05  # the gain in log-likelihood that is not worth a further round
LONGEST_STRIDE = 1.5  # of an unknown in one round
HOPE = 8.0  # a trial is given up when so many more rounds like its last would not win
BLOCKS = 20_000  # of frames, whose scores are summed
LONGEST_EXPOSURE = 1.3  # frames; beyond 1, so that an open shutter is not at the end of the range
WRONG_REACH = 0.999  # a wrong link is about as long as this quantile of all steps
FIRST_STAY = 0.93  # the first guess at the chance that a state lasts through a frame
FIRST_WRONG = 0.001  # the first guess at the share of wrong links


class StateSettings(NamedTuple):
    """The parts of the model that are given, and not learned."""

    exposure: float | None
    conditioned: int  # the frames that every track was required to have
    wrong_variance: float
    endings: bool = False  # whether the ends of tracks are modelled


class StateFit(NamedTuple):
    """The unknowns by name, each on a scale without bounds, and what the data say of them."""

    unknowns: dict[str, np.ndarray]
    settings: StateSettings
    log_likelihood: float
    covariance: np.ndarray

    def model(self, change: np.ndarray | float = 0.0) -> SwitchingModel:
        """Build the model, with the unknowns changed by so much."""
        return _model(_unpacked(_packed(self.unknowns) + change, self.unknowns), self.settings)


def _packed(unknowns: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate(list(unknowns.values()))


def _unpacked(vector: np.ndarray, like: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return dict(
        zip(like, np.split(vector, np.cumsum([len(part) for part in like.values()])[:-1]), strict=True)
    )


def _model(unknowns: dict[str, np.ndarray], settings: StateSettings) -> SwitchingModel:
    count = len(unknowns["variance"])
    odds = np.zeros((count, count))
    odds[~np.eye(count, dtype=bool)] = unknowns["transitions"]
    noise = np.exp(unknowns["noise"])[[0, 0, -1]]  # depth has its own
    stated = special.expit(unknowns["stated"]).sum()
    learned = LONGEST_EXPOSURE * special.expit(unknowns["exposure"]).sum()
    exposure = float(learned if settings.exposure is None else settings.exposure)
    return SwitchingModel(
        np.exp(unknowns["variance"]),
        special.softmax(odds, axis=1),
        special.softmax(np.append(0, unknowns["initial"])),
        special.expit(unknowns["ending"]) if settings.endings else np.zeros(count),
        np.array([noise * (1 - stated), noise * stated]),
        exposure,
        float(max(1 - exposure, 0) / 2 * special.expit(unknowns["lead"][0])),
        float(special.expit(unknowns["wrong"][0])),
        settings.wrong_variance,
    )


def _first_guess(frames: TrackFrames, count: int, settings: StateSettings) -> dict[str, np.ndarray]:
    squares = np.mean(frames.move**2, axis=1)
    local = ndimage.uniform_filter1d(squares[squares > 0], 4)
    low, high = np.log(np.quantile(local, [0.1, 0.93]).clip(1e-6))
    return {
        "variance": np.linspace(low - 0.7, high, count) if count > 1 else np.zeros(1),
        "transitions": np.full(count * (count - 1), special.logit((1 - FIRST_STAY) / max(count - 1, 1))),
        "initial": np.zeros(count - 1),
        "noise": np.full(1 + (frames.move.shape[1] == 3), low - 1.2),
        "stated": np.zeros(int(np.ptp(frames.stated) > 0)),
        "exposure": np.full(int(settings.exposure is None), 0.7),
        "lead": np.ones(1),
        "wrong": special.logit([FIRST_WRONG]),
    }


def _log_likelihoods(frames: TrackFrames, model: SwitchingModel, settings: StateSettings) -> np.ndarray:
    """Give each block's log-likelihood, given that its tracks were long enough to be kept."""
    logs = np.log(filter_states(frames, model, False)[0])
    if settings.endings:
        onward = np.linalg.matrix_power(surviving(model), settings.conditioned - 1)
        logs[frames.starts[:-1]] -= np.log(model.initial @ onward.sum(axis=1))
    return np.add.reduceat(logs, np.arange(0, len(logs), len(logs) // BLOCKS + 1))


def surviving(model: SwitchingModel) -> np.ndarray:
    """Give the chance that a molecule in each state is seen in the next frame, in each state."""
    return (1 - model.ending)[:, None] * model.transitions


def _maximised(
    frames: TrackFrames,
    start: StateFit,
    centre: np.ndarray,
    rounds: int = MOST_ROUNDS,
    to_beat: float = -np.inf,
) -> StateFit:
    """Climb from the `start`, under a wide prior about the `centre`."""

    def blocks(at: np.ndarray) -> np.ndarray:
        return _log_likelihoods(frames, _model(_unpacked(at, start.unknowns), start.settings), start.settings)

    def posterior(at: np.ndarray, logs: np.ndarray) -> float:
        return float(logs.sum() - np.sum((at - centre) ** 2) / (2 * PRIOR_SPREAD**2))

    at = _packed(start.unknowns)
    logs, identity = blocks(at), np.eye(len(at))
    for number in range(rounds):
        scores = (np.array(list(thread_map(blocks, at + NUDGE * identity))) - logs) / NUDGE
        slope = scores.sum(axis=1) - (at - centre) / PRIOR_SPREAD**2
        curvature = scores @ scores.T + identity / PRIOR_SPREAD**2
        before, damping = posterior(at, logs), 0.0
        for _ in range(30):
            step = np.linalg.solve(curvature + damping * identity, slope)
            if (
                np.abs(step).max() < LONGEST_STRIDE
                and posterior(at + step, tried := blocks(at + step)) > before
            ):
                at, logs = at + step, tried
                break
            damping = 4 * damping + 0.25
        gain = posterior(at, logs) - before
        if gain < CONVERGED or (number >= 3 and logs.sum() + HOPE * gain < to_beat):
            break
    return StateFit(
        _unpacked(at, start.unknowns), start.settings, float(logs.sum()), np.linalg.inv(curvature)
    )


def _fitted(frames: TrackFrames, settings: StateSettings, count: int, to_beat: float = -np.inf) -> StateFit:
    guess = _first_guess(frames, count, settings)
    return _maximised(
        frames, StateFit(guess, settings, -np.inf, np.zeros(0)), _packed(guess), to_beat=to_beat
    )


def _is_distinct(model: SwitchingModel) -> bool:
    seen = np.sort(model.variance) + model.noise[:, 0].sum() / 2
    return bool((seen[1:] > DISTINCT * seen[:-1]).all() and model.transitions.diagonal().min() > LEAST_STAY)


def _some_of(frames: TrackFrames) -> TrackFrames:
    """Take whole tracks, or stretches of long ones, evenly from all over the table."""
    if len(frames.fate) <= SEARCH_FRAMES:
        return frames
    fresh = np.zeros(len(frames.fate), bool)
    fresh[frames.starts[:-1]] = True
    fresh[:: SEARCH_FRAMES // 40] |= frames.fate[:: SEARCH_FRAMES // 40] != UNSEEN
    chosen = np.random.default_rng(0).random(np.count_nonzero(fresh)) < SEARCH_FRAMES / len(fresh)
    kept = chosen[np.cumsum(fresh) - 1]
    starts = np.append(np.flatnonzero(fresh[kept]), np.count_nonzero(kept))
    return TrackFrames(starts, *(part[kept] for part in frames[1:]))


def learn_states(
    frames: TrackFrames, count: int | None, exposure: float | None, conditioned: int, ending: float
) -> StateFit:
    """Fit so many states, or as many as the steps show. `ending` is the usual chance that a track ends.

    The number is chosen without the lengths of the tracks, which can be odd for many other reasons.
    """
    wide = float(np.quantile(np.mean(frames.move**2, axis=1), WRONG_REACH))
    settings, some = StateSettings(exposure, conditioned, max(wide, 1.0)), _some_of(frames)
    steps_only = some._replace(fate=np.where(some.fate == UNSEEN, UNSEEN, CENSORED).astype(some.fate.dtype))
    fit_with = partial(_fitted, steps_only, settings)
    fit = fit_with(count or 1)
    for more in range(2, 2 if count else MOST_STATES + 1):
        to_beat = fit.log_likelihood + more * np.log(len(some.fate))  # a further state has 2 x more unknowns
        trial = fit_with(more, to_beat)
        if trial.log_likelihood < to_beat or not _is_distinct(trial.model()):
            break
        fit = trial
    guess = _first_guess(some, len(fit.unknowns["variance"]), settings)
    if ending:
        added = {"ending": np.full(len(guess["variance"]), special.logit(ending))}
        guess, fit = (
            guess | added,
            fit._replace(unknowns=fit.unknowns | added, settings=settings._replace(endings=True)),
        )
        fit = _maximised(some, fit, _packed(guess))
    return fit if some is frames else _maximised(frames, fit, _packed(guess), LAST_ROUNDS)
