"""Text that was burned into the frames, such as a time stamp. It changes as nothing else in the scenery does.

Glyphs are drawn in the brightest or darkest value, are not solid, share their top and bottom rows, and stand
close together; and some of them are the same in every frame.
"""

import numpy as np
from scipy import ndimage

from pathline.detection.sample import Sample

INK = 0.3  # of the range, from its end
LOWEST, TALLEST = 5, 1 / 8  # a glyph's height: in pixels, and as a share of the frame's
BORDER = 0.2  # of the frame's height, at its top and bottom, where text is sought
SOLID, UNCHANGED = 0.72, 0.9  # the most of its box that it fills; the least of it that is there again
LEAST_GLYPHS, SPACE, MARGIN = 3, 2.0, 0.8  # in a line; and heights between them, and around the line
STRAY_INK = 0.03  # of the rows just above and below a line
CHANGING = 5.0  # heights by which a line may go on in glyphs that change
MOST_LINES, MOST_SHARE = 4, 0.08  # of the frame; more is a pattern of the things themselves
MOST_MARKS, MOST_TRIED = 5000, 200


def overlay_in(sample: Sample) -> np.ndarray | None:
    """A mask (y, x) of the lines of text; None if there are none."""
    first, last = sample.volume(0)[0], sample.volume(-1)[0]
    if not sample.shows_motion or sample.frames[0].ndim != 2:
        return None
    mask, count = np.zeros(first.shape, bool), 0
    for inks in ((first > 1 - INK, last > 1 - INK), (first < INK, last < INK)):
        for top, bottom, left, right in _lines(*inks):
            margin = round(MARGIN * (bottom - top))
            mask[max(top - margin, 0) : bottom + margin, max(left - margin, 0) : right + margin] = True
            count += 1
    return mask if 0 < count <= MOST_LINES and mask.mean() <= MOST_SHARE else None


def _lines(ink: np.ndarray, later: np.ndarray) -> set[tuple[int, int, int, int]]:
    """The top, bottom, left and right of each."""
    marks, count = ndimage.label(ink, np.ones((3, 3)))
    area = np.bincount(marks[ink], minlength=count + 1)[1:]
    if not 0 < np.count_nonzero(area >= LOWEST) < MOST_MARKS:
        return set()
    top, bottom, left, right = np.array(
        [
            (rows.start, rows.stop, columns.start, columns.stop)
            for rows, columns in ndimage.find_objects(marks)
        ]
    ).T
    height, kept = bottom - top, np.bincount(marks[ink & later], minlength=count + 1)[1:]
    sized = (height >= LOWEST) & (height <= TALLEST * len(ink))
    sized &= np.minimum(top, len(ink) - bottom) < BORDER * len(ink)
    glyph = sized & (area < SOLID * height * (right - left)) & (kept >= UNCHANGED * area)
    lines = set()
    for k in np.flatnonzero(glyph)[:MOST_TRIED]:
        level = np.flatnonzero(glyph & (abs(top - top[k]) <= 1) & (abs(bottom - bottom[k]) <= 1))
        level = level[np.argsort(left[level])]
        word = np.cumsum([0, *(left[level[1:]] - right[level[:-1]] > SPACE * height[k])])
        line = level[word == word[level == k]]
        rows = np.clip([top[line].min() - 2, bottom[line].max() + 1], 0, len(ink) - 1)
        if len(line) >= LEAST_GLYPHS and ink[rows, left[line[0]] : right[line[-1]]].mean() <= STRAY_INK:
            # The digits that change stand beside those that do not.
            band = sized & (top >= top[line].min() - 1) & (bottom <= bottom[line].max() + 1)
            band &= (right > left[line[0]] - CHANGING * height[k]) & (
                left < right[line[-1]] + CHANGING * height[k]
            )
            lines.add((top[line].min(), bottom[line].max(), left[band].min(), right[band].max()))
    return lines
