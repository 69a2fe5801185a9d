"""Still things that a spot detector would cut into chains of spots: walls, hairs, glints and time stamps."""

import numpy as np
from scipy import ndimage

from pathline.detection.bodies.segmenter import optics_for
from pathline.detection.bodies.watershed import basins_of
from pathline.detection.regions import moments_of
from pathline.detection.sample import Sample

STRUCTURE = 3.0  # standard deviations of a single frame's noise
LONGEST = 16.0  # spot sizes; anything still that is longer is no spot, and no pair or triple of them
MOST_SCENERY = 0.2  # of the frame; more is rather a packing of the spots themselves
REACH = 2.0  # spot sizes around it


def scenery_for_spots(sample: Sample, size: float, polarity: int) -> np.ndarray | None:
    """Mask (y, x) what is in the median frame and is far longer than a spot. Gives None if nothing is."""
    optics = optics_for(sample, size)
    noise = optics.noise([optics.layers(sample.volume(k)) for k in (0, -1)], "local")
    band = polarity * optics.layers(sample.median).band
    basins = basins_of(band, STRUCTURE * noise, 0.0, 0.0)
    moments = moments_of(basins.at, basins.basin, len(basins.peak), band).unbinned(optics.grid.binning)
    mask, step = np.zeros(band.shape, bool), optics.grid.binning[2]
    mask.put(basins.only(moments.axes()[0] > LONGEST * size).at, True)
    if not mask.any():
        return None
    mask = ndimage.maximum_filter(mask.any(axis=0), 2 * round(REACH * size / step) + 1)
    return mask.repeat(step, 0).repeat(step, 1) if mask.mean() < MOST_SCENERY else None
