"""Reads whatever FFmpeg reads as video."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images.axes import Orientation, grey_picture, picture_axes
from pathline.formats.images.file_names import VIDEO_SUFFIXES
from pathline.formats.images.metadata import MovieMetadata
from pathline.formats.images.movie import check_size, decoding
from pathline.formats.images.source import Source
from pathline.formats.images.timeline import Timeline, from_stamps

# These containers keep an exact index of presentation times. Others are decoded from the start.
SEEKABLE = ("mov", "matroska")
# A recording in these may begin between two key frames, with packets that cannot be decoded.
BROADCAST = ("mpegts",)
# FFmpeg would draw text files as pictures of their text.
TEXT_ART = ("tty", "bin", "xbin", "adf", "idf")
NO_TIMESTAMPS = 0x80  # FFmpeg's AVFMT_NOTIMESTAMPS
COVER_ART = 0x400  # FFmpeg's AV_DISPOSITION_ATTACHED_PIC
CAPTURE_RATE = "com.android.capture.fps"  # where a phone notes the true rate of slow motion or a time lapse
SLACK_FRAMES = 5  # by which a sound file may fall short of its stated duration
SQUARE = 0.01  # scaling to even sizes leaves pixels this far from square
MOST_PACKETS_BEFORE_A_FRAME = 600  # twice the usual longest run between key frames


class Packet(NamedTuple):
    """The times and flags of one coded frame."""

    shown_at: int | None
    decoded_at: int | None
    is_key: bool
    is_discarded: bool
    is_corrupt: bool


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """Yield the container, and its first video stream or None.

    A playlist may not lead to other files or hosts.
    """
    with (
        path.open("rb") as file,
        av.open(file, "r", container_options={"protocol_whitelist": "none"}) as held,
    ):
        yield held, None if held.format.name in TEXT_ART else next(iter(_videos(held)), None)


def _videos(container: Any) -> list[Any]:
    return [s for s in container.streams.video if not getattr(s.disposition, "value", 0) & COVER_ART]


def is_video(path: Path) -> bool:
    if path.suffix.lower() in VIDEO_SUFFIXES:
        return True
    with suppress(av.FFmpegError, OSError, ValueError), _opened(path) as (_, stream):
        return stream is not None and stream.codec_context is not None and stream.width > 0
    return False


class Video(Source):
    """The first video stream. Opening it reads the packets' times, and decodes one frame."""

    def __init__(self, path: Path) -> None:
        self.name, self.files = str(path), [path.absolute()]
        with decoding(path), _opened(path) as (container, stream):
            if stream is None:
                raise PathlineError(f"{path} has no video stream; give a movie.")
            check_size(path, (stream.height, stream.width))
            kind, packets = container.format.name, _packets(container, stream)
            if kind.startswith(BROADCAST):
                _check_one_clock(path, packets)
            if any(p.is_corrupt for p in packets) or _ends_early(
                container, stream, [p.shown_at for p in packets]
            ):
                raise PathlineError(f"{path} is cut short or damaged; copy or export it again.")
            first = _first_frame(path)
            shown = [packet for packet in packets if not packet.is_discarded]
            stamped = kind.startswith(SEEKABLE + BROADCAST) and all(p.shown_at is not None for p in shown)
            if stamped and kind.startswith(BROADCAST):
                shown = [packet for packet in shown if (packet.shown_at or 0) >= (first.pts or 0)]
            timeline = _timeline(container, stream, shown)
            filmed = _capture_rate(container) if timeline.interval else None
            if filmed:
                timeline = timeline._replace(interval=1 / filmed)
            self.orientation, context = _orientation(first), stream.codec_context
            _warn_of_oddities(path, container, stream, self.orientation)
            # Raw samples of 9 to 15 bits come out of the decoder as 16.
            coded = context.bits_per_coded_sample if context.name == "rawvideo" else 0
            self.bits = coded if 8 < coded < 16 and _bits(first.format) == 16 else None
        height, width = (
            (first.width, first.height) if self.orientation.transposed else (first.height, first.width)
        )
        self.axes = picture_axes(len(shown), height, width, 1 if _is_grey(first.format) else 3)
        turned = ("It is turned as its rotation flag asks, as a player shows it.",) * any(self.orientation)
        self.metadata = MovieMetadata(timeline=timeline, rate_is_playback=not filmed, remarks=turned)
        shown = sorted(shown, key=lambda packet: packet.shown_at or 0) if stamped else []
        self.stamps = np.array([packet.shown_at for packet in shown], np.int64)
        self.keys = np.flatnonzero([packet.is_key and kind.startswith(SEEKABLE) for packet in shown])

    def read(self, indices: Sequence[int], channel: int | None) -> Iterator[np.ndarray]:
        with decoding(self.name), _opened(self.files[0]) as (container, stream):
            decoded, position = container.decode(stream), -1
            for index in indices:
                with decoding(self.name, index):
                    key = self.keys[: np.searchsorted(self.keys, index, "right")].max(initial=0)
                    if key > position + 1:
                        container.seek(int(self.stamps[key]), stream=stream)
                        decoded = container.decode(stream)
                    while position < index:
                        frame = next(decoded)
                        position = (
                            int(np.searchsorted(self.stamps, frame.pts or 0))
                            if len(self.stamps)
                            else position + 1
                        )
                    if position > index or frame.is_corrupt:
                        raise ValueError("the decoder lost it")
                    pixels = _pixels(frame, self.bits or _bits(frame.format), in_colour=channel is not None)
                yield grey_picture(self.name, self.orientation.apply(pixels), channel)


