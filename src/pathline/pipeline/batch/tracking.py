"""Tracks each movie as one block of work, and joins the tables."""

import io
import json
from collections.abc import Iterator, Mapping
from contextvars import Context
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.comparison import figures_of, odd_ones
from pathline.detection import stored
from pathline.errors import PathlineError
from pathline.execution.blocks import run_blocks
from pathline.execution.spool import Spool
from pathline.feedback import counted, log, overheard, progress
from pathline.pipeline.batch.learning import common_detector, common_motion, opened, with_detector
from pathline.pipeline.linking.model import MotionModel, load_model, with_used_features
from pathline.pipeline.tracking.options import TrackOptions
from pathline.pipeline.tracking.track import track_chunks
from pathline.tables import concatenated

NAMED = 3  # movies that a shared warning names
SAME_SCALE = 0.01  # pixel sizes and frame rates may differ by this share


class TrackedMovie(NamedTuple):
    """One movie's result, in a form that the journal can keep."""

    table: np.ndarray  # the bytes of a Parquet file; none if the movie failed
    notes: str  # JSON: its figures, scale, settings and warnings, or the cause of its failure


class Experiment:
    """The tracks of all the movies. They wait on disk, so only one movie's are in memory at a time."""

    def __init__(self, movies: Mapping[str, Any], job: TrackOptions) -> None:
        """Learn, track each movie, and log the summary."""
        self._spool, self._bounds, self.notes = Spool(), dict[str, tuple[int, int]](), dict[str, Any]()
        jobs, learned = _learned_jobs(movies, job)
        blocks = ((source, jobs[min(place, 1)]) for place, source in enumerate(movies.values()))
        results = progress(run_blocks("movie", _tracked, blocks, TrackedMovie), "Tracking", len(movies))
        for name, result in zip(movies, results, strict=True):
            self.notes[name], start = json.loads(result.notes), len(self._spool)
            if len(result.table):
                self._spool.append({"bytes": result.table})
                self._bounds[name] = start, len(self._spool)
        if not self._bounds:
            name, notes = next(iter(self.notes.items()))
            raise PathlineError(f"None of the movies could be tracked. {name}: {notes['failure']}")
        self.figures = pd.DataFrame(
            {name: self.notes[name]["figures"] for name in self._bounds}, dtype=float
        ).T
        self.odd, self.warnings = odd_ones(self.figures), list(self._warnings())
        self.settings = learned | {"movies": self.figures.to_dict("index"), "odd": self.odd}
        self.settings |= {
            "failed": [name for name in movies if name not in self._bounds],
            "warnings": self.warnings,
        }
        log.info(
            f"{counted(int(self.figures['tracks'].sum()), 'track')} in {counted(len(self._bounds), 'movie')}."
        )
        for name, how in self.odd.items():
            log.info(f"{name} is unlike the others: {how}.")
        for warning in self.warnings:
            log.warning(warning)

    def table(self, name: str) -> pd.DataFrame:
        """Read one movie's tracks."""
        return pd.read_parquet(io.BytesIO(self._spool.read(*self._bounds[name])["bytes"].tobytes()))

    def chunks(self) -> Iterator[pd.DataFrame]:
        """Yield each movie's table with the same columns, `movie` first. No two tracks share a number."""
        head, first = concatenated(self.table(name).iloc[:1] for name in self._bounds).iloc[:0], 0
        for name in self._bounds:
            tracks = self.table(name)
            for column in {"particle", "parent", "into"} & set(tracks):
                tracks[column] = tracks[column].where(tracks[column] < 0, tracks[column] + first)
            first = int(tracks["particle"].max()) + 1 if len(tracks) else first
            tracks = tracks.reindex(columns=head.columns).astype(head.dtypes).fillna({"track_weight": 0.0})
            tracks.insert(0, "movie", pd.Series(name, tracks.index, "string"))
            tracks.attrs = {"pathline": self.settings}
            yield tracks

    def _warnings(self) -> Iterator[str]:
        movies_of: dict[str, list[str]] = {}
        for name, notes in self.notes.items():
            if "failure" in notes:
                yield f"{name} is left out. {notes['failure']}"
            for warning in notes.get("warnings", ()):
                movies_of.setdefault(warning, []).append(name)
        for warning, names in movies_of.items():
            more = f" and {len(names) - NAMED:,} more" if len(names) > NAMED else ""
            yield f"{', '.join(names[:NAMED])}{more}: {warning}"
        for scale in ("pixel size", "frame rate"):
            values = pd.Series({name: self.notes[name][scale] for name in self._bounds}, dtype=float).dropna()
            if len(values) and values.max() > (1 + SAME_SCALE) * values.min():
                yield (
                    f"The {scale} is {values.min():g} in {values.idxmin()} and {values.max():g} in "
                    f"{values.idxmax()}, but one model counts in pixels and frames. Track them apart."
                )


def _learned_jobs(movies: Mapping[str, Any], job: TrackOptions) -> tuple[list[TrackOptions], dict[str, Any]]:
    """Return the options for the first movie and for the others, and what was learned for all."""
    job = replace(job, linking=job.linking.checked())
    trial = common_detector(movies, job)
    detector = trial and trial.detector.inner
    is_given = job.linking.model is not None
    motion = load_model(job.linking.model) if job.linking.model else common_motion(movies, job, detector)
    if trial:
        log.info(f"One detector for all, as learned on {trial.name}. {trial.detector.inner.described()}")
    if motion and not is_given:
        log.info(f"One model of motion for all, learned from {'them together' if len(movies) > 1 else 'it'}.")
        log.debug(motion)
    if job.save_model is not None:
        _save(motion, stored(trial.detector) if trial else motion and motion._detector, job)
    common = replace(
        with_detector(job, detector), linking=replace(job.linking, model=motion), save_model=None
    )
    # Clicks lie in the first movie, where with a count they also say which things to follow.
    clicks = job.detection.examples if job.detection.count else None
    jobs = [replace(common, detection=replace(common.detection, examples=own)) for own in (clicks, None)]
    learned = (trial.detector.settings() if trial else {}) | (motion.summary() if motion else {})
    return jobs, learned


def _save(motion: MotionModel | None, detector: Any, job: TrackOptions) -> None:
    if motion is None:
        log.warning(f"No motion could be learned, so {job.save_model} is not written.")
        return
    schema, model = with_used_features(motion._schema, motion._model)
    replace(motion, _schema=schema, _model=model, _detector=detector).save(str(job.save_model))


def _tracked(block: tuple[Any, TrackOptions]) -> TrackedMovie:
    """Track one movie where this runs, apart from the batch's own journal, cluster and progress bar."""
    with overheard() as warnings:
        try:
            tracks, notes = Context().run(_track, *block)
        except (PathlineError, MemoryError) as error:
            return TrackedMovie(
                np.empty(0, np.uint8), json.dumps({"failure": str(error) or "It is too large."})
            )
    name = notes.pop("name")
    notes["warnings"] = list(dict.fromkeys(one.removeprefix(f"{name}: ") for one in warnings))
    tracks.attrs = {}
    return TrackedMovie(np.frombuffer(tracks.to_parquet(), np.uint8), json.dumps(notes))


def _track(source: Any, job: TrackOptions) -> tuple[pd.DataFrame, dict[str, Any]]:
    movie = opened(source, job)
    tracks = concatenated(track_chunks([movie], job))
    sizes = None if job.units.pixel_size else movie.pixel_size
    scale = {"pixel size": sizes and sizes[0], "frame rate": None if job.units.fps else movie.fps}
    return tracks, {"name": movie.name, "figures": figures_of(tracks, len(movie)), **scale}
