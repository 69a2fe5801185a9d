"""The flow's field in each frame, on a grid or at given points."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pathline.analysis.flow import learning
from pathline.analysis.flow.covariance import Covariance
from pathline.analysis.flow.field import FEWEST_TRACERS, TracerFrame, field_columns, pressure_at, velocity_at
from pathline.analysis.flow.grid import box_of, grid_over, spacing_for
from pathline.analysis.flow.kinematics import Tracers, usual_errors
from pathline.errors import PathlineError
from pathline.execution.blocks import map_blocks
from pathline.feedback import counted, log, progress
from pathline.pipeline.flow.tracers import TracerSource

NODES = 2000, 1_000_000  # of a grid that follows the tracers; few tracers still give a smooth picture
MOST_NODES = 20_000_000
# Left-out tracks' misses, as shares of the spread that they would have with no field at all.
NO_FIELD = 0.9  # above this, the field is not given
ROUGH_FIELD = 0.5  # above this, it comes with a warning


class Fields:
    """The models of the velocity and the pressure. `lag` is 0 if other frames do not help."""

    def __init__(self, source: TracerSource) -> None:
        if source.fit is None or source.ghosts is None:
            raise PathlineError(
                f"{source.film.name} has under {FEWEST_TRACERS} tracks in a frame, too few for a field; "
                "ask for the mean flow, which gathers all frames."
            )
        self.source, self.film, frames = source, source.film, list(source.sample.values())
        self.lag = learning.lag_for(frames)
        instants = [
            [TracerFrame(own, 0.0), *(self._layer(index, k, source.smoothed(k)) for k in self._beside(index))]
            for index, own in source.sample.items()
        ]
        instants = [[one for one in layers if len(one.tracers.seen) >= FEWEST_TRACERS] for layers in instants]
        _, velocity_error, acceleration_error = usual_errors(source.paths, source.reach)
        timed = learning.learn_time(instants, source.fit, source.ghosts, velocity_error / acceleration_error)
        self.velocity, self.lag = timed or source.fit, self.lag if timed else 0
        self.pressure = learning.learn_pressure(frames, source.fit.model, source.ghosts)

    def _beside(self, index: int) -> list[int]:
        others = max(index - self.lag, 0), min(index + self.lag, len(self.film) - 1)
        return [other for other in others if abs(other - index) >= learning.LAGS[0]]

    def _layer(self, index: int, other: int, tracers: Tracers) -> TracerFrame:
        return TracerFrame(tracers, float(self.film.times[other] - self.film.times[index]))

    @property
    def _has_pressure(self) -> bool:
        return self.pressure is not None and self.pressure.miss < NO_FIELD * self.pressure.spread

    def nodes(self, spacing: float | None) -> np.ndarray:
        """Return a grid over the tracers. By default it is as fine as they are."""
        box = box_of([tracers.position for tracers in self.source.surveyed()])
        usual = float(np.clip(self.source.spacing, spacing_for(box, NODES[1]), spacing_for(box, NODES[0])))
        grid = grid_over(box, spacing or usual, MOST_NODES)
        log.info(f"The grid has {' x '.join(map(str, grid.counts))} nodes, {grid.step[0]:.3g} apart.")
        return grid.nodes()

    def tables(self, indices: Sequence[int], points: Callable[[int], np.ndarray]) -> Iterator[pd.DataFrame]:
        """Yield the field at each frame's points. The frames' indices rise."""
        needed = sorted({other for index in indices for other in (index, *self._beside(index))})
        coming, held = zip(needed, self.source.tracers(needed), strict=True), dict[int, Tracers]()

        def jobs() -> Iterator[tuple[list[TracerFrame], np.ndarray]]:
            for index in indices:
                wanted = [index, *self._beside(index)]
                while max(wanted) not in held:
                    held.update([next(coming)])
                for old in [other for other in held if other < index - self.lag]:
                    del held[old]
                yield [self._layer(index, other, held[other]) for other in wanted], points(index)

        pressure = self.pressure.model if self.pressure and self._has_pressure else None
        work = partial(_field, self.velocity.model, pressure, self.film.rate)
        return progress(map_blocks(work, jobs()), "Fitting the flow", len(indices))

    def summary(self) -> dict[str, Any]:
        """Log what was learned, and return it. Call it once the tables have been read."""
        summary, fit, units = self.source.summary(), self.velocity, self.film.units
        missed, divergent = fit.miss / (fit.spread or 1), float(fit.model.divergent)
        kind = f"{divergent:.0%} of its variance is divergent" if divergent else "it is free of divergence"
        frames = f"with the tracers {counted(self.lag, 'frame')} before and after" if self.lag else "alone"
        log.info(
            f"Each frame is fitted {frames}; {kind}. Tracks that are left out miss the field by "
            f"{fit.miss * self.film.rate:.2g} {units.length}/{units.time}, "
            f"{missed:.0%} of the velocities' spread."
        )
        stream = np.mean([own.velocity.mean(axis=0) ** 2 for own in self.source.sample.values()])
        if missed > ROUGH_FIELD and fit.miss**2 > ROUGH_FIELD**2 * stream / 4:
            self.source.warn(
                "Neighbouring tracers hardly move alike, so the field shows only the largest eddies, if any. "
                "Seed more densely, or if the flow is steady, ask for the mean."
            )
        if self.pressure is None or not self._has_pressure:
            log.info(
                "The pressure is left empty, as the tracks' accelerations show no pattern above their noise."
            )
        elif (rough := self.pressure.miss / self.pressure.spread) > ROUGH_FIELD:
            self.source.warn(
                f"Neighbours explain only {1 - rough**2:.0%} of the accelerations' variance, so the pressure "
                "shows only its largest features."
            )
        return summary | {"missed": missed, "divergent": divergent, "lag": self.lag}


def _field(
    velocity: Covariance, pressure: Covariance | None, rate: float, job: tuple[list[TracerFrame], np.ndarray]
) -> pd.DataFrame:
    layers, points = job
    columns = field_columns(*(rate * part for part in velocity_at(layers, velocity, points)))
    found = np.nan if pressure is None else rate**2 * pressure_at(layers[0].tracers, pressure, points)
    return pd.DataFrame(columns).assign(pressure=np.where(np.isnan(columns["vx"]), np.nan, found))
