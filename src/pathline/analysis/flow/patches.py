"""Where the tracers are: their spacing, the space that they cover, and small patches to solve one by one."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gamma

# A tracer covers the ball that holds this many others. Random seeding leaves under 1e-5 of space uncovered.
COVERING = 20
FEW = 4  # neighbours whose distance shows that a tracer is a stray
STRAY = 4.0  # times the usual distance; in 3-D, the seeding there is 64 times thinner
MOST_COVERED = 3.0  # times the usual radius
BLEND = 0.2  # of the distance between patches, over which one gives way to the next
MOST_BLENDED = 6  # patches at one point


def neighbour_distances(points: np.ndarray, rank: int) -> np.ndarray:
    """Return each point's distance to its neighbour of that rank, or to the farthest if there are fewer."""
    return KDTree(points).query(points, [min(rank + 1, len(points))])[0][:, 0]


def spacing_of(points: np.ndarray) -> float:
    """Return the side of the square or cube that holds one point, where the seeding is usual."""
    axes, rank = points.shape[1], min(FEW, max(len(points) - 1, 1))
    ball = np.pi ** (axes / 2) / gamma(axes / 2 + 1)
    return float(np.median(neighbour_distances(points, rank)) * (ball / rank) ** (1 / axes))


def strays(points: np.ndarray) -> np.ndarray:
    """Mark the points that lie far from the rest, where no neighbour can bear them out."""
    if len(points) <= FEW:
        return np.zeros(len(points), bool)
    distance = neighbour_distances(points, FEW)
    return distance > STRAY * np.median(distance)


def covered(tracers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Mark the points that have a tracer nearby."""
    radius = neighbour_distances(tracers, COVERING)
    distance, nearest = KDTree(tracers).query(points)
    return distance <= np.minimum(radius, MOST_COVERED * np.median(radius))[nearest]


def cores(points: np.ndarray, size: int) -> list[np.ndarray]:
    """Cut the points into compact groups of at most that size, and all nearly as large."""
    done, pending = [], [np.arange(len(points))]
    while pending:
        rows = pending.pop()
        if (groups := -(-len(rows) // size)) <= 1:
            done.append(rows)
            continue
        order = np.argsort(points[rows, points[rows].std(axis=0).argmax()], kind="stable")
        pending += np.split(rows[order], [len(rows) * (groups // 2) // groups])
    return done


def centres_of(points: np.ndarray, size: int) -> np.ndarray:
    """Return the middle of each of the `cores`."""
    return np.array([points[rows].mean(axis=0) for rows in cores(points, size)])


def nearest_rows(tree: KDTree, points: np.ndarray, count: int) -> np.ndarray:
    """Return the rows of the tree's nearest points to each point, the nearest first."""
    return tree.query(points, range(1, min(count, tree.n) + 1))[1]


def blended(
    centres: np.ndarray, points: np.ndarray, blend: float = BLEND
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each patch that has a say at some points, their rows, and its weights, which sum to 1 at each."""
    tree = KDTree(centres)
    distance, patch = tree.query(points, range(1, MOST_BLENDED + 2))
    width = blend * np.median(neighbour_distances(centres, 1)) or 1.0
    # A patch's weight reaches 0 before it leaves the nearest few, so the field has no steps.
    limit = np.minimum(distance[:, :1] + width, distance[:, -1:] + 1e-9 * width)
    weight = np.square(np.maximum(limit - distance[:, :-1], 0))
    rows, rank = np.nonzero(weight)
    patch, weight = patch[rows, rank], (weight / weight.sum(axis=1, keepdims=True))[rows, rank]
    order = np.argsort(patch, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(patch[order])) + 1) if len(order) else ():
        yield int(patch[own[0]]), rows[own], weight[own]
