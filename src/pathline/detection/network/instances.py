"""The network's maps as separate objects. Each peak is a centre, which the cells point at."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from pathline.detection.network.runtime import USUAL_SIZE, WAY_UNIT, Maps
from pathline.detection.regions import PIXEL_VARIANCE, Moments, moments_of

LEAST_PEAK = -2.5  # the logit from which a peak is a candidate
STRONG_PEAK = -0.7  # and from which it has the first claim on cells
LEAST_INSIDE = -1.7  # the logit from which a cell is a part of something
SAME_CENTRE = 0.33  # in sizes; of two peaks that point so nearly at one place, the higher stays
FIRST_CLAIM = 0.4  # in sizes, by which a cell may miss a strong peak
LAST_CLAIM = 1.5  # in sizes, by which it may miss any other
TAUGHT_CLAIM = 0.85  # less than that, since an unwanted neighbour has no peak to hold its own cells
CELL_AREA = 4  # pixels
FEW_CELLS = 6
AROUND = np.mgrid[-1:2, -1:2].reshape(2, -1)


class Instances(NamedTuple):
    """Objects, in the pixels of the network's input. Places are x + iy."""

    peak: np.ndarray  # the logit
    mark: np.ndarray  # where the cells at the peak say that the centre is
    size: np.ndarray  # as the network says it
    moments: Moments  # of the outline
    at: np.ndarray  # the flat index of each cell that is a part of one,
    owner: np.ndarray  # its object,
    cover: np.ndarray  # how much of it is inside,
    miss: np.ndarray  # and by how many sizes it misses the mark

    @property
    def centre(self) -> np.ndarray:
        """The centroid of the outline. For an object of few cells, the mark is nearer to it."""
        share = np.clip(self.moments.area / CELL_AREA / FEW_CELLS - 1, 0, 1)
        return self.mark + share * (self.moments.x + 1j * self.moments.y - self.mark)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average a value for each cell over each object."""
        return np.bincount(self.owner, self.cover * values, len(self.peak)) / (self.moments.area / CELL_AREA)


def as_rows(places: np.ndarray) -> np.ndarray:
    """Turn places x + iy into rows of x and y."""
    return np.column_stack([places.real, places.imag])


def _votes(maps: Maps, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return 2 * x + 0.5 + WAY_UNIT * maps.across[y, x] + 1j * (2 * y + 0.5 + WAY_UNIT * maps.down[y, x])


def _followed(maps: Maps, votes: np.ndarray) -> np.ndarray:
    """Ask again where each vote lands, as the far end of a long object points only part of the way."""
    y, x = (
        np.clip(np.rint((at - 0.5) / 2), 0, n - 1).astype(int)
        for at, n in zip((votes.imag, votes.real), maps.size.shape, strict=True)
    )
    return np.where(maps.inside[y, x] > 0, _votes(maps, y, x), votes)


def _peaks(maps: Maps, by_votes: bool) -> tuple[np.ndarray, ...]:
    """Give the row, the column and the mark of each local maximum, the highest first."""
    centre, last = maps.centre, np.array(maps.centre.shape) - 1
    y, x = np.nonzero(centre > LEAST_PEAK)
    for down, across in AROUND.T:
        highest = centre[y, x] >= centre[np.clip(y + down, 0, last[0]), np.clip(x + across, 0, last[1])]
        y, x = y[highest], x[highest]
    order = np.argsort(-centre[y, x], kind="stable")
    y, x = y[order], x[order]
    rows, columns = np.clip(y[:, None] + AROUND[0], 0, last[0]), np.clip(x[:, None] + AROUND[1], 0, last[1])
    height = expit(centre[rows, columns]).astype(float)
    if by_votes:
        places, weights = _votes(maps, rows, columns), height**3
    else:
        places, weights = (
            2 * columns + 0.5 + 1j * (2 * rows + 0.5),
            height - height.min(axis=1, keepdims=True) + 1e-9,
        )
    return y, x, (places * weights).sum(axis=1) / weights.sum(axis=1)


def _distinct(mark: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Tell which marks have no earlier one within its reach."""
    kept = np.ones(len(mark), bool)
    if len(mark) > 1:
        pairs = KDTree(as_rows(mark)).query_pairs(reach.max(), output_type="ndarray")
        first, later = pairs.T
        kept[later[abs(mark[first] - mark[later]) < reach[first]]] = False
    return kept


def instances_of(maps: Maps, spacing: float | None = None) -> Instances:
    """Read the maps. A taught map of centres comes with the least `spacing` of its objects, in pixels."""
    y, x, mark = _peaks(maps, by_votes=spacing is None)
    size = USUAL_SIZE * np.exp(np.clip(maps.size[y, x], -1.5, 1.3).astype(float))
    kept = _distinct(
        mark, np.maximum(SAME_CENTRE * size, 1.5) if spacing is None else np.full(len(mark), spacing)
    )
    y, x, mark, size = y[kept], x[kept], mark[kept], size[kept]
    peak, width = maps.centre[y, x].astype(float), maps.centre.shape[1]
    at = np.flatnonzero(maps.inside > LEAST_INSIDE)
    votes, owner = _votes(maps, *np.divmod(at, width)), np.full(len(at), -1)
    landed = _followed(maps, votes)
    for claimants, reach in (
        (np.flatnonzero(peak > STRONG_PEAK), FIRST_CLAIM),
        (np.arange(len(peak)), LAST_CLAIM if spacing is None else TAUGHT_CLAIM),
    ):
        free = np.flatnonzero(owner < 0)
        if len(claimants) and len(free):
            distance, nearest = KDTree(as_rows(mark[claimants])).query(as_rows(landed[free]))
            owner[free] = np.where(distance < reach * size[claimants[nearest]], claimants[nearest], -1)
    claimed = owner >= 0
    at, owner, votes = at[claimed], owner[claimed], votes[claimed]
    # A peak that no cell points at has its own cell.
    bare = np.flatnonzero(np.bincount(owner, minlength=len(peak)) == 0)
    at, owner, votes = (
        np.concatenate(pair) for pair in ((at, y[bare] * width + x[bare]), (owner, bare), (votes, mark[bare]))
    )
    cover = np.maximum(expit(maps.inside.take(at)), expit(LEAST_INSIDE))
    moments = moments_of(at, owner, len(peak), maps.inside, cover).unbinned((1, 2, 2))
    # The cells hold how much of them is covered, so their own extent widens the outline twice (Sheppard).
    spare = np.minimum(8 * PIXEL_VARIANCE, (moments.axes()[1] / 4) ** 2 / 2)
    moments = moments._replace(xx=moments.xx - spare, yy=moments.yy - spare)
    return Instances(peak, mark, size, moments, at, owner, cover, abs(votes - mark[owner]) / size[owner])
