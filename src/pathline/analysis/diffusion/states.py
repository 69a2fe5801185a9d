"""Gives each row its state of diffusion, and each state the figures that are published about it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pathline.analysis.diffusion.state_learning import NUDGE, StateFit, learn_states, surviving
from pathline.analysis.diffusion.switching import (
    CENSORED,
    ENDS,
    STAYS,
    UNSEEN,
    SwitchingModel,
    TrackFrames,
    filter_states,
)
from pathline.analysis.diffusion.walks import Walks, continues, selected
from pathline.tables import numbers

LONGEST_GAP = 30  # frames; a longer one cuts the track, as nothing is remembered across it
MOST_CONDITIONED = 5  # frames; tracks that were dropped for being longer than this cannot be allowed for
LEAST_ENDS = 20  # of tracks, from which each state's chance of ending is learned
LEAST_EXITS = 3.0  # from a state, without which its residence time is unknown
JUMP_BINS = 50  # in the histogram of jump lengths
SHOWN_JUMPS = 0.998  # the quantile at which it ends, so that wrong links do not stretch it
WIDEST_STATED = 10.0  # times the usual variance; a larger stated one is taken as that


class States(NamedTuple):
    """The learned states from slow to fast, in the walks' lengths and in steps of the movie."""

    rows: np.ndarray  # of the table; those that have no link are not among them
    chances: np.ndarray  # (rows, states)
    figures: pd.DataFrame  # by state; each column but the first has a twin that ends in _error
    noise: float  # a position's standard deviation in the plane
    exposure: float
    wrong: float
    shortest: int  # the frames of the shortest track
    jumps: dict[str, list]  # `edges`; and in each bin the `counts` and what each state is `expected` to give


def states_of(
    walks: Walks, stated: np.ndarray, at_end: np.ndarray, count: int | None, exposure: float | None
) -> States:
    """Learn the states and apply them.

    By row of the table, `stated` has the positions' variances and `at_end` whether the movie ends there.
    """
    walks = selected(walks, walks.duration < LONGEST_GAP + 1.5)
    lengths = np.sum(walks.moves**2, axis=1)
    unit = float(np.sqrt(np.median(lengths[lengths > 0])))
    frames, rows = _frames_of(walks._replace(moves=walks.moves / unit), stated, at_end)
    seen = np.add.reduceat(rows >= 0, frames.starts[:-1])
    ends, stays = (np.count_nonzero(frames.fate == fate) for fate in (ENDS, STAYS))
    ending = ends / (ends + stays) if ends >= LEAST_ENDS else 0.0
    if not ending:
        frames.fate[frames.fate != UNSEEN] = CENSORED
    fit = learn_states(frames, count, exposure, min(int(seen.min()), MOST_CONDITIONED), ending)
    model = fit.model()
    order = np.argsort(model.variance)
    chances = filter_states(frames, model, True)[1]
    figures = _figures(fit, order, int(seen.max()), unit, chances.sum(axis=0)[order])
    return States(
        rows[rows >= 0],
        chances[rows >= 0][:, order],
        figures,
        float(np.sqrt(model.noise[:, 0].sum())) * unit,
        min(model.exposure, 1.0),
        model.wrong,
        int(seen.min()),
        _jumps(frames, model, chances, order, unit),
    )


def _frames_of(walks: Walks, stated: np.ndarray, at_end: np.ndarray) -> tuple[TrackFrames, np.ndarray]:
    """Lay the walks out frame by frame, and give the table's row in each frame; -1 in a gap."""
    fresh, spans = ~continues(walks), np.rint(walks.duration).clip(1).astype(np.int64)
    arrival = np.cumsum(spans + fresh) - 1
    size, starts = arrival[-1] + 1, (arrival - spans)[fresh]
    rows, move, duration = np.full(size, -1), np.zeros((size, walks.moves.shape[1])), np.ones(size)
    rows[arrival - spans], rows[arrival], move[arrival] = *walks.rows.T, walks.moves
    lasts = np.append(starts[1:], size) - 1
    duration[np.delete(np.arange(size), lasts)] = np.repeat(walks.duration / spans, spans)
    # No track could end before the shortest one did, nor go on after the longest.
    count = np.cumsum(rows >= 0)
    age = count - np.repeat(count[starts], lasts - starts + 1) + 1
    fate = np.where((age >= MOST_CONDITIONED) & (age < age[lasts].min()), CENSORED, STAYS)
    fate[lasts] = np.where(at_end[rows[lasts]] | (age[lasts] == age.max()), CENSORED, ENDS)
    fate[rows < 0] = UNSEEN
    return TrackFrames(np.append(starts, size), move, stated[rows], duration, fate.astype(np.int8)), rows


