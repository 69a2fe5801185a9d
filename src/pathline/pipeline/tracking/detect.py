"""Frames into a table of spots."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.units import PixelSize, check_units
from pathline.detection import FALSE_ALARMS, Chosen, Hints, Sample, choose, doubts
from pathline.detection.protocol import Detector, Found, joined
from pathline.execution.blocks import first_block, frame_blocks, run_blocks
from pathline.feedback import counted, log, progress
from pathline.formats.images import Movie, MovieSource, open_movie
from pathline.pipeline.tracking.search import Background, Examples, Mask, Objects, Region, Search
from pathline.pipeline.tracking.stated import Stated
from pathline.tables import concatenated
from pathline.threads import single_threaded, thread_map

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
    series: int | str | None = None,
    objects: Objects = None,
    both_polarities: bool = False,
    background: Background = None,
    split: float | None = None,
    min_contrast: float | None = None,
    examples: Examples = None,
    region: Region = None,
    mask: Mask = None,
    pixel_size: PixelSize = None,
    fps: float | None = None,
) -> pd.DataFrame:
    """Find the spots or bodies in each frame, to a fraction of a pixel, with settings learned from the movie.

    Time is linear in the pixels and the objects. Each option replaces one thing that would be learned.

    Parameters
    ----------
    movie : path, array, or sequence of frames
        A file, a folder, a pattern, or an object of pims, xarray, h5py or Zarr.
    channel : int, optional
        The one to read, from 0, where there are several.
    axes : str, optional
        Such as "TZYX", in place of what the source says of its own axes.
    false_alarms : float
        How many objects pure noise may give in a frame. It sets the threshold.
    dark : bool, optional
        Whether the objects are darker than their surroundings.
    size : float, optional
        A spot's standard deviation, or about a quarter of a body's width, in pixels.
    skip_bad_frames : bool
        Warn of a frame that cannot be read, and go on.
    series : int or str, optional
        The position, series or scene to read, from 0 or by name.
    objects : {"spots", "bodies", "circles"}, optional
        Spots are fitted as Gaussians. Bodies have an outline, of any shape. Circles are bodies that are
        found by their round rims, so they may touch, or be hollow.
    both_polarities : bool
        Find bright and dark bodies at once.
    background : {"local", "level", "scenery"}, optional
        What bodies are seen against: their surroundings, one level, or the frame without its movers.
    split : float, optional
        From 0 to 1. The higher it is, the more readily touching bodies come apart.
    min_contrast : float, optional
        The least by which a body differs from its surroundings, in the movie's intensities.
    examples : list of (x, y) or (x, y, frame), optional
        Points at the middle of things of the wanted kind; in frame 0 if none is named.
    region : (left, top, right, bottom), optional
        Only objects whose centres are within these columns and rows are reported.
    mask : path or array, optional
        Likewise: a picture of a frame's size, which is not 0 where objects may be.
    pixel_size : float or one for each axis, optional
        Micrometres, in place of what the file states. It adds `x_um`, `y_um` and [`z_um`].
    fps : float, optional
        Frames a second, in place of what the file states. It adds `time_s`.

    Returns
    -------
    pandas.DataFrame
        `frame`; `x`, `y`, [`z`] and their standard errors `x_error`, `y_error`, [`z_error`], in pixels;
        `brightness`, summed from the background; and `size`, a standard deviation in pixels. Bodies also have
        `area`, `length`, `width` and `orientation` (radians from +x towards +y), and `polarity` if both
        are found. ``attrs["pathline"]`` holds what was learned, and the "warnings".

    Examples
    --------
    >>> y, x = np.mgrid[:32, :32]
    >>> picture = 100 * np.exp(-((x - 20.3) ** 2 + (y - 9.6) ** 2) / 4)
    >>> detect(picture)[["x", "y"]].round(2).to_numpy().tolist()
    [[20.3, 9.6]]
    """
    search = Search.of(locals())
    opened = open_movie(movie, channel=channel, axes=axes, series=series)
    return concatenated(detect_chunks(opened, search, pixel_size, fps))


def detect_chunks(
    movie: Movie, search: Search, pixel_size: PixelSize, fps: float | None
) -> Iterator[pd.DataFrame]:
    """`detect`, a block of frames at a time."""
    check_units(pixel_size, fps)
    return Stated.of([movie], pixel_size, fps).announced(_in_pixels(movie, search))


def _in_pixels(movie: Movie, search: Search) -> Iterator[pd.DataFrame]:
    detector, count, warnings = detector_for(movie, search), 0, []
    for found, last in _marking_the_last(objects_in(movie, detector, search.skip_bad_frames)):
        table = pd.DataFrame(found.columns)
        count += len(table)
        warnings = doubts.of_nothing(count) if last and not detector.doubts else []
        table.attrs["pathline"] = detector.settings() | {"warnings": [*detector.doubts, *warnings]}
        yield table
    log.info(detector.described())
    log.info(f"{counted_objects(count, detector, movie)}, {count / len(movie):,.1f} a frame.")
    for warning in warnings:
        log.warning(warning)


def _marking_the_last(blocks: Iterator[Found]) -> Iterator[tuple[Found, bool]]:
    held = next(blocks)
    for block in blocks:
        yield held, False
        held = block
    yield held, True


def detector_for(movie: Movie, search: Search) -> Chosen:
    """Choose a detector from a bounded sample of the movie's frames. Doubts are said at once."""
    detector = chosen_for(movie, search)
    for doubt in detector.doubts:
        log.warning(f"{movie.name}: {doubt}" if movie.files else doubt)
    return detector


