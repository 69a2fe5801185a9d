"""Which dot is which mark of a plate: found by search, with clicks only to settle what symmetry leaves open.

A small patch of the plate's fullest level is matched to the dots by affine maps. One match, grown, takes the
perspective out of the picture. There every match is an affine map of the whole level, which is judged by the
dots that it hits. The best are grown over the whole plate, and compared.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pathline.calibration.dots import Dots
from pathline.calibration.growth import DotMatcher, DotMatching
from pathline.calibration.resection import fit_projective, is_flat, principal_axes
from pathline.errors import PathlineError

PATCH = 12  # marks
NEIGHBOURS = 6  # dots among which a mark's two neighbours are sought
NEAR = 0.2  # of the spacing: a dot this close to its place is hit
MOST_SQUASHED = 2.2  # a level's foreshortening: a tilt of 63 degrees
BASES = 3  # patches that are tried, as some marks are hidden
CONTENDERS = 0.85  # of the best match's hits, for a match to be grown
MOST_CONTENDERS = 12  # matches that are grown
LEAST_NAMED = 0.4  # of the marks that are expected in the picture
FEWEST_NAMED = 10  # marks in all
DISTORTED = 10  # times its median, by which distortion may move a mark in a corner
ALIKE = 0.4  # two pictures of a moved plate differ by less in their turn and scale


class Clicks(NamedTuple):
    """Some marks, by their numbers, and roughly where they are in the picture."""

    marks: np.ndarray
    pixels: np.ndarray


def name_dots(marks: np.ndarray, dots: Dots, clicks: Clicks, like: np.ndarray | None = None) -> DotMatching:
    """Find each mark's dot. `like` is where the marks were in this camera's picture of another plane."""
    if len(dots.pixels) < FEWEST_NAMED:
        raise PathlineError("no dots were found; give a sharp picture of the plate.")
    grower = DotMatcher(marks, dots)
    if len(clicks.marks) >= 3 and np.divide(*principal_axes(marks[clicks.marks])[0][1::-1]) > 0.05:
        namings = [grower.grow(*clicks, clicked=True)]
    else:
        namings = [grower.grow(*seeds, clicked=False) for seeds in _searched(grower, clicks, like)]
    namings = sorted((n for n in namings if _sound(n, marks, dots, clicks)), key=lambda naming: -naming.score)
    if not namings:
        cure = "check the clicks" if len(clicks.marks) >= 3 else "give --clicks with four marks far apart"
        raise PathlineError(f"the dots do not match the list of marks; {cure}.")
    best, named = namings[0], namings[0].dot >= 0
    # A rival must lose by more than chance in the dots that went unfound.
    margin = 2 + 2 * np.sqrt((_inside(best, dots) & ~named).sum())
    rivals = [n for n in namings if n.score > best.score - margin and (n.dot != best.dot)[named].mean() > 0.5]
    if rivals:
        raise PathlineError(_doubt(marks, [best, *rivals], dots))
    return best


def _inside(naming: DotMatching, dots: Dots) -> np.ndarray:
    return np.asarray(((naming.expected > 0) & (naming.expected < dots.shape[::-1])).all(axis=1))


def _sound(naming: DotMatching, marks: np.ndarray, dots: Dots, clicks: Clicks) -> bool:
    """Tell whether enough marks are named, and the clicks fit a plain camera, which cannot bend to suit."""
    named = naming.dot >= 0
    if named.sum() < max(FEWEST_NAMED, LEAST_NAMED * _inside(naming, dots).sum()):
        return False
    axes = principal_axes(marks[named])[1][: 3 - is_flat(marks[named])]
    places, pixels = np.column_stack([marks @ axes.T, np.ones(len(marks))]), dots.pixels[naming.dot[named]]
    plain = places @ fit_projective(places[named, :-1], pixels).T
    plain = plain[:, :2] / plain[:, 2:]
    distortion = DISTORTED * np.median(np.linalg.norm(plain[named] - pixels, axis=1))
    misses = np.linalg.norm(plain[clicks.marks] - clicks.pixels, axis=1)
    return bool((misses < naming.spacing[clicks.marks] / 2 + distortion).all())


def _doubt(marks: np.ndarray, namings: list[DotMatching], dots: Dots) -> str:
    """Word the question, about the mark whose places under the rival namings lie farthest apart."""
    places = np.array([naming.expected for naming in namings])
    apart = np.linalg.norm(places[:, None] - places, axis=-1)[np.triu_indices(len(namings), 1)].min(axis=0)
    mark = (apart * np.mean([naming.dot >= 0 for naming in namings], axis=0)).argmax()
    options = " or ".join(f"({x:.0f}, {y:.0f})" for x, y in places[:4, mark])
    if len(places) > 4:
        options += " or elsewhere"
    return (
        f"the dots fit the marks in more than one way: the mark ({', '.join(f'{v:g}' for v in marks[mark])}) "
        f"may be at {options}. Say where in --clicks, a table of sensor, x, y, world_x, world_y, world_z."
    )


def _searched(
    grower: DotMatcher, clicks: Clicks, like: np.ndarray | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Find seeds (marks and pixels) for the namings that hit the most dots and agree with the clicks."""
    places, on_level = _fullest_level(grower.marks)
    level, pixels = np.flatnonzero(on_level), grower.dots.pixels
    if len(level) <= PATCH:
        return []
    patches, matches = _patch_matches(places[level, :2], grower)
    if not len(matches):
        return []
    patches = level[patches]
    unwarp = _rectification(grower, places[:, :2], on_level, patches, matches)
    rectified = np.column_stack([pixels, np.ones(len(pixels))]) @ unwarp.T
    flat = np.column_stack([places[:, :2], np.ones(len(places))])
    affine = np.linalg.pinv(flat[patches]) @ (rectified / rectified[:, 2:])[matches]
    maps = affine @ np.linalg.inv(unwarp).T  # (matches, 3, 3), from the level to the picture

    def mapped(some: np.ndarray, marks: np.ndarray) -> np.ndarray:
        points = flat[marks] @ some
        return points[..., :2] / points[..., 2:]

    seen = pixels[matches] - pixels[matches].mean(axis=1, keepdims=True)
    spacing = np.linalg.norm(seen[:, 1] - seen[:, 0], axis=1)
    scale = spacing / np.linalg.norm(places[patches[:, 1]] - places[patches[:, 0]], axis=1)
    slack = spacing[:, None] / 2 + scale[:, None] * np.abs(places[clicks.marks, 2])
    agree = (np.linalg.norm(mapped(maps, clicks.marks) - clicks.pixels, axis=2) < slack).all(axis=1)
    if like is not None:
        before = like[patches] - like[patches].mean(axis=1, keepdims=True)
        agree &= np.linalg.norm(seen - before, axis=(1, 2)) < ALIKE * np.linalg.norm(before, axis=(1, 2))
    if not agree.any():
        return []
    patches, matches, maps = patches[agree], matches[agree], maps[agree]
    near = _near_a_dot(grower.dots, NEAR * float(np.median(spacing)))
    hits = np.zeros(len(maps))
    for part in np.array_split(np.arange(len(maps)), 1 + len(maps) * len(level) // 1_000_000):
        x, y = np.clip(np.nan_to_num(mapped(maps[part], level)).round(), 0, np.array(near.shape[::-1]) - 1).T
        hits[part] = near[y.astype(int), x.astype(int)].sum(axis=0)
    chosen: list[int] = []
    for number in np.argsort(-hits, kind="stable")[: (hits >= CONTENDERS * hits.max()).sum()]:
        apart = np.abs(mapped(maps[chosen], patches[number]) - pixels[matches[number]]).max(axis=(1, 2))
        if len(chosen) < MOST_CONTENDERS and (apart > np.median(spacing) / 2).all():
            chosen.append(int(number))
    return [(patches[number], pixels[matches[number]]) for number in chosen]


def _fullest_level(marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the marks in axes whose plane z = 0 holds the most of them; and which those are."""
    tolerance, options = 1e-3 * np.ptp(marks, axis=0).max(), list[tuple[np.ndarray, np.ndarray]]()
    for axes in (principal_axes(marks)[1], *(np.roll(np.eye(3), n, axis=0) for n in range(3))):
        places = marks @ axes.T
        levels, counts = np.unique(np.round(places[:, 2] / tolerance), return_counts=True)
        places[:, 2] -= levels[counts.argmax()] * tolerance
        options.append((places, (np.abs(places[:, 2]) <= tolerance) | (is_flat(marks) and not options)))
    return max(options, key=lambda option: option[1].sum())


def _patch_matches(places: np.ndarray, grower: DotMatcher) -> tuple[np.ndarray, np.ndarray]:
    """Find patches of marks (n, PATCH), each with dots that an affine map takes it to."""
    pixels = grower.dots.pixels
    radius, around = KDTree(places).query(places, PATCH)
    compact = np.flatnonzero(radius[:, -1] <= 1.05 * radius[:, -1].min())
    compact = compact[
        np.argsort(np.linalg.norm(places[compact] - places.mean(axis=0), axis=1), kind="stable")
    ]
    neighbours = grower.tree.query(pixels, NEIGHBOURS + 1)[1][:, 1:]
    pairs = neighbours[:, list(permutations(range(NEIGHBOURS), 2))].reshape(-1, 2)
    centres = pixels.repeat(len(pairs) // len(pixels), axis=0)[:, None]
    steps, patches, matches = (
        pixels[pairs] - centres,
        [np.zeros((0, PATCH), int)],
        [np.zeros((0, PATCH), int)],
    )
    for patch in around[compact[np.unique(np.arange(BASES) * len(compact) // (2 * BASES))]]:
        arms = places[patch] - places[patch[0]]
        area = np.abs(arms @ [-arms[1, 1], arms[1, 0]])
        across = np.flatnonzero(area > 0.5 * np.linalg.norm(arms, axis=1) * np.linalg.norm(arms[1]))
        if not len(across):
            continue
        linear = np.linalg.inv(arms[[1, across[0]]]) @ steps
        larger, smaller = np.linalg.svd(linear, compute_uv=False).T
        alive = np.flatnonzero(larger < MOST_SQUASHED * smaller)
        for arm in arms[::-1]:
            distance = grower.tree.query(centres[alive, 0] + arm @ linear[alive])[0]
            alive = alive[distance < NEAR * np.linalg.norm(steps[alive, 0], axis=1)]
        matches.append(grower.tree.query(centres[alive] + arms @ linear[alive])[1])
        patches.append(np.tile(patch, (len(alive), 1)))
    return np.vstack(patches), np.vstack(matches)


def _rectification(
    grower: DotMatcher, places: np.ndarray, on_level: np.ndarray, patches: np.ndarray, matches: np.ndarray
) -> np.ndarray:
    """Find a homography from the picture to an affine image of the level.

    A match that is off by a row serves.
    """
    pixels, grown = grower.dots.pixels, []
    middles = pixels[matches[:, 0]]
    for number in np.argsort(np.linalg.norm(middles - np.median(middles, axis=0), axis=1))[:80:16]:
        dot = grower.grow(patches[number], pixels[matches[number]], clicked=False, depth=0).dot * 1
        dot[patches[number]] = matches[number]
        grown.append(np.where(on_level, dot, -1))
    dot = max(grown, key=lambda dot: (dot >= 0).sum())
    return fit_projective(pixels[dot[dot >= 0]], places[dot >= 0])


def _near_a_dot(dots: Dots, radius: float) -> np.ndarray:
    """Tell which pixels are near a dot. Those of the border, which stand for all beyond it, are not."""
    near = np.zeros(dots.shape, bool)
    for (left, top), (right, bottom) in np.maximum(
        dots.pixels[:, None] + [[-radius], [radius + 1]], 0
    ).astype(int):
        near[top:bottom, left:right] = True
    near[[0, -1]] = near[:, [0, -1]] = False
    return near
