"""Video files, through FFmpeg."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import av
import numpy as np

from pathline.errors import PathlineError
from pathline.formats.images.axes import Choice, lay_out
from pathline.formats.images.movie import check_size, decoding

SUFFIXES = {
    ".avi",
    ".cine",
    ".flv",
    ".m4v",
    ".mkv",
    ".mov",
    ".mp4",
    ".mpeg",
    ".mpg",
    ".mts",
    ".ogv",
    ".webm",
    ".wmv",
    ".y4m",
}
# These containers keep an exact index of presentation times. Others are decoded from the start.
SEEKABLE = ("mov", "matroska")
SLACK_FRAMES = 5  # by which a sound file may fall short of its stated duration


class VideoReader:
    """The first video stream. Opening it reads the packets' times, and decodes none."""

    def __init__(self, path: Path, choice: Choice) -> None:
        self.name, self.files, self.choice = str(path), [path], Choice(choice.channel)
        with decoding(path), path.open("rb") as file, av.open(file, "r") as container:
            if not container.streams.video:
                raise PathlineError(f"{path} has no video stream; give a movie.")
            stream = container.streams.video[0]
            check_size(path, (stream.height, stream.width))
            packets = [
                (p.pts, p.is_keyframe, p.is_discard, p.is_corrupt) for p in container.demux(stream) if p.size
            ]
            shown = [(time, key) for time, key, discarded, _ in packets if not discarded]
            if any(corrupt for *_, corrupt in packets) or _ends_early(container, [p[0] for p in packets]):
                raise PathlineError(f"{path} is cut short or damaged; copy or export it again.")
            seekable = container.format.name.startswith(SEEKABLE) and all(t is not None for t, _ in shown)
        self.count = len(shown)
        shown = sorted(shown) if seekable else []
        self.times = np.array([time for time, _ in shown], np.int64)
        self.keys = np.flatnonzero([key for _, key in shown])

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        with decoding(self.name), self.files[0].open("rb") as file, av.open(file, "r") as container:
            stream = container.streams.video[0]
            decoded, position = container.decode(stream), -1
            for index in indices:
                with decoding(self.name, index):
                    key = self.keys[: np.searchsorted(self.keys, index, "right")].max(initial=0)
                    if key > position + 1:
                        container.seek(int(self.times[key]), stream=stream)
                        decoded = container.decode(stream)
                    while position < index:
                        frame = next(decoded)
                        position = (
                            int(np.searchsorted(self.times, frame.pts or 0))
                            if len(self.times)
                            else position + 1
                        )
                    if position > index or frame.is_corrupt:
                        raise ValueError("the decoder lost it")
                    pixels = self._pixels(frame)
                layout = lay_out(self.name, pixels.shape, pixels.dtype, "YXS"[: pixels.ndim], self.choice)
                yield layout.grey(pixels)

    def _pixels(self, frame: Any) -> np.ndarray:
        deep = frame.format.components[0].bits > 8 and not frame.format.has_palette
        grey = len(frame.format.components) == 1 and not frame.format.has_palette
        if grey or (
            self.choice.channel is None
            and frame.format.components[0].is_luma
            and not frame.format.has_palette
        ):
            return frame.to_ndarray(format="gray16le" if deep else "gray")
        return frame.to_ndarray(format="rgb48le" if deep else "rgb24")


def _ends_early(container: Any, times: list[Any]) -> bool:
    """Whether the header promises more than the file holds."""
    stream = container.streams.video[0]
    if container.format.name.startswith("mov"):
        return len(times) < stream.frames
    if (
        len(container.streams) > 1
        or not (container.duration and stream.average_rate and times)
        or None in times
    ):
        return False
    held = (max(times) - min(times)) * stream.time_base
    return (container.duration / av.time_base - held) * stream.average_rate > SLACK_FRAMES
