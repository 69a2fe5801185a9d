"""Reads a rig's pictures by instant, and tells how densely they are seeded."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pathline.detection import Chosen, sample_indices
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images import Movie
from pathline.imaging.psf import PIXEL_VARIANCE
from pathline.pipeline.tracking.cameras import Views
from pathline.pipeline.tracking.instants import Instants
from pathline.pipeline.tracking.search import BODY_OPTIONS
from pathline.reconstruction import (
    SpotGuess,
    seeding_of,
)
from pathline.sensors.camera import Camera
from pathline.sensors.rig import Rig

FEWEST_CAMERAS = 3  # with two, any ghost explains its pictures
FEWEST_SPOTS = 100  # in a picture, from which their shape can be learned
RESOLUTION = 3.0  # spot widths within which two spots disturb each other
CROWDED = 0.2  # the share of such spots from which fitting is worth its time


@dataclass(frozen=True)
class Reader:
    """Each movie's picture at an instant: NaN beyond its mask, and where it has none."""

    movies: list[Movie]
    masks: list[np.ndarray | None]
    instants: Instants
    skip_bad_frames: bool
    columns: list[int]  # each camera's movie
    skipped: dict[str, None] = field(default_factory=dict)

    def pictures(self, number: int) -> list[np.ndarray]:
        pictures, indices = [], self.instants.indices[self.instants.numbers.searchsorted(number)]
        for movie, mask, index in zip(self.movies, self.masks, indices, strict=True):
            bad: dict[int, str] = {}
            read = list(movie.readable([index], bad if self.skip_bad_frames else None)) if index >= 0 else []
            picture = read[0][1] if read else np.full(movie.shape, np.nan, np.float32)
            pictures.append(picture if mask is None else np.where(mask, picture, np.float32(np.nan)))
            self.skipped.update({f"Frame {k} is skipped. {cause}": None for k, cause in bad.items()})
        return pictures

    def __call__(self, number: int) -> list[np.ndarray]:
        """Do so for each camera."""
        pictures = self.pictures(number)
        return [pictures[column] for column in self.columns]

    def sample(self) -> dict[int, list[np.ndarray]]:
        """Return some instants that every camera filmed."""
        whole = self.instants.numbers[(self.instants.indices >= 0).all(axis=1)]
        pixels = sum(math.prod(self.movies[column].shape) for column in self.columns)
        sample = {
            int(whole[k]): self(whole[k]) for k in (sample_indices(len(whole), pixels) if len(whole) else [])
        }
        return {n: own for n, own in sample.items() if not any(np.isnan(each).all() for each in own)}


class Seeding(NamedTuple):
    """Some instants' pictures, and each camera's usual spot."""

    read: Reader
    sample: dict[int, list[np.ndarray]]
    guesses: list[SpotGuess]

    @property
    def crowded(self) -> bool:
        """Whether so many spots overlap that matching would lose them."""
        return bool(np.median([_crowding(guess) for guess in self.guesses]) >= CROWDED)


def cameras_of(rig: Rig) -> list[Camera]:
    """Return the sensors that take pictures."""
    return [sensor for sensor in rig.sensors if isinstance(sensor, Camera)]


def seeding_in(views: Views, wanted: bool | None) -> Seeding | None:
    """Look at the spots. Return None if dense tracking is not `wanted`, or cannot be done."""
    cameras, search = cameras_of(views.rig), views.searches[0]
    if wanted and len(cameras) < FEWEST_CAMERAS:
        raise PathlineError(f"Dense tracking needs {FEWEST_CAMERAS} cameras or more; leave out --dense.")
    bodies = search.objects in ("bodies", "circles") or any(getattr(search, name) for name in BODY_OPTIONS)
    bodies |= search.detector is not None
    if wanted and bodies:
        raise PathlineError("Dense tracking is for spots; leave out --dense, or the options for bodies.")
    if wanted is False or len(cameras) < FEWEST_CAMERAS or bodies:
        return None
    columns = [views.rig.pictures.index(camera.picture or camera.name) for camera in cameras]
    masks = [detector.mask for detector in views.detectors]
    read = Reader(views.movies, masks, views.instants, views.skip_bad_frames, columns)
    if not (sample := read.sample()):
        return None
    found = [
        _guess(detector, [pictures[columns.index(column)] for pictures in sample.values()])
        for column, detector in enumerate(views.detectors)
    ]
    guesses = [guess for column in columns if (guess := found[column])]
    if len(guesses) < len(cameras):
        if wanted:
            log.warning(f"A camera has under {FEWEST_SPOTS} spots, too few for --dense; they are matched.")
        return None
    return Seeding(read, sample, guesses)


def _guess(detector: Chosen, pictures: list[np.ndarray]) -> SpotGuess | None:
    """Guess from the detector's spots, or from the pictures' moments if it parts few or sees bodies."""
    spots = pd.DataFrame(detector.find(picture := pictures[len(pictures) // 2]).columns)
    seeding, area, rank = seeding_of(pictures), np.isfinite(picture).sum(), 8
    counted = len(spots) if detector.settings()["objects"] == "spots" else 0
    if seeding and _crowding(seeding) > CROWDED and seeding.density * area > max(2 * counted, FEWEST_SPOTS):
        return seeding
    if counted < FEWEST_SPOTS:
        return None
    places = spots[["x", "y"]].to_numpy()
    density = rank / (np.pi * np.median(KDTree(places).query(places, [rank + 1])[0]) ** 2)
    sign = -1 if detector.settings()["spots"] == "dark" else 1
    return SpotGuess(float(spots["size"].median()), sign * float(spots["brightness"].abs().median()), density)


def _crowding(guess: SpotGuess) -> float:
    """Return the share of spots with another within the resolution, were they scattered at random."""
    return float(-np.expm1(-np.pi * RESOLUTION**2 * (guess.size**2 + PIXEL_VARIANCE) * guess.density))
