"""The second pass's spots as the rest of pathline sees them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pathline.detection.along_tracks.crossings import NEAR, SAME, parted_rows, places_of
from pathline.detection.along_tracks.measurement import leaning
from pathline.detection.along_tracks.paths import Paths
from pathline.detection.along_tracks.scene import Scene, Whitened
from pathline.detection.along_tracks.sweeps import Frames, paths_of, swept
from pathline.detection.chosen import Chosen
from pathline.detection.hints import value_at
from pathline.detection.protocol import Found, joined
from pathline.imaging.psf import PIXEL_VARIANCE

TRACK_WEIGHT = "track_weight"
SUPPORT = 0.7  # of a spot of the second pass: it is faint, but three confirm a track
EVIDENCE = 8.0  # the log-likelihood ratio that the linker is given for such a spot
BRIGHT = 3.0  # times the threshold: at and beside such a spot the first pass needs no help
PLAIN = 2.0  # a track with so many times a sure spot's evidence was seen by the first pass
KNOWN_SHARE = 0.3  # if that kept under this share of it, it was refused as a ridge, an edge or a halo
MASK_MARGIN = 4.0  # widths beyond a mask that are looked at, for the spots at its edge


@dataclass(frozen=True, eq=False)
class SecondLook:
    """It pickles, and never changes."""

    scene: Scene
    detector: Chosen
    only_crossings: bool = False  # no spot is faint, so all the others keep their first fit

    @cached_property
    def _widths(self) -> np.ndarray:
        return self.scene.widths * self.scene.binning

    @cached_property
    def _looked_at(self) -> np.ndarray | None:
        mask = self.detector.mask
        return None if mask is None else ndimage.maximum_filter(mask, int(2 * MASK_MARGIN * self._widths[0]))

    def whitened(self, frame: np.ndarray) -> Whitened:
        """Make a frame ready for `find`."""
        return self.scene.whitened(
            frame if self._looked_at is None else np.where(self._looked_at, frame, np.nan)
        )

    def find(self, frames: Frames, count: int, first: Found, particle: np.ndarray) -> Found:
        """Find the spots of `count` frames, in the order of the column `frame`, which counts them.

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

    def _merged(self, first: Found, second: Found, paths: Paths) -> Found:
        track = paths.track
        if not (len(first.support) and len(track)):
            return first if self.only_crossings else joined([first, second])
        old, new = places_of(first.columns, self._widths), places_of(second.columns, self._widths)
        gap, twin = KDTree(new, balanced_tree=False).query(old, distance_upper_bound=NEAR)
        bright = np.append(paths.response, 0)[twin] > BRIGHT * np.sqrt(2 * self.scene.sure_evidence)
        beside = self.only_crossings | (KDTree(old[bright]).query(new, distance_upper_bound=NEAR)[0] < NEAR)
        known = np.bincount(track, np.bincount(twin, minlength=len(track) + 1)[:-1] > 0)
        plain = np.bincount(track, paths.evidence - PLAIN * self.scene.sure_evidence) > 0
        refused = plain & (known < KNOWN_SHARE * np.bincount(track))
        kept, close = ~beside, np.isin(track, track[beside])
        if close.any():
            kept[close] |= parted_rows(old, first.columns["brightness"], new[close], track[close])
        kept &= ~refused[track]
        stays = (gap > SAME) | ~np.append(kept, False)[twin]
        np.maximum.at(second.support, twin[~stays], first.support[~stays])
        return joined([first.take(stays), second.take(kept)])
