"""Joins many files as one movie."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, groupby
from pathlib import Path

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.images.axes import Axes
from pathline.formats.images.file_names import Numbering
from pathline.formats.images.movie import BadFrameError
from pathline.formats.images.source import Source
from pathline.formats.images.timeline import Timeline, from_stamps


class FileSequence(Source):
    """Files that follow each other in time. If the first holds one frame, so must all."""

    def __init__(
        self, name: str, order: Numbering, first: Source, open_file: Callable[[Path], Source]
    ) -> None:
        self.name, self.first, self.open_file = name, first, open_file
        self.files = [file.absolute() for file in order.files]
        named = order.timeline() if order.values else Timeline()
        remarks, self.warnings, self.own_channel = first.metadata.remarks, first.warnings, first.own_channel
        if first.count == 1:
            counts, timeline = [1] * len(self.files), named
            # If they are every tenth frame of a recording, or unevenly chosen, its interval is not theirs.
            if order.steps_by_one and not named.uneven:
                timeline = named._replace(interval=first.metadata.timeline.interval)
            if first.metadata.taken_at is not None:
                stamped = from_stamps(len(self.files), [self._taken_at(file) for file in self.files], None)
                timeline = timeline if stamped.interval is None and stamped.times is None else stamped
        else:
            if named.numbers is not None and not order.dated:
                before = order.files[int(np.argmax(np.diff(named.numbers) > 1))]
                raise PathlineError(
                    f"{name}: a file is missing after {before.name}, with an unknown number of frames; "
                    "restore it, or take the files on each side apart."
                )
            parts = [open_file(file) for file in order.files]
            counts, timeline = [part.count for part in parts], _joined(parts)
            if timeline.interval is None or any(part.metadata.taken_at is None for part in parts):
                remarks += ("Each file is taken to follow the one before with no pause.",)
        self.starts = [0, *accumulate(counts)]
        frame = first.axes.of_one_position()
        sizes = {axis: size for axis, size in zip(frame.letters, frame.shape, strict=True) if axis != "T"}
        self.axes = Axes("T" + "".join(sizes), (self.starts[-1], *sizes.values()))
        first_number = order.values[0] if order.counted else None
        self.metadata = first.metadata._replace(timeline=timeline, first_number=first_number, remarks=remarks)

    def _taken_at(self, file: Path) -> float:
        """Return a file's time, or NaN. One that cannot be opened is reported when its frame is read."""
        with suppress(PathlineError):
            if (moment := self.open_file(file).metadata.taken_at) is not None:
                return moment
        return np.nan

    def read(self, indices: Sequence[int], channel: int | None) -> Iterator[np.ndarray]:
        for number, group in groupby(indices, lambda index: bisect_right(self.starts, index) - 1):
            start, stop = self.starts[number : number + 2]
            try:
                source = self.open_file(self.files[number])
                if source.count != stop - start:
                    raise PathlineError(
                        f"{source.name} holds {source.count} frames, unlike the first file; move it away."
                    )
                source.axes.check_channel(source.name, channel)
                yield from source.read([index - start for index in group], channel)
            except PathlineError as error:
                cause = str(error).replace(": frame 0 cannot", " cannot") if stop - start == 1 else error
                where = f"frame {start}" if stop - start == 1 else f"frames {start} to {stop - 1}"
                raise BadFrameError(f"{self.name}, {where}: {cause}") from error


def _joined(parts: list[Source]) -> Timeline:
    """Put recordings end to end. A pause that the instrument's clock shows becomes missing frames."""
    lines = [part.metadata.timeline for part in parts]
    intervals = np.array([line.interval or np.nan for line in lines])
    interval = lines[0].interval if np.allclose(intervals, intervals[0], rtol=1e-3, atol=0) else None
    pieces, start, ended = [], 0, None
    for part, line in zip(parts, lines, strict=True):
        own, began = np.arange(part.count) if line.numbers is None else line.numbers, part.metadata.taken_at
        if interval and began is not None and ended is not None:
            start += max(round((began - ended) / interval), 0)
        pieces.append(start + own)
        length = int(own[-1]) + 1 if part.count else 0
        start, ended = start + length, None if began is None else began + length * (line.interval or 0)
    numbers = np.concatenate(pieces)
    return Timeline(numbers if start > len(numbers) else None, interval)
