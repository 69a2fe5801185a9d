"""Stores the spot detector as plain values, and fits a stored one to another movie."""

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from pathline.detection.sample import Sample
from pathline.detection.spots.detector import ImageModel
from pathline.detection.spots.learning import learn_detector
from pathline.detection.spots.reading import SpotDetector
from pathline.errors import PathlineError

SAME_NOISE = 1.15  # a movie whose noise is within this factor was filmed in the same way
SAME_FLUX = 1.2  # and its spots are the same if they are as bright to this factor,
SAME_SIZE = 1.3  # and as wide to this one
LARGEST = 1e6  # of any learned width, spread or factor


def stored(detector: SpotDetector) -> dict[str, Any]:
    """Return the detector as JSON values and arrays."""
    model = {field.name: getattr(detector.model, field.name) for field in fields(ImageModel)}
    parts = {name: part._asdict() if hasattr(part, "_asdict") else part for name, part in model.items()}
    return {"kind": "spots", "threshold": detector.threshold, "model": parts}


def restored(stored: dict[str, Any]) -> SpotDetector:
    """Check what was stored, since the kernels check no bounds, and make the detector."""
    adapter = TypeAdapter(tuple[ImageModel, float], config=ConfigDict(arbitrary_types_allowed=True))
    model, threshold = adapter.validate_python((stored["model"], stored["threshold"]))
    prior, readout = model.prior, model.readout
    positive = [
        *prior.width,
        *readout.binning,
        *model.shape,
        model.excess_variance,
        model.error_scale,
        threshold,
    ]
    if not all(0 < value < LARGEST for value in positive) or prior.dimensions not in (2, 3):
        raise ValueError("a size or a factor is out of range")
    if not (np.isfinite([*prior[2:], *model.noise, readout.offset]).all() and 0 < abs(readout.unit) < np.inf):
        raise ValueError("a number is not finite")
    if len(model.shape) != 3 or readout.hot.ndim != 1 or readout.hot.dtype.kind != "i":
        raise ValueError("the frame's shape or its hot pixels are malformed")
    return SpotDetector(model, threshold)


def fitted_to(detector: SpotDetector, sample: Sample) -> tuple[SpotDetector, list[str]]:
    """Take the hot pixels and rough places from this movie; the noise and flux too, if they differ."""
    known, frame = detector.model, sample.frames[0]
    if frame.ndim != known.prior.dimensions:
        kinds = {2: "flat frames", 3: "stacks"}
        raise PathlineError(
            f"The model's detector is for {kinds[known.prior.dimensions]}, and this movie has "
            f"{kinds[frame.ndim]}; save a model from a movie like this one."
        )
    dark, size, warnings = known.readout.unit < 0, _size(known), []
    own = learn_detector(sample.frames, dark=dark)
    if own.population is not None and not _within(_size(own), size, SAME_SIZE):
        warnings.append(
            f"The spots here are {_size(own) / size:.1f} times as wide as those that the detector was "
            "learned from, so they may be missed or split. Track this movie by itself, with no model."
        )
    is_alike = (
        own.readout.binning == known.readout.binning
        and _within(own.pixel_noise, known.pixel_noise, SAME_NOISE)
        and abs(own.readout.offset - known.readout.offset) < abs(known.readout.unit)
        and (own.population is None or _within(_flux(own), _flux(known), SAME_FLUX))
        and (own.excess_tiles is None) == (known.excess_tiles is None)
    )
    if not is_alike:
        return SpotDetector(learn_detector(sample.frames, dark=dark, size=size), detector.threshold), warnings
    readout = known.readout._replace(hot=own.readout.hot, limits=own.readout.limits)
    model = replace(known, shape=own.shape, readout=readout, excess_tiles=own.excess_tiles)
    return SpotDetector(model, detector.threshold), warnings


def _size(model: ImageModel) -> float:
    return math.sqrt(math.prod(model.prior.width[:2]) * math.prod(model.readout.binning[1:]))


def _flux(model: ImageModel) -> float:
    return math.exp(min(model.prior.log_flux, math.log(LARGEST) * 10)) * abs(model.readout.unit)


def _within(one: float, other: float, factor: float) -> bool:
    return one / factor <= other <= one * factor
