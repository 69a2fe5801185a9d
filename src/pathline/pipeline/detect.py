"""Frames into a table of spots."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pathline.detection.detector import Detector, Spots, find_spots
from pathline.detection.learning import learn_detector, sample_indices
from pathline.errors import PathlineError
from pathline.feedback import log, progress
from pathline.formats.movies import Movie, MovieSource, open_movie
from pathline.threads import thread_map

FALSE_ALARMS = 0.01  # a frame: one ghost in a hundred empty frames


def detect(
    movie: MovieSource,
    *,
    channel: int | None = None,
    axes: str | None = None,
    false_alarms: float = FALSE_ALARMS,
    dark: bool | None = None,
    size: float | None = None,
) -> pd.DataFrame:
    """Find the spots in each frame, to a fraction of a pixel, with settings learned from the movie.

    `movie` is a file, a folder, a glob, an array or a sequence of frames. Returns frame, x, y, [z], their
    standard errors x_error, y_error, [z_error], brightness (summed over the spot, from the background) and
    size (the standard deviation of its Gaussian, in pixels). Time is linear in the pixels and the spots.

    channel: the one to read, from 0, where there are several.
    axes: such as "TZYX", in place of what the source says of its own axes.
    false_alarms: how many spots pure noise may give in a frame. It sets the threshold.
    dark, size: whether spots are dark, and their usual size, in place of what would be learned.

    >>> y, x = np.mgrid[:32, :32]
    >>> picture = 100 * np.exp(-((x - 20.3) ** 2 + (y - 9.6) ** 2) / 4)
    >>> detect(picture)[["x", "y"]].round(2).to_numpy().tolist()
    [[20.3, 9.6]]
    """
    opened = open_movie(movie, channel=channel, axes=axes)
    check_options(false_alarms, size)
    detector = detector_for(opened, dark, size)
    least = detector.threshold(false_alarms)
    table, _ = spots_table(spots_in(opened, detector, least))
    table.attrs["pathline"] = settings_of(detector, least)
    log.info(described(table.attrs["pathline"]))
    log.info(f"{len(table):,} spots in {counted_frames(opened)}, {len(table) / len(opened):,.1f} a frame.")
    return table


def check_options(false_alarms: float, size: float | None) -> None:
    for name, value in (("--false-alarms", false_alarms), ("--size", size)):
        if value is not None and not 0 < value < math.inf:
            raise PathlineError(f"{name} is {value}; give a number above 0.")


def detector_for(movie: Movie, dark: bool | None, size: float | None) -> Detector:
    """Learn a detector from a bounded sample of the movie's frames."""
    if size is not None and size > min(movie.shape[-2:]) / 4:
        raise PathlineError(
            f"{movie.name}: spots of --size {size} do not fit its frames; give a smaller one."
        )
    sample = list(movie.read(sample_indices(len(movie), math.prod(movie.shape))))
    return learn_detector(sample, dark=dark, size=size)


def spots_in(movie: Movie, detector: Detector, least: float) -> Iterator[Spots]:
    """Each frame's spots in turn. Only a few frames are in memory at once."""
    found = thread_map(partial(find_spots, detector=detector, least=least), movie)
    return progress(found, "Detecting", len(movie))


def spots_table(frames: Iterable[Spots], first_frame: int = 0) -> tuple[pd.DataFrame, np.ndarray]:
    """The spots of successive frames, at least one, as a table; and each row's significance."""
    parts = list(frames)
    spots = Spots(*map(np.concatenate, zip(*parts, strict=True)))
    axes = "xyz"[: spots.position.shape[1]]
    columns = {
        "frame": first_frame + np.repeat(np.arange(len(parts)), [len(part.size) for part in parts]),
        **dict(zip(axes, spots.position.T, strict=True)),
        **{f"{axis}_error": error for axis, error in zip(axes, spots.error.T, strict=True)},
    }
    return pd.DataFrame({**columns, "brightness": spots.brightness, "size": spots.size}), spots.significance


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
