"""The watershed's and the circle fit's settings, from a sample."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pathline.detection.bodies import circles
from pathline.detection.bodies.bandpass import grid_for
from pathline.detection.bodies.detector import BodyDetector
from pathline.detection.bodies.kind import Kind, explained, kind_of, weighted_quantile
from pathline.detection.bodies.segmentation import Candidates, together
from pathline.detection.bodies.segmenter import USUAL_SPLIT, Segmentation, Segmenter, optics_for
from pathline.detection.hints import Hints
from pathline.detection.pointing import nearness
from pathline.detection.sample import Sample
from pathline.imaging.noise import threshold
from pathline.threads import thread_map

FINEST = 0.8  # the least scale, in pixels
WIDEST = 0.25  # the most of the frame's side that a circle's radius is
BAND_NARROWING = 1.2  # a difference of Gaussians has as many peaks as a Gaussian that is so much narrower
SUPPORT_POWER = 4  # by which a circle's weight grows with the share of its rim that shows
LEAST_SUPPORT = 0.45  # that share, for a circle to be kept
USUAL_SUPPORT = 0.7  # and of the usual circle's share, which the gaps of a packing fall short of
LARGE = 0.85  # the quantile of the areas above which a body may be a clump


class Tried(NamedTuple):
    """A segmenter, its candidates in the first and the last frame, and the weight of each."""

    segmenter: Segmenter
    bodies: Candidates
    weights: np.ndarray


def is_thin(sample: Sample, size: float) -> bool:
    """Tell whether the frames are flat, or stacks too thin to part bodies of this size in depth."""
    shape = sample.volume(-1).shape
    return grid_for(size, shape, sample.aspect).binning[0] == shape[0]


def _tried(sample: Sample, hints: Hints, segmentation: Segmentation) -> Tried:
    optics, clicks = optics_for(sample, segmentation.scale), hints.examples
    frames = {
        k: optics.layers(sample.volume(k)) for k in {0, len(sample.frames) - 1, *(c.frame for c in clicks)}
    }
    scenery = (
        optics.layers(sample.scenery(segmentation.polarity)) if segmentation.background == "scenery" else None
    )
    segmenter = Segmenter(
        segmentation, optics, optics.noise(list(frames.values()), segmentation.background), scenery
    )
    parts = [segmenter.candidates(layers) for layers in frames.values()]
    bodies, frame = together(parts), np.repeat(list(frames), [len(part.peak) for part in parts])
    m = bodies.moments
    weights = (
        explained(bodies)
        * hints.allows(m.x, m.y)
        * (bodies.closure**SUPPORT_POWER if segmentation.circles else 1)
    )
    if clicks:
        weights *= sum((frame == c.frame) * nearness(c, m.x + 1j * m.y, *m.axes()) for c in clicks)
    return Tried(segmenter, bodies, weights)


def _best(sample: Sample, hints: Hints, segmentations: Sequence[Segmentation]) -> Tried:
    return max(thread_map(partial(_tried, sample, hints), segmentations), key=lambda one: one.weights.sum())


def _detector(sample: Sample, hints: Hints, tried: Tried) -> BodyDetector:
    segmenter, bodies, weights = tried
    usual, widths = segmenter.optics.usual, np.array(segmenter.optics.grid.widths)
    least = segmenter.noise * threshold(
        hints.false_alarms, usual.size, widths[len(usual) == 1 :] / BAND_NARROWING
    )
    contrast = None if hints.min_contrast is None else hints.min_contrast / sample.levels[1]
    if weights.any():
        kind = kind_of(bodies, weights, least, contrast)
        segmenter = segmenter._replace(usual_area=weighted_quantile(bodies.moments.area, weights, LARGE))
    else:
        kind = Kind(width := 4 * segmenter.segmentation.scale, width, 1.0, 1.0, 0.0, contrast or 0.0, least)
    if segmenter.segmentation.circles:
        usual_rim = weighted_quantile(bodies.closure, weights, 0.5) if weights.any() else 0.0
        least_rim = max(LEAST_SUPPORT * circles.CLOSURE, USUAL_SUPPORT * usual_rim)
        kind = kind._replace(least_peak=kind.least_contrast, least_closure=least_rim)
    if segmenter.segmentation.split < USUAL_SPLIT:  # the user wants fewer cuts
        segmenter = segmenter._replace(usual_area=np.inf)
    segmenter, seen = segmenter._replace(least_peak=kind.least_peak), bool(kind.shows(bodies).any())
    return BodyDetector(segmenter, kind, sample.levels, sample.aspect, not sample.shows_motion, seen)


def with_segmentation(sample: Sample, hints: Hints, segmentation: Segmentation) -> BodyDetector:
    """Learn the noise and the kind for a segmentation that is settled."""
    return _detector(sample, hints, _tried(sample, hints, segmentation))


def by_watershed(sample: Sample, hints: Hints) -> BodyDetector:
    """Learn the watershed for bodies of `hints.size`."""
    scale, signs = round(max(hints.size or 0, FINEST), 2), [0] if hints.both_polarities else hints.polarities
    segmentations = [
        Segmentation(sign, scale, hints.background or "local", hints.split or USUAL_SPLIT) for sign in signs
    ]
    return _detector(sample, hints, _best(sample, hints, segmentations))


def learn_circles(sample: Sample, hints: Hints) -> BodyDetector | None:
    """Try scales an octave apart, and then the one that suits the radii. Gives None if there are none."""
    most = max(WIDEST * min(sample.frames[0].shape) / circles.USUAL, FINEST)
    scales = (
        [hints.size] if hints.size else [scale for scale in FINEST * 2.0 ** np.arange(12) if scale <= most]
    )
    best = _best(
        sample,
        hints,
        [Segmentation(s, scale, "local", circles=True) for scale in scales for s in hints.polarities],
    )
    if best.weights.any() and not hints.size:
        radius = weighted_quantile(best.bodies.moments.axes()[1], best.weights**0.5, 0.5) / 2
        best = _tried(
            sample,
            hints,
            best.segmenter.segmentation._replace(scale=float(f"{max(radius / circles.USUAL, FINEST):.2g}")),
        )
    detector = _detector(sample, hints, best)
    return detector if best.weights.any() and detector.sees_objects else None
