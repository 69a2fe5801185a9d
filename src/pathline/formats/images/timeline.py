"""Finds a movie's frame numbers and times, from its time stamps or the numbers in its files' names."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

# A frame that is stamped late has caught up within this many frames; after a dropped one the lag stays.
CATCH_UP = 3
# So many long steps in a row are a slower rate, not dropped frames.
SLOWER_RUN = 5
# Stamps are even if none is off the fitted clock by over half an interval, or this share of the whole time.
DRIFT = 0.005
MOST_LISTED = 4  # holes, in a warning


class Timeline(NamedTuple):
    """The numbers and times of a movie's frames. The default is consecutive frames at unknown times."""

    numbers: np.ndarray | None = None  # the frames' numbers, from 0, if they have holes
    interval: float | None = None  # seconds from one number to the next, if that is constant
    times: np.ndarray | None = None  # seconds from the first frame, if it is not
    uneven: bool = False

    def of_frames(self, kept: np.ndarray) -> "Timeline":
        """Return the timeline of the frames with these rising indices."""
        numbers = kept if self.numbers is None else self.numbers[kept]
        times = None if self.times is None else self.times[kept] - self.times[kept[0]]
        return Timeline(_if_holed(numbers - numbers[0]), self.interval, times, self.uneven and len(kept) > 2)

    def warnings(self) -> list[str]:
        """Say what a user must know of it, in sentences that follow the movie's name."""
        said = []
        if self.numbers is not None:
            before = np.flatnonzero(np.diff(self.numbers) > 1)
            holes = zip(self.numbers[before[:MOST_LISTED]] + 1, self.numbers[before + 1] - 1, strict=False)
            listed = ", ".join(f"{first}" if first == last else f"{first} to {last}" for first, last in holes)
            missing = int(self.numbers[-1]) + 1 - len(self.numbers)
            said.append(
                f"lacks {missing:,} frame{'s' * (missing > 1)} ({listed}"
                f"{' and more' * (len(before) > MOST_LISTED)}, counting from 0); "
                "the others keep their numbers."
            )
        if self.uneven and self.times is not None:
            steps = np.diff(self.times)
            said.append(
                f"has frames from {steps.min():.3g} to {steps.max():.3g} s apart. Their times are used, "
                "and kept in the column time_s."
            )
        elif self.uneven:
            said.append("has files whose numbers step unevenly; they are taken for consecutive frames.")
        return said


def from_stamps(count: int, stamps: ArrayLike | None, interval: float | None, tick: float = 0) -> Timeline:
    """Return the timeline of `count` frames with these stamps, which are rounded to `tick`; all in seconds.

    `interval` is what the file states. That is often only what was asked of the instrument, so the stamps
    overrule it. Stamps that are absent, do not advance or are not one for each frame are ignored.
    """
    interval = float(interval) if interval and 0 < interval < np.inf else None
    times = np.asarray([] if stamps is None else stamps, float)
    if count < 2 or times.shape != (count,) or not np.isfinite(times).all():
        return Timeline(interval=interval)
    times = times - times[0]
    if times[-1] <= 0 or (np.diff(times) < 0).any():
        return Timeline(interval=interval)
    if interval and np.abs(times - interval * np.arange(count)).max() <= 0.51 * tick:
        return Timeline(interval=interval)
    numbers = _numbers(times)
    fitted, start = np.polyfit(numbers, times, 1)
    error = np.abs(times - start - fitted * numbers).max()
    if error > max(fitted / 2, DRIFT * times[-1]):
        return Timeline(_if_holed(numbers), None, times, uneven=True)
    agrees = interval and abs(interval - fitted) * numbers[-1] <= max(2 * error, 1e-9 * times[-1])
    return Timeline(_if_holed(numbers), interval if agrees else float(f"{fitted:.12g}"))


def from_counters(values: list[int]) -> Timeline:
    """Return the timeline of files with these rising numbers, which are a count or a clock's readings."""
    offsets = np.array([value - values[0] for value in values], float)
    steps = np.diff(offsets)
    if len(steps) and not (steps % steps.min()).any() and not _slows_down(steps > steps.min()):
        return Timeline(_if_holed(np.rint(offsets / steps.min()).astype(np.int64)))
    clock = from_stamps(len(values), offsets, None)
    return Timeline(clock.numbers, uneven=clock.uneven)


def _numbers(times: np.ndarray) -> np.ndarray:
    """Number the frames, with a hole wherever the stamps fall whole intervals behind and stay there."""
    steps, consecutive = np.diff(times), np.arange(len(times))
    usual = np.quantile(steps, 0.5, method="lower")
    single = np.abs(steps - usual) < usual / 2
    if single.mean() < 0.5 or _slows_down(steps >= 1.5 * usual):
        return consecutive
    lag = np.pad(times / steps[single].mean() - consecutive, (0, CATCH_UP - 1), "edge")
    lasting = sliding_window_view(lag, CATCH_UP).min(axis=1)
    dropped = np.where(single, 0, np.rint(np.diff(lasting)).clip(0, 2**40)).astype(np.int64)
    return consecutive + np.concatenate([[0], np.cumsum(dropped)])


def _slows_down(long: np.ndarray) -> bool:
    return len(long) >= SLOWER_RUN and bool(sliding_window_view(long, SLOWER_RUN).all(axis=1).any())


def _if_holed(numbers: np.ndarray) -> np.ndarray | None:
    return numbers if numbers[-1] >= len(numbers) else None
