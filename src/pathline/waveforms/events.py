"""Short sounds that follow each other in one window, such as claps or calls.

In the whole window their echoes bury each other, so each is also searched for in a stretch of its own.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from pathline.waveforms.sources import Source

SHORTEST_BLOCK = 256  # samples in which the power is summed; a block also lasts as long as the array is wide
QUIET_BLOCKS = 3  # before a sound, which are its stretch's lead
FADING_BLOCKS = 6  # after its peak, in which a short sound grows no louder
LONGEST_STRETCH = 32  # blocks
RISE = 4.0  # times the power of the quiet blocks; noise never rises so far
SAME_SHARE = 0.02  # of the longest delay: sources that differ by less are at one place
ECHO_SHARE = 0.2  # of the longest delay, by which echoes may move a source that a small array hears
SAME_ERRORS = 4.0  # standard errors


def short_sounds(waves: dict[int, np.ndarray], max_delay: float) -> list[slice]:
    """Find the stretch of each sound that starts abruptly at most receivers and then fades; loudest first."""
    block, length = max(SHORTEST_BLOCK, int(max_delay)), len(next(iter(waves.values())))
    if (count := length // block) < 2 * (QUIET_BLOCKS + 1):
        return []
    power = np.array(
        [(np.abs(w[: count * block]) ** 2).reshape(count, block).mean(axis=1) for w in waves.values()]
    )
    power /= power.mean(axis=1, keepdims=True) + np.finfo(float).tiny
    # A sound that starts in one block has reached every receiver by the end of the next.
    level = np.median(ndimage.maximum_filter1d(power, 2, axis=1, origin=-1), axis=0)
    peaks = [
        k
        for k in range(count - 1)
        if level[k] >= level[k : k + FADING_BLOCKS].max()
        and (k < QUIET_BLOCKS or level[k] > RISE * level[k - QUIET_BLOCKS])
        and level[k] > max(level[max(k - QUIET_BLOCKS, 0) : k].max(initial=0), RISE * level.min())
    ]
    ends = [min(after - 1, k + LONGEST_STRETCH) for k, after in pairwise([*peaks, count + 1])]
    stretches = [
        slice(max(k - QUIET_BLOCKS, 0) * block, end * block) for k, end in zip(peaks, ends, strict=True)
    ]
    return [stretches[k] for k in np.argsort(-level[peaks], kind="stable")]


def merged(whole: list[Source], parts: list[Source], longest: float) -> list[Source]:
    """Join the sources of a window with those of its stretches. `longest` is the array's width, in seconds.

    If the stretches show nothing new, the window's stand. Otherwise one of the window's that is within a
    peak's width of a stretch's may be a blend, and gives way.
    """
    distinct: list[Source] = []
    for source in parts:
        if not any(_is_same(source, other, longest, ECHO_SHARE) for other in distinct):
            distinct.append(source)
    known = [any(_is_same(source, other, longest, ECHO_SHARE) for other in whole) for source in distinct]
    if all(known) and len(distinct) <= len(whole):
        return whole
    return distinct + [s for s in whole if not any(_is_same(s, other, longest, 2.0) for other in distinct)]


def _is_same(one: Source, other: Source, longest: float, unresolved: float) -> bool:
    """Tell whether most pairs give both the same delay. Within a peak, the share `unresolved` is allowed."""
    others, misses = {(tdoa.first, tdoa.second): tdoa for tdoa in other.tdoas}, []
    for tdoa in one.tdoas:
        if twin := others.get((tdoa.first, tdoa.second)):
            width = min(2 * max(tdoa.delay_width, twin.delay_width), unresolved * longest)
            room = max(
                SAME_ERRORS * np.hypot(tdoa.delay_error, twin.delay_error), SAME_SHARE * longest, width
            )
            misses.append(abs(tdoa.delay - twin.delay) / room)
    return bool(misses and np.quantile(misses, 0.7) < 1)
