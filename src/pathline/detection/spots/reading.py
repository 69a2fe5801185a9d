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
from pathline.feedback import counted

WIDTH_IN_SIZES = 4.0  # a spot looks about so many standard deviations wide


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
        mended = counted(settings["hot pixels"], "hot or dead pixel was", "hot or dead pixels were")
        hot = f" {mended} mended." if settings["hot pixels"] else ""
        if not self.sees_objects:
            return f"No spots in the sampled frames.{hot}"
        width, depth = (WIDTH_IN_SIZES * settings.get(name, 0) for name in ("spot size", "spot size in z"))
        deep = f" and {depth:.0f} deep" if depth else ""
        return f"{settings['spots'].capitalize()} spots, about {width:.0f} px wide{deep}.{hot}"
