"""The overlay is a video of the movie with its objects, their trails, a scale bar and the time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, patheffects
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.text import Text
from PIL import Image
from scipy.interpolate import make_interp_spline

from pathline.analysis.rows import measured
from pathline.analysis.units import TIME_COLUMN, PixelSize, check_units, recorded_units
from pathline.assignment.chains import links_of, track_numbers
from pathline.assignment.lineages import branches_of
from pathline.errors import PathlineError
from pathline.feedback import counted, log, progress
from pathline.formats.images import Movie, MovieSource, open_movie
from pathline.formats.images.video_writing import check_video_output, write_video
from pathline.formats.tables import TableSource
from pathline.formats.units import MICROMETRES, SECONDS
from pathline.imaging.display import GreyScale
from pathline.pages.annotation import ellipses_of
from pathline.pipeline.results.movie_fit import table_fit
from pathline.pipeline.results.tracks import read_tracks

SHORTEST_SIDE = 960  # pixels; a smaller movie is enlarged until its longer side has so many
LONGEST_SIDE = 1920  # pixels; a larger movie is shrunk to this
LEAST_CANVAS = 240  # pixels across, so that the time and the scale bar have room beside a narrow movie
SAMPLED_FRAMES = 5  # that set the grey scale
REAL_TIME = (5.0, 60.0)  # frames a second; a movie filmed at such a rate plays as it was filmed
USUAL_RATE = 10.0  # frames a second, at which any other movie plays
RATES = (0.1, 240.0)  # that players take
BAR_SHARE = 0.25  # of the width, at most
TEXT_SHARE = 0.028  # of the longer side: the height of the letters
LINE_SHARE = 0.002  # of the longer side: the width of the trails
FAINTEST_TRAIL = 0.15  # opacity
# Matplotlib's usual colours, made lighter, and without the brown and the grey.
COLOURS = np.delete(colormaps["tab10"](np.arange(10)), [5, 7], axis=0) ** 0.7
LENGTH_UNITS = {unit: MICROMETRES[unit] for unit in ("m", "mm", "µm", "nm")}
# Each unit, in seconds, serves a movie that lasts at least two of it.
TIME_UNITS = {unit: SECONDS[unit] for unit in ("h", "min", "s", "ms", "µs")}


def overlay(
    tracks: TableSource,
    output: str | Path,
    *,
    movie: MovieSource,
    trail: int = 20,
    numbers: bool = False,
    first: int | None = None,
    last: int | None = None,
    rate: float | None = None,
    pixel_size: PixelSize = None,
    fps: float | None = None,
    channel: int | None = None,
    axes: str | None = None,
    series: int | str | None = None,
) -> None:
    """Write a video of the movie in grey, with each track in a colour of its own, a scale bar and the time.

    The scale and the times come from the table's `x_um` and `time_s`, or else from the movie's file. If
    neither has them, the bar is in pixels and the time in frames. A stack is projected along z.

    Parameters
    ----------
    tracks : DataFrame or path
        Tracks from pathline or from another program, in the movie's pixels.
    output : path
        The video, ending in .mp4, .mov or .webm.
    movie : path, array, or sequence of frames
        The movie that the tracks came from.
    trail : int
        The trails' length, in frames.
    numbers : bool
        Write each object's `particle` beside it.
    first, last : int, optional
        The first and the last frame to show, as the table numbers them.
    rate : float, optional
        Frames a second at which the video plays. By default it is the movie's own, if that is from 5 to 60,
        and otherwise 10.
    pixel_size : float or one for each axis, optional
        Micrometres, for the scale bar.
    fps : float, optional
        Frames a second as filmed, for the time.
    channel : int, optional
        The movie's channel, from 0, where there are several.
    axes : str, optional
        Such as "TZYX", in place of what the movie says of its own axes.
    series : int or str, optional
        The movie's position, series or scene, from 0 or by name.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> y, x = np.mgrid[:32, :48]
    >>> movie = [100 * np.exp(-((x - 10 - 3 * t) ** 2 + (y - 16) ** 2) / 4) for t in range(3)]
    >>> tracks = pd.DataFrame({"frame": [0, 1, 2], "x": [10, 13, 16], "y": 16, "particle": 0})
    >>> with TemporaryDirectory() as folder:
    ...     overlay(tracks, f"{folder}/talk.mp4", movie=movie, pixel_size=0.5, fps=10)
    """
    sizes = check_units(pixel_size, fps)
    if not trail >= 0:
        raise PathlineError(f"The trail is {trail}; give a number of frames from 0 up.")
    if rate is not None and not RATES[0] <= rate <= RATES[1]:
        raise PathlineError(f"The rate is {rate}; give from {RATES[0]:g} to {RATES[1]:g} frames a second.")
    opened = open_movie(movie, channel=channel, axes=axes, series=series, in_time=True)
    check_video_output(output, [tracks, *opened.files])
    table = measured(read_tracks(tracks)).sort_values("frame", kind="stable")
    frames, notes, warnings = table_fit(opened, table)
    shown = np.flatnonzero(
        pd.Series(frames).between(first or frames[0], frames[-1] if last is None else last)
    )
    if not len(shown):
        raise PathlineError(
            f"No frame lies from first to last; {opened.name} has {frames[0]} to {frames[-1]}."
        )
    stated = sizes if sizes is not None else recorded_units(table)[0] or opened.metadata.pixel_size
    seconds = _seconds(opened, table, frames, fps)
    step = np.median(np.diff(seconds)) if seconds is not None and len(seconds) > 1 else np.inf
    rate = rate or (1 / step if 1 / REAL_TIME[1] <= step * (1 + 1e-9) <= 1.001 / REAL_TIME[0] else USUAL_RATE)
    captions = [f"frame {frame}" for frame in frames] if seconds is None else time_captions(seconds)
    drawing = _Drawing(table, opened.shape[-2:], trail, numbers)
    drawing.add_bar(*scale_bar(opened.shape[-1], None if stated is None else float(stated[0])))
    sampled = shown[np.unique(np.linspace(0, len(shown) - 1, SAMPLED_FRAMES).astype(int))]
    scale = GreyScale.of(samples := list(opened.read(sampled)))
    exponent = scale.exponent(samples, frames[sampled], table)

    def pictures() -> Iterator[np.ndarray]:
        for index, frame in progress(zip(shown, opened.read(shown), strict=True), "Drawing", len(shown)):
            yield drawing.picture(scale.applied(frame) ** exponent, frames[index], captions[index])

    write_video(pictures(), output, rate)
    for note in notes:
        log.info(note)
    for warning in warnings:
        log.warning(warning)
    log.info(f"Wrote {output}: {counted(len(shown), 'frame')}, which play at {rate:.3g} a second.")
    if stated is None:
        log.info("The scale bar is in pixels; give --pixel-size for real units.")


def _seconds(movie: Movie, table: pd.DataFrame, frames: np.ndarray, fps: float | None) -> np.ndarray | None:
    """Return each frame's time, if anything tells it."""
    if fps is not None:
        return movie.frame_numbers / fps
    known = pd.to_numeric(table.reindex(columns=[TIME_COLUMN])[TIME_COLUMN], errors="coerce")
    known = known.groupby(table["frame"]).first().dropna()
    if len(known) < 2 or not known.iloc[-1] > known.iloc[0]:
        return movie.times
    return make_interp_spline(known.index, known, k=1)(frames)


