"""A calibration's residuals, drawn where the marks are in each picture."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pathline.formats.figures import write_figure
from pathline.sensors.camera import Camera
from pathline.sensors.rig import Rig

PANEL = (5.0, 4.3)  # inches
ARROW = 0.025  # of the picture's width, for the typical residual


def plot_residuals(rig: Rig, marks: pd.DataFrame, path: str | Path) -> None:
    """Draw a panel for each camera, with a magnified arrow from each fitted mark towards the measured one."""
    columns = int(np.ceil(np.sqrt(len(rig.sensors))))
    rows = -(-len(rig.sensors) // columns)
    figure = Figure((PANEL[0] * columns, PANEL[1] * rows), dpi=120, layout="constrained")
    typical = float(f"{np.nanquantile(np.hypot(marks['x_residual'], marks['y_residual']), 0.75) or 1:.1g}")
    for place, camera in enumerate(rig.sensors, 1):
        axes, own = figure.add_subplot(rows, columns, place), marks[marks["sensor"] == camera.name]
        kept, wrong = own[~own["left_out"]], own[own["left_out"]]
        arrows = axes.quiver(
            *kept[["x", "y", "x_residual", "y_residual"]].to_numpy().T,
            angles="xy",
            scale_units="width",
            scale=typical / ARROW,
            width=0.002,
            color="#2f6fdd",
        )
        axes.quiverkey(arrows, 0.85, 1.03, typical, f"{typical:g} px", labelpos="E", color="black")
        axes.plot(wrong["x"], wrong["y"], "x", color="#d1342f")
        held_out = np.sqrt((kept["held_out_error"] ** 2).mean())
        crosses = f", {len(wrong)} left out (x)" if len(wrong) else ""
        title = f"{camera.name}: held out {held_out:.2g} px{crosses}"
        axes.set_title(title, loc="left", size=10, parse_math=False, usetex=False)
        axes.set(aspect="equal", xlabel="x (px)", ylabel="y (px)")
        if isinstance(camera, Camera) and camera.size:
            axes.set(xlim=camera.bounds[0], ylim=camera.bounds[1])
        axes.invert_yaxis()
    write_figure(figure, path)
