"""Draws the charts of the page that compares an experiment's movies."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from pathline.assignment.chains import links_of
from pathline.formats.images import Movie
from pathline.pages.annotation import draw_frame
from pathline.pages.charts import AMBER, BLUE, INK, RULE, WIDE, address_of

MOST_LINKS = 5000  # that are drawn for one movie, from its first frames
MOST_NAMES = 40  # on an axis
CARD = 2.2  # inches
STEP_RANGE = 4.0  # the colours run from the usual step over this to the usual step times this


def figures_chart(figures: pd.DataFrame, odd: pd.DataFrame) -> str:
    """Draw a panel for each compared figure, with a dot for each movie and a line at the median."""
    places, named = np.arange(len(figures)), len(figures) <= MOST_NAMES
    figure = Figure((WIDE, 0.8 + 0.2 * min(len(figures), MOST_NAMES)), layout="constrained")
    panels = figure.subplots(1, odd.shape[1], sharey=True, squeeze=False)[0]
    for axes, (name, is_odd) in zip(panels, odd.items(), strict=True):
        axes.scatter(figures[name], places, 18, np.where(is_odd, AMBER, BLUE), clip_on=False, zorder=3)
        if len(known := figures[name].dropna()):
            axes.axvline(known.median(), color=INK, lw=0.7)
            axes.set_xlim(min(known.min(), 0), 1.1 * max(known.max(), 0) or 1)
        axes.set_title(str(name), color=INK, size=10)
        axes.tick_params(colors=INK, labelsize=8, length=0)
        axes.grid(axis="y", color=RULE, lw=0.5)
        axes.spines[:].set_color(RULE)
    labelled = places if named else np.flatnonzero(odd.any(axis=1))
    panels[0].set_yticks(labelled, figures.index[labelled], parse_math=False)
    panels[0].set_ylim(len(figures) - 0.5, -0.5)
    return address_of(figure)


def movie_chart(movie: Movie, tracks: pd.DataFrame, usual_step: float) -> str:
    """Draw a movie's tracks over its first frame, coloured by speed on a scale that all movies share."""
    figure = Figure((CARD, CARD * float(np.clip(movie.shape[-2] / movie.shape[-1], 0.4, 1.5))))
    axes = figure.add_axes((0, 0, 1, 1))
    draw_frame(axes, movie[movie.first_sound])
    links = links_of(tracks)
    links = links[np.argsort(links[:, 1], kind="stable")[:MOST_LINKS]]
    ends, frames = tracks[["x", "y"]].to_numpy(float)[links], tracks["frame"].to_numpy()[links]
    steps = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / (frames[:, 1] - frames[:, 0])
    scale = LogNorm(usual_step / STEP_RANGE, usual_step * STEP_RANGE, clip=True)
    lines = LineCollection(list(ends), array=steps.clip(scale.vmin), cmap="cool", norm=scale, linewidths=0.8)
    axes.add_collection(lines, autolim=False)
    axes.set_axis_off()
    return address_of(figure)
