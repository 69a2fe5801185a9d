"""The frames that a detector is learned from, and what stays put in them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pathline.imaging.noise import inner_sample, sample_differences, trimmed_variance

MOST_FRAMES = 12  # in a sample
MOST_PIXELS = 2**25  # in a sample, which bounds its memory
LEAST_FOR_SCENERY = 3  # frames
MOST_FLATTENED = 8  # planes of a stack that are all averaged into one picture; of more, three are
LEAST_NOISE = 1e-3  # of the range: a drawing has none, but no outline is exact


def sample_indices(frames: int, pixels: int) -> list[int]:
    """Pick evenly spread frames of a movie to learn from, given the pixels in each."""
    count = min(frames, MOST_FRAMES, max(MOST_PIXELS // pixels, 1))
    return [(2 * k + 1) * frames // (2 * count) for k in range(count)]


def as_volume(frame: np.ndarray, offset: float = 0.0, unit: float = 1.0) -> np.ndarray:
    """`(frame - offset) / unit` as float32 (z, y, x). Pixels with no value take the median."""
    volume = np.subtract(
        frame.reshape(-1, *frame.shape[-2:]), offset, dtype=np.result_type(frame, np.float32)
    )
    with np.errstate(over="ignore"):
        volume *= 1 / unit
        volume = np.ascontiguousarray(volume, np.float32)
    if frame.dtype.kind == "f" and not (known := np.isfinite(volume)).all():
        volume[~known] = np.median(volume[known]) if known.any() else 0
    return volume


def some_of(volume: np.ndarray) -> np.ndarray:
    """Take a bounded number of a volume's values, spread evenly."""
    at = inner_sample(volume.shape)[::3]
    return volume.take(at) if len(at) else volume.ravel()


class Sample:
    """Grey frames in the order of time. What is derived from them is in units of their range, and made once.

    `colours` are the same frames in red, green and blue, if the movie has those. `following` is the frame
    that comes right after the middle one, in grey and in colour; by default, the sample's next frame.
    """

    def __init__(
        self,
        frames: Sequence[np.ndarray],
        colours: Sequence[np.ndarray] | None = None,
        following: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.frames, self._volumes = list(frames), dict[int, np.ndarray]()
        self.colours = None if colours is None else list(colours)
        after = min(len(self.frames) // 2 + 1, len(self.frames) - 1)
        self.following = following or (self.frames[after], (self.colours or self.frames)[after])

    @cached_property
    def busiest_plane(self) -> int:
        """Of a stack, the plane with the most structure."""
        return int(np.argmax(self.volume(-1).std(axis=(1, 2))))

    @cached_property
    def flat(self) -> "Sample":
        """The same as pictures. Of a stack, the planes around the busiest are averaged."""
        if self.frames[0].ndim == 2:
            return self
        depth = len(self.frames[0])
        first = 0 if depth <= MOST_FLATTENED else int(np.clip(self.busiest_plane - 1, 0, depth - 3))
        planes = slice(first, depth if depth <= MOST_FLATTENED else first + 3)
        *frames, following = (
            frame[planes].mean(axis=0, dtype=np.float32) for frame in (*self.frames, self.following[0])
        )
        return Sample(frames, None, (following, following))

    @cached_property
    def levels(self) -> tuple[float, float]:
        """The offset and the unit that bring the frames to about 0 to 1."""
        known = [frame[np.isfinite(frame)] if frame.dtype.kind == "f" else frame for frame in self.frames]
        ends = [float(end) for values in known if values.size for end in (values.min(), values.max())] or [
            0.0
        ]
        low, high = np.median(ends[::2]), np.median(ends[1::2] or ends)
        return float(low), float(high - low) or max(ends) - min(ends) or 1.0

    def volume(self, place: int) -> np.ndarray:
        place %= len(self.frames)
        if place not in self._volumes:
            self._volumes[place] = as_volume(self.frames[place], *self.levels)
        return self._volumes[place]

    @property
    def shows_motion(self) -> bool:
        """Whether there are frames enough to tell what moves from what stays."""
        return len(self.frames) >= LEAST_FOR_SCENERY

    @cached_property
    def _ranked(self) -> list[np.ndarray]:
        """Each pixel's values in rising order. An exchange sort of whole frames beats NumPy's by far."""
        ranked = [self.volume(k) for k in range(len(self.frames))]
        for turn in range(len(ranked)):
            for k in range(turn % 2, len(ranked) - 1, 2):
                ranked[k : k + 2] = np.minimum(*ranked[k : k + 2]), np.maximum(*ranked[k : k + 2])
        return ranked

    @property
    def median(self) -> np.ndarray:
        return self._ranked[len(self.frames) // 2]

    def scenery(self, polarity: int) -> np.ndarray:
        """Estimate the picture without movers of this polarity. For bright ones, it is nearly the minimum."""
        rank = len(self.frames) // 8
        return self._ranked[rank if polarity > 0 else -1 - rank] if polarity else self.median

    @cached_property
    def noise(self) -> float:
        """The standard deviation at the finest scale, and at least what rounding to grey levels leaves."""
        volume = self.volume(-1)
        steps = np.diff(np.unique(some_of(volume)))
        floor = max(float(steps.min()) / 12**0.5 if len(steps) > 2 else 0.0, LEAST_NOISE)
        differences = sample_differences(volume)[1]
        return float(np.sqrt(trimmed_variance(differences, floor**2))) if len(differences) else floor

    @cached_property
    def aspect(self) -> float:
        """In a stack, the planes that a thing spans for each pixel of its width, by the ratio of slopes."""
        volume = self.volume(-1)
        if len(volume) == 1 or min(volume.shape) < 2:
            return 1.0
        across, deep = (float(np.mean(np.diff(volume, axis=axis) ** 2)) for axis in (2, 0))
        least = 2 * self.noise**2
        return float(np.sqrt(max(across - least, least / 10) / max(deep - least, least / 10)))
