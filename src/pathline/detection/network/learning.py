"""From a sample at one scale to a detector."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from pathline.detection.hints import Hints
from pathline.detection.network.detector import LEAST_ODDS, NetworkDetector, TypicalObject
from pathline.detection.network.filtering import ObjectFilter
from pathline.detection.network.level import Traits
from pathline.detection.network.pyramid import Pyramid
from pathline.detection.network.survey import Detections, kind_of

GROWING = 1.4  # the factor between two probed frames' sizes from which each frame gets its own scale
COLOURED = [Traits._fields.index(name) for name in ("light", "red", "yellow")]
LIGHT_FIRST = 3.0  # cameras and codecs blur colour, so it must show so much better than the light
LEAST_OPPOSITE = 0.1  # the share of the contrast that must be in the rarer polarity, for both to be named


def filter_of(pyramid: Pyramid, hints: Hints) -> ObjectFilter:
    """Give the filter that the options alone express."""
    least = None if hints.min_contrast is None else hints.min_contrast / pyramid.flattening.unit
    return ObjectFilter(hints.dark, least)


def untaught(pyramid: Pyramid, hints: Hints, scale: float, kind: np.ndarray) -> NetworkDetector:
    """Make the detector for this scale. It knows nothing yet of its `usual` object."""
    levels, lone = (pyramid.level(scale),), not pyramid.sample.shows_motion
    object_filter = filter_of(pyramid, hints)
    return NetworkDetector(
        pyramid.flattening,
        levels,
        pyramid.steadier,
        kind_of(kind),
        lone,
        object_filter,
        counted=bool(hints.count),
    )


def following_growth(detector: NetworkDetector, pyramid: Pyramid, sure: Detections) -> NetworkDetector:
    """Add the other octaves, if the objects' size changes much through the movie."""
    extent = np.sqrt(sure.length * sure.width)
    sizes = [np.quantile(extent[sure.probe == probe], [0.25, 0.75]) for probe in np.unique(sure.probe)]
    if not sizes or max(low for low, _ in sizes) < GROWING * min(high for _, high in sizes):
        return detector
    place = pyramid.scales.index(detector.levels[0].scale)
    others = [
        scale for k, scale in enumerate(pyramid.scales) if k != place and (k - place) % 2 == 0 and scale >= 1
    ]
    return replace(detector, levels=(*detector.levels, *map(pyramid.level, others)))


def finished(detector: NetworkDetector, pyramid: Pyramid, hints: Hints) -> NetworkDetector:
    """Measure the detector's usual object, in the probed frames and those that the user has marked."""
    places, parts = sorted({*pyramid.probes, *hints.marked} - {len(pyramid.sample.frames)}), []
    for place in places:
        look, odds = detector.read(pyramid.frames[place], pyramid.shifts[place])
        at, sides = (
            look.in_frame(look.objects.centre),
            np.array(look.objects.moments.axes()[:2]) * look.steps[0],
        )
        parts.append(
            np.vstack([detector.filtered(look, odds), *sides, look.contrast, look.traits[:, COLOURED].T])[
                :, hints.allows(at.real, at.imag)
            ]
        )
    odds, length, width, contrast, *colours = np.hstack(parts)
    if not (sure := odds > 0).any():
        return detector
    bright = np.average(contrast[sure] > 0, weights=contrast[sure] ** 2 + 1e-30)
    both = hints.both_polarities or LEAST_OPPOSITE < bright < 1 - LEAST_OPPOSITE
    offered = odds[odds > LEAST_ODDS]
    usual = TypicalObject(
        float(sure.sum() / len(places)),
        float(np.median(length[sure])),
        float(np.median(width[sure])),
        float(np.median(abs(contrast[sure])) * pyramid.flattening.unit),
        0 if both else (1 if bright > 0.5 else -1),
        int(np.argmax(np.abs(colours)[:, sure].mean(axis=1) * [LIGHT_FIRST, 1, 1])),
        float(np.log((expit(offered).sum() + 1) / (expit(-offered).sum() + 1))),
    )
    return replace(detector, usual=usual)
