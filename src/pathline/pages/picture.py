"""Draws a picture of tracks over a frame."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from pathline.assignment.chains import links_of
from pathline.formats.figures import write_figure

INCHES = 9.0  # across
DPI = 100
TAIL = 25  # frames of each track that are drawn
CONTRAST = (0.01, 0.999)  # the quantiles of the frame shown as black and as white


def draw_tracks(frame: np.ndarray, number: int, tracks: pd.DataFrame, output: str | Path) -> None:
    """Write a PNG of frame `number`: bare on the left third, and elsewhere with the paths that led to it."""
    recent = tracks[tracks["frame"].between(number - TAIL, number)]
    links = links_of(recent)
    segments = recent[["x", "y"]].to_numpy()[links]
    times = recent["frame"].to_numpy()[links]
    speed = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) / (times[:, 1] - times[:, 0])
    height, width = frame.shape
    shown = segments[:, :, 0].min(axis=1) > width / 3

    figure = Figure((INCHES, INCHES * height / width), dpi=DPI)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    black, white = np.quantile(frame, CONTRAST)
    axes.imshow(frame, cmap="gray", vmin=black, vmax=white, interpolation="nearest")
    lines = LineCollection(list(segments[shown]), array=speed[shown], cmap="autumn", linewidths=1.3)
    lines.set_alpha((1 - 0.8 * (number - times[shown, 1]) / TAIL).tolist() or None)
    axes.add_collection(lines, autolim=False)
    axes.axvline(width / 3, color="white", linewidth=1)
    for x, label in ((0.01, "one frame"), (0.345, "its tracks; yellow is fast")):
        axes.text(x, 0.975, label, transform=axes.transAxes, va="top", color="white", backgroundcolor="black")
    write_figure(figure, output)
