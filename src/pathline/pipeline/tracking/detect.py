"""Frames into a table of spots."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pathline.detection.spots.detector import Detector, Spots, find_spots
from pathline.detection.spots.learning import learn_detector, sample_indices
from pathline.errors import PathlineError
from pathline.execution.blocks import frame_blocks, run_blocks
from pathline.feedback import log, progress
from pathline.formats.images import Movie, MovieSource, open_movie
from pathline.tables import concatenated
from pathline.threads import single_threaded, thread_map

FALSE_ALARMS = 0.01  # a frame: one ghost in a hundred empty frames
# A block of frames has about this many pixels: a second or two of work.
BLOCK_PIXELS = 2**25


def detect(
    movie: MovieSource,
    *,
    channel: int | None = None,
    axes: str | None = None,
    false_alarms: float = FALSE_ALARMS,
    dark: bool | None = None,
    size: float | None = None,
    skip_bad_frames: bool = False,
) -> pd.DataFrame:
    """Find the spots in each frame, to a fraction of a pixel, with settings learned from the movie.

    `movie` is a file, a folder, a glob, an array or a sequence of frames. Returns frame, x, y, [z], their
    standard errors x_error, y_error, [z_error], brightness (summed over the spot, from the background) and
    size (the standard deviation of its Gaussian, in pixels). Time is linear in the pixels and the spots.

    channel: the one to read, from 0, where there are several.
    axes: such as "TZYX", in place of what the source says of its own axes.
    false_alarms: how many spots pure noise may give in a frame. It sets the threshold.
    dark, size: whether spots are dark, and their usual size, in place of what would be learned.
    skip_bad_frames: warn of a frame that cannot be read, and go on.

    >>> y, x = np.mgrid[:32, :32]
    >>> picture = 100 * np.exp(-((x - 20.3) ** 2 + (y - 9.6) ** 2) / 4)
    >>> detect(picture)[["x", "y"]].round(2).to_numpy().tolist()
    [[20.3, 9.6]]
    """
    opened = open_movie(movie, channel=channel, axes=axes)
    return concatenated(detect_chunks(opened, Search(false_alarms, dark, size, skip_bad_frames)))


@dataclass(frozen=True)
class Search:
    """The options of `detect`."""

    false_alarms: float = FALSE_ALARMS
    dark: bool | None = None
    size: float | None = None
    skip_bad_frames: bool = False

    def __post_init__(self) -> None:
        for name, value in (("--false-alarms", self.false_alarms), ("--size", self.size)):
            if value is not None and not 0 < value < math.inf:
                raise PathlineError(f"{name} is {value}; give a number above 0.")


def detect_chunks(movie: Movie, search: Search) -> Iterator[pd.DataFrame]:
    """`detect`, a block of frames at a time."""
    detector = detector_for(movie, search)
    least, count = detector.threshold(search.false_alarms), 0
    settings = settings_of(detector, least)
    for table, _ in spots_in(movie, detector, least, search.skip_bad_frames):
        table.attrs["pathline"], count = settings, count + len(table)
        yield table
    log.info(described(settings))
    log.info(f"{count:,} spots in {counted_frames(movie)}, {count / len(movie):,.1f} a frame.")


@single_threaded()
def detector_for(movie: Movie, search: Search) -> Detector:
    """Learn a detector from a bounded sample of the movie's frames."""
    if search.size is not None and search.size > min(movie.shape[-2:]) / 4:
        raise PathlineError(
            f"{movie.name}: spots of --size {search.size} do not fit its frames; give a smaller one."
        )
    indices = sample_indices(len(movie), math.prod(movie.shape))
    sample = [frame for _, frame in movie.readable(indices, {} if search.skip_bad_frames else None)]
    return learn_detector(sample or [movie[movie.first_sound]], dark=search.dark, size=search.size)


def spots_in(
    movie: Movie, detector: Detector, least: float, skip_bad_frames: bool
) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Each block of frames' spots, and their significance. Only a few frames are in memory at once."""
    length = int(np.clip(BLOCK_PIXELS // math.prod(movie.shape), 8, 256))
    blocks, work = (
        frame_blocks(len(movie), length),
        partial(_block_spots, movie, detector, least, skip_bad_frames),
    )
    for skipped, frame, *arrays in progress(run_blocks("detect", work, blocks), "Detecting", len(blocks)):
        for warning in skipped:
            log.warning(warning)
        yield spots_table(frame, Spots(*arrays)), arrays[-1]


def _block_spots(
    movie: Movie, detector: Detector, least: float, skip_bad_frames: bool, block: range
) -> tuple[np.ndarray, ...]:
    """What was skipped, each spot's frame, and then the arrays of `Spots`."""

    def found(frame: tuple[int, np.ndarray]) -> tuple[np.ndarray, ...]:
        spots = find_spots(frame[1], detector=detector, least=least)
        return np.full(len(spots.size), frame[0]), *spots

    bad: dict[int, str] = {}
    nothing = np.empty(0, np.int64), *np.empty((2, 0, len(movie.shape))), *np.empty((3, 0))
    parts = list(thread_map(found, movie.readable(block, bad if skip_bad_frames else None))) or [nothing]
    skipped = [f"Frame {index} is skipped. {cause}" for index, cause in bad.items()]
    return np.array(skipped, str), *map(np.concatenate, zip(*parts, strict=True))


def spots_table(frame: np.ndarray | int, spots: Spots) -> pd.DataFrame:
    """The spots as users get them."""
    axes = "xyz"[: spots.position.shape[1]]
    columns = {
        "frame": np.full(len(spots.size), frame, np.int64),
        **dict(zip(axes, spots.position.T, strict=True)),
        **{f"{axis}_error": error for axis, error in zip(axes, spots.error.T, strict=True)},
    }
    return pd.DataFrame({**columns, "brightness": spots.brightness, "size": spots.size})


def settings_of(detector: Detector, least: float) -> dict[str, Any]:
    """What was learned, in the movie's own pixels and intensities."""
    x, y, z = np.multiply(detector.look.width, detector.sensor.binning[::-1])
    scale = abs(detector.sensor.unit) * math.sqrt(math.prod(detector.sensor.binning))
    return {
        "spots": "none seen"
        if detector.population is None
        else "bright"
        if detector.sensor.unit > 0
        else "dark",
        "spot size": round(math.sqrt(x * y), 2),
        **({"spot size in z": round(float(z), 2)} if detector.look.dimensions == 3 else {}),
        "pixel noise": float(f"{scale * detector.spot_noise:.3g}"),
        "threshold": round(least, 1),
        "hot pixels": len(detector.sensor.hot),
    }


def described(settings: dict[str, Any]) -> str:
    """One line on what the detector learned."""
    depth = f" ({settings['spot size in z']} in z)" if "spot size in z" in settings else ""
    spots = f"{settings['spots'].capitalize()} spots of size {settings['spot size']} px{depth}"
    hot = f"; {settings['hot pixels']:,} hot or dead pixels mended" if settings["hot pixels"] else ""
    if settings["spots"] == "none seen":
        spots = "No spots in the sampled frames"
    noise = f"noise at that scale {settings['pixel noise']:g}"
    return f"{spots}; {noise}; threshold {settings['threshold']} times the noise{hot}."


def counted_frames(movie: Movie) -> str:
    return f"{len(movie):,} frame{'s' * (len(movie) != 1)} of {' x '.join(map(str, movie.shape[::-1]))}"
