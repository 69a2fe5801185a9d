"""Draws the report's charts. No global state of Matplotlib's is touched, so threads may draw at once."""

import base64
import io

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from pathline.analysis.units import Units
from pathline.pages.annotation import close_view, draw_frame, draw_objects
from pathline.pipeline.results.report import BINS, SHOWN_PERCENT, Histogram, LinkFindings

BLUE = "#2f6fdd"
AMBER = "#e08a1e"
INK = "#4a5568"
RULE = "#dde2ea"
COLOUR_MAP = "viridis"
SMALL = (3.7, 2.5)  # inches, of a small chart
WIDE = 11.5  # inches, across a wide one
DOTS_PER_INCH = 150
SHADES = 32  # of speed
LAYERS = 16  # in which the shades are drawn, so that no one shade covers the others


def tracks_chart(links: LinkFindings, units: Units) -> str:
    """Draw the tracks coloured by speed: from the top, and in 3-D from two sides as well."""
    views = [(0, 1)] if links.drawn.shape[2] == 2 else [(0, 1), (0, 2), (1, 2)]
    spans = np.ptp(links.drawn.reshape(-1, links.drawn.shape[2]), axis=0)
    height = 0.85 * WIDE / len(views) * spans[1] / (spans[0] or 1) + 0.5
    figure = Figure(
        (WIDE, float(np.clip(height, 3, 7))), layout="compressed" if len(views) == 1 else "constrained"
    )
    scale = Normalize(0, np.percentile(links.drawn_speeds, SHOWN_PERCENT) or 1)
    width = float(np.clip(120 / np.sqrt(len(links.drawn)) / len(views), 0.4, 1.5))
    for place, view in enumerate(views, 1):
        axes = figure.add_subplot(1, len(views), place)
        lines = _coloured_lines(links.drawn[..., view], links.drawn_speeds, scale, width)
        axes.add_collection(lines)
        _as_map(axes, view, links, units)
    add_colour_bar(figure, lines, f"speed ({units.of(1, -1)})")
    return address_of(figure)


def frames_chart(frames: dict[int, np.ndarray], tracks: pd.DataFrame) -> str:
    """Draw whole frames with their objects, and a close view of the last."""
    shape, views = next(iter(frames.values())).shape, [*frames, max(frames)]
    wide = float(np.clip(shape[-1] / shape[-2], 0.6, 2))
    ratios = [*[wide] * len(frames), 1]
    figure = Figure((WIDE, min(WIDE / sum(ratios), 5) + 0.2), layout="constrained")
    panels = figure.subplots(1, len(views), width_ratios=ratios)
    for number, axes in zip(views, panels, strict=True):
        draw_frame(axes, frames[number])
        draw_objects(axes, objects := tracks[tracks["frame"] == number], 0.6)
        axes.set_title(f"frame {number:,}: {len(objects):,} found", color=INK, size=9)
        axes.tick_params(colors=INK, labelsize=7, length=2)
    axes.set(**close_view(objects, shape))
    axes.set_title("a close view", color=INK, size=9)
    return address_of(figure)


def _coloured_lines(ends: np.ndarray, speeds: np.ndarray, scale: Normalize, width: float) -> LineCollection:
    """Make one broken line for each shade in each layer, which draws far sooner than one for each link."""
    shade = np.clip(np.asarray(scale(speeds)) * SHADES, 0, SHADES - 1).astype(int)
    layer = np.arange(len(ends)) * LAYERS // len(ends)
    broken = np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1)
    groups = sorted(pd.Series(shade).groupby(layer * SHADES + shade).indices.values(), key=min)
    lines, values = [broken[rows].reshape(-1, 2) for rows in groups], [speeds[rows].mean() for rows in groups]
    return LineCollection(
        lines, array=values, cmap=COLOUR_MAP, norm=scale, linewidths=width, capstyle="round"
    )


