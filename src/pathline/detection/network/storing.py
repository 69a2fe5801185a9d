"""Stores what a network detector knows of its objects. The scenery is learned anew from each movie."""

from dataclasses import dataclass, replace
from typing import Any
from zlib import crc32

import numpy as np
from pydantic import ConfigDict, PositiveFloat, TypeAdapter

from pathline.detection.hints import Hints
from pathline.detection.network.detector import NetworkDetector, TypicalObject
from pathline.detection.network.filtering import NONE, ObjectFilter
from pathline.detection.network.learning import finished
from pathline.detection.network.pyramid import Pyramid
from pathline.detection.network.runtime import WEIGHTS
from pathline.detection.network.survey import kind_of
from pathline.detection.network.teaching import FEATURES, Head
from pathline.detection.sample import Sample
from pathline.errors import PathlineError

SAME_SIZE = 1.5  # the factor in width within which another movie's objects are the same
SCALES = 0.25, 1e4  # the least and the most that a file may state


def _network() -> int:
    """Give a checksum of the U-Net, whose features a taught head is fitted to."""
    return crc32((WEIGHTS / "unet.onnx").read_bytes())


def stored(detector: NetworkDetector) -> dict[str, Any]:
    """Return the detector as JSON values and arrays."""
    object_filter, unit = detector.object_filter, detector.flattening.unit
    return {
        "kind": "network",
        "network": _network(),
        "scales": [level.scale for level in detector.levels],
        "colour": detector.sees_colour,
        "traits": detector.kind,
        "object_filter": object_filter._replace(
            min_contrast=object_filter.min_contrast and object_filter.min_contrast * unit
        )._asdict(),
        "head": detector.head and detector.head._asdict(),
        "usual": detector.usual._asdict(),
    }


@dataclass(frozen=True)
class SavedNetwork:
    """A network detector without a scenery. Its least contrast is in the movie's intensities."""

    network: int
    scales: tuple[PositiveFloat, ...]
    colour: bool
    traits: np.ndarray
    object_filter: ObjectFilter
    head: Head | None
    usual: TypicalObject

    def fitted_to(self, sample: Sample) -> tuple[NetworkDetector, list[str]]:
        """Make the detector for this movie, and warn if its objects are unlike those that were learned."""
        pyramid, object_filter, warnings = Pyramid(sample, self.colour), self.object_filter, []
        object_filter = object_filter._replace(
            min_contrast=object_filter.min_contrast and object_filter.min_contrast / pyramid.flattening.unit
        )
        levels = tuple(map(pyramid.level, self.scales))
        detector = NetworkDetector(
            pyramid.flattening,
            levels,
            pyramid.steadier,
            self.traits,
            not sample.shows_motion,
            object_filter,
            self.head,
        )
        # A few objects stand badly for a kind, so this movie's own have a say too.
        if self.head is None:
            seen = np.concatenate([pyramid.look(self.scales[0], place).traits for place in pyramid.probes])
            detector = replace(detector, kind=np.concatenate([self.traits, kind_of(seen)]))
        own = finished(detector, pyramid, Hints()).usual
        if (
            own.per_frame
            and self.usual.per_frame
            and not 1 / SAME_SIZE < own.width / self.usual.width < SAME_SIZE
        ):
            warnings.append(
                f"The objects here are {own.width / self.usual.width:.1f} times as wide as those that the "
                "detector was learned from, so they may be others. Track this movie by itself, with no model."
            )
        if self.colour and not detector.sees_colour and (self.head or len(object_filter.wanted)):
            warnings.append(
                "The detector was shown its objects in colour, and this movie has none; teach it here."
            )
        return replace(detector, usual=self.usual), warnings


def restored(fields: dict[str, Any]) -> SavedNetwork:
    """Check what was stored."""
    saved = TypeAdapter(tuple[SavedNetwork], config=ConfigDict(arbitrary_types_allowed=True)).validate_python(
        [fields]
    )[0]
    traits, head = (saved.traits, saved.object_filter.wanted, saved.object_filter.unwanted), saved.head
    if not saved.scales or not all(SCALES[0] <= scale <= SCALES[1] for scale in saved.scales):
        raise ValueError("a scale is out of range")
    if any(rows.shape[1:] != NONE.shape[1:] or not np.isfinite(rows).all() for rows in traits):
        raise ValueError("the objects' traits are malformed")
    if head and saved.network != _network():
        raise PathlineError(
            "The model's detector was taught with another network; update pathline, or teach it again."
        )
    if head and not (
        head.first.shape == (FEATURES, *head.bias.shape) == (*head.mean.shape, *head.second.shape)
        and head.size > 0
    ):
        raise ValueError("the taught layers are malformed")
    return saved