def _packets(container: Any, stream: Any) -> list[Packet]:
    return [
        Packet(p.pts, p.dts, p.is_keyframe, p.is_discard, p.is_corrupt)
        for p in container.demux(stream)
        if p.size
    ]


def _check_one_clock(path: Path, packets: list[Packet]) -> None:
    """Refuse recordings put end to end.

    Frames are found by their stamps, so theirs would be shuffled or lost.
    """
    ticks = [packet.decoded_at for packet in packets if packet.decoded_at is not None]
    if len(back := np.flatnonzero(np.diff(ticks) < 0)):
        raise PathlineError(
            f"{path}: its clock starts again after {back[0] + 1:,} frames, as if recordings were joined; "
            "give them as a quoted pattern, or join them with FFmpeg's concat."
        )


def _warn_of_oddities(path: Path, container: Any, stream: Any, orientation: Orientation) -> None:
    if (count := len(_videos(container))) > 1:
        log.warning(f"{path} holds {count} video streams; only the first is read.")
    aspect = float(stream.sample_aspect_ratio or 1)
    if abs(aspect - 1) > SQUARE:
        log.warning(
            f"{path} has pixels {1 / aspect if orientation.transposed else aspect:.4g} times as wide as they "
            "are high. x and y count them as stored; give both sides with --pixel-size for true lengths."
        )


def _first_frame(path: Path) -> Any:
    with _opened(path) as (container, stream):
        for packet in islice(container.demux(stream), MOST_PACKETS_BEFORE_A_FRAME):
            with suppress(av.InvalidDataError):
                for frame in packet.decode():
                    return frame
    raise ValueError("no frame of it can be decoded")


def _timeline(container: Any, stream: Any, shown: list[Packet]) -> Timeline:
    if container.format.flags & NO_TIMESTAMPS or container.format.name.endswith(("_pipe", "image2")):
        return Timeline()  # FFmpeg would make a rate up
    interval = float(1 / stream.guessed_rate) if stream.guessed_rate else None
    # AVI stores only the order of decoding, from which FFmpeg guesses the rest.
    ticks: list[Any] = [p.decoded_at if container.format.name == "avi" else p.shown_at for p in shown]
    stamps = None if None in ticks else np.sort(ticks) * float(stream.time_base)
    return from_stamps(len(shown), stamps, interval, float(stream.time_base))


def _capture_rate(container: Any) -> float | None:
    with suppress(KeyError, ValueError):
        return rate if 0 < (rate := float(container.metadata[CAPTURE_RATE])) < np.inf else None
    return None


def _orientation(frame: Any) -> Orientation:
    """Read the display matrix to the nearest quarter turn. It takes (x, y) to (a x + c y, b x + d y)."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return Orientation()
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    return Orientation(True, c < 0, b < 0) if abs(b) > abs(a) else Orientation(False, a < 0, d < 0)


def _is_grey(pixel_format: Any) -> bool:
    return len(pixel_format.components) == 1 and not pixel_format.has_palette


def _bits(pixel_format: Any) -> int:
    is_mosaic = pixel_format.name.startswith("bayer")
    return pixel_format.bits_per_pixel if is_mosaic else pixel_format.components[0].bits


def _pixels(frame: Any, bits: int, in_colour: bool) -> np.ndarray:
    """Return the picture at the depth at which it is stored: FFmpeg stretches 10 or 12 bits to fill 16."""
    stored = frame.format
    grey = _is_grey(stored) or (not in_colour and stored.components[0].is_luma and not stored.has_palette)
    if stored.name.startswith("grayf"):
        return frame.to_ndarray(format="grayf32le")
    if bits <= 8 or stored.has_palette:
        return frame.to_ndarray(format="gray" if grey else "rgb24")
    return frame.to_ndarray(format="gray16le" if grey else "rgb48le") >> max(16 - bits, 0)


def _ends_early(container: Any, stream: Any, times: list[Any]) -> bool:
    """Tell whether the header promises more than the file holds."""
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
