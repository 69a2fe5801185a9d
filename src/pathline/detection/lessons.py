"""A detector for the objects that a user has marked in some frames."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial import KDTree
from scipy.special import expit

from pathline.detection.hints import Hints, Taught, value_at
from pathline.detection.network.detector import NetworkDetector
from pathline.detection.network.filtering import NONE
from pathline.detection.network.instances import LEAST_PEAK, as_rows
from pathline.detection.network.learning import untaught
from pathline.detection.network.level import NetworkOutput
from pathline.detection.network.pyramid import Pyramid
from pathline.detection.network.runtime import USUAL_SIZE
from pathline.detection.network.survey import allowed_cells
from pathline.detection.network.teaching import Marks, fit_head
from pathline.threads import thread_map

REACH = 0.5  # in sizes, by which an object may miss its mark
LEAST_ROOM = 5.0  # the network's pixels between the usual mark and the next, below which peaks run together
CLOSEST = 0.03  # the quantile of that distance that is taken for the least
SPACING = 0.6  # of that least distance, or of the size if that is less: taught peaks that are nearer are one
# So few marks show little of how their objects vary, so those that then stand out in other frames are added.
FEW = 3
ROUNDS = 2
CLEAR = 0.7  # the logit by which they must stand out
THRESHOLDS = (-2.0, -1.2, -0.5, 0.3, 1.0)  # of the network's own peaks, at which a scale is tried


class Agreement(NamedTuple):
    """How some objects compare with the marks."""

    hits: int
    false: int
    marks: int

    @property
    def f1(self) -> float:
        return 2 * self.hits / (self.hits + self.false + self.marks) if self.false + self.marks else 1.0


def _paired(found: np.ndarray, marks: np.ndarray, reach: float) -> np.ndarray:
    """Tell which found places get a mark of their own within reach."""
    if not len(found) or not len(marks):
        return np.zeros(len(found), bool)
    near = KDTree(as_rows(found)).sparse_distance_matrix(KDTree(as_rows(marks)), reach, output_type="ndarray")
    graph = csr_array(
        (np.ones(len(near)), (near["i"].astype(np.int32), near["j"].astype(np.int32))),
        (len(found), len(marks)),
    )
    return maximum_bipartite_matching(graph, "column") >= 0


def agreement(found: Sequence[np.ndarray], hints: Hints, reach: float) -> Agreement:
    """Compare the places that were found in each taught frame with its marks."""
    hits = false = 0
    for places, taught in zip(found, hints.taught, strict=True):
        places = places[hints.allows(places.real, places.imag)]
        hit = _paired(places, taught.wanted, reach)
        hits, false = (
            hits + int(hit.sum()),
            false + int(np.sum(~_paired(places[~hit], taught.ignored, reach))),
        )
    return Agreement(hits, false, sum(len(taught.wanted) for taught in hints.taught))


def _gaps(taught: Sequence[Taught]) -> np.ndarray:
    """Measure the way from each mark to the next in its frame."""
    crowds = [as_rows(one.wanted) for one in taught if len(one.wanted) > 1]
    return np.concatenate([KDTree(rows).query(rows, [2])[0][:, 0] for rows in crowds] or [[1e9]])


def _at_marks(looks: Sequence[NetworkOutput], taught: Sequence[Taught], name: str) -> np.ndarray:
    """Give one of the network's maps at each mark."""
    cells = [
        (look.from_frame(one.wanted) - (0.5 + 0.5j)) / 2 for look, one in zip(looks, taught, strict=True)
    ]
    return np.concatenate(
        [value_at(getattr(look.maps, name), at.real, at.imag) for look, at in zip(looks, cells, strict=True)]
    )


