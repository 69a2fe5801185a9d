"""How probable each tuple is in a random packing, by belief propagation.

A packing of disjoint tuples has a probability in proportion to exp(its total gain). The messages are
those of Williams and Lau (2014) for 2-D assignment, with one more factor for each further dimension.
"""

from functools import reduce

import numpy as np

from pathline.compiled import lean_kernel

LARGEST_GAIN = 600.0  # exp() of it still fits a float
FULL_SWEEPS = 4  # over all tuples, before the faint ones are set aside
ROUNDS = 3  # in each, the faint tuples get a new chance
SWEEPS = 8  # in a round
FAINT = 1e-6  # odds below which a tuple is set aside


def propagate(
    members: np.ndarray, gains: np.ndarray, items: int, rounds: int = ROUNDS
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the probability that each tuple is chosen, and that each item stays free."""
    weights = np.exp(np.minimum(gains, LARGEST_GAIN))
    room, (top, rest), active = np.ones(members.shape), np.empty((2, items)), np.arange(len(gains))
    for sweeps in (FULL_SWEEPS, *[SWEEPS] * rounds):
        own = room.take(active, axis=0)
        claims = np.empty(len(active))
        _sweep(members.take(active, axis=0), weights[active], own, top, rest, claims, sweeps)
        free = 1 / (top + rest)
        room = np.append(free, 1)[members]  # what the faint tuples find
        room[active] = own
        odds = reduce(np.multiply, room.T, weights)
        active = np.flatnonzero(odds > FAINT)
    return odds / (1 + odds), free


@lean_kernel
def _sweep(
    members: np.ndarray,
    weights: np.ndarray,
    room: np.ndarray,
    top: np.ndarray,
    rest: np.ndarray,
    claims: np.ndarray,
    sweeps: int,
) -> None:
    """Update the messages. room[c, k] is the chance that no other tuple takes c's item in dimension k.

    An item's largest claim, `top`, is kept apart from the `rest`, which subtraction would lose in rounding.
    """
    count, dimensions = members.shape
    for _ in range(sweeps):
        for i in range(len(top)):
            top[i], rest[i] = 0.0, 1.0
        for k in range(dimensions):
            for c in range(count):
                i, claim = members[c, k], weights[c]
                if i >= 0:
                    for other in range(dimensions):
                        claim *= room[c, other] if other != k else 1.0
                    claims[c] = claim
                    rest[i] += min(claim, top[i])
                    top[i] = max(claim, top[i])
            for c in range(count):
                i = members[c, k]
                if i >= 0:
                    room[c, k] = 1 / (rest[i] if claims[c] == top[i] else rest[i] + top[i] - claims[c])
