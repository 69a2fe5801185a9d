"""Whether a second pass is worth making, and its spots as the rest of pathline sees them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pathline.detection.along_tracks.measurement import leaning
from pathline.detection.along_tracks.paths import Paths
from pathline.detection.along_tracks.persistence import lasting_share
from pathline.detection.along_tracks.scene import Scene, Whitened
from pathline.detection.along_tracks.sweeps import Frames, paths_of, swept
from pathline.detection.chosen import Chosen
from pathline.detection.hints import value_at
from pathline.detection.protocol import Found, joined
from pathline.detection.spots import SpotDetector
from pathline.imaging.psf import PIXEL_VARIANCE

TRACK_WEIGHT = "track_weight"
LEAST_FRAMES = 5
MOST_EXCESS = 3.0  # times the variance of white noise; beyond it a texture could pass for faint particles
FAINT_SHARE, LEAST_FAINT = (
    0.01,
    8,
)  # of the tracks' rows, and in all: so many faint ones show that others were missed
CLUTTER_MARGIN, CLUTTER_SPREADS = (
    1.0,
    3.0,
)  # as do more lone peaks than noise gives, by this factor and spread
SUPPORT, EVIDENCE = 0.7, 8.0  # of a spot of the second pass: it is faint, but three confirm a track
SAME, NEAR = 1.5, 2.5  # widths within which the passes mean the same particle, and within which two overlap
BRIGHT = 3.0  # times the threshold: at and beside such a spot the first pass needs no help
# A track with so many times the evidence of a sure spot, of which the first pass has under this share,
PLAIN, KNOWN_SHARE = 2.0, 0.3  # was seen and refused there: it is on a ridge, an edge or a halo
MOST_LASTING = 0.5  # of the noise's variance; if more lasts from frame to frame, little evidence adds up
MASK_MARGIN = 4.0  # widths beyond a mask that are looked at, for the spots at its edge


class FirstPass(NamedTuple):
    """Counts of frames, of the rows of tracks, of the faint ones among those, and of the peaks dropped."""

    frames: int
    rows: int
    faint: int
    clutter: int


def second_look(detector: Chosen, first: FirstPass, successive: Iterable[np.ndarray]) -> "SecondLook | None":
    """The second pass, if the first shows spots near the threshold, or none at all.

    `successive` is a few frames in a row. They are read only if all else speaks for a second pass.
    """
    spots = detector.inner
    if not isinstance(spots, SpotDetector) or first.frames < LEAST_FRAMES:
        return None
    if spots.model.packed or spots.model.excess_variance > MOST_EXCESS:
        return None
    by_chance = first.frames * spots.model.false_alarms(spots.candidate_threshold)
    if (
        first.rows
        and first.faint < max(FAINT_SHARE * first.rows, LEAST_FAINT)
        and first.clutter < CLUTTER_MARGIN * by_chance + CLUTTER_SPREADS * np.sqrt(by_chance)
    ):
        return None
    scene = Scene(spots.model, spots.model.false_alarms(spots.threshold))
    return SecondLook(scene, detector) if lasting_share(scene, successive) < MOST_LASTING else None


@dataclass(frozen=True, eq=False)
class SecondLook:
    """It pickles, and never changes."""

    scene: Scene
    detector: Chosen

    @cached_property
    def _widths(self) -> np.ndarray:
        return self.scene.widths * self.scene.binning

    @cached_property
    def _looked_at(self) -> np.ndarray | None:
        mask = self.detector.mask
        return None if mask is None else ndimage.maximum_filter(mask, int(2 * MASK_MARGIN * self._widths[0]))

    def whitened(self, frame: np.ndarray) -> Whitened:
        """A frame made ready for `find`."""
        return self.scene.whitened(
            frame if self._looked_at is None else np.where(self._looked_at, frame, np.nan)
        )

    def find(self, frames: Frames, count: int, first: Found, particle: np.ndarray) -> Found:
        """The spots of a block of `count` frames, in the order of the column `frame`, which counts them.

        `first` holds the rows of the first pass's tracks, and `particle` their numbers. Those that the second
        pass does not account for are kept, and so are the fits of bright spots.
        """
        paths = swept(self.scene, paths_of(self.scene, first.columns, particle), frames, count)
        second, allowed = self._as_found(paths), self.scene.holds(paths.estimate)
        x, y = second.columns["x"], second.columns["y"]
        if self.detector.mask is not None:
            allowed &= value_at(self.detector.mask, x, y)
        if self.detector.scenery is not None:
            allowed &= ~value_at(self.detector.scenery, x, y)
        first = first._replace(columns=first.columns | {TRACK_WEIGHT: np.zeros(len(particle))})
        both = self._merged(first, second.take(allowed), paths.take(allowed))
        return both.take(np.lexsort([both.columns[name] for name in ("x", "y", "frame")]))

    def _as_found(self, paths: Paths) -> Found:
        scene, axes = self.scene, "xyz"[: len(self._widths)]
        position, variance, weight = leaning(paths, scene.widths)
        position = (np.clip(position, -0.5, scene.sides - 0.5) + 0.5) * scene.binning - 0.5
        error = np.sqrt(variance) * scene.binning * scene.model.error_scale
        area = np.maximum(paths.size**2 * scene.widths[:2].prod() - PIXEL_VARIANCE, PIXEL_VARIANCE)
        columns = {
            "frame": paths.time,
            **dict(zip(axes, position.T, strict=True)),
            **{f"{axis}_error": column for axis, column in zip(axes, error.T, strict=True)},
            "brightness": paths.flux * abs(scene.model.readout.unit) * scene.binning.prod(),
            "size": np.sqrt(area * scene.binning[:2].prod()),
            TRACK_WEIGHT: weight,
        }
        return Found(columns, np.full(len(weight), EVIDENCE), np.full(len(weight), SUPPORT))

    def _places(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """In widths, with the frames far apart along one more axis."""
        scaled = (columns[axis] / width for axis, width in zip("xyz", self._widths, strict=False))
        return np.column_stack([*scaled, 2 * NEAR * columns["frame"]])

    def _merged(self, first: Found, second: Found, paths: Paths) -> Found:
        track = paths.track
        if not (len(first.support) and len(track)):
            return joined([first, second])
        old, new = self._places(first.columns), self._places(second.columns)
        gap, twin = KDTree(new).query(old, distance_upper_bound=NEAR)
        bright = np.append(paths.response, 0)[twin] > BRIGHT * np.sqrt(2 * self.scene.sure_evidence)
        beside = KDTree(old[bright]).query(new, distance_upper_bound=NEAR)[0] < NEAR
        known = np.bincount(track, np.isin(np.arange(len(track)), twin))
        plain = np.bincount(track, paths.evidence - PLAIN * self.scene.sure_evidence) > 0
        refused = plain & (known < KNOWN_SHARE * np.bincount(track))
        kept = ~(beside | refused[track])
        stays = (gap > SAME) | ~np.append(kept, False)[twin]
        np.maximum.at(second.support, twin[~stays], first.support[~stays])
        return joined([first.take(stays), second.take(kept)])
