"""Takes a movie's run to its tracks, its other outputs and its summary."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pathline.detection import stored
from pathline.detection.tally import still_rows
from pathline.execution.linking.smoothing import with_kinematics
from pathline.execution.movies.outlines import OUTLINE
from pathline.execution.movies.parts import as_tables, begin_on_first, head_of, parts_of, write_parts
from pathline.feedback import counted, log
from pathline.formats.tables.text.assembly import Assembly
from pathline.linking import Census
from pathline.pipeline.corrections import corrected, corrected_chunks
from pathline.pipeline.lineage.trace import (
    SUSPICION_ROWS,
    lineage_summary,
    suggestions,
    with_filled_lineage,
    with_lineage,
)
from pathline.pipeline.linking import Outcome
from pathline.pipeline.linking.model import with_used_features
from pathline.pipeline.tracking import detect
from pathline.pipeline.tracking.options import TrackOptions
from pathline.pipeline.tracking.run import Run
from pathline.pipeline.tracking.scale import MovieScale
from pathline.tables import concatenated

MOST_LONE = 0.5  # share of a segmenter's objects that may be in no track before there is a warning


def movie_tracks(
    run: Run, job: TrackOptions, scale: MovieScale, file: Assembly | None = None
) -> Iterator[pd.DataFrame]:
    """Yield the tracks, some rows at a time, and then log the summary. `track_chunks` explains the rest."""
    if job.save_model is not None:
        _save_model(run, Path(job.save_model))
    if job.detection.count:
        yield _counted(run, job, scale, int(job.detection.count))
        return
    census, is_traced = Census(), any(job.branching) or run.is_segmented
    outcome = run.linked.outcome.traced() if is_traced else run.linked.outcome
    parts, settings = partial(parts_of, run.linked.fragments, run.tally), _settings(run, outcome)
    wants_advice = not (any(job.branching) or run.in_doubt()) and log.isEnabledFor(logging.INFO)
    advice = begin_on_first(suggestions, parts(), SUSPICION_ROWS) if wants_advice else list[str]
    if file is not None:
        last = scale.added_to(head_of(run.objects, settings))
        census = write_parts(parts(), last, scale.added_to, file)
        yield last
    else:
        tables = as_tables(parts(), settings)
        if is_traced or job.masks is not None:
            tables = iter([_as_a_whole(concatenated(tables), run, job)])
        else:
            tables = corrected_chunks(tables, job.linking.corrections)
        for last in with_kinematics(census.counting(tables), outcome.smoothing(job.smooth, job.fill_gaps)):
            yield scale.added_to(with_filled_lineage(last))
    _announce(run, outcome, census)
    for line in lineage_summary(last, job.branching, job.linking.corrections, suggest=False) + advice():
        log.info(line)
    for warning in [*run.late_doubts(), *run.followed.warnings]:
        log.warning(warning)
    scale.announce()


def _counted(run: Run, job: TrackOptions, scale: MovieScale, count: int) -> pd.DataFrame:
    """Follow a known number of objects. That replaces the general linker's tracks, and its doubts."""
    from pathline.pipeline.tracking.counted import corrected_between_sightings, counted_tracks

    tracks, summary, warnings = counted_tracks(run, job, count)
    tracks["still"] = still_rows(tracks[["frame", "particle", *tracks.filter(regex="^[xyz](_error)?$")]])
    warnings = [*warnings, *run.followed.warnings]
    settings = _settings(run, run.linked.outcome) | {"count": count}
    tracks.attrs["pathline"] = settings | {"warnings": [*run.detector.doubts, *warnings]}
    tracks = _with_masks(corrected_between_sightings(tracks, job.linking.corrections), run, job)
    detect.announce(run.detector)
    log.info(summary)
    log.info(Census().add(tracks))
    for warning in warnings:
        log.warning(warning)
    scale.announce()
    smoothing = run.linked.outcome.smoothing(job.smooth, fill_gaps=False)
    (tracks,) = with_kinematics([tracks], smoothing)
    return scale.added_to(tracks)


def _as_a_whole(tracks: pd.DataFrame, run: Run, job: TrackOptions) -> pd.DataFrame:
    """Do what needs the whole table: trace lineages, weigh overlaps, correct, and write masks."""
    from pathline.pipeline.tracking.masks import overlaps_of  # scikit-image is slow to load

    if any(job.branching) or run.is_segmented:
        tracks = with_lineage(
            tracks,
            job.branching,
            max_step=job.linking.max_step,
            masks=overlaps_of(tracks, run.outlines, run.movie) if run.is_segmented else None,
            shape=run.movie.shape,
        )
        tracks["still"] = still_rows(tracks)
    lone = (tracks["particle"].value_counts() == 1).sum()
    if run.is_segmented and len(run.movie) > 1 and lone > MOST_LONE * len(tracks):
        tracks.attrs["pathline"]["warnings"].append(
            warning := f"Most objects of {run.movie.name} are in no track. If its pictures are the slices of "
            "one volume or of several, give --axes; otherwise segment the movie again, or film it faster."
        )
        log.warning(warning)
    return _with_masks(corrected(tracks, job.linking.corrections).reset_index(drop=True), run, job)


def _with_masks(tracks: pd.DataFrame, run: Run, job: TrackOptions) -> pd.DataFrame:
    """Write the masks if they are wanted, and return the table without the column that leads to them."""
    if job.masks is not None:
        from pathline.pipeline.tracking.masks import save_masks  # scikit-image is slow to load

        outlined = tracks.dropna(subset=OUTLINE).astype({OUTLINE: int})  # an added object has none
        save_masks(outlined, run.outlines, run.movie, Path(job.masks))
    return tracks.drop(columns=OUTLINE, errors="ignore")


def _save_model(run: Run, path: Path) -> None:
    if (motion := run.linked.outcome.model) is None:
        log.warning(f"No motion could be learned, so {path} is not written.")
        return
    if (detector := stored(run.detector)) is None:
        log.info(f"This detector cannot be stored, so {path} holds only the motion.")
    schema, model = with_used_features(motion._schema, motion._model)
    replace(motion, _schema=schema, _model=model, _detector=detector).save(path)


def _settings(run: Run, outcome: Outcome) -> dict[str, Any]:
    looked_again = run.followed.objects is not None
    settings = run.detector.settings() | {"second pass": looked_again} | outcome.settings()
    warnings = [*run.detector.doubts, *run.late_doubts(), *run.followed.warnings, *outcome.warnings]
    return settings | {"warnings": warnings}


def _announce(run: Run, outcome: Outcome, census: Census) -> None:
    rows, sure = run.tally.kept_rows()
    detect.announce(run.detector)
    if rows:
        if run.followed.note:
            # That a second pass was made is a detail; why none could be is advice.
            (log.info if run.followed.objects is None else log.debug)(run.followed.note)
        outcome.announce()
    log.info(f"{detect.counted_objects(rows, run.detector, run.movie)}.")
    if not run.is_given:
        dropped = counted(len(run.objects) - rows, "other candidate was", "other candidates were")
        log.debug(f"Tracks confirm {counted(rows - sure, 'faint one')}; {dropped} dropped as clutter.")
    log.info(
        f"{census}" + " That is if the objects are right, which is in doubt." * (run.in_doubt() and rows > 0)
    )
