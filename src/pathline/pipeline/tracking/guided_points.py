"""Adds to the matched points those that a fit in the pictures follows them to."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pathline.execution.spool import Spool
from pathline.feedback import log
from pathline.fusion.central import LIKELY
from pathline.pipeline.tracking.cameras import Points
from pathline.pipeline.tracking.dense_points import reconstructed
from pathline.pipeline.tracking.seeding import FEWEST_SPOTS, Seeding, cameras_of
from pathline.reconstruction import ImagingModel, is_among, learn_guided
from pathline.threads import single_threaded

STRAYS = 0.02  # the share of the matched points, to each side, that may be ghosts beyond the lit volume
MARGIN = 0.25  # of that volume's thinnest side
MOST_PROBABLE = 0.8  # a fitted point is never so sure that it needs no track
XYZ = ["x", "y", "z"]


class _Matched:
    """The matched points, set aside, to be read back by frame."""

    def __init__(self, chunks: Iterator[pd.DataFrame]) -> None:
        self._spool, self._rows = Spool(), dict[int, tuple[int, int]]()
        for chunk in chunks:
            numbers, first, counts = np.unique(chunk["frame"], return_index=True, return_counts=True)
            first += len(self._spool)
            self._rows |= zip(numbers.tolist(), zip(first, first + counts, strict=True), strict=True)
            self._spool.append({str(name): column.to_numpy() for name, column in chunk.items()})

    def table(self, number: int) -> pd.DataFrame:
        return pd.DataFrame(self._spool.read(*self._rows.get(number, (0, 0))))

    def likely(self, number: int) -> np.ndarray:
        table = self.table(number)
        return table.loc[table["probability"] >= LIKELY, XYZ].to_numpy()


def guided_points(points: Points, seeding: Seeding) -> Points:
    """Keep every likely match as it is, and add the fitted particles that have tracks and are new."""

    def chunks() -> Iterator[pd.DataFrame]:
        matched, added = _Matched(points.chunks), 0
        start = matched.likely(list(seeding.sample)[len(seeding.sample) // 2])
        if len(start) < FEWEST_SPOTS / 2:
            log.warning("Too few spots are matched to guide --dense; the points are the matched ones.")
            yield from map(matched.table, seeding.read.instants.numbers.tolist())
            return
        with single_threaded():
            sample, volume = list(seeding.sample.values()), _volume(start, points.rig.volume)
            trial = learn_guided(cameras_of(points.rig), volume, sample, seeding.guesses, start)
        points.summary["dense"] = trial.model.settings()
        for block, found, table in reconstructed(seeding.read, trial, matched.likely):
            parts = [
                _joined(
                    trial.model, matched.table(n), table[found.frame == n], found.tracked[found.frame == n]
                )
                for n in block.tolist()
            ]
            added += sum(count for _, count in parts)
            yield pd.concat([part for part, _ in parts], ignore_index=True)
        log.info(
            "Particles alone do not explain the pictures, so the matches guided the fit. "
            f"It followed them to {added:,} more points."
        )

    return points._replace(chunks=chunks())


def _volume(points: np.ndarray, given: np.ndarray | None) -> np.ndarray:
    low, high = np.quantile(points, [STRAYS, 1 - STRAYS], axis=0)
    margin = np.maximum(MARGIN * (high - low).min(), 2 * STRAYS * (high - low))
    box = np.column_stack([low - margin, high + margin])
    return box if given is None else box.clip(given[:, :1], given[:, 1:])


def _joined(
    model: ImagingModel, matched: pd.DataFrame, fitted: pd.DataFrame, tracked: np.ndarray
) -> tuple[pd.DataFrame, int]:
    """Return one frame's points, and how many of them the fit added."""
    places, own = matched[XYZ].to_numpy(), fitted[XYZ].to_numpy()
    likely = (matched["probability"] >= LIKELY).to_numpy()
    brightness = np.append(fitted["brightness"], np.nan)[KDTree(own).query(places)[1]]
    matched = matched.assign(brightness=np.where(is_among(model, places, own), brightness, np.nan))
    new = fitted[tracked & ~is_among(model, own, places[likely])]
    kept = matched[likely | ~is_among(model, places, new[XYZ].to_numpy())]
    new = new.assign(probability=new["probability"].clip(upper=MOST_PROBABLE))
    return pd.concat([kept, new[kept.columns].astype(kept.dtypes)], ignore_index=True), len(new)
