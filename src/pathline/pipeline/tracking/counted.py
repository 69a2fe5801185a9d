"""Makes the table of a movie whose number of objects is known, and warns if the number does not fit."""

from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pathline.assignment.chains import links_of
from pathline.execution.movies.outlines import OUTLINE
from pathline.feedback import counted
from pathline.linking import chained, features_of
from pathline.linking.counted import Candidates, Counted, follow_counted
from pathline.pipeline.corrections import corrected
from pathline.pipeline.tracking.options import TrackOptions
from pathline.pipeline.tracking.run import Run
from pathline.tables import axes_of, numbers

LEAST_SPREAD = 0.15  # of the logarithm of a size or a brightness, among the objects
LEAST_SHARE = 0.25  # of the spread of any other column among all candidates, likewise
LENGTH_PER_SIZE = 4.0
LENGTH_PER_SPACING = 0.2  # for points that have no size
CLICK_FRAMES = 2  # if a click's frame has no candidate near it, so many on each side are tried
CLICK_REACH = 4.0  # pixels, or the candidate's own length if that is more
LEAST_SEEN = 0.8  # of the frames; an object that is found in fewer is warned of
MOST_SURPLUS = 0.5  # objects a frame that may be left over with no warning
LOOK = "Look with `pathline preview`, and point at one with --example X,Y"


class CountedTracks(NamedTuple):
    """The tracks, a line for the summary, and the warnings."""

    tracks: pd.DataFrame
    summary: str
    warnings: list[str]


def counted_tracks(run: Run, job: TrackOptions, count: int) -> CountedTracks:
    """Follow `count` objects among all that the run found, faint ones and clutter included."""
    table, frames = run.objects.rows(0, len(run.objects)), run.movie.frame_numbers
    links = [(rows.particle, rows.confidence) for rows in run.linked.chunks()]
    table["particle"], table["confidence"] = map(np.concatenate, zip(*links, strict=True))
    if not len(table):
        tracks = table.drop(columns=["support", "evidence"], errors="ignore")
        return CountedTracks(tracks.assign(filled=False, touching=False), "No objects.", run.late_doubts())
    candidates = _candidates(table, frames, run.tally.still())
    clicks = job.detection.clicks()
    clicked = np.array([_clicked(candidates, *click) for click in clicks], int)
    result = follow_counted(candidates._replace(clicked=clicked[clicked >= 0]), count)
    tracks = _table(table, result, frames, job.fill_gaps)
    warnings = [
        f"Nothing was found at the --example {x:g},{y:g},{frame:g}, so another thing may be followed."
        for (x, y, frame), row in zip(clicks, clicked, strict=True)
        if row < 0
    ]
    touching, unseen = tracks["touching"].sum(), (tracks["filled"] & ~tracks["touching"]).sum()
    summary = (
        f"{counted(tracks['particle'].nunique(), 'object')} in {counted(len(frames), 'frame')}. "
        f"Estimated positions: {touching:,} where objects touch, and {unseen:,} where one was not seen."
    )
    return CountedTracks(tracks, summary, warnings + _doubts(result, count, bool(clicks)))


def corrected_between_sightings(tracks: pd.DataFrame, corrections: str | Path | None) -> pd.DataFrame:
    """Correct the rows that were seen. An estimated row stays if the sightings around it are still linked."""
    if corrections is None:
        return tracks
    sighting = pd.Series(tracks.index, dtype=float).where(~tracks["filled"])
    seen = corrected(tracks.assign(row_index=sighting)[~tracks["filled"]], corrections)
    particle = seen.dropna(subset="row_index").set_index("row_index")["particle"]
    along = sighting.groupby(tracks["particle"])
    before, after = (
        one.fillna(other).map(particle) for one, other in permutations([along.ffill(), along.bfill()])
    )
    stays = tracks["filled"] & (before == after)
    kept = tracks[stays].assign(particle=before[stays].astype(int))
    seen = seen.drop(columns="row_index").assign(filled=False, touching=False)
    whole = pd.concat([seen, kept] if len(kept) else [seen]).drop_duplicates(["frame", "particle"])
    whole.attrs = seen.attrs
    return whole.sort_values(["frame", "particle"], ignore_index=True)


