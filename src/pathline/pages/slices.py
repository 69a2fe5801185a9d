"""The report's picture of the flow: arrows over the vorticity, in planes through one frame."""

import numpy as np
from matplotlib.figure import Figure

from pathline.analysis.units import Units
from pathline.pages.charts import INK, WIDE, add_colour_bar, address_of, label_axes
from pathline.pipeline.flow.slices import Slices

SMOOTH_EXPONENT = 1.5  # of the mean squared displacement, from which tracers are carried and do not diffuse
SHOWN_PERCENT = 99  # of the vorticity; the edges of the field would take up the colours
ARROW_STEP = 2  # nodes


def slices_chart(slices: Slices, units: Units) -> str:
    """Draw each plane, all in the same colours. In 2-D, y runs down as in the pictures."""
    figure = Figure((WIDE, 4.2), layout="compressed")
    top = np.nanpercentile(
        np.abs(np.concatenate([p.vorticity.ravel() for p in slices.planes])), SHOWN_PERCENT
    )
    for axes, plane in zip(
        figure.subplots(1, len(slices.planes), squeeze=False)[0], slices.planes, strict=True
    ):
        colours = axes.pcolormesh(*plane.ticks, plane.vorticity.T, cmap="RdBu_r", vmin=-top, vmax=top)
        ticks = (each[::ARROW_STEP] for each in plane.ticks)
        axes.quiver(
            *ticks, *(each[::ARROW_STEP, ::ARROW_STEP].T for each in plane.velocity), color=INK, angles="xy"
        )
        axes.set_aspect("equal")
        axes.set_title(plane.where, color=INK, size=9)
        label_axes(axes, *(f"{axis} ({units.length})" for axis in plane.axes))
        axes.yaxis.set_inverted(not plane.where)
    add_colour_bar(figure, colours, f"vorticity in the plane (1/{units.time})")
    return address_of(figure)


def about_slices(slices: Slices) -> str:
    """Return the caption."""
    return (
        f"Frame {slices.frame:,}. Tracks that are left out miss this field by {slices.missed:.0%} of the "
        "velocities' spread. pathline flow gives all frames, with errors and the pressure."
    )
