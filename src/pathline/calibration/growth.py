"""From a few named dots to all of them.

The picture of a mark is a polynomial in its place, with a Gaussian prior that falls with the degree.
That covers perspective, distortion and refraction, and says how well each further mark is predicted. A mark
is named once only one mark's dot can lie where it is expected. Where that stalls, as at a step of the
plate, each dot within reach is tried in turn.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pathline.calibration.dots import Dots
from pathline.calibration.resection import is_flat

# The prior's standard deviations by degree, over the plate's half-width in the picture.
PRIOR = (100.0, 1.0, 0.04, 0.01, 0.003)
GATE = 4.0  # standard deviations
CLEAR = 0.45  # of the way to the next mark's image: the widest gate that leaves no doubt
LEAST_NOISE = 0.3  # pixels
CLICK = 0.01  # the error of a click, over the plate's half-width in the picture
MOST_ROUNDS = 40
MOST_GUESSES = 6  # dots that are tried for a mark
MOST_DEPTH = 2  # marks that are guessed one after another
FAINT = 0.1  # of the named dots' median strength: a weaker blob is a speck, not a dot
SQUAREST = 0.9  # refraction makes a camera's two magnifications differ by up to this ratio


class DotMatching(NamedTuple):
    """The dot of each mark, or -1, and where each mark is expected."""

    dot: np.ndarray
    expected: np.ndarray  # (marks, 2)
    reach: np.ndarray  # the radius of each mark's gate
    spacing: np.ndarray  # from each mark's image to the next
    score: float  # the count of named marks, less for a camera that cannot be


class DotMatcher:
    """A search that names the dots of one picture, outwards from a few that are known."""

    def __init__(self, marks: np.ndarray, dots: Dots) -> None:
        self.marks, self.dots, self.tree = marks, dots, KDTree(dots.pixels)
        self.unit = (marks - marks.mean(axis=0)) / (np.ptp(marks, axis=0).max() / 2)
        terms = [axes for n in range(len(PRIOR)) for axes in combinations_with_replacement(range(3), n)]
        self.design = np.column_stack([PRIOR[len(t)] * self.unit[:, list(t)].prod(axis=1) for t in terms])

    def grow(
        self, marks: np.ndarray, pixels: np.ndarray, clicked: bool, depth: int = MOST_DEPTH
    ) -> DotMatching:
        """Grow a naming from these marks' pixels, which are those of dots unless they were `clicked`."""
        scale = float(np.linalg.norm(pixels.std(axis=0)) / np.linalg.norm(self.unit[marks].std(axis=0)))
        errors = np.full(len(marks), CLICK * scale if clicked else 2 * LEAST_NOISE)
        return self._branch(_Seeds(marks, pixels, errors, scale), np.full(len(self.marks), -1), depth)

    def _branch(self, seeds: "_Seeds", dot: np.ndarray, depth: int) -> DotMatching:
        best = start = self._settle(seeds, dot)
        inside = ((start.expected > 0) & (start.expected < self.dots.shape[::-1])).all(axis=1)
        unclear = np.flatnonzero(inside & (start.dot < 0) & (start.reach > CLEAR * start.spacing))
        if not depth or not len(unclear):
            return best
        unclear = unclear[np.argsort(start.reach[unclear], kind="stable")]
        for mark in unclear[[0, len(unclear) // 4]]:  # the first may be hidden
            near = np.setdiff1d(
                self.tree.query_ball_point(start.expected[mark], start.reach[mark]), start.dot
            )
            near = near[self.dots.strength[near.astype(int)] > self._faint(start.dot)].astype(int)
            distance = np.linalg.norm(self.dots.pixels[near] - start.expected[mark], axis=1)
            for guess in near[np.argsort(distance / self.dots.strength[near])][:MOST_GUESSES]:
                more = seeds.with_more(np.array([mark]), self.dots.pixels[[guess]], 2 * LEAST_NOISE)
                best = max(best, self._settle(more, start.dot), key=lambda naming: naming.score)
        return best if best is start else self._branch(seeds, best.dot, depth - 1)

    def _faint(self, dot: np.ndarray) -> float:
        return FAINT * float(
            np.median(self.dots.strength[dot[dot >= 0]] if dot.max() >= 0 else self.dots.strength)
        )

    def _settle(self, seeds: "_Seeds", dot: np.ndarray) -> DotMatching:
        noise, weight = 2 * LEAST_NOISE, np.ones(len(dot))
        for _ in range(MOST_ROUNDS):
            named = np.flatnonzero(dot >= 0)
            known = seeds.with_more(named, self.dots.pixels[dot[named]], noise / np.sqrt(weight[named]))
            design = self.design[known.marks] * (seeds.scale / known.errors[:, None])
            covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]))
            terms = seeds.scale * covariance @ (design.T @ (known.pixels / known.errors[:, None]))
            expected = self.design @ terms
            variance = seeds.scale**2 * np.abs((self.design @ covariance * self.design).sum(axis=1))
            reach, spacing = (
                GATE * np.sqrt(variance + noise**2),
                KDTree(expected).query(expected, [2])[0][:, 0],
            )
            before, (dot, miss) = dot, self._nearest(expected, reach, self._faint(dot))
            dot[reach > CLEAR * spacing] = -1
            weight = 1 / (1 + (miss / (2 * noise)) ** 2)
            if (dot >= 0).sum() > design.shape[1]:
                noise = max(1.5 * float(np.median(miss[dot >= 0])), LEAST_NOISE)
            if (dot == before).all():
                break
        return DotMatching(dot, expected, reach, spacing, (dot >= 0).sum() * self._plausibility(dot, terms))

    def _nearest(
        self, expected: np.ndarray, reach: np.ndarray, faint: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the likeliest dot in each gate, by its strength and its distance; and that distance."""
        distance, near = self.tree.query(expected, [1, 2, 3])
        strength = self.dots.strength[near]
        merit = np.log(strength) - (GATE * distance / reach[:, None]) ** 2 / 4
        merit[(distance > reach[:, None]) | (strength < faint)] = -np.inf
        best = np.arange(len(near)), merit.argmax(axis=1)
        return np.where(np.isfinite(merit[best]), near[best], -1), distance[best]

    def _plausibility(self, dot: np.ndarray, terms: np.ndarray) -> float:
        """Penalise a naming that shears the picture, as a step that is misnamed by one column does."""
        if (dot >= 0).sum() < 4 or is_flat(self.marks[dot >= 0]):
            return 1.0
        larger, smaller = np.linalg.svd(terms[1:4], compute_uv=False)
        return min(smaller / larger / SQUAREST, 1.0)


class _Seeds(NamedTuple):
    """The marks that are named so far, with their pixels and the errors of those."""

    marks: np.ndarray
    pixels: np.ndarray
    errors: np.ndarray
    scale: float  # the plate's half-width in the picture

    def with_more(self, marks: np.ndarray, pixels: np.ndarray, error: float | np.ndarray) -> "_Seeds":
        errors = np.concatenate([self.errors, np.broadcast_to(error, len(marks))])
        return _Seeds(np.append(self.marks, marks), np.vstack([self.pixels, pixels]), errors, self.scale)
