"""Denoising a picture or a sequence: in memory, from file to file, or live."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Literal, overload

import numpy as np
from numpy.typing import DTypeLike

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images import MovieSource
from pathline.formats.images.picture_writing import writing
from pathline.formats.images.pictures import Pictures, open_pictures
from pathline.formats.output import check_distinct, check_output
from pathline.pipeline.denoising.stream import Denoised, Options, Stream, all_frames, announce, plan_of
from pathline.restoration import Method, ReducedUpdate, missing, run_length


@overload
def denoise(
    image: MovieSource,
    *,
    method: str | Method = ...,
    noise: float | None = ...,
    nodata: float | None = ...,
    fill: bool = ...,
    axes: str | None = ...,
    series: int | str | None = ...,
    skip_bad_frames: bool = ...,
    dtype: DTypeLike | None = ...,
    details: Literal[False] = ...,
) -> np.ndarray: ...
@overload
def denoise(
    image: MovieSource,
    *,
    method: str | Method = ...,
    noise: float | None = ...,
    nodata: float | None = ...,
    fill: bool = ...,
    axes: str | None = ...,
    series: int | str | None = ...,
    skip_bad_frames: bool = ...,
    dtype: DTypeLike | None = ...,
    details: Literal[True],
) -> Denoised: ...
def denoise(
    image: MovieSource,
    *,
    method: str | Method = "auto",
    noise: float | None = None,
    nodata: float | None = None,
    fill: bool = False,
    axes: str | None = None,
    series: int | str | None = None,
    skip_bad_frames: bool = False,
    dtype: DTypeLike | None = None,
    details: bool = False,
) -> np.ndarray | Denoised:
    """Take the noise out of a picture, a range image or a sequence.

    Parameters
    ----------
    image : array or path
        Anything that `track` reads, with colour and channels kept.
    method : {"auto", "reduced-update", "block", "switching"}, ReducedUpdate, Block or Switching
        The filter, by name or with its settings.
    noise : float, optional
        The standard deviation of white noise, in the data's units. Left out, the noise is estimated, with
        its spectrum and its dependence on brightness and place, and hot pixels and stripes are repaired.
    nodata : float, optional
        The value that marks a missing pixel, as NaN, infinities and a mask do. Missing pixels affect nothing.
    fill : bool
        Estimate the missing pixels too; otherwise they stay as they are.
    axes : str, optional
        Such as "CYX", where the axes are not YX, TYX or TZYX with any colour last.
    series : int or str, optional
        The position, series or scene to read, from 0 or by name, where a file holds several.
    skip_bad_frames : bool
        Let a frame that cannot be read come out blank.
    dtype : {"float32", "float64"}, optional
        The result's type, in place of the input's.
    details : bool
        Return a `Denoised`.

    Returns
    -------
    array or Denoised
        The estimate, in the input's shape and units; with `details`, also its standard errors.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> bool(denoise(noisy).std() < 1)
    True
    """
    options = Options(method, noise, nodata, fill, details, dtype)
    if isinstance(image, np.ma.MaskedArray):
        result = _gathered(open_pictures(missing.unmasked(image), axes), options)
        picture: np.ndarray = missing.remasked(result.picture, image, options.output_type(image.dtype))
    else:
        result = _gathered(_readable(open_pictures(image, axes, series), options, skip_bad_frames), options)
        given = getattr(image, "dtype", result.picture.dtype)
        picture = result.picture.astype(options.output_type(given), copy=False)
    return result._replace(picture=picture) if details else picture


def _readable(pictures: Pictures, options: Options, skip_bad_frames: bool) -> Pictures:
    if skip_bad_frames:
        pictures = pictures.with_blanks(options.nodata)
    for index, cause in pictures.bad.items():
        log.warning(f"Frame {index} is skipped, and filled with {pictures.blank:g}. {cause}")
    return pictures


def _gathered(pictures: Pictures, options: Options) -> Denoised:
    wholes = {kind: np.empty(pictures.shape, dtype) for kind, dtype in _kinds(pictures, options).items()}
    for index, frame in enumerate(all_frames(pictures, options)):
        place = tuple(index if axis == pictures.time_axis else slice(None) for axis in pictures.axes)
        for kind, whole in wholes.items():
            whole[place] = pictures.arranged(getattr(frame, kind))
    return Denoised(**wholes)


def _kinds(pictures: Pictures, options: Options) -> dict[str, np.dtype]:
    """Return the fields of `Denoised` that these options fill, with their types."""
    kinds = {"picture": options.output_type(pictures.dtype)}
    if options.with_errors:
        kinds["errors"] = np.dtype(np.float32)
    if isinstance(options.settings, ReducedUpdate):
        kinds["models"] = np.dtype(np.uint8)
    return kinds


def denoise_frames(
    frames: Iterable[np.ndarray],
    *,
    method: str | Method = "auto",
    noise: float | None = None,
    nodata: float | None = None,
    fill: bool = False,
    axes: str | None = None,
    dtype: DTypeLike | None = None,
) -> Iterator[np.ndarray]:
    """Denoise a live camera: one frame comes out for each that goes in, in constant memory.

    The lag is one frame: frame n is yielded once frame n + 1 has come, or the input has ended. The methods
    "block" and "reduced-update" have no lag; nor have Karimi's filters, once three frames have shown their
    modes. The noise is learned from the first frame that has any.

    Parameters
    ----------
    frames : iterable of array
        Frames of one shape and type.
    method, noise, nodata, fill, dtype
        As for `denoise`.
    axes : str, optional
        The axes of one frame.

    Yields
    ------
    array
        Each frame's estimate.

    Examples
    --------
    >>> camera = iter(np.random.default_rng(0).normal(100, 5, (3, 32, 32)))
    >>> [bool(frame.std() < 2) for frame in denoise_frames(camera)]
    [True, True, True]
    """
    return _live(_alike(frames, axes), Options(method, noise, nodata, fill, dtype=dtype))


def _alike(frames: Iterable[np.ndarray], axes: str | None) -> Iterator[tuple[Pictures, np.ndarray]]:
    """Yield each frame as (z, y, x, channel), with the first as it was opened."""
    first = None
    for index, given in enumerate(frames):
        # A camera may hand over the same buffer again, so what is kept for later is a copy.
        pictures = open_pictures(np.array(given)[None], axes and "T" + axes.upper().removeprefix("T"))
        first = first or pictures
        if (pictures.shape, pictures.dtype) != (first.shape, first.dtype):
            raise PathlineError(
                f"Frame {index} is {pictures.dtype} of shape {pictures.shape[1:]} but frame 0 is "
                f"{first.dtype} of shape {first.shape[1:]}; give frames of one size and type."
            )
        (frame,) = pictures.read(range(1))
        yield first, frame


def _live(frames: Iterator[tuple[Pictures, np.ndarray]], options: Options) -> Iterator[np.ndarray]:
    stream = None
    for first, frame in frames:
        run = [frame]
        if stream is None or not stream.plan.noise.channels:
            run += [later for _, later in islice(frames, run_length(options.settings) - 1)]
            plan = plan_of([run], options)
            if stream is None or plan.noise.channels:
                announce(plan, options, first.dtype)
            stream = Stream(plan, options)
        yield from (first.arranged(ready.picture) for ready in chain(*map(stream.push, run)))
    if stream:
        yield from (first.arranged(ready.picture) for ready in stream.finish())


def denoise_file(
    pictures: Pictures,
    output: Path,
    options: Options,
    *,
    errors: Path | None = None,
    models: Path | None = None,
    skip_bad_frames: bool = False,
) -> None:
    """Denoise into a file, writing as it goes. `errors` and `models` are further outputs."""
    if models and not isinstance(options.settings, ReducedUpdate):
        raise PathlineError("Only the reduced update has a map of models; add --method reduced-update.")
    pictures = _readable(pictures, options, skip_bad_frames)
    options = replace(options, with_errors=errors is not None)
    named = {"picture": output, "errors": errors, "models": models}
    paths, types = {kind: path for kind, path in named.items() if path}, _kinds(pictures, options)
    check_distinct(*paths.values())
    with ExitStack() as stack:
        writers = {kind: stack.enter_context(writing(paths[kind], pictures, types[kind])) for kind in paths}
        for index, frame in enumerate(all_frames(pictures, options)):
            for kind, write in writers.items():
                write(index, getattr(frame, kind))


def read_psf(path: Path, outputs: Iterable[Path | None]) -> np.ndarray:
    """Read the point-spread function in a file, which none of the `outputs` may replace."""
    pictures = open_pictures(path)
    for output in filter(None, outputs):
        check_output(output, pictures.files)
    (frame,) = pictures.read(range(1))
    if len(pictures) > 1 or len(frame) > 1 or frame.shape[3] > 1:
        raise PathlineError(
            f"{path} has shape {pictures.shape}; give the point-spread function as one grey picture."
        )
    return frame[0, ..., 0]
