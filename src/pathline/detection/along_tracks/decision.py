"""Whether the first pass leaves anything to gain, and what to say if a second cannot gain it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from pathline.detection.along_tracks.crossings import count_crossings
from pathline.detection.along_tracks.persistence import lasting_share
from pathline.detection.along_tracks.scene import Scene
from pathline.detection.along_tracks.second_pass import SecondLook
from pathline.detection.chosen import Chosen
from pathline.detection.protocol import SURE, Found
from pathline.detection.spots import SpotDetector

LEAST_FRAMES = 5
FAINT_SHARE = 0.01  # so large a share of faint rows in the tracks shows that others were missed
LEAST_FAINT = 8  # if there are this many in all
CLUTTER_MARGIN = 1.0  # so do more lone peaks than noise gives, by this factor
CLUTTER_SPREADS = 3.0  # and by this many standard deviations
# If they cannot be sought, the user is told from the first share of faint rows, and warned from the second.
SOME_FAINT = 0.05  # about 5 % of the links are then lost
MANY_FAINT = 0.25  # about 12 % are
JUST_SEEN = 0.25  # of the sure spots: if so many are not beyond doubt, a tenth as many or more are missed
ROW_CROSSINGS = 0.008  # so many a row are worth a second pass, since 2 % of the spots are then lost
TRACK_CROSSINGS = 0.25  # and so are so many a track
MOST_LASTING = 0.5  # of the noise's variance; if more lasts from frame to frame, little evidence adds up

# Why there can be no second pass, and the cure.
LIVE = "frames are tracked as they come; record the movie and use `track`"
BRIEF = f"that takes {LEAST_FRAMES} frames or more; film for longer"
PACKED = "the spots leave no background bare; use fewer particles or more light"
LASTING = (
    "most of the noise lasts from frame to frame, as a texture, a fixed pattern or compression does; "
    "use the camera's raw frames, less their still background"
)


class FirstPass(NamedTuple):
    """Counts of frames, of the rows of tracks, of the faint ones among those, and of the peaks dropped."""

    frames: int
    rows: int
    faint: int
    clutter: int


def second_look(
    detector: Chosen,
    first: FirstPass,
    successive: Iterable[np.ndarray],
    some_tracks: Callable[[], tuple[Found, np.ndarray]],
) -> SecondLook | str | None:
    """Return the second pass, if the first shows spots near the threshold, none at all, or many crossings.

    A string says why faint spots cannot be sought. `successive` is a few frames in a row, which are read only
    if all else speaks for a second pass. `some_tracks` gives the rows and particles of a run of frames.
    """
    spots = detector.inner
    if not isinstance(spots, SpotDetector):
        return None
    if first.frames < LEAST_FRAMES or spots.model.packed:
        return PACKED if spots.model.packed else BRIEF
    scene = Scene(spots.model, spots.model.false_alarms(spots.threshold))
    by_chance = first.frames * spots.model.false_alarms(spots.candidate_threshold)
    if (
        not first.rows
        or first.faint >= max(FAINT_SHARE * first.rows, LEAST_FAINT)
        or first.clutter >= CLUTTER_MARGIN * by_chance + CLUTTER_SPREADS * np.sqrt(by_chance)
    ):
        return SecondLook(scene, detector) if lasting_share(scene, successive) < MOST_LASTING else LASTING
    rows, particle = some_tracks()
    enough = min(ROW_CROSSINGS * len(particle), TRACK_CROSSINGS * len(np.unique(particle)))
    if count_crossings(rows, particle, scene.widths * scene.binning) > enough:
        return SecondLook(scene, detector, only_crossings=True)
    return None


def barely_seen(detector: Chosen, frames: Iterable[np.ndarray]) -> bool:
    """Say, without tracks, whether these frames have no spots, or many just over the threshold."""
    if not isinstance(detector.inner, SpotDetector):
        return False
    support = np.concatenate([[], *(detector.find(frame).support for frame in frames)])
    return bool(np.count_nonzero(support == SURE) >= JUST_SEEN * len(support))


def when_denoised(detector: Chosen) -> list[str]:
    """Return a warning for spots, of which the denoised frames no longer tell whether they were faint."""
    warning = (
        "Denoised frames share their noise, so faint spots were not sought along their tracks. "
        "The tracks are usually better without --denoise."
    )
    return [warning] * isinstance(detector.inner, SpotDetector)


def unsought(rows: int, faint: int, because: str) -> tuple[str, bool]:
    """Return a note if so many rows are faint that others were missed, and whether it is a warning."""
    if faint < max(SOME_FAINT * rows, LEAST_FAINT):
        return "", False
    saying = (
        f"{faint / rows:.0%} of the spots barely stand out from the noise, so others are probably missed. "
        f"They were not sought along their tracks, since {because}."
    )
    return saying, faint >= MANY_FAINT * rows
