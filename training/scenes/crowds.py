"""Where the objects of one kind are, and how they move."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import njit

from training.scenes.chance import Rng, sometimes, spread
from training.scenes.kinds import Kind

MOST_OBJECTS = 900
FAR_AWAY = -1e4 - 1e4j


class Crowd(NamedTuple):
    """A row for each object, at one instant. Places are x + iy."""

    place: np.ndarray
    heading: np.ndarray
    width: np.ndarray
    length: np.ndarray
    age: np.ndarray  # how far its shape has changed, in radians


@njit(cache=True)
def _nearest(crowd: Crowd, one: int, other: int) -> complex:
    """Find the shortest way from the other's spine to this one's."""
    along, theirs = np.exp(1j * crowd.heading[one]), np.exp(1j * crowd.heading[other])
    half = (crowd.length[one] - crowd.width[one]) / 2
    reach = (crowd.length[other] - crowd.width[other]) / 2
    best = complex(1e9)
    for step in np.linspace(-half, half, 7):
        way = crowd.place[one] + step * along - crowd.place[other]
        way -= min(max((way / theirs).real, -reach), reach) * theirs
        if abs(way) < abs(best):
            best = way
    return best


@njit(cache=True)
def _overlap(crowd: Crowd, one: int, other: int, gap: float) -> complex:
    """Find the move that takes this one clear of the other."""
    apart = crowd.place[one] - crowd.place[other]
    if (
        apart.real**2 + apart.imag**2
        > (0.7 * (crowd.length[one] + crowd.length[other]) + max(gap, 0) * crowd.width[one]) ** 2
    ):
        return 0j
    way = _nearest(crowd, one, other) + 1e-3 * apart + 1e-6
    return way / abs(way) * max((1 + gap) * (crowd.width[one] + crowd.width[other]) / 2 - abs(way), 0)


@njit(cache=True)
def _allowed(floor: np.ndarray, place: complex) -> bool:
    height, width = floor.shape
    inside = -4 < place.real < width + 4 and -4 < place.imag < height + 4
    return inside and floor[min(max(int(place.imag), 0), height - 1), min(max(int(place.real), 0), width - 1)]


@njit(cache=True)
def _settle(rng: Rng, crowd: Crowd, floor: np.ndarray, cluster: float, gap: float) -> int:
    """Put each object at random, or beside an earlier one. Returns how many found room."""
    count, disorder = 0, 0.02 + 0.5 * rng.random() ** 2
    middle = complex(floor.shape[1], floor.shape[0]) / 2
    for tried in range(15 * len(crowd.place) + 200):
        if count == len(crowd.place):
            break
        crowd.place[count] = complex(rng.uniform(-3, floor.shape[1] + 3), rng.uniform(-3, floor.shape[0] + 3))
        crowd.heading[count] = rng.uniform(0, 2 * np.pi)
        if tried < 2:  # a colony that starts at the border is mostly out of view
            crowd.place[count] = (crowd.place[count] + middle) / 2
        if count and rng.random() < cluster**0.25:
            other = rng.integers(0, count)
            wide = (1 + gap) * (crowd.width[count] + crowd.width[other]) / 2
            long = (crowd.length[count] + crowd.length[other]) / 2 + gap * crowd.width[count]
            if long < 1.8 * wide:
                turn = rng.integers(0, 6) * np.pi / 3 + rng.normal(0, disorder)
                way = complex(long * np.cos(turn), wide * np.sin(turn))
            elif rng.random() < 0.3:
                way = complex(long, rng.normal(0, 0.25) * wide) * (2 * rng.integers(0, 2) - 1)
            else:
                way = complex(rng.normal(0, 0.3) * long, wide * (2 * rng.integers(0, 2) - 1))
            crowd.place[count] = crowd.place[other] + way * np.exp(1j * crowd.heading[other])
            crowd.heading[count] = crowd.heading[other] + rng.normal(0, disorder)
        free = _allowed(floor, crowd.place[count])
        for other in range(count if free else 0):
            if abs(_overlap(crowd, count, other, gap)) > 0.15 * crowd.width[count]:
                free = False
                break
        count += free
    return count


@njit(cache=True)
def _move(crowd: Crowd, steps: np.ndarray, floor: np.ndarray, gap: float) -> None:
    """Take the steps that stay on the floor, and push apart what then overlaps."""
    for one in range(len(steps)):
        for turn in (1.0 + 0j, 1j, -1j, -1.0 + 0j, 0.3 + 0j, -0.3 + 0j):
            if _allowed(floor, crowd.place[one] + turn * steps[one]):
                crowd.place[one] += turn * steps[one]
                crowd.heading[one] += np.angle(turn) * (abs(steps[one]) > crowd.width[one] / 2)
                break
    for _ in range(2):
        for one in range(len(steps)):
            for other in range(one):
                push = _overlap(crowd, one, other, gap) / 2
                if push != 0 and _allowed(floor, crowd.place[one] + push):
                    crowd.place[one] += push
                    crowd.place[other] -= push * _allowed(floor, crowd.place[other] - push)


def gather(rng: Rng, kind: Kind, width: float, floor: np.ndarray) -> Crowd:
    """Place objects of about this width where `floor` is true."""
    room = np.count_nonzero(floor) / (0.8 * width**2 * kind.aspect)
    count = int(np.clip(kind.fill * room + rng.random(), 1, min(kind.most, MOST_OBJECTS)))
    widths = width * np.exp(np.clip(rng.normal(0, 1, count), -2.2, 2.2) * kind.size_spread)
    lengths = widths * (
        1 + (kind.aspect - 1) * np.exp(np.clip(rng.normal(0, 1.3, count), -3, 1.5) * kind.length_spread)
    )
    crowd = Crowd(np.zeros(count, complex), np.zeros(count), widths, lengths, rng.uniform(0, 100, count))
    placed = max(_settle(rng, crowd, floor, kind.cluster, kind.gap), 1)
    crowd = Crowd._make(column[:placed].copy() for column in crowd)
    _move(crowd, np.zeros(placed, complex), floor, kind.gap)
    return crowd


def wander(
    rng: Rng, kind: Kind, crowd: Crowd, floor: np.ndarray, waits: np.ndarray, lively: bool
) -> Iterator[Crowd]:
    """Move the crowd on by each of these times, which are 1 between the frames that a sample takes."""
    count, width = len(crowd.place), float(np.median(crowd.width))
    pace = width * (spread(rng, 0.5, 8) if lively else spread(rng, 0.01, 0.4))
    resting = rng.random(count) < sometimes(rng, 0.35, 0.05, 0.5)
    resting[0] = False
    speed = pace * np.exp(rng.normal(0, 0.4, count)) * ~resting
    drift = sometimes(rng, 0.3, 0, 1.5) * pace * np.exp(2j * np.pi * rng.random())
    if not lively and rng.random() < kind.carried:  # the stage drifts, and takes them all along
        drift = width * spread(rng, 0.3, 3) * np.exp(2j * np.pi * rng.random())
    swirl = 2 * np.pi * np.exp(2j * np.pi * rng.random(2)) / (width * spread(rng, 8, 40))
    forward, alone = kind.solid or rng.random() < 0.3, 1 if lively else spread(rng, 0.1, 1)
    if kind.cluster > 0.3 and kind.solid:  # a shoal keeps together
        alone, drift = spread(rng, 0.05, 0.5), min(pace, 2.5 * width) * np.exp(1j * crowd.heading[0])
    # Cells multiply, so the later ones may be missing from the first frames.
    born = np.arange(count) / count * waits.sum() * sometimes(rng, 0.3 * (not lively), 0.3, 0.9)
    shift = -drift * waits.sum() / 2 if floor.all() and not lively else 0
    for wait, time in zip(waits, np.cumsum(waits), strict=True):
        crowd = Crowd._make(column.copy() for column in crowd)
        travel = np.minimum(speed * wait / width, 1)
        crowd.heading[:] += rng.normal(0, 0.7, count) * travel * alone
        crowd.age[:] += 2.5 * travel
        brownian = (rng.normal(size=count) + 1j * rng.normal(size=count)) * wait**0.5 * 0.7
        steps = alone * speed * (np.exp(1j * crowd.heading) * wait if forward else brownian)
        flow = np.sin((crowd.place * swirl[0]).real) + 1j * np.sin((crowd.place * swirl[1]).real)
        carried = wait * drift if floor.all() and not lively else 0
        _move(
            crowd, steps + (wait * (drift + (1 - alone) * pace * flow) - carried) * ~resting, floor, kind.gap
        )
        shift += carried
        yield crowd._replace(place=np.where(born <= time, crowd.place + shift, FAR_AWAY))
