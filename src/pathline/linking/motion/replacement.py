"""Turnover in a packed sheet, where a newcomer takes the place that another has left.

Among spots that exclude each other, births are not strewn at random: there is room only in a vacancy. The
linker then sees one particle that jumps. So its moves are split into three kinds: ordinary steps, hops
across a vacancy, and replacements. Hops and replacements look alike by position, and only appearance or
the prior tells them apart.
"""

from math import lgamma
from typing import NamedTuple

import numpy as np

from pathline.linking.neighbourhood import Neighbourhood, ball_volume, evenly

# A newcomer lies this share of the spacing from the place that was left, as a root mean square.
VACANCY = 0.44
# It mostly comes from the side, so it lies on a shell round that place. This share lies anywhere within.
ANYWHERE = 0.25
# Some particles are livelier than others, so steps follow Student's t, with these degrees of freedom.
FREEDOM = 8
# Before appearance is looked at, this share of the moves across a vacancy are hops of one particle.
HOPS = 0.1
# The prior on the shares is worth this many links.
PRIOR_LINKS = 20
# This many spots measure the packing.
PROBES = 1000
# The least packing that matters. Random spots give 1.
PACKED = 1.35
# Four standard errors of that measure, times the root of the number of spots.
BY_CHANCE = 6.7
# Fewer spots in a frame cannot show how they pack.
FEWEST_SPOTS = 20
# Fewer links cannot show how spots are replaced.
FEWEST_LINKS = 200
# With a smaller share of replacements, no link is doubted.
RARE = 0.03
# If one long move foretells the next with more correlation than this, they belong to fast particles.
MEMORY = 0.2
# Expectation-maximisation takes at most this many rounds.
ROUNDS = 30
# It ends sooner if a round changes the law by less than this share.
SETTLED = 2e-3
# A link that may be a replacement is made from this probability up. Half the F1 is what maximises it.
WORTH_KEEPING = 0.45


class Replacement(NamedTuple):
    """The law of the moves. Shares are of steps, hops and replacements."""

    step_variance: np.ndarray  # (axes,) the squared scale of Student's t, over one step of time
    vacancy_variance: np.ndarray  # (axes,)
    shares: np.ndarray  # (2, 3) among the links to the next frame, and those over a gap


class Moves(NamedTuple):
    """Some links."""

    time: np.ndarray
    move: np.ndarray  # (n, axes) less the drift and the neighbours' part
    appearance: np.ndarray  # the likelihood ratio of one particle against two


def is_packed(frame: np.ndarray, position: np.ndarray, density: np.ndarray, spacing: np.ndarray) -> bool:
    """Tell whether the distances between nearest neighbours are far more regular than those of random spots.

    For random spots, the volume out to the nearest, times the density, is exponential: its median over its
    interquartile range is log 2 / log 3.
    """
    probes = evenly(np.flatnonzero(np.bincount(frame)[frame] >= FEWEST_SPOTS), PROBES)
    if len(probes) < FEWEST_LINKS:
        return False
    distance = Neighbourhood(frame, position, spacing).nearest(frame[probes], position[probes], 2)[0][:, 1]
    low, middle, high = np.quantile(ball_volume(len(spacing), distance) * density[probes], [0.25, 0.5, 0.75])
    # Slow spots show the same arrangement in every frame, so only one frame's worth is independent.
    least = max(PACKED, 1 + BY_CHANCE / np.sqrt(np.bincount(frame).max()))
    return bool(middle * np.log(3) > least * (high - low) * np.log(2))


def learn_replacement(moves: Moves, previous: np.ndarray, spacing: np.ndarray) -> Replacement | None:
    """Fit the law by EM, or return None if replacements are rare. `previous` is the link before, or -1."""
    if len(moves.time) < FEWEST_LINKS:
        return None
    prior = np.array([[0.8], [0.2]]) * [1, -HOPS, HOPS - 1] + [0, HOPS, 1 - HOPS]
    moves = moves._replace(move=np.asfortranarray(moves.move))  # which makes sums over the axes quick
    squares, gap = moves.move**2 / moves.time[:, None], (moves.time > 1.5).astype(int)
    floor = (1e-3 * spacing) ** 2
    law = Replacement(np.median(squares, axis=0) + floor, (VACANCY * spacing) ** 2 / len(spacing), prior)
    vacancy, classes = log_vacancy_density(moves.move, law.vacancy_variance), np.eye(2)[gap]
    for _ in range(ROUNDS):
        kinds = _kinds(law, moves, vacancy)
        counts = (kinds @ classes).T + PRIOR_LINKS * prior
        weight = (FREEDOM + len(spacing)) / (FREEDOM + squares @ (1 / law.step_variance))
        variance = (weight * kinds[0]) @ squares / (kinds[0].sum() + 1e-9) + floor
        last, law = (
            law,
            law._replace(step_variance=variance, shares=counts / counts.sum(axis=1, keepdims=True)),
        )
        if np.abs(variance / last.step_variance - 1).max() + np.abs(law.shares - last.shares).max() < SETTLED:
            break
    long = kinds[0].mean() - kinds[0]
    remembers = (long * long[previous]) @ (previous >= 0) > MEMORY * long**2 @ (previous >= 0)
    distinct = (law.step_variance < law.vacancy_variance / 2).all()
    common = law.shares[0, 2] >= RARE and kinds[2, gap == 0].sum() > PRIOR_LINKS / 2
    return law if common and distinct and not remembers else None


def same_particle(law: Replacement, moves: Moves) -> np.ndarray:
    """Return the probability that each link is no replacement."""
    return 1 - _kinds(law, moves, log_vacancy_density(moves.move, law.vacancy_variance))[2]


def _kinds(law: Replacement, moves: Moves, vacancy: np.ndarray) -> np.ndarray:
    """Return the probabilities of a step, a hop and a replacement, (3, n), given `log_vacancy_density`."""
    step = log_step_density(moves.move, np.outer(law.step_variance, moves.time).T)
    joint = law.shares.T.take(moves.time > 1.5, axis=1)
    joint[0] *= np.exp((step - vacancy).clip(-50, 50))
    joint[:2] *= moves.appearance
    return joint / joint.sum(axis=0)


def log_step_density(move: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the log density of Student's t, with a squared scale for each move and axis."""
    axes, power = move.shape[1], (FREEDOM + move.shape[1]) / 2
    peak = lgamma(power) - lgamma(FREEDOM / 2) - axes / 2 * np.log(FREEDOM * np.pi)
    return (
        peak - np.log(variance).sum(axis=1) / 2 - power * np.log1p((move**2 / variance).sum(axis=1) / FREEDOM)
    )


def log_vacancy_density(move: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the log density of a normal law mixed with a shell, r^4 exp(-r^2 / 2 s^2), of that variance."""
    axes, square = move.shape[1], (move**2 / variance).sum(axis=1)
    narrowing = (axes + 4) / axes
    on_shell = (narrowing * square) ** 2 / (axes * (axes + 2)) * narrowing ** (axes / 2)
    mixture = ANYWHERE + (1 - ANYWHERE) * on_shell * np.exp((1 - narrowing) * square / 2)
    return np.log(mixture) - (square + np.log(2 * np.pi * variance).sum()) / 2
