"""Draws a picture of a correlation surface."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from pathline.formats.figures import write_figure
from pathline.pipeline.waveforms.correlate import SurfaceView

# Fewer cells than the picture has pixels, each the highest of those it stands for, so no peak is lost.
MOST_ROWS = 150  # of the map that is drawn
MOST_COLUMNS = 400
MARK = "#d55e00"


def draw_surface(view: SurfaceView, path: str | Path) -> None:
    """Draw the correlation against delay, under a map over delay and Doppler if that was searched."""
    moving = len(view.surface.dopplers) > 1
    figure = Figure(figsize=(8, 6 if moving else 3.5), dpi=100, layout="constrained")
    if moving:
        above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        _draw_map(figure, above, view)
    else:
        below = figure.subplots()
    _draw_profile(below, view)
    figure.suptitle(view.title.replace("$", r"\$"), fontsize=10, wrap=True)
    write_figure(figure, path)


def _draw_map(figure: Figure, axes: Axes, view: SurfaceView) -> None:
    height, delays, dopplers = view.surface
    for axis, most in enumerate((MOST_ROWS, MOST_COLUMNS)):
        cells = height.shape[axis]
        height = np.maximum.reduceat(height, np.arange(min(cells, most)) * cells // min(cells, most), axis)
    extent = (delays[0], delays[-1], dopplers[0], dopplers[-1])
    image = axes.imshow(height, origin="lower", extent=extent, aspect="auto", vmin=0, interpolation="nearest")
    axes.plot([h.delay for h in view.tdoas], [h.doppler for h in view.tdoas], "o", ms=13, mfc="none", mec="w")
    axes.set_ylabel("Doppler shift")
    axes.yaxis.set_major_formatter(EngFormatter("Hz"))
    figure.colorbar(image, ax=axes, label="correlation")


def _draw_profile(axes: Axes, view: SurfaceView) -> None:
    axes.plot(view.surface.delays, view.surface.height.max(axis=0), linewidth=0.9)
    axes.axhline(view.threshold, color="0.3", linestyle="--", linewidth=0.9, label="threshold")
    axes.plot(
        [h.delay for h in view.tdoas], [h.height for h in view.tdoas], "o", color=MARK, label="detection"
    )
    axes.set(xlabel="delay", ylabel="correlation", ylim=(0, None), xlim=view.surface.delays[[0, -1]])
    axes.xaxis.set_major_formatter(EngFormatter("s"))
    axes.legend(loc="best", frameon=False)
