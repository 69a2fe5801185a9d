"""An operator's edits, made on a table of tracks."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from pathline.assignment.chains import chain_numbers, links_of, track_numbers
from pathline.assignment.edits import Edits, edge_table, edited, pairs_of
from pathline.assignment.lineages import (
    CONFIDENCES,
    RELATIONS,
    Branches,
    along_tracks,
    branches_of,
    chances_of,
)
from pathline.linking.recognition import STAND_IN_FRAMES

SAMPLED_FRAMES = 30  # beside those that corrections name, to show how wide the scene is
BLANKS = {"particle": -1, "parent": -1, "into": -1, "label": 0}  # what an added object has in these columns


def rows_around(chunks: Iterable[pd.DataFrame], named: np.ndarray) -> pd.DataFrame:
    """Return the rows in the `named` frames and around them, indexed by their places in the whole table."""
    frames = np.unique(np.concatenate([chunk["frame"].unique() for chunk in chunks]))
    around = np.searchsorted(frames, named)[:, None] + np.arange(-STAND_IN_FRAMES, STAND_IN_FRAMES + 1)
    places = np.arange(len(frames))
    wanted = frames[np.isin(places, around) | (places % (1 + len(frames) // SAMPLED_FRAMES) == 0)]
    return pd.concat(chunk[chunk["frame"].isin(wanted)] for chunk in _numbered(chunks))


def edited_chunks(
    chunks: Iterable[pd.DataFrame], nearby: pd.DataFrame, new: pd.DataFrame, edits: Edits
) -> Iterator[pd.DataFrame]:
    """Yield the chunks with the edits made, which count in the rows of `nearby` and then of `new`.

    The chunks are gone through twice. A new row follows the last of its frame.
    """
    named = nearby.iloc[edits.named()[edits.named() < len(nearby)]]
    has_lineage = len(edits.divided) or len(edits.merged) or nearby.columns.isin(RELATIONS).any()
    parts, free_number = [], 0
    for chunk in _numbered(chunks):
        parts.append(chunk if has_lineage else chunk[chunk["particle"].isin(named["particle"])])
        numbers = pd.to_numeric(chunk["particle"], errors="coerce")
        free_number = max(free_number, int(numbers.max()) + 1 if numbers.notna().any() else 0)
    touched = pd.concat(parts)
    number = np.append(touched.index.get_indexer(nearby.index), len(touched) + np.arange(len(new)))
    changed = edited_tracks(_with_new(touched, new, nearby), edits.renumbered(number), free_number)
    low, stop = -np.inf, 0
    for chunk in chunks:
        numbered = chunk.set_axis(pd.RangeIndex(stop, stop := stop + len(chunk)))
        high = stop - 0.5
        same = numbered[~numbered.index.isin(touched.index)]
        same = same.assign(added=False) if len(new) and "added" not in same else same
        own = changed[(changed.index >= low) & (changed.index < high)]
        result = (pd.concat([same, own]) if len(same) else own).sort_index(kind="stable")
        result = result.astype(changed.dtypes.to_dict())
        result.index = (
            pd.RangeIndex(len(result)) if len(new) else chunk.index[result.index - numbered.index.start]
        )
        result.attrs, low = chunk.attrs, high
        yield result


def _numbered(chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    stop = 0
    for chunk in chunks:
        yield chunk.set_axis(pd.RangeIndex(stop, stop := stop + len(chunk)))


def _with_new(touched: pd.DataFrame, new: pd.DataFrame, nearby: pd.DataFrame) -> pd.DataFrame:
    """Append the new rows, on no track. Their index falls between those of the rows around them."""
    if not len(new):
        return touched
    places = [
        nearby.index[nearby["frame"] <= frame].to_numpy().max(initial=-1) + 0.25 for frame in new["frame"]
    ]
    blanks: dict[str, int] = dict.fromkeys(touched.select_dtypes(bool), False)
    blanks |= {
        name: blank for name, blank in BLANKS.items() if name in touched and touched[name].dtype.kind in "iu"
    }
    rows = new.assign(**blanks | {"added": True}).set_axis(places)
    return pd.concat([touched if "added" in touched else touched.assign(added=False), rows])


def edited_tracks(tracks: pd.DataFrame, edits: Edits, free_number: int) -> pd.DataFrame:
    """Return the rows that remain, with their index, and with the columns that describe tracks made anew.

    The edits count in positional rows. A track keeps the particle of its first row, unless an earlier piece
    has it; the others are numbered from `free_number`.
    """
    edges, remains = edited(_edges_of(tracks), tracks["frame"].to_numpy(), edits)
    links = pairs_of(edges, "joined")
    chain = chain_numbers(links, len(tracks))
    is_named = np.isin(np.arange(len(tracks)), edges[["before", "after"]]) | (track_numbers(tracks) >= 0)
    is_named[edits.added] = True
    particle = _particles(tracks, chain, remains & is_named, free_number)
    columns: dict[str, np.ndarray | pd.Series] = {"particle": particle}
    if "confidence" in tracks.select_dtypes("number"):
        confidence = np.full(len(tracks), np.nan)
        confidence[links[:, 1]] = edges.loc[edges["kind"] == "joined", "chance"]
        columns["confidence"] = confidence
    if "still" in tracks.select_dtypes(bool):
        columns["still"] = (tracks["still"].eq(True) | ~remains).groupby(chain).transform("all")
    branches = Branches(pairs_of(edges, "divided"), pairs_of(edges, "merged"))
    for k, (kind, relation, chance) in enumerate(zip(Branches._fields, RELATIONS, CONFIDENCES, strict=True)):
        if relation in tracks or len(branches[k]):
            own, other = branches[k][:, 1 - k], branches[k][:, k]
            relatives = along_tracks(chain, own, particle.to_numpy(object)[other], -1)
            columns[relation] = pd.Series(relatives, tracks.index).astype(particle.dtype)
            chances = edges.loc[edges["kind"] == kind, "chance"].to_numpy()
            columns[chance] = along_tracks(chain, own, chances, np.nan)
    return tracks.assign(**columns)[remains]


def _edges_of(tracks: pd.DataFrame) -> pd.DataFrame:
    links, branches = links_of(tracks), branches_of(tracks)
    given = pd.to_numeric(tracks.reindex(columns=["confidence"])["confidence"], errors="coerce")
    chances = [given.to_numpy(float, na_value=np.nan)[links[:, 1]], *chances_of(tracks, branches)]
    parts = map(edge_table, [links, *branches], ["joined", *Branches._fields], chances)
    return pd.concat(parts, ignore_index=True)


def _particles(tracks: pd.DataFrame, chain: np.ndarray, named: np.ndarray, free_number: int) -> pd.Series:
    """Return each row's particle. Rows that are not `named` are on no track, and stay so."""
    old, particle = track_numbers(tracks), tracks["particle"]
    order = np.argsort(tracks["frame"].to_numpy(), kind="stable")
    order = order[named[order]]
    heads = order[~pd.Index(chain[order]).duplicated()]
    is_new = pd.Index(old[heads]).duplicated() | (old[heads] < 0)
    numeric = pd.api.types.is_numeric_dtype(particle)
    fresh = free_number + np.arange(is_new.sum())
    names, result = particle.to_numpy(object)[heads], particle.to_numpy(object, copy=True)
    names[is_new] = fresh if numeric else fresh.astype(str)
    result[named] = names[pd.Index(chain[heads]).get_indexer(chain[named])]
    return pd.Series(result, tracks.index).infer_objects() if len(tracks) else particle
