"""The spot detector as the rest of pathline sees it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pathline.detection.protocol import Found
from pathline.detection.sample import Sample
from pathline.detection.spots.detector import ImageModel, find_spots
from pathline.detection.spots.evidence import candidate_threshold, evidence_of, support_of
from pathline.detection.spots.learning import learn_detector


def learn_spots(
    frames: Sequence[np.ndarray], false_alarms: float, dark: bool | None = None, size: float | None = None
) -> "SpotDetector":
    """Learn from frames in the order of time. `dark` and `size` replace what would be learned."""
    model = learn_detector(frames, dark=dark, size=size)
    return SpotDetector(model, model.threshold(false_alarms))


@dataclass(frozen=True, eq=False)
class SpotDetector:
    """A learned model of the spots and the noise, and the significance from which a spot is sure."""

    model: ImageModel
    threshold: float

    @property
    def sees_objects(self) -> bool:
        return self.model.population is not None

    @cached_property
    def candidate_threshold(self) -> float:
        return candidate_threshold(self.model, self.threshold)

    def find(self, frame: np.ndarray, faint: bool = False) -> Found:
        least = self.candidate_threshold if faint else self.threshold
        spots = find_spots(frame, self.model, least)
        axes = "xyz"[: frame.ndim]
        columns = {
            **dict(zip(axes, spots.position.T, strict=True)),
            **{f"{axis}_error": error for axis, error in zip(axes, spots.error.T, strict=True)},
            "brightness": spots.brightness,
            "size": spots.size,
        }
        evidence = evidence_of(spots.significance, self.model, least)
        return Found(columns, evidence, support_of(spots.significance, self.threshold))

    def stored(self) -> dict[str, Any]:
        from pathline.detection.spots.storing import stored  # pydantic is slow to load

        return stored(self)

    def fitted_to(self, sample: Sample) -> tuple["SpotDetector", list[str]]:
        from pathline.detection.spots.storing import fitted_to

        return fitted_to(self, sample)

    def settings(self) -> dict[str, Any]:
        model = self.model
        x, y, z = np.multiply(model.prior.width, model.readout.binning[::-1])
        polarity = "bright" if model.readout.unit > 0 else "dark"
        return {
            "spots": polarity if self.sees_objects else "none seen",
            "spot size": round(math.sqrt(x * y), 2),
            **({"spot size in z": round(float(z), 2)} if model.prior.dimensions == 3 else {}),
            "pixel noise": float(f"{model.pixel_noise:.3g}"),
            "threshold": round(self.threshold, 1),
            "hot pixels": len(model.readout.hot),
        }

    def described(self) -> str:
        settings = self.settings()
        depth = f" ({settings['spot size in z']} in z)" if "spot size in z" in settings else ""
        spots = f"{settings['spots'].capitalize()} spots of size {settings['spot size']} px{depth}"
        hot = f"; {settings['hot pixels']:,} hot or dead pixels mended" if settings["hot pixels"] else ""
        if settings["spots"] == "none seen":
            spots = "No spots in the sampled frames"
        noise = f"noise at that scale {settings['pixel noise']:g}"
        return f"{spots}; {noise}; threshold {settings['threshold']} times the noise{hot}."
