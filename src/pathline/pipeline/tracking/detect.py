"""Frames into a table of spots."""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from pathline.detection import Chosen, Hints, Sample, choose, doubts, restore
from pathline.detection.protocol import Detector, Found
from pathline.detection.storing import applied
from pathline.errors import PathlineError
from pathline.execution.blocks import first_block
from pathline.execution.movies.detecting import as_seen_by, in_frame, objects_in
from pathline.feedback import counted, log
from pathline.formats.images import Movie, MovieSource
from pathline.options import gathered, keywords_of
from pathline.pipeline.tracking.options import ReadingOptions, UnitOptions
from pathline.pipeline.tracking.sampling import eventful_indices
from pathline.pipeline.tracking.scale import MovieScale
from pathline.pipeline.tracking.search import DetectionOptions, Learned, Sampled
from pathline.tables import concatenated
from pathline.threads import single_threaded


@keywords_of(ReadingOptions, DetectionOptions, UnitOptions)
def detect(movie: MovieSource, **options: Any) -> pd.DataFrame:
    """Find the spots or bodies in each frame, to a fraction of a pixel, with settings learned from the movie.

    Time is linear in the pixels and the objects. Each option replaces one thing that would be learned.

    Parameters
    ----------
    movie : path, array, or sequence of frames
        A file, a folder, a pattern, or an object of pims, xarray, h5py or Zarr.
    **options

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
    detection, opened = gathered(DetectionOptions, options), gathered(ReadingOptions, options).opened(movie)
    return concatenated(detect_chunks(opened, detection, gathered(UnitOptions, options)))


def detect_chunks(movie: Movie, detection: DetectionOptions, units: UnitOptions) -> Iterator[pd.DataFrame]:
    """Detect a block of frames at a time."""
    return MovieScale.of([movie], units).announced(_in_pixels(movie, detection))


def objects_in_frame(source: MovieSource, index: int, options: dict[str, Any]) -> pd.DataFrame:
    """Find one frame's objects as `detect` would, without searching the rest of the movie."""
    movie = gathered(ReadingOptions, options).opened(source)
    detector = detector_for(movie, gathered(DetectionOptions, options))
    return pd.DataFrame(in_frame(detector.find(as_seen_by(detector, movie)[index]), index).columns)


def _in_pixels(movie: Movie, detection: DetectionOptions) -> Iterator[pd.DataFrame]:
    detector, count, warnings = detector_for(movie, detection), 0, []
    for found, last in _marking_the_last(objects_in(movie, detector, detection.skip_bad_frames)):
        table = pd.DataFrame(found.columns)
        count += len(table)
        warnings = doubts.of_nothing(count) if last and not detector.doubts else []
        table.attrs["pathline"] = detector.settings() | {"warnings": [*detector.doubts, *warnings]}
        yield table
    announce(detector)
    log.info(f"{counted_objects(count, detector, movie)}, {count / len(movie):,.1f} a frame.")
    for warning in warnings:
        log.warning(warning)


def _marking_the_last(blocks: Iterator[Found]) -> Iterator[tuple[Found, bool]]:
    held = next(blocks)
    for block in blocks:
        yield held, False
        held = block
    yield held, True


def detector_for(
    movie: Movie, detection: DetectionOptions, labels: bool = False, label_kind: str | None = None
) -> Chosen:
    """Choose a detector from a bounded sample of the movie's frames. Doubts are said at once."""
    detector = chosen_for(movie, detection, labels, label_kind)
    for doubt in detector.doubts:
        log.warning(f"{movie.name}: {doubt}" if movie.files else doubt)
    return detector


def chosen_for(
    movie: Movie, detection: DetectionOptions, labels: bool = False, label_kind: str | None = None
) -> Chosen:
    """Return the user's detector, the model's, or one that is learned. Its doubts are left unsaid."""
    if isinstance(detection.detector, Learned):
        return applied(detection.detector.detector, *detection.sample_of(movie)[:2])
    is_given = labels or detection.detector is not None
    if is_given and (
        unused := detection.steering + ["detector"] * (labels and detection.detector is not None)
    ):
        way = "--labels" if labels else "a detector of your own"
        raise PathlineError(f"With {way} the objects are found already; leave out {unused[0]}.")
    sample, hints, _ = sampled = detection.sample_of(movie)
    if is_given:
        from pathline.detection.plugged import from_labels, plug_in  # scikit-image is slow to load

        if labels:
            return from_labels(sample, hints, movie.name, label_kind)
        return plug_in(detection.detector, sample, hints)
    if (fields := saved_detector(detection)) is not None:
        return first_block(_restored, (fields, sample, hints))
    return from_whole_movie(movie, detection, sampled, lambda *given: first_block(_chosen, given))[0]


def from_whole_movie(
    movie: Movie, detection: DetectionOptions, sampled: Sampled, choosing: Callable[[Sample, Hints], Chosen]
) -> tuple[Chosen, Sampled]:
    """Choose on the sample. If that shows hardly anything, choose on the frames that do."""
    chosen = choosing(*sampled[:2])
    if chosen.blind and (eventful := eventful_indices(movie, sampled[0])):
        other = detection.sample_of(movie, eventful)
        if not (better := choosing(*other[:2])).blind:
            return better, other
    return chosen, sampled


def saved_detector(detection: DetectionOptions) -> dict[str, Any] | None:
    """Return the stored detector that is to be applied, if there is one."""
    if detection.model is None:
        return None
    from pathline.pipeline.linking.model import load_model  # `detect` alone does not load the linker

    fields = load_model(detection.model)._detector
    if fields is not None and detection.steering:
        log.info(f"{detection.steering[0]} was given, so the model's detector is not used.")
        return None
    return fields


@single_threaded()
def _restored(given: tuple[dict[str, Any], Sample, Hints]) -> Chosen:
    return applied(restore(given[0]), *given[1:])


@single_threaded()
def _chosen(given: tuple[Sample, Hints]) -> Chosen:
    """Choose a detector. A cluster does so on a worker, which spares the caller the loading of kernels."""
    return choose(*given)


def announce(detector: Chosen) -> None:
    """Say in plain words what the objects are, and for --verbose all that was learned of them."""
    log.info(detector.described())
    log.debug(f"Detector: {'; '.join(f'{name} {value}' for name, value in detector.settings().items())}.")


def counted_objects(count: int, detector: Detector, movie: Movie) -> str:
    """Count the objects in words, as in "12 spots in 3 frames of 64 x 48"."""
    several = str(detector.settings()["objects"])
    objects = counted(count, "body" if several == "bodies" else several.removesuffix("s"), several)
    return f"{objects} in {counted_frames(movie)}"


def counted_frames(movie: Movie) -> str:
    return f"{counted(len(movie), 'frame')} of {' x '.join(map(str, movie.shape[::-1]))}"
