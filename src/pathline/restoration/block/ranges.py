"""Range images: telling them from photographs, and the best estimate of one."""

import numpy as np

from pathline.restoration import windows
from pathline.restoration.block import full_plane
from pathline.restoration.switching import groups, still
from pathline.restoration.windows import Estimate

STEP = 8.0  # deviations of the noise; neighbours that differ by more are a step
TEXTURE = 4.5  # deviations, which noise seldom reaches; a difference between this and a step is texture
# A step is sheer if the differences on either side add up to less than this share of it.
SHEER = 0.3
# A lens spreads an edge over several pixels, and a photograph has more texture than steps. A range image
# has at least this share of sheer steps, this many steps to each pair of texture, and this many to a pixel.
SHEER_SHARE = 0.3
STEPS_TO_TEXTURE = 0.4
LEAST_STEPS = 5e-4
# The block filter's own share in the final estimate; the two err in different ways.
BLOCK_SHARE = 0.25
# A depth camera's errors are all but independent between pixels this far apart. Filtered so, a picture
# keeps at most this share of its noise.
STRIDE = 3
LEFT_BY_STRIDE = 0.5


def is_range_image(plane: np.ndarray, known: np.ndarray) -> bool:
    """Tell whether a picture whose noise is 1 is made of surfaces that meet in sheer steps."""
    steps = sheer = texture = np.intp(0)
    for picture, measured in ((plane, known), (plane.T, known.T)):
        rise = np.abs(np.diff(picture))
        before, middle, after = rise[:, :-2], rise[:, 1:-1], rise[:, 2:]
        peaks = (
            (middle > TEXTURE) & (middle >= np.maximum(before, after)) & measured[:, 1:-2] & measured[:, 2:-1]
        )
        heights, beside = middle[peaks], before[peaks] + after[peaks]
        steps += np.count_nonzero(heights > STEP)
        texture += np.count_nonzero(heights <= STEP)
        sheer += np.count_nonzero((heights > STEP) & (beside < SHEER * heights))
    enough = steps > max(LEAST_STEPS * known.sum(), STEPS_TO_TEXTURE * texture)
    return bool(enough and sheer > SHEER_SHARE * steps)


def restore(picture: np.ndarray, known: np.ndarray) -> Estimate:
    """Run the block filter, and take its estimate as the pilot for groups of similar windows."""
    pilot = full_plane.restore(picture, known)
    measured = windows.mirrored(np.where(known, picture, pilot.mean))
    refined = groups.refine(measured, np.ones_like(measured), windows.mirrored(pilot.mean))
    return Estimate(BLOCK_SHARE * pilot.mean + (1 - BLOCK_SHARE) * refined.mean, pilot.variance)


def restore_terraces(picture: np.ndarray, known: np.ndarray, refined: bool) -> Estimate:
    """Restore a depth camera's picture, whose errors last over several pixels and would pass for relief.

    Each interleaved sub-picture is filtered alone, and a pass over the whole then joins them. If
    `refined`, the sub-pictures go through the patch filter, which also follows steep slopes.
    """
    mean, variance = picture.astype(float), np.ones(picture.shape)
    for row, column in np.ndindex(STRIDE, STRIDE):
        own = np.s_[row::STRIDE, column::STRIDE]
        if known[own].any() and refined:
            mean[own], variance[own] = still.restore(picture[own], np.ones_like(picture[own]), known[own])
        elif known[own].any():
            mean[own], variance[own] = full_plane.restore(picture[own], known[own])
    return Estimate(LEFT_BY_STRIDE * full_plane.restore(mean / LEFT_BY_STRIDE, known).mean, variance)
