"""Ghosts are told from tracers by how well their neighbours predict them.

With P the inverse of the samples' covariance and w = P y, a track that is left out misses its prediction by
P_tt^-1 w_t, with the covariance P_tt^-1. So one inverse gives every track's test.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit, logit

from pathline.analysis.flow.covariance import Covariance, Kriging, Samples
from pathline.analysis.flow.kinematics import Tracers
from pathline.analysis.flow.patches import cores, nearest_rows, strays
from pathline.threads import thread_map

CORE = 32  # tracers that a patch judges
NEIGHBOURS = 64  # tracers that it holds, so that those of the core have neighbours all round
TAIL = 5.0  # degrees of freedom of the misses; turbulence is intermittent
LONG = 6  # frames, from which tracks are alike in how often they are ghosts
MOST_REMOVED = 0.4  # of a patch; beyond that, nothing says which are the ghosts
WILD = 30.0  # standard deviations by which no tracer misses, however long its track
MOST_MISFIT = 25.0  # that one tracer adds to its neighbours' errors


class GhostModel(NamedTuple):
    """A model of how common ghosts are, and of how they move."""

    share: np.ndarray  # by the number of frames in which a track is seen, up to LONG
    spread: np.ndarray  # of their velocities along each axis, which is that of all tracks

    def log_odds(self, tracers: Tracers) -> np.ndarray:
        """Return the odds that each track is a ghost, before its velocity is looked at."""
        real = (1 - self.share[np.minimum(tracers.seen, LONG)]) * tracers.trust
        return -logit(np.clip(real, 0.05, 1 - 1e-6))


class Verdicts(NamedTuple):
    """One patch's judgement of each of its tracks."""

    ghost: np.ndarray  # the probability
    misfit: np.ndarray
    kept: np.ndarray


def velocity_samples(tracers: Tracers, time: float = 0.0) -> Samples:
    """Return the velocities as samples of a field."""
    times, stream = np.full(len(tracers.seen), time), tracers.velocity.mean(axis=0)
    return Samples(
        tracers.position, times, tracers.particle, tracers.velocity, tracers.velocity_variance, stream
    )


def _student(squares: np.ndarray, log_determinant: np.ndarray | float, axes: int) -> np.ndarray:
    """Return the log density of Student's t, without the constant that both hypotheses share."""
    return -log_determinant / 2 - (TAIL + axes) / 2 * np.log1p(squares / TAIL)


def judged(model: Covariance, ghosts: GhostModel, samples: Samples, log_odds: np.ndarray) -> Verdicts:
    """Remove the likeliest ghost of one frame's patch and test the rest again, until none is likely."""
    count, axes = samples.value.shape
    kriging, kept = Kriging(model, samples), np.ones(count, bool)
    P, own = kriging.precision(), np.arange(count)[:, None] + count * np.arange(axes)
    wide = np.square((samples.value - samples.stream) / ghosts.spread).sum(axis=1)
    as_ghost = log_odds + _student(wide, 2 * np.log(ghosts.spread / kriging.components).sum(), axes)
    ghost, misfit = np.ones(count), np.ones(count)
    while True:
        rows = own[kept]
        blocks, w = P[rows[:, :, None], rows[:, None]], (P @ kriging.values)[rows]
        squares = (np.linalg.solve(blocks, w[..., None])[..., 0] * w).sum(axis=1)
        scale = max(np.median(squares) / (axes - 2 / 3), 0.1)  # by chi-squared's median
        as_tracer = _student(squares / scale, axes * np.log(scale) - np.linalg.slogdet(blocks)[1], axes)
        odds = np.where(squares > WILD**2 * scale, np.inf, as_ghost[kept] - as_tracer)
        ghost[kept], misfit[kept] = expit(odds), np.minimum(squares / axes, MOST_MISFIT * max(scale, 1))
        if odds.max() <= 0 or kept.sum() - 1 < max((1 - MOST_REMOVED) * count, 3):
            return Verdicts(ghost, misfit, kept)
        # A ghost spoils its neighbours' predictions too, but its own miss is the largest.
        worst = np.where(odds > 0, np.log(squares + 1e-300) + log_odds[kept] / TAIL, -np.inf).argmax()
        P -= P[:, rows[worst]] @ np.linalg.solve(blocks[worst], P[rows[worst]])
        kept[np.flatnonzero(kept)[worst]] = False


def without_ghosts(tracers: Tracers, model: Covariance, ghosts: GhostModel) -> Tracers:
    """Keep the tracers that their neighbours bear out, with their misfits. Doubtful ones weigh less."""
    tracers = tracers.take(~strays(tracers.position))
    samples, log_odds, tree = velocity_samples(tracers), ghosts.log_odds(tracers), KDTree(tracers.position)

    def judge(core: np.ndarray) -> list[np.ndarray]:
        near = nearest_rows(tree, tracers.position[core].mean(axis=0), NEIGHBOURS)
        rows = np.concatenate([core, near[~np.isin(near, core)]])
        return [each[: len(core)] for each in judged(model, ghosts, samples.take(rows), log_odds[rows])]

    groups = cores(tracers.position, CORE if tree.n > NEIGHBOURS else NEIGHBOURS)
    order = np.argsort(np.concatenate(groups))
    ghost, misfit, kept = (
        np.concatenate(each)[order] for each in zip(*thread_map(judge, groups), strict=True)
    )
    variance = tracers.velocity_variance + doubt(ghost, misfit, model)
    return tracers._replace(misfit=misfit, velocity_variance=variance, trust=1 - ghost).take(kept)


def doubt(ghost: np.ndarray, misfit: np.ndarray, model: Covariance) -> np.ndarray:
    """Return the variance that the chance of being a ghost adds to a velocity."""
    return (ghost * misfit * model.unresolved**2)[:, None]