def _candidates(table: pd.DataFrame, frames: np.ndarray, still: np.ndarray) -> Candidates:
    at, time = numbers(table, axes_of(table)), np.searchsorted(frames, table["frame"])
    masses = [table[name].to_numpy(float) for name in ("area", "brightness") if name in table]
    mass = next((one for one in masses if np.median(one) > 0), np.ones(len(table)))
    evidence = table.get("evidence", 0.0) + np.where(np.isinf(table["support"]), np.inf, 0.0)
    return Candidates(
        frames=frames,
        time=time,
        at=at,
        extent=_extents(table, at, time),
        mass=np.nan_to_num(mass).clip(0),
        looks=np.column_stack(
            [at[:, :0], *(_look(numbers(table, [name])[:, 0]) for name in features_of(table))]
        ),
        evidence=np.where(table["support"] < 0, -np.inf, evidence),
        before=chained(len(table), *links_of(table).T),
        confidence=table["confidence"].fillna(0).to_numpy(),
        track=table["particle"].to_numpy(),
        still=still[table["particle"]],
        clicked=np.empty(0, int),
    )


def _extents(table: pd.DataFrame, at: np.ndarray, time: np.ndarray) -> np.ndarray:
    for name, factor in (("length", 1.0), ("size", LENGTH_PER_SIZE)):
        if name in table:
            return np.maximum(factor * table[name].to_numpy(float), 1.0)
    middle = at[time == time[len(time) // 2]]
    spacing = np.median(KDTree(middle).query(middle, [2])[0]) if len(middle) > 1 else 0.0
    return np.full(len(at), max(LENGTH_PER_SPACING * spacing, CLICK_REACH))


def _look(values: np.ndarray) -> np.ndarray:
    known = values[np.isfinite(values)]
    if not len(known) or known.min() == known.max():
        return np.zeros(len(values))
    values = np.where(np.isfinite(values), values, np.median(known))
    return np.log(values) / LEAST_SPREAD if known.min() > 0 else values / (LEAST_SHARE * known.std())


def _clicked(candidates: Candidates, x: float, y: float, frame: float) -> int:
    """Return the candidate at a click, or -1."""
    distance = np.hypot(candidates.at[:, 0] - x, candidates.at[:, 1] - y)
    delay = abs(candidates.time - np.searchsorted(candidates.frames, frame))
    near = np.flatnonzero((delay <= CLICK_FRAMES) & (distance <= np.maximum(candidates.extent, CLICK_REACH)))
    return int(near[np.lexsort((distance[near], delay[near]))[0]]) if len(near) else -1


def _table(objects: pd.DataFrame, result: Counted, frames: np.ndarray, fill_gaps: bool) -> pd.DataFrame:
    (rows, particle, confidence), filled, axes = result.alone, result.filled, axes_of(objects)
    seen = objects.iloc[rows].drop(columns=["support", "evidence"], errors="ignore")
    seen = seen.assign(particle=particle, confidence=confidence, filled=False, touching=False)
    columns = {"frame": frames[filled.time], "particle": filled.particle, "touching": filled.blob >= 0}
    columns |= dict(zip(axes, filled.at.T, strict=True))
    columns |= {name: filled.error for axis in axes if (name := f"{axis}_error") in objects}
    columns |= {name: np.full(len(filled.time), -1) for name in (OUTLINE, "label") if name in objects}
    added = pd.DataFrame(columns).assign(filled=True)[~filled.is_guess | fill_gaps]
    tracks = pd.concat([seen, added]) if len(added) else seen
    return tracks.sort_values(["frame", "particle"], ignore_index=True)


def _doubts(result: Counted, count: int, clicked: bool) -> list[str]:
    doubts, rare = [], result.seen < LEAST_SEEN
    never_alone = np.count_nonzero(result.seen) - len(np.unique(result.alone.particle))
    if rare.any():
        share = result.seen[rare].mean()
        how = f"could be found in only {share:.0%} of the frames" if share else "could not be found"
        doubts.append(
            f"{rare.sum()} of the {counted(count, 'object')} {how}. Check --count, and that they stay in "
            f"view. {LOOK}."
        )
    if never_alone > 0:
        doubts.append(
            f"{never_alone} of the {count} objects are never seen apart from another, so they may be one. "
            "Check --count, or try a higher --split."
        )
    if result.surplus > MOST_SURPLUS and not (clicked and count == 1):
        doubts.append(
            f"About {counted(round(result.surplus), 'more thing')} of the same kind moved in each frame, "
            f"beside the {count} that were followed. Check --count, or leave the others out with --region."
        )
    return doubts