def chosen_for(movie: Movie, search: Search) -> Chosen:
    """The same, with its doubts not yet said."""
    return first_block(_chosen, search.sample_of(movie)[:2])


@single_threaded()
def _chosen(given: tuple[Sample, Hints]) -> Chosen:
    """On a cluster this runs on a worker, which spares the calling process the loading of any kernel."""
    return choose(*given)


class DetectedBlock(NamedTuple):
    """The objects of a block of frames, and a warning for each frame that was skipped."""

    found: Found
    skipped: np.ndarray


def objects_in(
    movie: Movie, detector: Detector, skip_bad_frames: bool, faint: bool = False
) -> Iterator[Found]:
    """Each block of frames' objects, with a column `frame`. Only a few frames are in memory at once."""
    work, blocks = work_and_blocks(movie, detector, skip_bad_frames, faint)
    for block in progress(run_blocks("detect", work, blocks, DetectedBlock), "Detecting", len(blocks)):
        for warning in block.skipped:
            log.warning(warning)
        yield block.found


def work_and_blocks(
    movie: Movie, detector: Detector, skip_bad_frames: bool, faint: bool
) -> tuple[Callable[[range], DetectedBlock], list[range]]:
    """What finds a block of frames' objects, and the blocks."""
    blocks = frame_blocks(len(movie), int(np.clip(BLOCK_PIXELS // math.prod(movie.shape), 8, 256)))
    return partial(_detect_block, movie, detector, faint, skip_bad_frames), blocks


def _detect_block(
    movie: Movie, detector: Detector, faint: bool, skip_bad_frames: bool, block: range
) -> DetectedBlock:
    numbers = movie.frame_numbers

    def find(indexed: tuple[int, np.ndarray]) -> Found:
        return in_frame(detector.find(indexed[1], faint), numbers[indexed[0]])

    bad: dict[int, str] = {}
    parts = list(thread_map(find, movie.readable(block, bad if skip_bad_frames else None)))
    found = joined(parts) if parts else find((0, movie[movie.first_sound])).take(np.zeros(0, int))
    return DetectedBlock(found, np.array([f"Frame {k} is skipped. {cause}" for k, cause in bad.items()], str))


def in_frame(found: Found, frame: int) -> Found:
    """With the frame's number as the first column."""
    return found._replace(columns={"frame": np.full(len(found.support), frame, np.int64), **found.columns})


def counted_objects(count: int, detector: Detector, movie: Movie) -> str:
    """Such as "12 spots in 3 frames of 64 x 48"."""
    several = detector.settings()["objects"]
    objects = counted(count, "body" if several == "bodies" else several.removesuffix("s"), several)
    return f"{objects} in {counted_frames(movie)}"


def counted_frames(movie: Movie) -> str:
    return f"{counted(len(movie), 'frame')} of {' x '.join(map(str, movie.shape[::-1]))}"
