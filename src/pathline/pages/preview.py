"""The preview: the chosen reading of a movie beside its runners-up."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from pathline.feedback import log
from pathline.formats.figures import check_figure_output, write_figure
from pathline.formats.images import MovieSource
from pathline.options import gathered, keywords_of
from pathline.pages.annotation import close_view, draw_frame, draw_objects
from pathline.pipeline.tracking.options import ReadingOptions
from pathline.pipeline.tracking.preview import Readings, readings_of
from pathline.pipeline.tracking.search import DetectionOptions

PANEL = 4.6  # inches, for each picture
CAPTION = 1.2  # inches, for its text
DOTS_PER_INCH = 110
LETTERS = 50  # in a line over one panel
MARKS = {"wanted": ("+", "#2ee66b"), "not wanted": ("x", "#ff4d6d")}
LEFT_OUT = 0.1, 0.25, 0.6, 0.5  # red, green, blue and opacity


@keywords_of(ReadingOptions, DetectionOptions)
def preview(movie: MovieSource, output: str | Path | None = None, **options: Any) -> Figure:
    """Show what `track` would look for, beside other readings of the movie and the options that select them.

    It reads a dozen frames, and so takes seconds however long the movie is. Only if those are empty does it
    look through the rest. It shows the first frame that the user has marked, with the marks and the region.

    Parameters
    ----------
    movie : path, array, or sequence of frames
        A file, a folder, a pattern, or an object of pims, xarray, h5py or Zarr.
    output : path, optional
        A picture to write: PNG, JPEG, PDF or SVG.
    **options

    Returns
    -------
    matplotlib.figure.Figure
        A column for each reading, the chosen one first: the whole frame, and below it a close view.

    Examples
    --------
    >>> y, x = np.mgrid[:32, :48]
    >>> movie = [100 * np.exp(-((x - 10 - 3 * t) ** 2 + (y - 16) ** 2) / 4) for t in range(8)]
    >>> preview(movie).axes[0].get_title(loc="left").splitlines()[0]
    'Chosen: 1 object in frame 4'
    """
    search = gathered(DetectionOptions, options)
    opened = gathered(ReadingOptions, options).opened(movie, in_time=True)
    if output is not None:
        check_figure_output(output, [*opened.files, *search.files])
    readings = readings_of(opened, search)
    figure = _figure(readings)
    if output is not None:
        write_figure(figure, output)
    for place, shown in enumerate(readings.shown):
        log.info(f"{_heading(readings, place)}. {shown.description} Options: {shown.options}")
    for warning in readings.warnings:
        log.warning(warning)
    return figure


def _heading(readings: Readings, place: int) -> str:
    count = len(readings.shown[place].objects)
    name = f"Runner-up {place}" if place else "Chosen"
    return f"{name}: {count:,} object{'s' * (count != 1)} in frame {readings.number}"


def _draw_hints(panel: Axes, readings: Readings) -> None:
    """Draw the user's marks, and dim what the region or the mask leaves out."""
    for name, places in readings.marks.items():
        if places:
            marker, colour = MARKS[name]
            panel.plot(
                np.real(places),
                np.imag(places),
                marker,
                color=colour,
                ms=7,
                mew=1.2,
                label=name,
                scalex=False,
                scaley=False,
            )
    if readings.mask is not None:
        panel.imshow(np.where(readings.mask[..., None], 0, LEFT_OUT), interpolation="nearest")


def _figure(readings: Readings) -> Figure:
    frame, columns = readings.frame, len(readings.shown)
    tall = float(np.clip(frame.shape[-2] / frame.shape[-1], 0.3, 1.5))
    size = (PANEL * columns, PANEL * (1 + tall) + CAPTION)
    figure = Figure(size, dpi=DOTS_PER_INCH, layout="constrained")
    grid = figure.subplots(2, columns, squeeze=False, height_ratios=(tall, 1))
    limits = close_view(readings.shown[0].objects, frame.shape)
    (left, right), (bottom, top) = limits.values()
    for place, (shown, whole, close) in enumerate(zip(readings.shown, *grid, strict=True)):
        for panel, line in ((whole, 0.7), (close, 1.2)):
            draw_frame(panel, frame)
            draw_objects(panel, shown.objects, line)
            _draw_hints(panel, readings)
            panel.tick_params(labelsize=8)
        close.set(**limits)
        whole.add_patch(Rectangle((left, top), right - left, bottom - top, fill=False, ec="#35c4ff", ls=":"))
        options = textwrap.wrap(shown.options, LETTERS, break_on_hyphens=False)
        title = "\n".join([_heading(readings, place), *options])
        whole.set_title(title, loc="left", size=10, weight="normal" if place else "bold")
    lines = [f"Warning: {warning}" for warning in readings.warnings]
    lines.append("If none is right, read a place off the axes and give --example X,Y,FRAME.")
    text = "\n".join(textwrap.fill(line, (LETTERS + 8) * columns) for line in lines)
    figure.supxlabel(text, x=0.01, ha="left", size=9.5, color="#a34d00" if readings.warnings else "#4a5568")
    return figure
