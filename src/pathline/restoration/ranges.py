"""Range images: telling them from photographs, and the best estimate of one."""

import numpy as np

from pathline.restoration import block, groups, windows
from pathline.restoration.windows import Estimate

# A step is a difference between neighbours of more than this many deviations of the noise.
STEP = 8.0
# It is sheer if the differences on either side add up to less than this share of it.
SHEER = 0.3
# A lens spreads an edge over several pixels, so photographs have few sheer steps. A range image has
# at least this share of sheer ones, and steps at this share of its pixels.
SHEER_SHARE = 0.4
LEAST_STEPS = 5e-4
# The block filter's own share in the final estimate; the two err in different ways.
BLOCK_SHARE = 0.25


def looks_like_ranges(plane: np.ndarray, known: np.ndarray) -> bool:
    """Whether a picture whose noise is 1 is made of surfaces that meet in sheer steps."""
    steps = sheer = 0
    for picture, measured in ((plane, known), (plane.T, known.T)):
        rise = np.abs(np.diff(picture))
        before, middle, after = rise[:, :-2], rise[:, 1:-1], rise[:, 2:]
        found = (
            (middle > STEP) & (middle >= before) & (middle >= after) & measured[:, 1:-2] & measured[:, 2:-1]
        )
        steps += np.count_nonzero(found)
        sheer += np.count_nonzero(before[found] + after[found] < SHEER * middle[found])
    return steps > LEAST_STEPS * known.sum() and sheer > SHEER_SHARE * steps


def restore(picture: np.ndarray, known: np.ndarray) -> Estimate:
    """The block filter's estimate, taken as the pilot of groups of look-alike windows."""
    pilot = block.restore(picture, known)
    measured = windows.mirrored(np.where(known, picture, pilot.mean))
    refined = groups.refine(measured, np.ones_like(measured), windows.mirrored(pilot.mean))
    return Estimate(BLOCK_SHARE * pilot.mean + (1 - BLOCK_SHARE) * refined.mean, pilot.variance)
