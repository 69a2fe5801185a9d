"""The options of the verbs that read movies, in groups. Those that steer detection are in `search`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pathline.analysis.units import PixelSize, check_units
from pathline.errors import PathlineError
from pathline.formats.images import Movie, MovieSource, open_movie
from pathline.formats.output import check_output
from pathline.formats.rigs.stored import RigSource
from pathline.pipeline.lineage.trace import Branching, Tracer
from pathline.pipeline.linking import LinkOptions
from pathline.pipeline.tracking.search import DetectionOptions


@dataclass(frozen=True)
class ReadingOptions:
    """Which part of a source is the movie.

    Parameters
    ----------
    channel : int, optional
        The one to read, from 0, where there are several.
    axes : str, optional
        Such as "TZYX", in place of what the source says of its own axes.
    series : int or str, optional
        The position, series or scene to read, from 0 or by name.
    """

    channel: int | None = None
    axes: str | None = None
    series: int | str | None = None

    def opened(self, source: MovieSource, in_time: bool = False) -> Movie:
        """Open a movie. With `in_time`, the slices of a plain stack are taken for frames."""
        return open_movie(source, channel=self.channel, axes=self.axes, series=self.series, in_time=in_time)


@dataclass(frozen=True)
class UnitOptions:
    """The movie's scale in space and time.

    Parameters
    ----------
    pixel_size : float or one for each axis, optional
        Micrometres, in place of what the file states. It adds `x_um`, `y_um` and [`z_um`].
    fps : float, optional
        Frames a second, in place of what the file states. It adds `time_s`.
    """

    pixel_size: PixelSize = None
    fps: float | None = None

    def __post_init__(self) -> None:
        check_units(self.pixel_size, self.fps)


@dataclass(frozen=True, eq=False)
class TrackOptions:
    """All the options of `track`.

    Parameters
    ----------
    rig : path, optional
        The rig of the cameras that filmed the movies, in their order. The tracks are then in its units.
    refine_rig : path, optional
        Correct the rig from the matches first, and save the better one here.
    dense : bool, optional
        With `rig`: fit the particles in the pictures, or else match spots. By default their crowding decides.
    denoise : bool
        Run `denoise` on the frames first. It is slower, and seldom better.
    smooth : bool
        Add positions, velocities and accelerations that are estimated from the whole track, as `link` does.
    fill_gaps : bool
        Add a row for each frame that a track skips.
    divisions : bool
        Objects may divide. Adds `parent` and its confidence, as `link` does.
    merges : bool
        Objects may merge. Adds `into` and its confidence, as `link` does.
    labels : bool
        The movie holds a segmenter's label images or masks. Adds `label`, the object's value in its frame.
    label_kind : {"labels", "mask"}, optional
        With `labels`: all the pixels of one number are one object, or each connected piece is. By default
        the frames tell which, and stray pixels and reused numbers are allowed for.
    raw : path, array, or sequence of frames, optional
        With `labels`, the movie that was segmented, for `brightness`. `channel` and `series` are then its.
    masks : path, optional
        Write the objects' outlines, numbered `particle` + 1: as a .tif, or as a folder such as "01_RES" for
        the Cell Tracking Challenge.
    save_model : path, optional
        Write the detector and the motion that were used, for `model` to apply to other movies.
    """

    reading: ReadingOptions = field(default_factory=ReadingOptions)
    detection: DetectionOptions = field(default_factory=DetectionOptions)
    linking: LinkOptions = field(default_factory=LinkOptions)
    units: UnitOptions = field(default_factory=UnitOptions)
    rig: RigSource | None = None
    refine_rig: str | Path | None = None
    dense: bool | None = None
    denoise: bool = False
    smooth: bool = False
    fill_gaps: bool = False
    divisions: bool = False
    merges: bool = False
    labels: bool = False
    label_kind: str | None = None
    raw: MovieSource | None = None
    masks: str | Path | None = None
    save_model: str | Path | None = None

    def __post_init__(self) -> None:
        if (self.raw is not None or self.label_kind is not None) and not self.labels:
            flag = "--label-kind" if self.raw is None else "--raw"
            raise PathlineError(f"{flag} is for a segmenter's label images; add --labels.")
        if self.labels and (self.denoise or self.rig is not None):
            flag = "--denoise" if self.denoise else "--rig"
            raise PathlineError(f"--labels takes one movie's objects as they are; leave out {flag}.")
        if self.detection.count and any(self.branching):
            raise PathlineError("Objects that divide or merge have no fixed number; leave out --count.")
        if self.detection.count and (self.linking.max_step, self.linking.max_gap) != (None, None):
            raise PathlineError("--count bridges every gap and jump; leave out --max-step and --max-gap.")
        if self.rig is None:
            if self.dense:
                raise PathlineError(
                    "Dense tracking is for several cameras; give --rig, or leave out --dense."
                )
            if self.refine_rig is not None:
                raise PathlineError("There is no rig to refine; give --rig, or leave out --refine-rig.")
        elif flags := [flag for flag, value in self._for_one_movie.items() if value is not None]:
            raise PathlineError(f"{flags[0]} is for a single movie; leave it out, or leave out --rig.")
        elif self.units.pixel_size is not None:
            raise PathlineError("A rig gives positions in its own units; leave out --pixel-size.")
        elif any(self.branching) and (self.smooth or self.fill_gaps):
            raise PathlineError(
                "With --rig, lineages cannot be smoothed or filled; `link` the points again for that."
            )

    @property
    def _for_one_movie(self) -> dict[str, Any]:
        return {"--masks": self.masks, "--save-model": self.save_model, "--count": self.detection.count}

    @property
    def branching(self) -> Branching:
        """Say whether objects may divide, and whether they may merge."""
        return Branching(self.divisions, self.merges)

    def opened(self, sources: Sequence[Any]) -> list[Movie]:
        """Open the movies; or the labels and then the raw movie, which has the channels and the series."""
        reading = self.reading
        if self.raw is None:
            return [reading.opened(one, in_time=True) for one in sources]
        raw = (reading if reading.channel is None else replace(reading, axes=None)).opened(self.raw, True)
        return [ReadingOptions(axes=reading.axes).opened(sources[0], in_time=True), raw]

    def has_final_parts(self) -> bool:
        """Say whether each run of linked frames is ready to be written, whatever the others hold."""
        others = self.rig, self.masks, self.detection.detector, self.detection.count, self.linking.corrections
        changes = self.labels, self.smooth, self.fill_gaps, *self.branching
        return all(one is None for one in others) and not any(changes)

    def tracer(self) -> Tracer:
        """Make what finds the divisions and merges."""
        return Tracer(self.branching, self.linking.corrections, self.linking.max_step)

    def inputs(self, movies: list[Movie]) -> list[Any]:
        """List all that is read, which no output may replace."""
        files = [file for movie in movies for file in movie.files]
        return [*files, self.rig, self.linking.model, self.linking.corrections, *self.detection.files]

    def check_outputs(self, inputs: list[Any]) -> None:
        """Refuse, before any work is done, the outputs among the options that could not be written."""
        for path in filter(None, (self.refine_rig, self.save_model)):
            check_output(path, inputs)
        if self.masks is not None:
            from pathline.formats.tables.exchange.masks import check_masks_output

            check_masks_output(Path(self.masks), inputs)