def _size(looks: Sequence[NetworkOutput], taught: Sequence[Taught]) -> float:
    """Estimate the marked objects' size in the network's pixels."""
    if stated := [one.size for one in taught if one.size]:
        return float(np.median(stated)) / looks[0].steps[0]
    weights = expit(_at_marks(looks, taught, "inside"))
    said = weights @ _at_marks(looks, taught, "size") / (weights.sum() + 0.05 * len(weights))
    return float(min(USUAL_SIZE * np.exp(said), 1.3 * np.median(_gaps(taught)) / looks[0].steps[0]))


def _promise(pyramid: Pyramid, hints: Hints, scale: float) -> float:
    """Score a scale by how nearly the untaught network has the marks there, and at a size that suits it."""
    looks = [pyramid.look(scale, one.frame) for one in hints.taught]
    size, room = _size(looks, hints.taught), np.median(_gaps(hints.taught)) / scale
    found = (
        [look.in_frame(look.objects.centre[look.objects.peak > least]) for look in looks]
        for least in THRESHOLDS
    )
    f1 = [agreement(places, hints, max(REACH * size, 2) * scale).f1 for places in found]
    seen = np.mean([expit(_at_marks(looks, hints.taught, name) + 1) for name in ("centre", "inside")])
    unsuited = abs(np.log(size / (1.2 * USUAL_SIZE))) ** 2 + 2 * max(np.log(LEAST_ROOM / room), 0)
    return float(0.6 * max(f1) + 0.4 * np.mean(f1) + 0.5 * seen - 0.25 * unsuited)


def scale_for(pyramid: Pyramid, hints: Hints, scales: Sequence[float]) -> float:
    """Choose the scale at which to learn the marks."""
    return scales[int(np.argmax(list(thread_map(lambda scale: _promise(pyramid, hints, scale), scales))))]


def _plain_peaks(look: NetworkOutput, hints: Hints, count: int) -> np.ndarray:
    """Give the highest peaks, if just this many stand clear of all others; else none."""
    places = look.in_frame(look.objects.mark)
    allowed = hints.allows(places.real, places.imag)
    peaks = np.append(look.objects.peak[allowed], [LEAST_PEAK] * (count + 1))
    return look.objects.mark[allowed][: count * (peaks[count - 1] > peaks[count] + CLEAR)]


def taught_detector(pyramid: Pyramid, hints: Hints, scale: float) -> tuple[NetworkDetector, float]:
    """Fit the last layers at this scale. Also returns how far an object may be from its mark, in pixels."""
    looks = [pyramid.look(scale, one.frame) for one in hints.taught]
    frames = [
        (
            look.inputs,
            Marks(look.from_frame(one.wanted), look.from_frame(one.ignored), allowed_cells(hints, look)),
        )
        for look, one in zip(looks, hints.taught, strict=True)
    ]
    size = float(np.clip(_size(looks, hints.taught), 3, 3 * USUAL_SIZE))
    spacing = SPACING * min(float(np.quantile(_gaps(hints.taught), CLOSEST)) / scale, size)
    head = fit_head(frames, size, spacing := max(spacing, 1.5))
    if (count := max(len(one.wanted) for one in hints.taught)) <= FEW:
        others = sorted(set(range(len(pyramid.sample.frames))) - {one.frame for one in hints.taught})
        unmarked = [pyramid.look(scale, place, features=True) for place in others]
        for _ in range(ROUNDS):
            found = [(look, _plain_peaks(head.applied(look), hints, count)) for look in unmarked]
            more = [
                (look.inputs, Marks(at, at[:0], allowed_cells(hints, look))) for look, at in found if len(at)
            ]
            head = fit_head(frames + more, size, spacing) if more else head
    detector = replace(untaught(pyramid, hints, scale, NONE), head=head)
    return detector, max(REACH * size, 2) * scale


def completed(taught: Taught, found: np.ndarray, reach: float) -> Taught:
    """Turn a frame's additions and deletions into all of its objects, given what was `found` there."""
    if taught.deleted is None:
        return taught
    edited = np.concatenate([taught.wanted, taught.deleted])
    return Taught(
        taught.frame, np.concatenate([taught.wanted, found[~_paired(found, edited, reach)]]), taught.ignored
    )
