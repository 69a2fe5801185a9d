"""How probable each tuple is in a random packing, by belief propagation.

A packing of disjoint tuples has a probability in proportion to exp(its total gain). The messages are
those of Williams and Lau (2014) for 2-D assignment, with one more factor for each further dimension.
"""

import numpy as np

from pathline.compiled import kernel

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
    room, free, odds = np.ones(members.shape), np.ones(items), np.zeros(len(gains))
    _sweep(members, weights, room, free, odds, np.arange(len(gains)), FULL_SWEEPS)
    for _ in range(rounds):
        _sweep(members, weights, room, free, odds, np.flatnonzero(odds > FAINT), SWEEPS)
    return odds / (1 + odds), free


@kernel
def _sweep(
    members: np.ndarray,
    weights: np.ndarray,
    room: np.ndarray,
    free: np.ndarray,
    odds: np.ndarray,
    active: np.ndarray,
    sweeps: int,
) -> None:
    """Update the messages. room[c, k] is the chance that no other tuple takes c's item in dimension k.

    An item's largest claim is kept apart from the rest, which subtraction would lose in rounding.
    """
    dimensions = members.shape[1]
    top, rest = np.zeros(len(free), np.float64), np.zeros(len(free), np.float64)
    claims, awake = np.empty(len(active), np.float64), np.zeros(len(weights), np.int64)
    for _ in range(sweeps):
        for i in range(len(free)):
            top[i], rest[i] = 0.0, 1.0
        for k in range(dimensions):
            for n in range(len(active)):
                c = active[n]
                i, claim = members[c, k], weights[c]
                if i >= 0:
                    for other in range(dimensions):
                        claim *= room[c, other] if other != k else 1.0
                    claims[n] = claim
                    rest[i] += min(claim, top[i])
                    top[i] = max(claim, top[i])
            for n in range(len(active)):
                i = members[active[n], k]
                if i >= 0:
                    room[active[n], k] = 1 / (
                        rest[i] if claims[n] == top[i] else rest[i] + top[i] - claims[n]
                    )
    for i in range(len(free)):
        free[i] = 1 / (top[i] + rest[i])
    for c in active:
        awake[c] = 1
    for c in range(len(weights)):
        odds[c] = weights[c]
        for k in range(dimensions):
            if not awake[c] and members[c, k] >= 0:
                room[c, k] = free[members[c, k]]
            odds[c] *= room[c, k]
