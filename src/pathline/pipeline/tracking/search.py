"""The options that steer detection, checked, and turned into hints for one movie."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np

from pathline.detection import FALSE_ALARMS, Example, Hints, Sample
from pathline.errors import PathlineError
from pathline.formats.images import Movie, open_movie
from pathline.pipeline.tracking.marks import taught_in
from pathline.pipeline.tracking.sampling import even_indices, read_sample

if TYPE_CHECKING:
    from pathline.pipeline.linking import MotionModel

Objects: TypeAlias = Literal["spots", "bodies", "circles"] | None
Background: TypeAlias = Literal["local", "level", "scenery"] | None
Sampled: TypeAlias = tuple[Sample, Hints, list[int]]  # with the indices of the sample's frames
Numbers: TypeAlias = str | Sequence[float]
Examples: TypeAlias = Sequence[Numbers] | None
Region: TypeAlias = Numbers | Sequence[Numbers] | None
Mask: TypeAlias = str | Path | np.ndarray | Sequence[str | Path | np.ndarray] | None

BODY_OPTIONS = ("both_polarities", "background", "split", "min_contrast")
UNUSED: dict[Objects, tuple[str, ...]] = {"spots": BODY_OPTIONS, "circles": BODY_OPTIONS[:-1]}
NOT_WITH_TEACHING = ("--example", "--not", "--objects", "--split", "--background")
FLAGS = {"examples": "--example", "unwanted": "--not"}
# These leave open what the objects look like, and so go with any detector.
NOT_STEERING = ("skip_bad_frames", "region", "mask", "detector", "model", "count")
POINTING = ("examples", "unwanted", "teach")


class Learned(NamedTuple):
    """One of pathline's own detectors, as the option `detector`."""

    detector: Any


