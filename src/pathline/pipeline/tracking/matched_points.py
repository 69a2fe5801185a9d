"""The points of several movies, by detecting spots in each and matching them between the cameras."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.execution.blocks import frame_blocks, run_blocks
from pathline.execution.spool import Spool
from pathline.feedback import log, progress
from pathline.formats.images import Movie
from pathline.fusion import Fused, Sightings, diagnostics, fuse_frames, sightings_of, synchrony
from pathline.pipeline.fuse import BLOCK_SIGHTINGS, FusionTotals, check_spans, learned, out_of_step
from pathline.pipeline.tracking import detect
from pathline.pipeline.tracking.camera_spots import camera_spots
from pathline.pipeline.tracking.cameras import Points, Views
from pathline.sensors.rig import Rig

DOUBTFUL = 0.05  # points at least this probable are offered to the tracks
SAMPLE_SIGHTINGS = 50_000  # at most, held for learning and for refining the rig
SAMPLE_FRAMES = 400  # at most, likewise
COLUMNS = ("x", "y", "x_error", "y_error")


class _Spots:
    """Every camera's spots, set aside, to be read back by instant."""

    def __init__(self, views: Views) -> None:
        self.views, self._spools = views, [Spool() for _ in views.movies]
        self.warnings: list[str] = []
        self.counts, self._starts = np.zeros((2, *views.instants.indices.shape), int)
        for column, (movie, detector) in enumerate(zip(views.movies, views.detectors, strict=True)):
            counts, index = np.zeros(len(movie) + 1, int), views.instants.indices[:, column]
            # Without its metadata, a movie's frames are numbered by their indices.
            chunks, warnings = camera_spots(Movie(movie.reader), detector, views.skip_bad_frames)
            self.warnings += [f"{views.rig.pictures[column]}: {warning}" for warning in warnings]
            for columns in chunks:
                self._spools[column].append({name: columns[name] for name in COLUMNS})
                np.add.at(counts, columns["frame"], 1)
            self.counts[:, column], self._starts[:, column] = counts[index], (counts.cumsum() - counts)[index]
            log.info(f"{movie.name}: {detector.described()}")
            log.info(f"{counts.sum():,} {detector.settings()['objects']} in {detect.counted_frames(movie)}.")

    def sightings(self, instants: Sequence[int] | np.ndarray, rig: Rig) -> Sightings:
        tables = []
        for column, (name, spool) in enumerate(zip(rig.pictures, self._spools, strict=True)):
            counts, starts = self.counts[instants, column], self._starts[instants, column]
            parts = [spool.read(start, start + count) for start, count in zip(starts, counts, strict=True)]
            table = pd.DataFrame({key: np.concatenate([part[key] for part in parts]) for key in COLUMNS})
            tables.append(
                table.assign(sensor=name, frame=np.repeat(self.views.instants.numbers[instants], counts))
            )
        return sightings_of(pd.concat(tables, ignore_index=True), rig)


def matched_points(views: Views, refine: bool | None) -> Points:
    """Detect in every movie, learn from a sample of the instants, and fuse them by blocks."""
    doubts = [
        f"{name}: {doubt}"
        for name, detector in zip(views.rig.pictures, views.detectors, strict=True)
        for doubt in detector.doubts
    ]
    for doubt in doubts:
        log.warning(doubt)
    spots, numbers = _Spots(views), views.instants.numbers
    seen, total = spots.counts > 0, int(spots.counts.sum())
    shared = np.flatnonzero(seen.sum(axis=1) >= min(2, len(views.movies)))
    if not len(shared):
        raise PathlineError(
            "No instant has objects in two cameras; look at each movie with `pathline preview`."
        )
    count = int(np.clip(SAMPLE_SIGHTINGS * len(shared) // total, 1, min(SAMPLE_FRAMES, len(shared))))
    sample, model, summary = learned(
        spots.sightings(shared[(2 * np.arange(count) + 1) * len(shared) // (2 * count)], views.rig), refine
    )
    runs = synchrony.windows(numbers[shared], total)
    around = np.flatnonzero(np.isin(numbers, synchrony.frames_needed(runs)))
    silent = [name for name, own in zip(views.rig.pictures, seen.T, strict=True) if not own.any()]
    summary["warnings"][:0] = [
        *spots.warnings,
        *check_spans(views.filmed, silent),
        *out_of_step(spots.sightings(around, sample.rig), runs),
    ]

    def chunks() -> Iterator[pd.DataFrame]:
        groups, totals = (
            frame_blocks(len(shared), int(np.clip(BLOCK_SIGHTINGS * len(shared) // total, 2, 2000))),
            FusionTotals(),
        )
        blocks = (spots.sightings(shared[group], sample.rig) for group in groups)
        work = partial(fuse_frames, model, "auto", DOUBTFUL)
        for block in progress(run_blocks("fuse", work, blocks, Fused), "Fusing", len(groups)):
            table = totals.add(block)
            most = diagnostics.credible(summary, table["sightings"].to_numpy(int))
            table = table.assign(probability=np.minimum(table["probability"], most))[most >= DOUBTFUL]
            yield table.reset_index(drop=True).drop(columns=table.filter(regex="^row_").columns)
        totals.announce(summary, "auto")
        summary["warnings"][:0] = doubts

    return Points(chunks(), summary, replace(sample.rig, volume=views.rig.volume))
