"""What the network finds in a few frames at one scale, and the judge of each object."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import expit

from pathline.detection.hints import Hints
from pathline.detection.network.level import NetworkOutput, Traits
from pathline.detection.network.pyramid import Pyramid
from pathline.detection.network.runtime import run

MOST_KNOWN = 300  # objects that stand for a kind
HALO = 5  # cells across the square within which an object explains what is beside it
CHANGED = 0.7  # the input of change above which there is something to explain
DETAILED = 0.4  # and likewise of detail
SOME_SPOTS = 0.25  # the share of a scale's objects that must look like Gaussian spots, for those to be fitted
WIDEST_SPOTS = 4.0  # the coarsest scale at which they are
SIZES = np.log([0.4, 0.7, 1.6, 2.8])  # the bounds of the classes of size, over the usual one


class Detections(NamedTuple):
    """The objects of the probed frames, in the frame's pixels. Places are x + iy."""

    probe: np.ndarray  # which of the probed frames each is in
    place: np.ndarray
    size: np.ndarray
    length: np.ndarray
    width: np.ndarray
    angle: np.ndarray
    contrast: np.ndarray
    traits: np.ndarray
    explains: np.ndarray  # its share of the frames' change, and of their detail

    def take(self, rows: np.ndarray) -> "Detections":
        """Give these objects alone."""
        return Detections._make(column[rows] for column in self)


class Survey(NamedTuple):
    """One scale's objects, and what is true of the frames as a whole."""

    scale: float
    detections: Detections
    overall: np.ndarray


def kind_of(traits: np.ndarray) -> np.ndarray:
    """Pick the objects that stand for a movie's kind, evenly."""
    return traits[:: len(traits) // MOST_KNOWN + 1]


def judged(traits: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """Give the log-odds that each object is a wanted one, where `kind` was found in the movie's sample."""
    if not len(traits):
        return np.zeros(0)
    return run("judge", traits=traits, kind=kind if len(kind) else traits)[0].astype(float)


def detections_of(look: NetworkOutput, probe: int, allowed: np.ndarray | float = 1.0) -> Detections:
    """List a frame's objects. What they explain is not yet a share."""
    objects, step = look.objects, float(np.mean(look.steps))
    length, width, angle = objects.moments.axes()
    owners = look.owners()
    owners = np.where(owners < 0, ndimage.maximum_filter(owners, HALO), owners).ravel() + 1
    explains = [
        np.bincount(owners, (each * allowed).ravel(), len(length) + 1)[1:] for each in _to_explain(look)
    ]
    return Detections(
        np.full(len(length), probe),
        look.in_frame(objects.centre),
        objects.size * step,
        length * step,
        width * step,
        angle,
        look.contrast,
        look.traits,
        np.column_stack(explains),
    )


def _to_explain(look: NetworkOutput) -> list[np.ndarray]:
    return [
        np.maximum(each - least, 0) ** 2
        for each, least in ((look.given[5], CHANGED), (abs(look.given[0]), DETAILED))
    ]


def allowed_cells(hints: Hints, look: NetworkOutput) -> np.ndarray:
    """Give the mask in the maps' cells."""
    y, x = np.indices(look.maps.centre.shape)
    places = look.in_frame(2 * (x + 1j * y).ravel() + (0.5 + 0.5j))
    return hints.allows(places.real, places.imag).reshape(x.shape)


def survey_of(pyramid: Pyramid, hints: Hints, scale: float) -> Survey:
    """Read the probed frames at one scale."""
    looks = {place: pyramid.look(scale, place) for place in set(pyramid.probes)}
    allowed = 1.0 if hints.mask is None else allowed_cells(hints, looks[pyramid.probes[0]])
    parts = [detections_of(looks[place], probe, allowed) for probe, place in enumerate(pyramid.probes)]
    detections = Detections._make(map(np.concatenate, zip(*parts, strict=True)))
    detections = detections.take(np.flatnonzero(hints.allows(detections.place.real, detections.place.imag)))
    # How much of the frames is inside objects of each class of size, and how much of their change is.
    totals, covered, changed = np.full(2, 1e-6), np.zeros(len(SIZES) + 1), np.zeros(len(SIZES) + 1)
    for look in map(looks.__getitem__, pyramid.probes):
        energies = [each * allowed for each in _to_explain(look)]
        totals += [each.sum() for each in energies]
        at = np.flatnonzero((look.maps.inside > -2) * allowed)
        classes, inside = SIZES.searchsorted(look.maps.size.take(at)), expit(look.maps.inside.take(at)) ** 2
        covered += np.bincount(classes, inside, len(covered))
        changed += np.bincount(classes, inside * energies[0].take(at), len(covered))
    scenery = looks[pyramid.probes[0]].scenery
    cells = len(parts) * max(np.broadcast_to(allowed, looks[pyramid.probes[0]].maps.centre.shape).sum(), 1)
    overall = [
        *np.sqrt(covered / cells),
        *covered / (covered.sum() + 10),
        *changed / totals[0],
        *np.log(totals / cells + 1e-5) / 4,
        min(scenery.change / scenery.contrast, 2),
        np.log(scenery.noise / scenery.contrast + 1e-3) / 3,
        np.log(np.clip(cells, 400, 160_000) / 1e4) / 3,
    ]
    return Survey(scale, detections._replace(explains=detections.explains / totals), np.array(overall))


def may_be_spots(surveys: list[Survey]) -> bool:
    """Tell whether the Gaussian fit is worth its time: some scale shows spots, or none shows anything."""
    seen = False
    for survey in surveys:
        traits = Traits(*survey.detections.traits.T)
        sure = traits.peak > -0.5
        seen |= bool(np.count_nonzero(traits.peak > 0) > 1)
        if survey.scale <= WIDEST_SPOTS and sure.sum() > 1 and traits.spot[sure].mean() > SOME_SPOTS:
            return True
    return not seen
