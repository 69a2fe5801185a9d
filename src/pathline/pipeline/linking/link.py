"""Spots into tracks."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.rows import one_movie
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.tables import read_table
from pathline.linking import (
    NO_TRACKS,
    Census,
    Followed,
    Limits,
    Linked,
    Schema,
    Spots,
    candidate_links,
    follow,
    law_of_tracks,
    spots_of,
    stitched,
)
from pathline.linking.kinematics import table_with_kinematics
from pathline.pipeline.corrections import corrected
from pathline.pipeline.lineage.trace import (
    Branching,
    lineage_summary,
    with_filled_lineage,
    with_lineage,
    without_lineage,
)
from pathline.pipeline.linking.model import MotionModel, terms_for
from pathline.pipeline.linking.outcome import Outcome
from pathline.pipeline.linking.spots import schema_of
from pathline.pipeline.linking.whole import link_source


class LinkedTable(NamedTuple):
    """A linked table, with what the other verbs need to know about it."""

    tracks: pd.DataFrame
    outcome: Outcome
    real: np.ndarray  # each input row's probability of being a particle

    @property
    def model(self) -> MotionModel | None:
        """Return the model, or None if there was no motion to learn."""
        return self.outcome.model


def link(
    spots: str | Path | pd.DataFrame,
    *,
    model: MotionModel | str | Path | None = None,
    corrections: str | Path | None = None,
    max_step: float | None = None,
    max_gap: int | None = None,
    smooth: bool = False,
    fill_gaps: bool = False,
    method: Literal["auto", "crowe"] = "auto",
    divisions: bool = False,
    merges: bool = False,
) -> pd.DataFrame:
    """Link spots into tracks, in 2-D or 3-D, learning their motion from the spots themselves.

    Time and memory are linear in the number of rows.

    Parameters
    ----------
    spots : DataFrame or path
        The columns frame, x, y and perhaps z, in any units. Standard errors (x_error and so on), real times
        (time) and other numeric columns that last along tracks are used too.
    model : MotionModel or path, optional
        From `learn`. Nothing is learned then.
    corrections : path, optional
        A file from the review page. Its corrections are made on the finished tracks, so rows may be added
        and deleted.
    max_step : float, optional
        The farthest that a particle moves in one frame, in the table's units.
    max_gap : int, optional
        The most frames that a track may skip. By default it is learned.
    smooth : bool
        Add x_smooth, vx and ax (and so on), per frame, each with its standard error.
    fill_gaps : bool
        Add rows for the frames that tracks skip, at the end, marked in `filled`.
    method : {"auto", "crowe"}
        "crowe" runs the particle following machine of Crowe (1977).
    divisions : bool
        Objects may divide. Adds `parent`, the mother's particle or -1, and `parent_confidence`.
    merges : bool
        Objects may merge. Adds `into`, the particle that results or -1, and `into_confidence`.

    Returns
    -------
    DataFrame
        Every row, in the same order, with `particle` and `confidence`: the probability that the link to the
        particle's previous row is right. `attrs["pathline"]` has what was learned, and the warnings.

    Examples
    --------
    >>> spots = pd.DataFrame({"frame": [0, 0, 1, 1, 2, 2], "x": [0, 50, 1, 49, 2, 48], "y": [0, 9] * 3})
    >>> link(spots).particle.tolist()
    [0, 1, 0, 1, 0, 1]
    """
    branching = Branching(divisions, merges)
    tracks, outcome, _ = link_table(
        one_movie(read_table(spots), spots),
        model=model,
        corrections=corrections,
        max_step=max_step,
        max_gap=max_gap,
        smooth=smooth,
        fill_gaps=fill_gaps,
        method=method,
        branching=branching,
    )
    outcome.announce()
    log.info("\n".join([described(tracks), *lineage_summary(tracks, branching, corrections)]))
    return tracks


def link_table(
    table: pd.DataFrame,
    *,
    model: MotionModel | str | Path | None = None,
    corrections: str | Path | None = None,
    max_step: float | None = None,
    max_gap: int | None = None,
    evidence: np.ndarray | None = None,
    smooth: bool = False,
    fill_gaps: bool = False,
    method: str = "auto",
    branching: Branching | None = None,
) -> LinkedTable:
    """Do `link` for a checked table, in silence. `evidence` is each row's log odds of being a particle."""
    if method not in ("auto", "crowe"):
        raise PathlineError(f"There is no linking method {method!r}; choose auto or crowe.")
    if method == "crowe" and max_gap:
        raise PathlineError("Crowe's machine skips no frames; use the default method.")
    if corrections is not None:
        table = without_lineage(table)
    learned, schema, limits = terms_for(table, model, max_step, max_gap)
    spots, rows = spots_of(table, schema, evidence)
    flags = {}
    if method == "crowe":
        learned = learned if learned and learned._law else _taught_by_default(spots, schema, limits)
        before, confidence, *marks = _crowe(spots, learned, limits)
        names = Followed._fields[2:]
        flags = {name: _spread(m, rows) for name, m in zip(names, marks, strict=True)}
        cores: Iterable[Linked] = [Linked(before, confidence, np.ones(len(spots)), 0)]
        outcome = Outcome(learned)
    else:
        outcome, cores = link_source(spots, schema, learned, limits)
    if branching and any(branching):
        outcome = outcome.traced()
    particle, confidence, real = _joined(stitched(cores))
    tracks = table.assign(particle=_spread(particle, rows), confidence=_spread(confidence, rows), **flags)
    tracks.attrs = outcome.recorded_in(table)
    if branching and any(branching):
        tracks = with_lineage(tracks, branching, max_step=max_step)
    real = _spread(real, rows)
    if corrections is not None:
        tracks = corrected(tracks, corrections)
        spots, rows = spots_of(tracks, schema)
    if smooth or fill_gaps:
        tracks = with_filled_lineage(
            table_with_kinematics(tracks, spots, rows, outcome.smoothing(smooth, fill_gaps))
        )
    return LinkedTable(tracks, outcome, real)


