"""Writes coloured pictures as a video that slides and browsers can play."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from pathline.errors import PathlineError
from pathline.formats.output import check_output, replacing

H264 = "libx264", "yuv420p", {"crf": "18", "preset": "veryfast"}
# For each suffix: the codec, its kind of pixel, and its options. Thin coloured lines need a high quality.
CODECS: dict[str, tuple[str, str, dict[str, str]]] = {
    ".mp4": H264,
    ".mov": H264,
    ".webm": ("libvpx-vp9", "yuv420p", {"crf": "24", "b": "0", "deadline": "realtime", "cpu-used": "6"}),
}


def check_video_output(path: str | Path, inputs: Iterable[object]) -> None:
    """Refuse, before any work is done, a name that a video should not be written to."""
    check_output(path, inputs)
    if Path(path).suffix.lower() not in CODECS:
        raise PathlineError(f"{path} will be a video; end its name in one of {', '.join(CODECS)}.")


def write_video(pictures: Iterable[np.ndarray], path: str | Path, rate: float) -> None:
    """Write RGBA pictures of one size, with even sides, to be played at so many a second."""
    codec, pixels, options = CODECS[Path(path).suffix.lower()]
    with replacing(path) as temporary, av.open(str(temporary.absolute()), "w") as container:
        stream: Any = container.add_stream(codec, Fraction(rate).limit_denominator(1001), options)
        for number, picture in enumerate(pictures):
            if not number:
                stream.height, stream.width, stream.pix_fmt = *picture.shape[:2], pixels
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgba")))
        container.mux(stream.encode())
