"""How the claims on one frame's spots compete."""

import numpy as np

from pathline.compiled import lean_inner

# One round is right for two tracks that could swap, and more rounds are right for chains of claims.
ROUNDS = 3


@lean_inner
def compete(spots: np.ndarray, pairs: np.ndarray, count: int) -> None:
    """Find each pair's probability given the frames so far, by belief propagation (Williams and Lau, 2014).

    The highest estimate of any round is kept, because a pair dropped here is lost for good. At the end, each
    source's `giving` is the total of its claims.
    """
    for k in range(count):
        pair = pairs[k]
        target = spots[pair.target]
        pair.want, pair.chance = 1 / (target.birth + target.clutter), 0.0
    for done in range(ROUNDS + 1):
        source, giving = -1, 0.0
        for k in range(count):  # those of one source lie together
            pair = pairs[k]
            giving = pair.weight * pair.want + (giving if pair.source == source else 0.0)
            source = pair.source
            spots[source].giving = giving
            if done < ROUNDS:
                spots[pair.target].taking = 0.0
        if done == ROUNDS:
            return
        for k in range(count):
            pair = pairs[k]
            spot = spots[pair.source]
            pair.offer = pair.weight / (spot.idle + max(spot.giving - pair.weight * pair.want, 0.0))
            spots[pair.target].taking += pair.offer
        for k in range(count):
            pair = pairs[k]
            target = spots[pair.target]
            others = max(target.taking - pair.offer, 0.0) + target.birth + target.clutter
            pair.want = 1 / others
            pair.chance = max(pair.chance, pair.offer / (pair.offer + others))
