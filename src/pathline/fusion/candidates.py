"""Tuples of sightings that could be one particle: pairs along hinge angles, grown sensor by sensor."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from pathline.fusion.intersect import FAR, NEAR, Fits, Sightlines, degrees_of_freedom, fit, joined
from pathline.fusion.prefilter import Chart, chart_of, crossings, hinge_boxes, overlaps, search_boxes
from pathline.sensors.rays import unit

BATCH = 40_000  # pairs grown at a time, so that the work stays in the cache
PROBES = 100  # rays whose pairs tell how many rays make a batch
BOX_SHARE = 0.75  # two boxes' half-widths add, where their noises add in quadrature
OUTSIDE = 3.0  # standard deviations by which a point may lie outside the volume
LARGEST_ERROR = 0.25  # of the volume's diagonal: a larger intersection fixes no position


def charts_of(lines: Sightlines, wanted: np.ndarray, gates: np.ndarray) -> dict[int, Chart]:
    """Build each sensor's chart of those wanted rows of a frame whose rays reach the volume."""
    usable = wanted & (lines.packed[:, NEAR] < lines.packed[:, FAR])
    rows = {number: rows[usable[rows]] for number, _, rows in lines.sightings.by_sensor()}
    return {number: chart_of(lines, own, _reach(gates)) for number, own in rows.items() if len(own)}


def _reach(gates: np.ndarray) -> float:
    return BOX_SHARE * float(np.sqrt(gates[2]))


def candidates(
    lines: Sightlines,
    charts: dict[int, Chart],
    size: int,
    gates: np.ndarray,
    wider: dict[int, Chart] | None = None,
) -> Iterator[Fits]:
    """Yield batches of all the tuples of one size in the charts. A tuple may come more than once.

    gates[f] is the largest chi-squared with f degrees of freedom. With `wider` charts, a tuple may take a
    member from those instead. Each batch draws evenly on the frame.
    """
    least = size if wider is None else size - 1
    for seed in _seed_pairs(charts, least) if len(charts) >= least else []:
        others = {number: chart for number, chart in (wider or charts).items() if number not in seed}
        for pairs in _pairs(lines, charts, seed, gates):
            if len((grown := _grown(lines, pairs, others, size, gates)).point):
                yield grown.take(_compact(lines, grown))


def without(lines: Sightlines, fits: Fits, unwanted: np.ndarray, gates: np.ndarray) -> Fits:
    """Fit the tuples that are left when a tuple gives up one of its unwanted sightings."""
    parent, column = np.nonzero(np.append(unwanted, False)[fits.members])
    members = fits.members[parent]
    members[np.arange(len(parent)), column] = -1
    smaller = _gated(lines, members, fits.point[parent], gates)
    return smaller.take(_compact(lines, smaller))


def _seed_pairs(charts: dict[int, Chart], least: int) -> list[tuple[int, int]]:
    """Choose pairs of sensors such that any `least` sensors include one: all within least - 1 groups.

    Sensors whose lines of sight cross most squarely are grouped first.
    """
    facing = {n: unit(chart.facing + 1e-9) for n, chart in charts.items()}

    def cost(pair: tuple[list[int], list[int]]) -> tuple[int, float]:
        return len(pair[0]) + len(pair[1]), max(abs(facing[a] @ facing[b]) for a in pair[0] for b in pair[1])

    groups = [[number] for number in charts]
    while len(groups) >= least:
        first, second = min(combinations(groups, 2), key=cost)
        groups.remove(second)
        first += second
    return [pair for group in groups for pair in combinations(group, 2)]


def _pairs(
    lines: Sightlines, charts: dict[int, Chart], seed: tuple[int, int], gates: np.ndarray
) -> Iterator[Fits]:
    boxes, grid = hinge_boxes(charts[seed[0]], charts[seed[1]])
    probe, batches = boxes[:: 1 + len(boxes) // PROBES].copy(), 1
    if len(boxes) * len(grid.rows) > BATCH:
        batches = min(1 + len(overlaps(probe, grid)[0]) * len(boxes) // len(probe) // BATCH, len(boxes))
    for batch in range(batches):
        which, second = overlaps(boxes[batch::batches].copy(), grid)
        first = charts[seed[0]].rows[batch::batches][which]
        kept, start = crossings(lines, first, second)
        members = np.full((len(kept), len(lines.sightings.rig.sensors)), -1)
        members[:, seed[0]], members[:, seed[1]] = first[kept], second[kept]
        yield _gated(lines, members, start, gates)


def _gated(lines: Sightlines, members: np.ndarray, start: np.ndarray, gates: np.ndarray) -> Fits:
    fits = fit(lines, members, start)
    return fits.take(fits.chi_squared <= gates[np.maximum(degrees_of_freedom(lines, members), 0)])


def _grown(lines: Sightlines, pairs: Fits, others: dict[int, Chart], wanted: int, gates: np.ndarray) -> Fits:
    """Offer each further sensor to each tuple, keeping those that can still reach the wanted size."""
    by_size, sensors = {2: pairs}, pairs.members.shape[1]
    for passed, (number, chart) in enumerate(others.items(), 1):
        after = {size: part for size, part in by_size.items() if size + len(others) - passed >= wanted}
        for size, part in by_size.items():
            if size < wanted and len(part.point):
                parent, row = overlaps(search_boxes(part, chart, _reach(gates)), chart.grid)
                members = part.members.take(parent, axis=0)
                members[:, number] = row
                larger = _gated(lines, members, part.point.take(parent, axis=0), gates)
                after[size + 1] = joined([after[size + 1], larger], sensors) if size + 1 in after else larger
        by_size = after
    return by_size.get(wanted) or joined([], sensors)


def _compact(lines: Sightlines, fits: Fits) -> np.ndarray:
    """Tell which intersections are small enough, and inside the volume."""
    keep, largest = np.ones(len(fits.point), bool), LARGEST_ERROR * lines.diagonal
    for axis, (low, high) in enumerate(lines.sightings.volume):
        error, place = np.sqrt(fits.covariance[:, axis]), fits.point[:, axis]
        keep &= (error < largest) & (place > low - OUTSIDE * error) & (place < high + OUTSIDE * error)
    return keep
