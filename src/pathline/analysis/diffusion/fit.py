"""Fits one movie's tracks: it selects the links, sums their covariances, and chooses the lags."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.diffusion.coefficient import Line, ensemble_diffusion, line_of, track_diffusion
from pathline.analysis.diffusion.covariances import (
    LAGS,
    Covariances,
    Ensemble,
    covariances_of,
    longest_usual,
    trusted,
)
from pathline.analysis.diffusion.walks import Walks, frame_step, walks_of
from pathline.analysis.rows import moving_axes
from pathline.analysis.units import Units
from pathline.assignment.chains import links_of
from pathline.errors import PathlineError


class DiffusionFit(NamedTuple):
    """One movie's steps, and the line that was chosen for them."""

    particles: pd.Index
    walks: Walks
    clock: np.ndarray
    sums: Covariances
    ensemble: Ensemble
    line: Line
    units: Units
    step: float

    def of_all(self) -> pd.Series:
        """Give the ensemble's figures."""
        return ensemble_diffusion(self.ensemble, self.line, self.step / self.units.fps)

    def of_each_track(self) -> pd.DataFrame:
        """Give each particle's coefficient, error and offset."""
        figures = track_diffusion(self.sums, self.ensemble, self.line, self.step / self.units.fps)
        return figures.set_axis(self.particles)


def fit_diffusion(table: pd.DataFrame, max_lag: float | None, units: Units) -> DiffusionFit:
    """Fit one movie's measured rows."""
    step, frames = frame_step(table), table["frame"].to_numpy()
    spans = pd.Series(np.diff(frames[links_of(table)], axis=1)[:, 0]).value_counts()
    walks, clock = trusted(walks_of(table, units.scale, step), table, longest_usual(spans, step))
    last = None if max_lag is None else int(min(max_lag // step, np.bincount(walks.track, minlength=1).max()))
    if max_lag is not None and max_lag < 2 * step:
        raise PathlineError(
            f"max_lag is {max_lag:g}, and a line needs two lags; give {2 * step:.4g} or more."
        )
    sums = covariances_of(walks, clock, max(last or 0, LAGS))
    ensemble = Ensemble(sums.grouped(), len(moving_axes(table)))
    firsts = walks.rows[np.diff(walks.track, prepend=-1) != 0, 0]
    particles = pd.Index(table["particle"].to_numpy()[firsts], name="particle")
    return DiffusionFit(particles, walks, clock, sums, ensemble, line_of(ensemble, last), units, step)
