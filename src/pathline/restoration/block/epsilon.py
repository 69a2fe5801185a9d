"""The epsilon-filter, which averages only what lies near a pixel's own level, and first guesses for holes."""

import numpy as np
from scipy import ndimage

from pathline.compiled import lean_inner, lean_kernel

# In units of the noise: two measurements of one level seldom differ by more than the first bound,
# and two averages by more than the second.
BOUNDS = (5.0, 3.0)
REACH = 2


@lean_inner
def biweight(difference: float, bound: float) -> float:
    """Tell how far a neighbour counts: 1 at no difference, falling to 0 at the bound, and 0 for NaN."""
    share = difference / bound
    return (1 - share * share) ** 2 if abs(share) < 1 else 0.0


def levels(picture: np.ndarray) -> np.ndarray:
    """Return each pixel's level, with less noise and no step blurred.

    The noise is 1; missing pixels are NaN.
    """
    guide = measured = np.pad(picture.astype(float), REACH, constant_values=np.nan)
    for bound in BOUNDS:
        before, guide = guide, np.full_like(measured, np.nan)
        _average(measured, before, bound, guide)
    return guide[REACH:-REACH, REACH:-REACH]


@lean_kernel
def _average(measured: np.ndarray, guide: np.ndarray, bound: float, out: np.ndarray) -> None:
    for row in range(REACH, out.shape[0] - REACH):
        for column in range(REACH, out.shape[1] - REACH):
            total = weight = 0.0
            for i in range(row - REACH, row + REACH + 1):
                for j in range(column - REACH, column + REACH + 1):
                    w = biweight(guide[i, j] - guide[row, column], bound)
                    if w > 0:
                        total += w * measured[i, j]
                        weight += w
            out[row, column] = total / weight


def nearest(picture: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Give each pixel that is not known the value of the nearest that is."""
    return picture[tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))]


def guessed(picture: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Fill each hole with the level of the nearest known pixel. Some pixel must be known."""
    if known.all():
        return picture
    return np.where(known, picture, nearest(levels(np.where(known, picture, np.nan)), known)).astype(
        np.float32
    )
