"""What happens to whole frames: when they were filmed, and how the picture moved between them."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from pathline.linking.association.field_of_view import FRAME
from pathline.linking.spots import Spots, durations

# With no limit given, a link may span this many steps where whole frames are absent.
LONGEST_HOLE = 32
# Frames with no spots were filmed, and cost a track as any gap does, if a frame beside them has fewer spots
# than this. A Poisson count of this mean is zero less than once in a hundred.
FULL = 5


class Events(NamedTuple):
    """The frames that were found to be unlike the others. Each entry is about the step into a frame."""

    time: np.ndarray
    duration: np.ndarray  # over the expected one: 0 for a repeated frame, 2 after a dropped one
    warped: np.ndarray  # the whole picture moved
    restarted: np.ndarray  # all velocities changed
    broken: np.ndarray  # most tracks ended, and nothing explains it

    def joined(self, *later: "Events") -> "Events":
        """Append the later events to these."""
        return Events(*map(np.concatenate, zip(self, *later, strict=True)))


NO_EVENTS = Events(np.empty(0), np.empty(0), np.empty(0, bool), np.empty(0, bool), np.empty(0, bool))


@dataclass
class Timeline:
    """One row for each frame that has spots, about the step into it."""

    time: np.ndarray
    count: np.ndarray  # of spots
    expected: np.ndarray  # the duration that the table gives, in steps of the movie
    duration: np.ndarray  # the one that the tracks show
    warp: np.ndarray  # (frames, axes, axes + 1): the picture's point x moves by warp @ [x, 1]
    restart: np.ndarray  # whether all velocities change
    broken: np.ndarray  # whether the tracks end, as at a cut

    @staticmethod
    def of(spots: Spots) -> "Timeline":
        """Make the timeline that the table gives."""
        starts, axes = spots.first[:-1], spots.position.shape[1]
        time, frames = spots.time[starts].astype(float), len(starts)
        expected = durations(time, None if spots.clock is None else spots.clock[starts])
        warp, (restart, broken) = np.zeros((frames, axes, axes + 1)), np.zeros((2, frames), bool)
        return Timeline(time, np.diff(spots.first), expected, expected.copy(), warp, restart, broken)

    def __len__(self) -> int:
        return len(self.time)

    def copy(self, frames: slice) -> "Timeline":
        """Copy those frames."""
        return Timeline(**{field.name: getattr(self, field.name)[frames].copy() for field in fields(self)})

    def frames(self, ticks: int, max_gap: int | None) -> tuple[np.ndarray, int]:
        """Return an array of FRAME, and `TrackPriors.longest`, for links of at most so many ticks."""
        longest = max(LONGEST_HOLE, ticks + 1) if max_gap is None else ticks
        steps = np.rint(np.diff(self.time, prepend=self.time[0])).clip(1, longest + 1).astype(np.int64)
        steps[self.broken | (self.duration > 2 * max(longest, LONGEST_HOLE))] = longest + 1
        filmed = np.minimum(self.count, np.roll(self.count, 1)) < FULL
        passed, duration = np.where(filmed, steps, 1), np.where(steps > longest, steps, self.duration)
        tick, pace = np.cumsum(passed), duration / passed
        # A long hole that was not filmed is as the end of one movie and the start of another.
        movie = np.cumsum(~filmed & (steps > longest))
        first, last = np.searchsorted(movie, movie), np.searchsorted(movie, movie, "right") - 1
        frames, axes, warp = np.zeros(len(self), FRAME), self.warp.shape[1], np.cumsum(self.warp, axis=0)
        frames["tick"], frames["step"], frames["clock"] = tick, np.cumsum(steps), self.clock(duration)
        frames["stop"] = np.cumsum(self.count)
        frames["start"], frames["restart"][:-1] = frames["stop"] - self.count, self.restart[1:]
        frames["shift"][:, :axes], frames["strain"][:, :axes, :axes] = warp[..., -1], warp[..., :-1]
        forward, backward = frames["forward"], frames["backward"]
        forward["pace"][:-1], forward["reachable"] = pace[1:], np.minimum(tick[last] - tick, ticks)
        backward["pace"], backward["reachable"] = -pace, np.minimum(tick - tick[first], ticks)
        return frames, longest

    @staticmethod
    def clock(duration: np.ndarray) -> np.ndarray:
        """Return the sums of the durations, on a grid that keeps whole differences whole."""
        return np.cumsum(np.rint(duration.clip(max=2**20) * 4096) / 4096)

    def events(self, frames: slice) -> Events:
        """List what is unusual among those frames."""
        part = self.copy(frames)
        ratio = np.divide(part.duration, part.expected, out=np.ones(len(part)), where=part.expected > 0)
        warped = np.count_nonzero(part.warp, axis=(1, 2)) > 0
        odd = (ratio != 1) | warped | part.restart | part.broken
        return Events(part.time[odd], ratio[odd], warped[odd], part.restart[odd], part.broken[odd])
