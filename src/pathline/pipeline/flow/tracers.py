"""Learns how the tracks bend and how they agree with each other, and gives each frame's true tracers."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from pathline.analysis.flow import learning
from pathline.analysis.flow.field import FEWEST_TRACERS
from pathline.analysis.flow.ghosts import GhostModel, without_ghosts
from pathline.analysis.flow.kinematics import (
    PathModel,
    Tracers,
    TrackWindow,
    learn_paths,
    tracers_of,
    usual_errors,
)
from pathline.analysis.flow.patches import spacing_of, strays
from pathline.errors import PathlineError
from pathline.execution.blocks import map_blocks
from pathline.execution.tracks.by_frame import TracksByFrame
from pathline.feedback import log

REACH = 7  # frames to each side, over which a track is smoothed
LONG_REACH = 20  # for tracks that bend slowly beside their noise
WORTH_LONGER = 1.5  # the factor by which the longer reach must lower the velocities' errors
SAMPLED_FRAMES = 3, 18  # from which the statistics are learned; more where frames hold few tracers
SURVEYED_FRAMES = 12  # that show where the tracers go
MANY_GHOSTS = 0.25  # of the tracers


class TracerSource:
    """The tracks by frame, with their models. `fit` is None if frames have too few tracers to compare."""

    def __init__(self, film: TracksByFrame, incompressible: bool | None = None) -> None:
        self.film, self.reach, self.read, self.kept = film, REACH, 0, 0
        self.warnings: list[str] = []
        self.paths = learn_paths(self._sample()[1])
        if usual_errors(self.paths, REACH)[1] > WORTH_LONGER * usual_errors(self.paths, LONG_REACH)[1]:
            self.reach = LONG_REACH
            self.paths = learn_paths(self._sample()[1])
        every = {index: self._smoothed(window) for index, window in zip(*self._sample(), strict=True)}
        self.spacing = float(np.median([spacing_of(own.position) for own in every.values()])) or 1.0
        self.sample = {index: own for index, own in every.items() if len(own.seen) >= FEWEST_TRACERS}
        self.fit: learning.CovarianceFit | None = None
        self.ghosts: GhostModel | None = None
        if self.sample:
            self.fit, self.ghosts = learning.learn_frame(list(self.sample.values()), incompressible)

    def _sample(self) -> tuple[list[int], list[TrackWindow]]:
        """Return some of the fuller frames that have tracks, spread over the film, and their windows."""
        counts = self.film.counts
        full = np.flatnonzero(counts >= np.quantile(counts, 0.9) / 2)
        wanted = int(np.clip(learning.PATCHES * learning.OWN // np.median(counts[full]), *SAMPLED_FRAMES))
        for spans in (np.array_split(full, min(wanted, len(full))), [np.arange(len(counts))]):
            found = {}
            for span in spans:
                for index in span[
                    np.abs(np.arange(len(span)) - len(span) // 2).argsort(kind="stable")
                ].tolist():
                    if len((window := self.film.window(index, self.reach)).particle):
                        found[index] = window
                        break
            if found:
                return list(found), list(found.values())
        raise PathlineError(f"{self.film.name} has no track of two frames or more; link the spots first.")

    def _smoothed(self, window: TrackWindow) -> Tracers:
        tracers = tracers_of(window, self.paths)
        return tracers.take(~strays(tracers.position))

    def smoothed(self, index: int) -> Tracers:
        """Return a frame's tracers, with its ghosts but without those that stray far from the rest."""
        return self._smoothed(self.film.window(index, self.reach))

    def surveyed(self, count: int = SURVEYED_FRAMES) -> list[Tracers]:
        """Return the `smoothed` tracers of the sample, and of frames from the first to the last."""
        indices = np.unique(np.linspace(0, len(self.film) - 1, count).round().astype(int))
        return [*self.sample.values(), *map(self.smoothed, indices.tolist())]

    def tracers(self, indices: Iterable[int]) -> Iterator[Tracers]:
        """Yield the tracers of these frames, less their ghosts."""
        work = partial(_screened, self.paths, self.fit, self.ghosts)
        for read, tracers in map_blocks(work, (self.film.window(index, self.reach) for index in indices)):
            self.read, self.kept = self.read + read, self.kept + len(tracers.seen)
            yield tracers

    def warn(self, warning: str) -> None:
        """Log a warning, and keep it for the summary."""
        log.warning(warning)
        self.warnings.append(warning)

    def summary(self) -> dict[str, Any]:
        """Log what was learned of the tracks, and return it. Call it once they have been read."""
        unit, ghosts = self.film.units.length, 1 - self.kept / self.read if self.read else 0.0
        noise = dict(zip(self.film.axes, self.paths.noise.tolist(), strict=True))
        words = ", ".join(f"{value:.2g} in {axis}" for axis, value in noise.items())
        log.info(
            f"The positions' noise is {words} ({unit}). {ghosts:.1%} of the tracers are left out as ghosts."
        )
        if ghosts > MANY_GHOSTS:
            self.warn(f"{ghosts:.0%} of the tracers disagree with their neighbours; check the tracks.")
        return {"noise": noise, "ghosts": ghosts, "tracer spacing": self.spacing, "warnings": self.warnings}


def _screened(
    paths: PathModel, fit: learning.CovarianceFit | None, ghosts: GhostModel | None, window: TrackWindow
) -> tuple[int, Tracers]:
    tracers = tracers_of(window, paths)
    if fit is None or ghosts is None or len(tracers.seen) < FEWEST_TRACERS:
        return len(tracers.seen), tracers
    return len(tracers.seen), without_ghosts(tracers, fit.model, ghosts)
