"""One frame cut into candidate bodies at one scale, each with what is needed to judge it.

The frame is band-passed, and a watershed parts the peaks. Each body's outline is then drawn in the sharper
picture, halfway between its own level and that of the valley around it.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pathline.detection.bodies.rays import RAY_LENGTH, Rays, cast_rays, quantile_of_rays
from pathline.detection.bodies.watershed import Basins, basins_of
from pathline.detection.regions import Moments, moments_of

FLOOR = 1.5  # standard deviations of the noise from which a pixel may belong to a body
LEAST_PEAK = 4.0  # and from which a peak is worth measuring
SLACK = 2.5  # a dip of fewer standard deviations than this parts nothing
CORE = 0.3  # the share of its peak down to which the response gives a body's first outline
SOFT_EDGE = 0.5  # the share of its contrast over which a pixel passes from outside a body to inside
OWN_CONTRAST = 0.5  # a body shows at least this share of its contrast with the scenery left in
CLUMP = 1.5  # times the usual area, from which a candidate may be several bodies
PIECE = 0.5  # times the usual area, which each of those must have
ANY_NECK = 0.93  # the split that is used for clumps
MOST_OF_CLUMP = 0.75  # the share of a clump that its pieces must hold
GRAZING = 0.7  # of its mean cross-section, a body may have on the border and still be whole
SHARP_TO_WHITE = 4.0  # white noise over what is left of it in the sharp picture, at the usual binned scale


class Filtered(NamedTuple):
    """A binned frame, with bodies made bright, as volumes (z, y, x)."""

    sharp: np.ndarray
    usual: np.ndarray  # the median frame, filtered alike
    scenery: np.ndarray | None  # likewise, if it is to be taken away
    response: np.ndarray
    noise: float  # the response's standard deviation
    sharp_noise: float
    tremor: float  # of the sharp picture from frame to frame


class Candidates(NamedTuple):
    """Candidate bodies. Lengths are in the frame's own pixels."""

    moments: Moments
    polarity: np.ndarray
    peak: np.ndarray  # of the response
    contrast: np.ndarray  # the body's mean level above the median valley around it
    closure: np.ndarray  # the contrast on its most open quarter over that: 1 for an island, 0 for a ledge
    isolation: np.ndarray  # the same on its second most open ray: 0 for a stretch of a wall
    shift: np.ndarray  # how far its outline is from where it is in the median frame
    error: np.ndarray  # of its centre, from the noise
    cut: np.ndarray  # whether the frame's border cuts it

    def take(self, rows: np.ndarray) -> "Candidates":
        """Select these candidates."""
        return Candidates(self.moments.take(rows), *(column[rows] for column in self[1:]))


def together(parts: Sequence[Candidates]) -> Candidates:
    """Join several lists of candidates into one."""
    moments, *columns = zip(*parts, strict=True)
    return Candidates(
        Moments(*map(np.concatenate, zip(*moments, strict=True))), *map(np.concatenate, columns)
    )


class Cuts(NamedTuple):
    """Where the watershed cuts."""

    split: float  # two peaks are two bodies if the pass between them lies below this share of the lower
    least: float  # peak
    usual_area: float = np.inf  # what is much larger is cut at any neck that leaves such bodies


def segment(frame: Filtered, binning: tuple[int, ...], polarity: int, cuts: Cuts) -> Candidates:
    """Find the candidates of one polarity."""
    least = max(cuts.least, LEAST_PEAK * frame.noise)
    floor, slack = max(FLOOR * frame.noise, CORE * least / 2), SLACK * frame.noise
    basins = basins_of(frame.response, floor, cuts.split, slack)
    basins = basins.only(basins.peak >= least)
    found = _measured(frame, basins, binning, polarity)
    if (large := found.moments.area > CLUMP * cuts.usual_area).any():
        clumps, response = basins.only(large), np.zeros_like(frame.response)
        response.put(clumps.at, clumps.response)
        pieces, owner = basins_of(response, floor, ANY_NECK, slack), np.flatnonzero(large)
        parts, whole = _measured(frame, pieces, binning, polarity), np.zeros(len(pieces.peak), int)
        whole[pieces.basin] = owner[clumps.basin]
        sized = parts.moments.area > PIECE * cuts.usual_area
        sizes, share = (np.bincount(whole, w, len(large)) for w in (sized, sized * parts.moments.area))
        parted = (sizes > 1) & (share > MOST_OF_CLUMP * found.moments.area)
        found = together(
            [found.take(np.flatnonzero(~parted)), parts.take(np.flatnonzero(parted[whole] & sized))]
        )
    return found.take(np.flatnonzero((found.contrast > 0) & (found.moments.area > 0)))