def rivals(tracks: pd.DataFrame) -> pd.DataFrame:
    """List every link that the linker weighs among the table's rows: `before`, `after` and `probability`."""
    schema = schema_of(tracks)
    spots, rows = spots_of(tracks, schema)
    learned = link_source(spots, schema, None, Limits())[0].model
    parts = [(rows[:0], rows[:0], np.empty(0))]
    if learned:
        parts += ((rows[a], rows[b], chance) for a, b, chance in candidate_links(spots, learned._model))
    columns = map(np.concatenate, zip(*parts, strict=True))
    return pd.DataFrame(dict(zip(("before", "after", "probability"), columns, strict=True)))


def described(tracks: pd.DataFrame) -> str:
    """Say in one line what was found."""
    return str(Census().add(tracks))


def _joined(parts: Iterable[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """Join the cores' particle numbers, confidences and probabilities of being real."""
    return [np.concatenate(column) for column in zip(NO_TRACKS, *parts, strict=True)]


def _taught_by_default(spots: Spots, schema: Schema, limits: Limits) -> MotionModel | None:
    """Teach Crowe's machine with the default method's tracks, for want of verified ones."""
    outcome, links = link_source(spots, schema, None, limits)
    if (learned := outcome.model) is None:
        return None
    return replace(learned, _law=law_of_tracks(spots, np.concatenate([core.before for core in links])))


def _crowe(spots: Spots, learned: MotionModel | None, limits: Limits) -> Followed:
    if not (learned and learned._law and len(spots)):
        return Followed.blank(len(spots))
    law = learned._law
    return follow(spots, law._replace(speed_limit=limits.max_step) if np.isfinite(limits.max_step) else law)


def _spread(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Put each value at its row of the table."""
    column = np.empty_like(values)
    column[rows] = values
    return column
