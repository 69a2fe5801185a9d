"""Stores the watershed's or the circle fit's settings. The noise is learned anew from each movie."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from pathline.detection.bodies.detector import BodyDetector
from pathline.detection.bodies.kind import Kind
from pathline.detection.bodies.learning import with_segmentation
from pathline.detection.bodies.segmenter import Segmentation
from pathline.detection.hints import Hints
from pathline.detection.sample import Sample
from pathline.errors import PathlineError


def stored(detector: BodyDetector) -> dict[str, Any]:
    """Return the detector as JSON values."""
    segmentation, kind = detector.segmenter.segmentation._asdict(), detector.kind._asdict()
    return {"kind": "bodies", "segmentation": segmentation, "bodies": kind, "unit": detector.levels[1]}


@dataclass(frozen=True)
class SavedBodies:
    """A segmentation, and its bodies, whose contrasts are in `unit`s of the movie's intensities."""

    segmentation: Segmentation
    bodies: Kind
    unit: float

    def fitted_to(self, sample: Sample) -> tuple[BodyDetector, list[str]]:
        """Make the detector for this movie."""
        if self.segmentation.circles and sample.frames[0].ndim > 2:
            raise PathlineError(
                "The model's detector finds circles, and this movie has stacks; leave out --model."
            )
        own = with_segmentation(
            sample, Hints(min_contrast=self.bodies.least_contrast * self.unit), self.segmentation
        )
        contrasts = {name: getattr(own.kind, name) for name in ("contrast", "least_contrast", "least_peak")}
        return replace(own, kind=self.bodies._replace(**contrasts)), []


def restored(fields: dict[str, Any]) -> SavedBodies:
    """Check what was stored."""
    saved = TypeAdapter(SavedBodies).validate_python(fields)
    if saved.segmentation.polarity not in (-1, 0, 1) or not all(
        0 < x < np.inf for x in (saved.segmentation.scale, saved.unit, *saved.bodies[:4])
    ):
        raise ValueError("a size or a factor is out of range")
    return saved