@dataclass(frozen=True, eq=False)
class DetectionOptions:
    """What to look for, and where. Every verb that detects takes these fields as keywords.

    Parameters
    ----------
    false_alarms : float
        How many objects pure noise may give in a frame. It sets the threshold.
    dark : bool, optional
        Whether the objects are darker than their surroundings.
    size : float, optional
        A spot's standard deviation, or about a quarter of a body's width, in pixels.
    skip_bad_frames : bool
        Warn of a frame that cannot be read, and go on.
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
    examples : list of (x, y), (x, y, frame) or (x, y, frame, camera), optional
        Points at the middle of things of the wanted kind. Frames and cameras count from 0.
    unwanted : list of (x, y), (x, y, frame) or (x, y, frame, camera), optional
        Points at the middle of things that are not wanted, nor their likes.
    teach : path, DataFrame, array or dict, optional
        All the objects of one or a few frames, or of their `region`, for the detector to learn from: a table
        of `frame`, `x`, `y` and optionally `ignore`; label images, with unmarked frames left empty, or a dict
        of them by frame; or the corrections of a review.
    region : (left, top, right, bottom), optional
        Only objects centred within these columns and rows count. A rig may have one for each camera.
    mask : path or array, optional
        Likewise: a picture of a frame's size, which is not 0 where objects may be.
    count : int, optional
        There are so many objects, and they stay. `track` then gives exactly that many tracks.
    detector : function or object, optional
        Your own way to find a frame's objects: a function from a frame to points or to a label image, or an
        object with the method ``find(frame, faint)``, which may also return a `Found`.
    model : MotionModel or path, optional
        From `save_model`. Its detector is applied, unless another option says what to look for.
    """

    false_alarms: float = FALSE_ALARMS
    dark: bool | None = None
    size: float | None = None
    skip_bad_frames: bool = False
    objects: Objects = None
    both_polarities: bool = False
    background: Background = None
    split: float | None = None
    min_contrast: float | None = None
    examples: Examples = None
    unwanted: Examples = None
    teach: Any = None
    region: Region = None
    mask: Mask = None
    count: int | None = None
    detector: Any = None
    model: "MotionModel | str | Path | None" = None

    def __post_init__(self) -> None:
        for name in ("false_alarms", "size", "split", "min_contrast"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise PathlineError(f"{_flag(name)} is {value}; give a number above 0.")
        if self.count is not None and not (self.count >= 1 and self.count % 1 == 0):
            raise PathlineError(f"--count is {self.count}; give a whole number from 1 up.")
        if (self.split or 0) >= 1:
            raise PathlineError(f"--split is {self.split}; give a number below 1.")
        for name, allowed in (
            ("objects", ("spots", "bodies", "circles")),
            ("background", ("local", "level", "scenery")),
        ):
            if (value := getattr(self, name)) not in (None, *allowed):
                raise PathlineError(f"{_flag(name)} is {value!r}; give one of {', '.join(allowed)}.")
        if self.both_polarities and self.dark is not None:
            raise PathlineError("Give --both-polarities, or --dark or --bright, and not both.")
        if given := [name for name in UNUSED.get(self.objects, ()) if getattr(self, name)]:
            raise PathlineError(
                f"{_flag(given[0])} is for bodies; leave it out, or leave out --objects {self.objects}."
            )
        if self.teach is not None and (other := sorted(set(self.steering) & set(NOT_WITH_TEACHING))):
            raise PathlineError(f"--teach shows the network what to find; leave out {other[0]}.")
        if self.unwanted is not None and (self.objects in UNUSED or self.split or self.background):
            raise PathlineError(
                "--not tells the network what to leave out; leave out --objects, --split and --background."
            )

    @property
    def steering(self) -> list[str]:
        """List the flags that were given to say what the objects look like."""
        # With a count and a detector that is settled, the examples only say which things to follow.
        idle = (*NOT_STEERING, "examples") if self.count else NOT_STEERING
        given = [one for one in fields(self) if one.name not in idle]
        values = [(one.name, getattr(self, one.name), one.default) for one in given]
        return [
            _flag(name)
            for name, value, usual in values
            if (value is not None if usual is None else value != usual)
        ]

    @property
    def points_at_things(self) -> bool:
        """Say whether any option refers to places in one particular movie."""
        return any(getattr(self, name, None) is not None for name in POINTING)

    def settled(self, detector: Any) -> "DetectionOptions":
        """Return the options for applying a detector that was learned elsewhere."""
        kept = {name: getattr(self, name) for name in NOT_STEERING}
        return replace(DetectionOptions(**kept), detector=Learned(detector), model=None)

    @property
    def files(self) -> list[Path]:
        """List the files that the options name."""
        return [
            Path(one) for one in [*_several(self.mask), self.model, self.teach] if isinstance(one, str | Path)
        ]

    def _clicks(self, name: str) -> list[np.ndarray]:
        """Give the `examples` or the `unwanted`, each as x, y, frame and camera."""
        given = [
            _numbers(_flag(name), one, (2, 3, 4), "X,Y or X,Y,FRAME") for one in _several(getattr(self, name))
        ]
        return [np.pad(numbers, (0, 4 - len(numbers))) for numbers in given]

    def clicks(self) -> list[list[float]]:
        """List each example's x, y and frame."""
        given = (_numbers("--example", one, (2, 3, 4), "X,Y or X,Y,FRAME") for one in _several(self.examples))
        return [[*numbers.tolist(), 0.0][:3] for numbers in given]

    def for_camera(self, camera: int, cameras: int) -> "DetectionOptions":
        """Return the options for one of a rig's movies. There is one region or mask for all, or one each."""
        own: dict[str, Any] = {}
        for name in ("region", "mask"):
            given = _several(getattr(self, name))
            if len(given) not in (0, 1, cameras):
                each = f", or one for each of the {cameras} cameras" * (cameras > 1)
                raise PathlineError(f"{_flag(name)} was given {len(given)} times; give one{each}.")
            own[name] = given[camera % len(given)] if given else None
        for name in FLAGS:
            for click in (clicks := self._clicks(name)):
                if click[3] not in range(cameras):
                    raise PathlineError(
                        f"{_flag(name)} names camera {click[3]:g}; they are 0 to {cameras - 1}."
                    )
            own[name] = [click[:3].tolist() for click in clicks if click[3] == camera] or None
        if self.teach is not None and cameras > 1:
            raise PathlineError(
                "--teach marks the frames of one movie. Teach with one camera's and give --save-model; then "
                "`pathline detect` each movie with that --model, and `pathline fuse` the results."
            )
        return replace(self, **own)

    def sample_of(self, movie: Movie, indices: list[int] | None = None) -> Sampled:
        """Read a bounded sample, or these frames, and those that the user has marked."""
        own = self.for_camera(0, 1)
        if self.size is not None and self.size > min(movie.shape[-2:]) / 4:
            raise PathlineError(
                f"{movie.name}: spots of --size {self.size} do not fit its frames; give a smaller one."
            )
        if self.objects == "circles" and len(movie.shape) > 2:
            raise PathlineError(
                f"{movie.name} is a movie of stacks, and circles are flat; give --objects bodies."
            )
        mask, taught = own._mask_for(movie), [] if self.teach is None else taught_in(self.teach, movie)
        clicks = {name: [_placed(_flag(name), click, movie) for click in own._clicks(name)] for name in FLAGS}
        marks: dict[str, list[Any]] = {**clicks, "taught": taught}
        marked = [mark.frame for some in marks.values() for mark in some]
        sample, indices = read_sample(movie, indices or even_indices(movie), marked, self.skip_bad_frames)
        given = {name: getattr(self, name) for name in ("false_alarms", "dark", "size", *BODY_OPTIONS)}
        for name, some in marks.items():
            given[name] = tuple(mark._replace(frame=indices.index(mark.frame)) for mark in some)
        hints = Hints(
            **given,
            objects=self.objects or ("bodies" if any(getattr(self, name) for name in BODY_OPTIONS) else None),
            mask=mask,
            count=self.count and int(self.count),
        )
        if not all(hints.allows(np.array([e.x]), np.array([e.y]))[0] for e in hints.examples):
            raise PathlineError("An --example lies outside --region or --mask; give one inside.")
        inside = [
            one._replace(wanted=one.wanted[hints.allows(one.wanted.real, one.wanted.imag)])
            for one in hints.taught
        ]
        if inside and not any(len(one.wanted) or one.deleted is not None for one in inside):
            raise PathlineError(
                "All that --teach marks lies outside --region or --mask; mark the objects inside."
            )
        return sample, hints._replace(taught=tuple(inside)), indices

    def _mask_for(self, movie: Movie) -> np.ndarray | None:
        if self.mask is None and self.region is None:
            return None
        height, width = movie.shape[-2:]
        mask = np.ones((height, width), bool)
        for source in _several(self.mask):
            picture = open_movie(source.astype(np.float32) if isinstance(source, np.ndarray) else source)
            if (len(picture), *picture.shape) != (1, height, width):
                raise PathlineError(
                    f"The mask has {len(picture)} pictures of {picture.shape[::-1]}, but {movie.name} "
                    f"has frames of {(width, height)}; give one picture of that size."
                )
            mask = np.nan_to_num(picture[0]) != 0
        for region in _several(self.region):
            left, top, right, bottom = _numbers("--region", region, (4,), "LEFT,TOP,RIGHT,BOTTOM")
            y, x = np.ogrid[:height, :width]
            mask = mask & (left <= x) & (x <= right) & (top <= y) & (y <= bottom)
        if not mask.any():
            raise PathlineError(
                f"No pixel of {movie.name}, which is {width} x {height}, is left to look at. --region is "
                "LEFT,TOP,RIGHT,BOTTOM, and a --mask is not 0 where objects may be."
            )
        return mask


def _flag(name: str) -> str:
    return FLAGS.get(name, "--" + name.replace("_", "-"))


def _several(given: Any) -> list[Any]:
    """List what may be given once or several times. A row of numbers, or a picture, is one thing."""
    if given is None:
        return []
    if isinstance(given, np.ndarray):
        return list(given) if given.ndim == 2 and given.shape[1] <= 4 and given.dtype != bool else [given]
    if isinstance(given, str | Path) or not isinstance(given, Sequence):
        return [given]
    return [given] if len(given) and isinstance(given[0], int | float | np.number) else list(given)


def _numbers(flag: str, given: Any, counts: tuple[int, ...], form: str) -> np.ndarray:
    try:
        numbers = np.array(given.split(",") if isinstance(given, str) else given, float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if numbers.ndim != 1 or len(numbers) not in counts or not np.isfinite(numbers).all():
        raise PathlineError(f"{flag} is {given!r}; give {form}, in pixels.")
    return numbers


def _placed(flag: str, example: np.ndarray, movie: Movie) -> Example:
    """Put the frame's index in place of its number."""
    (x, y, frame, _), (height, width) = example.tolist(), movie.shape[-2:]
    if not (-0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5) or frame not in movie.frame_numbers:
        raise PathlineError(
            f"{flag} {x:g},{y:g},{frame:g} is not in {movie.name}, which is {width} x {height} with "
            f"frames 0 to {movie.frame_numbers[-1]}; give X,Y,FRAME, with X the column."
        )
    return Example(x, y, int(np.searchsorted(movie.frame_numbers, frame)))