def _measured(frame: Filtered, basins: Basins, binning: tuple[int, ...], polarity: int) -> Candidates:
    """Measure a candidate in each basin. Its contrast is not above 0 if the basin holds no body."""
    at, body, peak = basins.at, basins.basin, basins.peak
    core = np.clip((basins.response / peak[body] - CORE) / CORE + 0.5, 0, 1)
    picture, first = frame.sharp, moments_of(at, body, len(peak), frame.sharp, core)
    around = rays = cast_rays(picture, frame.usual, first)
    own_contrast = first.mean - quantile_of_rays(rays.valley, 0.5)
    if frame.scenery is not None:
        picture = frame.sharp - frame.scenery
        first = moments_of(at, body, len(peak), picture, core)
        around = cast_rays(picture, picture, first)
    valley, brim, ends = (quantile_of_rays(around.valley, share) for share in (0.5, 0.75, 0.9))
    with np.errstate(invalid="ignore", divide="ignore"):
        above, moments = picture.take(at) - valley[body], first
        for _ in range(2):
            level = above / (moments.mean - valley).astype(np.float32)[body]
            inside = np.fmin(np.fmax((level - 0.5) / SOFT_EDGE + 0.5, 0), 1)
            moments = moments_of(at, body, len(peak), picture, inside)
        contrast = moments.mean - valley
        closure, isolation = (moments.mean - brim) / contrast, (moments.mean - ends) / contrast
        if frame.scenery is not None:  # where a mover was, the scenery holds its ghost, and the frame nothing
            contrast = np.minimum(contrast, own_contrast / OWN_CONTRAST)
    shift, error = shift_and_error(rays, first, contrast, frame)
    contact = np.bincount(body, _on_border(picture.shape).take(at) & (inside > 0.5), len(peak))
    cut = contact * moments.axes()[0] > GRAZING * moments.area
    return Candidates(
        moments.unbinned(binning),
        np.full(len(peak), polarity),
        peak,
        np.where(first.mean > valley, contrast, 0),
        closure,
        isolation,
        shift * binning[2],
        error * binning[2],
        cut,
    )


def shift_and_error(
    rays: Rays, bodies: Moments, contrast: np.ndarray, frame: Filtered
) -> tuple[np.ndarray, np.ndarray]:
    """Measure how far each outline has moved, and the error of its centre, in binned pixels."""
    with np.errstate(invalid="ignore", divide="ignore"):
        radius = np.sqrt(bodies.xx + bodies.yy) * 2**0.5
        least_slope = (2 * contrast / bodies.axes()[1]) ** 2 / 10  # the samples may have missed a sharp edge
        slope = rays.slope + least_slope[:, None]
        shift = np.sqrt(quantile_of_rays(np.maximum(rays.change - frame.tremor**2, 0) / slope, 0.5))
        # The Cramer-Rao bound: white noise over the root of the summed squared slopes along one axis.
        white = frame.sharp_noise * SHARP_TO_WHITE
        return shift, white / np.sqrt(quantile_of_rays(slope, 0.5) * np.pi * radius**2 * RAY_LENGTH)


@lru_cache(16)
def _on_border(shape: tuple[int, ...]) -> np.ndarray:
    border = np.ones(shape, bool)
    border[:, 1:-1, 1:-1] = False
    return border
