"""Scores tracks against the truth."""

from pathlib import Path

import pandas as pd

from pathline.analysis.rows import one_movie
from pathline.analysis.scoring import default_radius, measures
from pathline.errors import PathlineError
from pathline.formats.tables import read_table
from pathline.formats.tables.columns.standard import LARGEST_COORDINATE


def score(
    tracks: str | Path | pd.DataFrame, truth: str | Path | pd.DataFrame, *, radius: float | None = None
) -> dict[str, float]:
    """Measure tracks, or spots, against the truth.

    Rows of one frame are paired one to one, nearest first. A link joins successive rows of a particle, across
    gaps too. A row whose particle is negative or missing belongs to no track.

    Parameters
    ----------
    tracks, truth : DataFrame or path
        The columns frame, x, y, [z] and perhaps particle.
    radius : float, optional
        How far apart paired rows may be, in the tables' units. By default 5, or less if the true points are
        closer than that.

    Returns
    -------
    dict
        `radius`, `point_precision`, `point_recall`, `point_f1` and `rmse`; and, if both tables have a
        `particle` column, `link_precision`, `link_recall`, `link_f1` and the ISBI 2012 measures `isbi_alpha`,
        `isbi_beta`, `isbi_jsc`, `isbi_jsc_theta` and `isbi_rmse`. A share of nothing is NaN.

    Examples
    --------
    >>> truth = pd.DataFrame({"frame": range(5), "x": 3.0, "y": 1.0, "particle": 0})
    >>> score(truth.assign(particle=[0, 0, 0, 1, 1]), truth)["link_recall"]
    0.75
    """
    if radius is not None and not 0 < radius <= LARGEST_COORDINATE:
        raise PathlineError(f"The radius is {radius}; give a positive distance.")
    found, true = (one_movie(read_table(source), source) for source in (tracks, truth))
    radius = radius or default_radius(true)
    return {"radius": radius} | measures(found, true, radius)
