"""Plots the lengths of the jumps beside the states that were fitted to them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pathline.errors import PathlineError
from pathline.pages.annotation import new_axes


def plot_jumps(found: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the histogram of the jumps in the plane from one frame to the next, with each state's part.

    Parameters
    ----------
    found : DataFrame
        As `states` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure of pyplot's.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from pathline.simulation.molecules import molecules
    >>> found = states(molecules(np.random.default_rng(0), [1.0], count=100))
    >>> plot_jumps(found, ax=Figure().gca()).get_xlabel()
    'jump length (px)'
    """
    if "jumps" not in getattr(found, "attrs", {}):
        raise PathlineError("The table holds no fit; give what `pathline.states` returned.")
    jumps, figures, axes = found.attrs["jumps"], found.attrs["states"], ax or new_axes()
    name = [name for name in figures if name.startswith("coefficient") and "_error" not in name][-1]
    edges = np.array(jumps["edges"])
    middles = (edges[1:] + edges[:-1]) / 2
    axes.stairs(jumps["counts"], edges, fill=True, color="0.85", label="measured")
    for expected, coefficient, share in zip(jumps["expected"], figures[name], figures["share"], strict=True):
        axes.plot(middles, expected, label=f"D = {coefficient:.3g} {found.attrs['units'][name]}, {share:.0%}")
    if len(jumps["expected"]) > 1:
        axes.plot(middles, np.sum(jumps["expected"], axis=0), "k", linewidth=1, label="all states")
    axes.set(xlabel=f"jump length ({jumps['unit']})", ylabel="jumps", xlim=(0, edges[-1]))
    axes.legend(frameon=False)
    return axes