def time_captions(seconds: np.ndarray) -> list[str]:
    """Write the times in one unit, with just the digits that tell the frames apart."""
    unit = next((name for name, length in TIME_UNITS.items() if np.ptp(seconds) >= 2 * length), "s")
    times = seconds / TIME_UNITS[unit]
    step = np.median(np.diff(times)) if np.ptp(times) else 1
    digits = max(int(np.ceil(-np.log10(step or 1) - 1e-9)), 0)
    if np.allclose(times, times.round(digits + 1)) and not np.allclose(times, times.round(digits)):
        digits += 1  # so that 0.25 is not shown as 0.2
    return [f"{round(time, digits) + 0.0:.{digits}f} {unit}" for time in times]


def scale_bar(width: int, pixel_size: float | None) -> tuple[float, str]:
    """Return a bar's length in pixels and its label: 1, 2 or 5 times a power of ten."""
    most = BAR_SHARE * width * (pixel_size or 1)
    power = 10 ** np.floor(np.log10(most))
    length = float(max(digit * power for digit in (1, 2, 5) if digit == 1 or digit * power <= most))
    if pixel_size is None:
        return length, f"{length:g} px"
    unit = next((name for name, size in LENGTH_UNITS.items() if length >= 0.999 * size), "nm")
    return length / pixel_size, f"{length / LENGTH_UNITS[unit]:g} {unit}"


