"""Windows updated together with the windows that look most like them.

A group's mode is read from a first estimate, the pilot: in the Haar basis of the stacked windows, each
coefficient is taken to be independent, with the pilot's square as its variance. This is the Wiener step
of Dabov, Foi, Katkovnik and Egiazarian, "Image denoising by sparse 3-D transform-domain collaborative
filtering".
"""

from functools import cache

import numpy as np

from pathline.compiled import lean_inner, lean_kernel
from pathline.restoration import windows
from pathline.restoration.switching import matching
from pathline.restoration.switching.matching import CELL
from pathline.restoration.windows import AREA, MARGIN, SIDE, Band, Estimate
from pathline.threads import thread_map

# Windows in a group, and how far they are sought, in pixels. More of either gains under 0.02 dB.
GROUP = 16
REACH = 12
# Similar windows are judged on the pilot with this share of the measurement put back. On the pilot alone,
# flat windows would be matched by the noise that is left in them, which would then be kept.
MEASURED_SHARE = 0.2
# Groups transformed at once, one to a vector lane; and groups in a band, which is one thread's task.
LANES = 32
BAND_GROUPS = 512
_ROOT_HALF = np.float32(np.sqrt(0.5))


def refine(measured: np.ndarray, noise: np.ndarray, pilot: np.ndarray) -> Estimate:
    """Estimate a picture from a pilot. All three have a margin; `noise` is by windows' corners."""
    width = measured.shape[1]
    phases = matching.by_phase(pilot + MEASURED_SHARE * (measured - pilot))
    shifts = matching.shifts_within(REACH)
    rows, columns = matching.covering_cells(measured.shape)

    def band(some: range) -> Band:
        distances = matching.cell_distances(phases, phases, range(some.start, some.stop + 1), shifts)
        members = (shifts @ [width, 1])[matching.nearest_shifts(distances, columns, GROUP)]
        members += windows.corners(CELL * np.array(some), CELL * np.array(columns), width)[:, None]
        estimates, variance = update_groups(measured, pilot, members, noise.ravel()[members].mean(axis=1))
        variance = np.repeat(variance, GROUP)
        return windows.paste(estimates, variance, 1 / variance, members.ravel(), width)

    return windows.fuse(thread_map(band, matching.bands(rows, columns, BAND_GROUPS)), measured.shape, MARGIN)


def update_groups(
    measured: np.ndarray, pilot: np.ndarray, members: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the estimated windows (group, member, pixel), and the mean variance of each group's error."""
    count = len(members)
    filled = np.minimum(np.arange(-(-count // LANES) * LANES), count - 1)
    members, noise = members[filled], noise[filled]
    estimates, gains = np.empty((len(filled), GROUP * AREA), np.float32), np.zeros(len(filled), np.float32)
    seen, expected = np.empty((2, GROUP * AREA * LANES), np.float32)
    pixels = windows.corners(np.arange(SIDE), np.arange(SIDE), measured.shape[1])
    _update(
        measured.ravel(),
        pilot.ravel(),
        members,
        pixels,
        noise,
        _butterflies(),
        seen,
        expected,
        estimates,
        gains,
    )
    return estimates[:count], (noise * gains / (GROUP * AREA))[:count]


@cache
def _butterflies() -> np.ndarray:
    """Return pairs of coefficients whose sums and differences, taken in order, are the 3-D Haar transform."""
    index = np.arange(GROUP * AREA).reshape(GROUP, SIDE, SIDE)
    pairs = []
    for axis in range(3):
        for line in np.moveaxis(index, axis, -1).reshape(-1, index.shape[axis]):
            while len(line) > 1:
                pairs.append(line.reshape(-1, 2))
                line = line[::2]
    return np.concatenate(pairs)


@lean_inner
def _butterfly(values: np.ndarray, one: int, other: int) -> None:
    for lane in range(LANES):
        i, j = np.uint64(one * LANES + lane), np.uint64(other * LANES + lane)
        a, b = values[i], values[j]
        values[i], values[j] = (a + b) * _ROOT_HALF, (a - b) * _ROOT_HALF


@lean_kernel
def _update(
    measured: np.ndarray,
    pilot: np.ndarray,
    members: np.ndarray,
    pixels: np.ndarray,
    noise: np.ndarray,
    pairs: np.ndarray,
    seen: np.ndarray,
    expected: np.ndarray,
    estimates: np.ndarray,
    gains: np.ndarray,
) -> None:
    for first in range(0, len(members), LANES):
        for member in range(GROUP):
            for lane in range(LANES):
                corner = members[first + lane, member]
                for pixel in range(AREA):
                    source = np.uint64(corner + pixels[pixel])
                    target = np.uint64((member * AREA + pixel) * LANES + lane)
                    seen[target], expected[target] = measured[source], pilot[source]
        for pair in range(len(pairs)):
            _butterfly(seen, pairs[pair, 0], pairs[pair, 1])
            _butterfly(expected, pairs[pair, 0], pairs[pair, 1])
        for lane in range(LANES):
            gains[first + lane] = 1  # the group's mean is kept whole, so that no offset matters
        for coefficient in range(1, GROUP * AREA):
            for lane in range(LANES):
                i, group = np.uint64(coefficient * LANES + lane), np.uint64(first + lane)
                variance = expected[i] * expected[i]
                gain = variance / (variance + noise[group])
                seen[i] *= gain
                gains[group] += gain
        for step in range(len(pairs)):
            back = np.uint64(len(pairs) - 1 - step)
            _butterfly(seen, pairs[back, 0], pairs[back, 1])
        for member in range(GROUP):
            for lane in range(LANES):
                for pixel in range(AREA):
                    value = np.uint64(member * AREA + pixel)
                    estimates[np.uint64(first + lane), value] = seen[
                        value * np.uint64(LANES) + np.uint64(lane)
                    ]
