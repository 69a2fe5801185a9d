"""A learned detector of bodies."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pathline.detection.bodies.bandpass import Layers, binned
from pathline.detection.bodies.gaps import gaps, walls_of
from pathline.detection.bodies.kind import LOOSE, Kind
from pathline.detection.bodies.reading import USUAL_SPLIT, Segmenter, satellites
from pathline.detection.bodies.segmentation import Candidates
from pathline.detection.hints import Hints
from pathline.detection.protocol import CERTAIN, DOUBTFUL, SURE, Found
from pathline.detection.regions import region_columns
from pathline.detection.sample import as_volume

SURE_EVIDENCE, DOUBTFUL_EVIDENCE = 6.0, -1.0  # log-likelihood ratios against clutter
PIXELATION = 0.02  # binned pixels: the error of a centre where there is no noise
CONTACT = 0.04  # widths: the error of a centre where one side of the body is hidden by a neighbour
POLARITIES = {1: "bright", -1: "dark", 0: "bright and dark"}
BACKGROUNDS = {"local": "their surroundings", "level": "a level background", "scenery": "the still scenery"}


@dataclass(frozen=True, eq=False)
class BodyDetector:
    """A reading, and the kind of body that is wanted of it."""

    segmenter: Segmenter
    kind: Kind
    levels: tuple[float, float]  # the offset and the unit of the intensities
    aspect: float
    lone_frames: bool  # whether the movie is too short for tracks to confirm a body
    sees_objects: bool = True
    walls: float = 0.0  # in a packing of rings, the clearance between two holes

    def find(self, frame: np.ndarray, faint: bool = False) -> Found:
        volume = as_volume(frame, *self.levels)
        bodies = self.segmenter.candidates(self.segmenter.optics.layers(volume))
        sure, offered = self.judged(bodies)
        rows = np.flatnonzero(offered if faint else sure)
        rows = rows[np.lexsort((bodies.moments.x[rows], bodies.moments.y[rows], bodies.moments.z[rows]))]
        bodies, sure = bodies.take(rows), sure[rows]
        moments, binning = bodies.moments, self.segmenter.optics.grid.binning
        error = self._errors(bodies)[: frame.ndim]
        if len(volume) == binning[0] > 1:
            z, depth = self._in_depth(volume, bodies)
            moments = moments._replace(z=z, area=moments.area * depth / len(volume))
        light = bodies.contrast * bodies.moments.area * self.levels[1]
        columns = region_columns(moments, frame.ndim, error, light)
        if not self.segmenter.reading.polarity:
            columns["polarity"] = bodies.polarity
        support = np.where(sure, CERTAIN if self.lone_frames else SURE, DOUBTFUL)
        return Found(columns, np.where(sure, SURE_EVIDENCE, DOUBTFUL_EVIDENCE), support)

    def judged(self, bodies: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """Which of one frame's candidates are sure, and which are at least worth offering to the tracks."""
        offered = self.kind.admits(bodies, LOOSE)
        offered &= ~satellites(bodies, offered, self.aspect)
        sure = offered & self.kind.admits(bodies)
        if self.walls:
            offered[offered] = ~gaps(bodies.take(np.flatnonzero(offered)), self.walls)
        return sure & offered, offered

    def without_gaps(self, layers: Layers) -> "BodyDetector":
        """The same, having learned from a frame whether its bodies are holes with gaps among them."""
        bodies = self.segmenter.candidates(layers)
        return replace(self, walls=walls_of(bodies.take(np.flatnonzero(self.judged(bodies)[0]))))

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
        """In a thin stack, the centre and the extent in z of the light in each body's middle."""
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

    def settings(self) -> dict[str, Any]:
        reading, kind, unit = self.segmenter.reading, self.kind, self.levels[1]
        return {
            "objects": "bodies",
            "spots": POLARITIES[reading.polarity],
            "spot size": reading.scale,
            "body length": round(float(np.sqrt(np.prod(kind.length))), 1),
            "body width": round(float(np.sqrt(np.prod(kind.width))), 1),
            "outline": "circle" if reading.circles else "free",
            "background": reading.background,
            "split": reading.split,
            "contrast": float(f"{kind.contrast * unit:.3g}"),
            "min contrast": float(f"{kind.least_moving * unit:.3g}"),
            "pixel noise": float(f"{self.segmenter.optics.pixel_noise * unit:.3g}"),
            "threshold": round(kind.least_peak / self.segmenter.noise, 1),
            "hot pixels": 0,
        }

    def described(self) -> str:
        s = self.settings()
        things, seen = f"bodies of about {s['body length']:g} x", f"against {BACKGROUNDS[s['background']]}"
        if self.segmenter.reading.circles:
            things, seen = "circles with a diameter of about", "by their rims"
        return (
            f"{s['spots'].capitalize()} {things} {s['body width']:g} px, "
            f"seen at size {s['spot size']:g} {seen}; contrast "
            f"about {s['contrast']:g}, and at least {s['min contrast']:g}; noise {s['pixel noise']:g}."
            + " They are the holes of packed rings, whose gaps are left out."
            * bool(self.walls)
        )

    def hints(self) -> Hints:
        reading = self.segmenter.reading
        if reading.circles:
            return Hints(objects="circles", dark=reading.polarity < 0, size=reading.scale)
        return Hints(
            objects="bodies",
            dark=reading.polarity < 0 if reading.polarity else None,
            both_polarities=not reading.polarity,
            size=reading.scale,
            background=reading.background,
            split=None if reading.split == USUAL_SPLIT else reading.split,
        )
