"""Gathers what the review page needs: the rows, the links from the least sure up, and their rivals."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.quality import confidence_of
from pathline.analysis.rows import measured
from pathline.assignment.chains import links_of, track_numbers
from pathline.assignment.lineages import Branches, branches_of, chances_of
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.corrections import FORMAT, read_corrections
from pathline.formats.tables import TableSource
from pathline.pipeline.corrections import resumed
from pathline.pipeline.linking.link import rivals
from pathline.pipeline.results.tracks import read_tracks
from pathline.tables import axes_of, run_record

MOST_ROWS = 100_000
SHARE_FOR_DOUBTS = 0.7  # of a thinned page's rows; whole tracks get the rest, for the overall picture
CONTEXT = 3  # rows kept along the track on each side of a listed link or a rival
RIVALS_PER_SPOT = 3
LEAST_RIVAL = 1e-4  # probability


class ReviewData(NamedTuple):
    """The data of the review page. The rows are in order of frame, and the other fields count in them."""

    rows: pd.DataFrame
    previous: np.ndarray  # each row's earlier neighbour in its track, or -1
    confidence: np.ndarray  # of that link
    queue: np.ndarray  # the later row of each link to review, the least sure first
    rivals: pd.DataFrame  # before, after, probability
    branches: pd.DataFrame  # before, after, probability (NaN if unknown), and kind: divided or merged
    corrections: dict[str, Any]  # the file that the page starts from; the rows obey it already
    loose: np.ndarray  # rows whose track goes on among those that thinning left out
    notes: list[str]


def material(source: TableSource, corrections: str | Path | None = None) -> ReviewData:
    """Prepare tracks for review. Tracks from other tools get their confidence from our linker's weights."""
    rows, made, notes = _with_corrections(measured(read_tracks(source)), source, corrections)
    rows = rows.sort_values("frame", kind="stable").reset_index(drop=True)
    links, candidates = links_of(rows), rivals(rows)
    previous = np.full(len(rows), -1)
    previous[links[:, 1]] = links[:, 0]
    chosen = previous[candidates["after"]] == candidates["before"].to_numpy()
    weighed = np.zeros(len(rows))
    weighed[candidates["after"][chosen]] = candidates["probability"][chosen]
    given = confidence_of(rows)
    if given is None and len(links):
        notes.append("The table has no confidence, so pathline weighed its links.")
    confidence = weighed if given is None else np.where(np.isnan(given), weighed, given)
    later = np.flatnonzero(previous >= 0)
    queue = later[np.argsort(confidence[later], kind="stable")]
    strongest = _strongest(candidates[~chosen])
    whole = ReviewData(rows, previous, confidence, queue, strongest, _branches(rows), made, later[:0], notes)
    return whole if len(rows) <= MOST_ROWS else _thinned(whole)


def _with_corrections(
    tracks: pd.DataFrame, source: TableSource, path: str | Path | None
) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
    """Take up the given corrections, or else those that the table was made with, so that none is lost."""
    if path is not None:
        return resumed(tracks, read_corrections(path))
    nothing = {"format": FORMAT, "version": 1}
    if not (name := run_record(tracks).get("corrections")):
        return tracks, nothing, []
    folders = [Path(source).parent] if isinstance(source, str | Path) else []
    for file in (folder / Path(name).name for folder in [*folders, Path()]):
        with suppress(PathlineError):  # there may be no such file, or one for another movie
            tracks, content, notes = resumed(tracks, read_corrections(file))
            log.info(f"The page goes on from {file}, which these tracks were corrected with.")
            return tracks, content, notes
    lost = (
        f"These tracks were corrected with {name}, which is not beside them. Load it first, or what you save "
    )
    return tracks, nothing, [lost + "will lack those corrections."]


def _branches(rows: pd.DataFrame) -> pd.DataFrame:
    branches = branches_of(rows)
    before, after = np.concatenate(branches).T
    return pd.DataFrame(
        {
            "before": before,
            "after": after,
            "probability": np.concatenate(chances_of(rows, branches)),
            "kind": np.repeat(Branches._fields, [len(edges) for edges in branches]),
        }
    )


def _strongest(candidates: pd.DataFrame) -> pd.DataFrame:
    ranked = candidates[candidates["probability"] >= LEAST_RIVAL].sort_values(
        "probability", ascending=False, kind="stable"
    )
    place = np.minimum(ranked.groupby("before").cumcount(), ranked.groupby("after").cumcount())
    return ranked[place < RIVALS_PER_SPOT]


def _urgency(whole: ReviewData) -> np.ndarray:
    """Return for each row the first place in the queue whose link needs it to be judged."""
    later = whole.queue
    earlier, places = whole.previous[later], np.arange(len(later))
    leaving, arriving = np.full((2, len(whole.rows)), len(later))
    leaving[earlier], arriving[later] = places, places
    urgency = np.minimum(leaving, arriving)
    among_links = np.searchsorted(whole.confidence[later], whole.branches["probability"].fillna(0))
    for end in ("before", "after"):
        np.minimum.at(urgency, whole.branches[end].to_numpy(), among_links)
    before, after = whole.rivals["before"].to_numpy(), whole.rivals["after"].to_numpy()
    np.minimum.at(urgency, after, leaving[before])
    np.minimum.at(urgency, before, arriving[after])
    for _ in range(CONTEXT):
        near = urgency.copy()
        urgency[later] = np.minimum(urgency[later], near[earlier])
        urgency[earlier] = np.minimum(urgency[earlier], near[later])
    return urgency


def _thinned(whole: ReviewData) -> ReviewData:
    urgency = _urgency(whole)
    listed = int(np.sort(urgency)[int(SHARE_FOR_DOUBTS * MOST_ROWS)])
    kept = urgency < listed
    named, places = read_corrections(whole.corrections).spots, whole.rows[["frame", *axes_of(whole.rows)]]
    kept |= pd.MultiIndex.from_frame(places).isin(
        pd.MultiIndex.from_frame(named.reindex(columns=places.columns))
    )
    numbers = track_numbers(whole.rows)
    order = np.argsort(np.random.default_rng(0).permutation(numbers.max() + 2)[numbers], kind="stable")
    kept[order[~kept[order]][: max(MOST_ROWS - kept.sum(), 0)]] = True
    renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)  # -1 stays -1
    shown = whole.rivals[kept[whole.rivals["before"]] & kept[whole.rivals["after"]]]
    edges = whole.branches
    event = [edges["kind"], edges["before"].where(edges["kind"] == "divided", edges["after"])]
    edges = edges[pd.Series(kept[edges["before"]] & kept[edges["after"]]).groupby(event).transform("all")]
    links = np.column_stack([whole.previous[whole.queue], whole.queue])
    broken = links[kept[links].sum(axis=1) == 1]
    note = (
        f"Thinned to {kept.sum():,} of {len(kept):,} rows: the {listed:,} least sure of {len(whole.queue):,} "
        "links with their rivals and the frames around them, and other tracks chosen at random."
    )
    return ReviewData(
        whole.rows[kept].reset_index(drop=True),
        renumbered[whole.previous[kept]],
        whole.confidence[kept],
        renumbered[whole.queue[:listed]],
        shown.assign(before=renumbered[shown["before"]], after=renumbered[shown["after"]]),
        edges.assign(before=renumbered[edges["before"]], after=renumbered[edges["after"]]),
        whole.corrections,
        renumbered[broken[kept[broken]]],
        [*whole.notes, note],
    )