def lengths_chart(lengths: pd.Series) -> str:
    """Show how many tracks have each length. A few very long ones are left out."""
    axes = _small("points in a track", "tracks")
    longest = lengths.index[np.searchsorted(lengths.cumsum(), lengths.sum() * SHOWN_PERCENT / 100)]
    width = -(-longest // BINS)
    _bars(
        axes, Histogram(*np.histogram(lengths.index, np.arange(0.5, longest + width, width), weights=lengths))
    )
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return address_of(axes)


def speeds_chart(links: LinkFindings, units: Units) -> str:
    """Show how many spots have each speed."""
    axes = _small(f"speed ({units.of(1, -1)})", "spots")
    _bars(axes, links.speeds)
    return address_of(axes)


def confidence_chart(confidence: Histogram) -> str:
    """Show how many links have each confidence, on a scale that shows the few doubtful ones."""
    axes = _small("confidence", "links")
    _bars(axes, confidence)
    axes.set_ylim(0.5, 2 * max(confidence.counts.sum(), 1))
    axes.set_yscale("log")
    _plain_numbers(axes, "y")
    return address_of(axes)


def subpixel_chart(parts: list[Histogram]) -> str:
    """Show where in their pixels the spots lie."""
    axes = _small("distance from the pixel's centre", "spots")
    for name, part, colour in zip("xy", parts, (BLUE, AMBER), strict=True):
        axes.stairs(*part, color=colour, label=name, lw=1.6, baseline=None)
    axes.axhline(parts[0].counts.mean(), color=INK, lw=0.8, ls=":")
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    axes.legend(frameon=False, fontsize=8, ncols=2, loc="lower center")
    return address_of(axes)


def msd_chart(links: LinkFindings, units: Units) -> str:
    """Draw the ensemble's mean squared displacement, on logarithmic axes where it moves at all."""
    axes = _small(f"lag ({units.time})", f"MSD ({units.length}²)")
    for (name, curve), colour in zip(links.msd.items(), (BLUE, AMBER), strict=False):
        axes.plot(curve.index, curve, "o-", color=colour, label=name, ms=3, lw=1.2)
    if all(len(curve) > 2 and curve.min() > 0 for curve in links.msd.values()):
        axes.set(xscale="log", yscale="log")
        _plain_numbers(axes, "xy")
    axes.legend(frameon=False, fontsize=8)
    return address_of(axes)


def counts_chart(counts: pd.Series) -> str:
    """Draw the number of spots in each frame."""
    axes = _small("frame", "spots")
    axes.plot(counts.index, counts, color=BLUE, lw=1.2, marker="o" if len(counts) < BINS else "", ms=3)
    axes.set_ylim(0, 1.15 * counts.max())
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return address_of(axes)


def field_chart(links: LinkFindings, units: Units) -> str:
    """Draw the mean velocity in each bin, seen from the top."""
    axes, field = _small("", ""), links.field
    speed = np.hypot(field["vx"], field["vy"])
    spacing = max(np.ptp(field[a].to_numpy()) / max(field[a].nunique() - 1, 1) for a in "xy") or 1
    scale = (np.percentile(speed, 95) or 1) / spacing
    arrows = field["x"], field["y"], field["vx"], field["vy"]
    axes.quiver(*arrows, color=BLUE, angles="xy", scale_units="xy", scale=scale, pivot="mid")
    _as_map(axes, (0, 1), links, units)
    return address_of(axes)


def add_colour_bar(figure: Figure, colours: ScalarMappable, label: str) -> None:
    """Put a slim key to the colours beside all the figure's panels."""
    bar = figure.colorbar(colours, ax=figure.axes, fraction=0.02, pad=0.02, aspect=30)
    bar.set_label(label, color=INK, size=9)
    bar.ax.tick_params(colors=INK, labelsize=8, length=0)
    bar.ax.spines[:].set_visible(False)


def _small(across: str, up: str) -> Axes:
    axes = Figure(SMALL, layout="constrained").add_subplot()
    label_axes(axes, across, up)
    return axes


def label_axes(axes: Axes, across: str, up: str) -> None:
    """Label the axes, in the style of all the charts."""
    axes.set_xlabel(across, color=INK, size=9, parse_math=False)
    axes.set_ylabel(up, color=INK, size=9, parse_math=False)
    axes.tick_params(which="both", color=RULE, labelcolor=INK, labelsize=8)
    axes.spines[:].set_color(RULE)
    axes.spines[["top", "right"]].set_visible(False)


def _as_map(axes: Axes, view: tuple[int, int], links: LinkFindings, units: Units) -> None:
    """Give the axes equal scales. In 2-D, y runs down, as in the movie."""
    across, up = (f"{'xyz'[axis]} ({units.length})" for axis in view)
    label_axes(axes, across, up)
    axes.margins(0.02)
    axes.autoscale_view()
    spans = np.ptp(links.drawn[..., view].reshape(-1, 2), axis=0)
    axes.set_aspect("equal", "box" if spans.min() > 0.1 * spans.max() else "datalim")
    axes.yaxis.set_inverted(links.drawn.shape[2] == 2)


def _bars(axes: Axes, histogram: Histogram) -> None:
    axes.stairs(*histogram, fill=True, color=BLUE, alpha=0.85)


def _plain_numbers(axes: Axes, which: str) -> None:
    for name in which:
        axis = getattr(axes, f"{name}axis")
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(
            FuncFormatter(lambda value, _: f"{value:,.0f}" if 1e3 <= value < 1e10 else f"{value:g}")
        )
        axis.set_minor_formatter(NullFormatter())


def address_of(chart: Figure | Axes) -> str:
    """Return the chart as a data URL."""
    stream, figure = io.BytesIO(), chart.figure
    assert isinstance(figure, Figure)
    figure.savefig(stream, format="png", dpi=DOTS_PER_INCH)
    return f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"