def _figures(fit: StateFit, order: np.ndarray, longest: int, unit: float, frames: np.ndarray) -> pd.DataFrame:
    """Tabulate the states, with standard errors by the delta method. `frames` were spent in each."""

    def values(model: SwitchingModel) -> pd.DataFrame:
        rates = _rates(model.transitions[np.ix_(order, order)])
        columns = {
            "coefficient": model.variance[order] / 2 * unit**2,
            "share": _shares(model, longest)[order],
            "residence": 1 / np.maximum(rates.sum(axis=1), 1e-30),
            "loss": -np.log1p(-model.ending[order]) if fit.settings.endings else np.nan,
        }
        return pd.DataFrame(columns | {f"rate_to_{k}": column for k, column in enumerate(rates.T)})

    found = values(fit.model())
    slopes = (
        np.array([values(fit.model(step)) - found for step in NUDGE * np.eye(len(fit.covariance))]) / NUDGE
    )
    errors = np.sqrt(np.einsum("aij,ab,bij->ij", slopes, fit.covariance, slopes).clip(0))
    errors = pd.DataFrame(errors, columns=found.columns)
    unknown = (frames / found["residence"] < LEAST_EXITS) | (errors["residence"] > found["residence"])
    found.loc[unknown, "residence"] = errors.loc[unknown, "residence"] = np.nan
    both = {name + end: part[name] for name in found for end, part in (("", found), ("_error", errors))}
    return pd.DataFrame(both).rename_axis("state")


def _rates(transitions: np.ndarray) -> np.ndarray:
    """Give the rates in continuous time between different states: the logarithm of the matrix."""
    values, vectors = np.linalg.eig(transitions)
    rates = (vectors * np.log(values.astype(complex))) @ np.linalg.pinv(vectors)
    return rates.real.clip(0) * (1 - np.eye(len(rates)))


def _shares(model: SwitchingModel, longest: int) -> np.ndarray:
    """Give each state's share of the molecules in focus, those too that stayed too briefly to be tracked."""
    identity = np.eye(len(model.initial))
    summing = np.block([[surviving(model), identity], [0 * identity, identity]])
    frames = model.initial @ np.linalg.matrix_power(summing, longest)[: len(identity), len(identity) :]
    return frames / frames.sum()


def _jumps(
    frames: TrackFrames, model: SwitchingModel, chances: np.ndarray, order: np.ndarray, unit: float
) -> dict[str, list]:
    """Count the jumps in the plane between successive frames by length, beside what the model expects."""
    leaves = (frames.fate[:-1] != UNSEEN) & (frames.fate[1:] != UNSEEN)
    leaves[frames.starts[1:-1] - 1] = False
    lengths = np.linalg.norm(frames.move[1:][leaves, :2], axis=1)
    edges = np.linspace(0, np.quantile(lengths, SHOWN_JUMPS) or 1.0 if len(lengths) else 1.0, JUMP_BINS + 1)
    weights = chances[:-1][leaves].sum(axis=0)[:, None] * model.transitions
    before, after = model.variance[:, None], model.variance
    late = model.lead + min(model.exposure, 1) / 3
    early = 1 - late - min(model.exposure, 1) / 3
    variance = before * early + after * late + 2 * model.noise[:, 0].sum()
    expected = np.sum(
        weights[..., None]
        * np.diff(special.chdtr(min(frames.move.shape[1], 2), edges**2 / variance[..., None])),
        axis=1,
    )
    counts = np.histogram(lengths, edges)[0]
    return {"edges": (edges * unit).tolist(), "counts": counts.tolist(), "expected": expected[order].tolist()}


def stated_variances(table: pd.DataFrame, axes: list[str]) -> np.ndarray:
    """Give the positions' stated variances over their median; 1 where none is stated."""
    stated = np.ones((len(table), len(axes)))
    for column, name in zip(stated.T, (f"{axis}_error" for axis in axes), strict=True):
        errors = numbers(table, [name])[:, 0] if name in table else np.zeros(0)
        if (known := np.isfinite(errors) & (errors > 0)).any():
            column[known] = np.square(errors[known] / np.median(errors[known])).clip(max=WIDEST_STATED)
    return stated