class _Drawing:
    """A canvas that takes each frame in turn, with its tracks on top. The table is in order of frame."""

    def __init__(self, table: pd.DataFrame, shape: tuple[int, ...], trail: int, numbers: bool) -> None:
        self.trail, self.numbers, self.names = trail, numbers, table["particle"].to_numpy()
        self.frames, self.points = table["frame"].to_numpy(), table[["x", "y"]].to_numpy(float)
        self.ellipses, self.colours = ellipses_of(table), COLOURS[track_numbers(table) % len(COLOURS)]
        edges = np.concatenate([links_of(table), *branches_of(table)])
        self.edges = edges[np.argsort(edges[:, 1])]
        self.edge_frames = self.frames[self.edges[:, 1]]

        longer = float(np.clip(max(shape), SHORTEST_SIDE, LONGEST_SIDE))
        self.size = np.maximum(2 * np.rint(np.array(shape[::-1]) * longer / max(shape) / 2), 2).astype(int)
        canvas = np.maximum(self.size, [2 * LEAST_CANVAS, LEAST_CANVAS])
        self.corner, self.line, self.letters = (
            (canvas - self.size) // 2,
            LINE_SHARE * longer,
            TEXT_SHARE * longer,
        )
        self.figure = Figure(tuple((canvas + 0.01) / 72), dpi=72)  # so that a point is a pixel
        self.renderer = FigureCanvasAgg(self.figure).get_renderer()
        self.axes = self.figure.add_axes((0, 0, 1, 1))
        low, high = np.array([-self.corner, canvas - self.corner]) * shape[::-1] / self.size - 0.5
        self.axes.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]))
        self.margin = self.letters * (high[0] - low[0]) / canvas[0] / 1.5  # in the movie's pixels
        self.edged: list[Any] = [patheffects.withStroke(linewidth=self.letters / 8, foreground="black")]
        self.clock = self._text(low[0] + self.margin, low[1] + self.margin, "", va="top")
        self.fixed: list[Artist] = [self.clock]
        self.bar_end = high - self.margin

    def _text(self, x: float, y: float, text: str, **style: Any) -> Text:
        style.setdefault("color", "white")
        style.setdefault("size", self.letters)
        return self.axes.text(x, y, text, path_effects=self.edged, parse_math=False, **style)

    def add_bar(self, length: float, label: str) -> None:
        (right, bottom), thickness = self.bar_end, self.margin / 3
        bar = Rectangle((right - length, bottom - thickness), length, thickness, fc="white", lw=0)
        bar.set_path_effects(self.edged)
        self.axes.add_artist(bar)
        self.fixed += [bar, self._text(right, bottom - 1.5 * thickness, label, ha="right", va="bottom")]

    def picture(self, grey: np.ndarray, frame: int, caption: str) -> np.ndarray:
        """Return RGBA pixels, which the next call overwrites."""
        image = Image.fromarray((255 * grey + 0.5).astype(np.uint8))
        pixels, (left, top), (width, height) = np.asarray(self.renderer.buffer_rgba()), self.corner, self.size
        pixels[:] = 0, 0, 0, 255
        resized = image.resize((width, height), Image.Resampling.BICUBIC)
        pixels[top : top + height, left : left + width, :3] = np.asarray(resized)[..., None]
        self.clock.set_text(caption)
        for artist in self._tracks(frame):
            artist.draw(self.renderer)
            artist.remove()
        for artist in self.fixed:
            artist.draw(self.renderer)
        return pixels

    def _tracks(self, frame: int) -> Iterator[Artist]:
        recent = slice(*np.searchsorted(self.edge_frames, [frame - self.trail, frame], "right"))
        colours, age = (
            self.colours[self.edges[recent, 1]],
            (frame - self.edge_frames[recent]) / (self.trail or 1),
        )
        colours[:, 3] = 1 - (1 - FAINTEST_TRAIL) * age
        trails = LineCollection(list(self.points[self.edges[recent]]), colors=colours, linewidths=self.line)
        yield self.axes.add_collection(trails, autolim=False)
        now = slice(*np.searchsorted(self.frames, [frame, frame + 1]))
        lengths, widths, angles = (part[now] for part in self.ellipses)
        rings = EllipseCollection(
            lengths,
            widths,
            angles,
            units="xy",
            offsets=self.points[now],
            offset_transform=self.axes.transData,
        )
        rings.set(facecolors="none", edgecolors=self.colours[now], linewidths=0.75 * self.line)
        yield self.axes.add_collection(rings, autolim=False)
        for row in range(now.start, now.stop) if self.numbers else ():
            x, y = self.points[row] + np.array([0.4, -0.4]) * self.ellipses[0][row]
            yield self._text(x, y, str(self.names[row]), color=self.colours[row], size=self.letters / 2)
