"""Denoising a picture or a sequence: in memory, from file to file, or live."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Literal, overload

import numpy as np

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images import MovieSource
from pathline.formats.images.picture_writing import writing
from pathline.formats.images.pictures import Pictures, open_pictures
from pathline.formats.output import check_distinct
from pathline.pipeline.denoising.stream import Denoised, Options, Stream, all_frames, described, plan_of
from pathline.restoration import ReducedUpdate, missing


@overload
def denoise(
    image: MovieSource,
    *,
    method: str | ReducedUpdate = ...,
    noise: float | None = ...,
    nodata: float | None = ...,
    fill: bool = ...,
    axes: str | None = ...,
    skip_bad_frames: bool = ...,
    details: Literal[False] = ...,
) -> np.ndarray: ...
@overload
def denoise(
    image: MovieSource,
    *,
    method: str | ReducedUpdate = ...,
    noise: float | None = ...,
    nodata: float | None = ...,
    fill: bool = ...,
    axes: str | None = ...,
    skip_bad_frames: bool = ...,
    details: Literal[True],
) -> Denoised: ...
def denoise(
    image: MovieSource,
    *,
    method: str | ReducedUpdate = "auto",
    noise: float | None = None,
    nodata: float | None = None,
    fill: bool = False,
    axes: str | None = None,
    skip_bad_frames: bool = False,
    details: bool = False,
) -> np.ndarray | Denoised:
    """Take the noise out of a picture, a range image or a sequence. The result has its shape and type.

    `image` is an array or a path. `method` is "auto", "reduced-update" (or a `ReducedUpdate`), "block" or
    "switching". `noise` is a standard deviation in the data's own units; left out, it is estimated, along
    with how it depends on brightness. NaN, infinities, masked pixels and the value `nodata` are missing:
    they affect nothing, and stay as they are unless `fill` is set. `axes`, such as "CYX", names the axes
    where they are not YX, TYX or TZYX with any colour last. With `skip_bad_frames`, a frame that cannot be
    read comes out blank. With `details` the result is a `Denoised`.

    >>> noisy = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> bool(denoise(noisy).std() < 1)
    True
    """
    options = Options(method, noise, nodata, fill, details)
    if isinstance(image, np.ma.MaskedArray):
        result = _gathered(open_pictures(missing.unmasked(image), axes), options)
        picture: np.ndarray = missing.remasked(result.picture, image)
    else:
        result = _gathered(_opened(image, axes, options, skip_bad_frames), options)
        picture = result.picture.astype(getattr(image, "dtype", result.picture.dtype), copy=False)
    return result._replace(picture=picture) if details else picture


def _opened(source: MovieSource, axes: str | None, options: Options, skip_bad_frames: bool) -> Pictures:
    pictures = open_pictures(source, axes)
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
    """The fields of `Denoised` that these options fill, with their types."""
    kinds = {"picture": pictures.dtype}
    if options.with_errors:
        kinds["errors"] = np.dtype(np.float32)
    if isinstance(options.method, ReducedUpdate):
        kinds["models"] = np.dtype(np.uint8)
    return kinds


def denoise_frames(
    frames: Iterable[np.ndarray],
    *,
    method: str | ReducedUpdate = "auto",
    noise: float | None = None,
    nodata: float | None = None,
    fill: bool = False,
    axes: str | None = None,
) -> Iterator[np.ndarray]:
    """`denoise` for a live camera: one frame out for each frame in, in constant memory.

    The lag is one frame: frame n is yielded once frame n + 1 has come, or the input has ended. The methods
    "block" and "reduced-update" have no lag. The noise is learned from the first frame that has any.
    `axes` are those of one frame.
    """
    return _live(frames, Options(method, noise, nodata, fill), axes)


def _live(frames: Iterable[np.ndarray], options: Options, axes: str | None) -> Iterator[np.ndarray]:
    stream, first = None, None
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
        if stream is None or not stream.plan.noise.channels:
            stream = Stream(plan_of([frame], options), options)
            if index == 0 or stream.plan.noise.channels:
                log.info(described(stream.plan, options))
        yield from (first.arranged(ready.picture) for ready in stream.push(frame))
    if stream and first:
        yield from (first.arranged(ready.picture) for ready in stream.finish())


def denoise_file(
    source: MovieSource,
    output: Path,
    options: Options,
    *,
    axes: str | None = None,
    errors: Path | None = None,
    models: Path | None = None,
    skip_bad_frames: bool = False,
) -> None:
    """Denoise from file to file, writing as it goes. `errors` and `models` are further outputs."""
    if models and not isinstance(options.method, ReducedUpdate):
        raise PathlineError("Only the reduced update has a map of models; add --method reduced-update.")
    pictures = _opened(source, axes, options, skip_bad_frames)
    options = replace(options, with_errors=errors is not None)
    named = {"picture": output, "errors": errors, "models": models}
    paths, types = {kind: path for kind, path in named.items() if path}, _kinds(pictures, options)
    check_distinct(*paths.values())
    with ExitStack() as stack:
        writers = {kind: stack.enter_context(writing(paths[kind], pictures, types[kind])) for kind in paths}
        for index, frame in enumerate(all_frames(pictures, options)):
            for kind, write in writers.items():
                write(index, getattr(frame, kind))
