"""The watershed or the circle fit as a detector."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pathline.detection.bodies.bandpass import binned
from pathline.detection.bodies.kind import Kind
from pathline.detection.bodies.segmentation import Candidates
from pathline.detection.bodies.segmenter import Segmenter, satellites
from pathline.detection.protocol import CERTAIN, DOUBTFUL, POLARITIES, SURE, Found
from pathline.detection.regions import region_columns
from pathline.detection.sample import Sample, as_volume

LEAST_EVIDENCE = -2.0  # from which a candidate is offered to the tracks
PIXELATION = 0.02  # binned pixels: the error of a centre where there is no noise
CONTACT = 0.04  # widths: the error of a centre where one side of the body is hidden by a neighbour


@dataclass(frozen=True, eq=False)
class BodyDetector:
    """A segmentation, and the kind of body that is wanted of it."""

    segmenter: Segmenter
    kind: Kind
    levels: tuple[float, float]  # the offset and the unit of the intensities
    aspect: float
    lone_frames: bool  # whether the movie is too short for tracks to confirm a body
    sees_objects: bool = True

    def find(self, frame: np.ndarray, faint: bool = False) -> Found:
        volume = as_volume(frame, *self.levels)
        bodies = self.segmenter.candidates(self.segmenter.optics.layers(volume))
        shown, evidence = self.kind.shows(bodies), self.kind.evidence(bodies)
        shown &= evidence > LEAST_EVIDENCE
        rows = np.flatnonzero(shown & ~satellites(bodies, shown, self.aspect) & (faint | (evidence > 0)))
        rows = rows[np.lexsort((bodies.moments.x[rows], bodies.moments.y[rows], bodies.moments.z[rows]))]
        bodies, evidence = bodies.take(rows), evidence[rows]
        moments, binning = bodies.moments, self.segmenter.optics.grid.binning
        error = self._errors(bodies)[: frame.ndim]
        if len(volume) == binning[0] > 1:
            z, depth = self._in_depth(volume, bodies)
            moments = moments._replace(z=z, area=moments.area * depth / len(volume))
        light = bodies.contrast * bodies.moments.area * self.levels[1]
        columns = region_columns(moments, frame.ndim, error, light)
        if not self.segmenter.segmentation.polarity:
            columns["polarity"] = bodies.polarity
        return Found(
            columns, evidence, np.where(evidence > 0, CERTAIN if self.lone_frames else SURE, DOUBTFUL)
        )

    def _errors(self, bodies: Candidates) -> np.ndarray:
        """Along x, y and z. Only its ends place a long body along it, and a neighbour shifts its outline."""
        length, width, angle = bodies.moments.axes()
        along, across = (length / width) ** 1.5, (length / width) ** -0.5
        share = np.stack([np.cos(angle) ** 2, np.sin(angle) ** 2, np.zeros(len(angle))])
        floor = np.hypot(
            PIXELATION * self.segmenter.optics.grid.binning[2], CONTACT * width * (1 - bodies.closure)
        )
        variance = bodies.error**2 * (share * along + (1 - share) * across) + floor**2
        return np.sqrt(variance) * [[1], [1], [self.aspect]]

    def _in_depth(self, volume: np.ndarray, bodies: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """Measure the centre and the extent in z of the light in the middle of each body of a thin stack."""
        step, m = self.segmenter.optics.grid.binning[2], bodies.moments
        planes, radius = binned(volume, (1, step, step)), m.axes()[1] / 4
        across, down = (offsets.reshape(-1, 1) * radius for offsets in np.mgrid[-1:1:5j, -1:1:5j])
        x, y = (
            np.clip(at // step, 0, n - 1).astype(int)
            for at, n in zip((m.x + across, m.y + down), planes.shape[:0:-1], strict=True)
        )
        profile = (planes[:, y, x].mean(axis=1) - np.median(planes, axis=(1, 2))[:, None]) * bodies.polarity
        profile = np.maximum(profile, 0) + np.finfo(np.float32).tiny
        return np.arange(len(planes)) @ profile / profile.sum(axis=0), profile.sum(axis=0) / profile.max(
            axis=0
        )

    def stored(self) -> dict[str, Any]:
        from pathline.detection.bodies.storing import stored  # pydantic is slow to load

        return stored(self)

    def fitted_to(self, sample: Sample) -> tuple["BodyDetector", list[str]]:
        from pathline.detection.bodies.storing import restored

        return restored(self.stored()).fitted_to(sample)

    def settings(self) -> dict[str, Any]:
        segmentation, kind, unit = self.segmenter.segmentation, self.kind, self.levels[1]
        return {
            "objects": "bodies",
            "spots": POLARITIES[segmentation.polarity],
            "spot size": segmentation.scale,
            "method": "circle fit" if segmentation.circles else "watershed",
            "outline": "circle" if segmentation.circles else "free",
            "body length": round(kind.length, 1),
            "body width": round(kind.width, 1),
            "background": segmentation.background,
            "split": segmentation.split,
            "contrast": float(f"{kind.contrast * unit:.3g}"),
            "min contrast": float(f"{kind.least_contrast * unit:.3g}"),
            "pixel noise": float(f"{self.segmenter.optics.pixel_noise * unit:.3g}"),
            "threshold": round(kind.least_peak / self.segmenter.noise, 1),
            "hot pixels": 0,
        }

    def described(self) -> str:
        kind, segmentation = self.kind, self.segmenter.segmentation
        things = (
            "circles with a diameter of about"
            if segmentation.circles
            else f"bodies of about {kind.length:.0f} x"
        )
        least = kind.least_contrast * self.levels[1]
        polarity = POLARITIES[segmentation.polarity].capitalize()
        return f"{polarity} {things} {kind.width:.0f} px, with a contrast of {least:.3g} or more."
