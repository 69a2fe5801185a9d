"""A motion model from verified tracks."""

from pathlib import Path

import numpy as np
import pandas as pd

from pathline.assignment.chains import links_of
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.tables import read_table
from pathline.linking import (
    chained,
    law_of_tracks,
    model_of_tracks,
    spots_of,
)
from pathline.pipeline.corrections import corrected
from pathline.pipeline.linking.model import MotionModel, with_used_features
from pathline.pipeline.linking.spots import schema_of


def learn(tracks: str | Path | pd.DataFrame, *, corrections: str | Path | None = None) -> MotionModel:
    """Learn how particles move from tracks that are known to be right.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle. A row whose particle is negative or empty is on no track.
    corrections : path, optional
        A file from the review page, which is applied first.

    Returns
    -------
    MotionModel
        In the tracks' units. Give it to `link` or `track` as `model`, or keep it with its `save` method.

    Examples
    --------
    >>> tracks = pd.DataFrame({"frame": range(6), "x": [0.0, 2, 4, 6, 8, 10], "y": 1.0, "particle": 0})
    >>> learn(tracks).summary()["drift"]
    {'x': 2.0}
    """
    table = corrected(read_table(tracks, need=("frame", "x", "y", "particle")), corrections)
    name = "The table" if isinstance(tracks, pd.DataFrame) else tracks
    schema = schema_of(table)
    spots, rows = spots_of(table, schema)
    before = chained(len(rows), *links_of(table.iloc[rows]).T)
    if (twice := np.flatnonzero((before >= 0) & (spots.time[before] == spots.time))).size:
        particle, frame = (table[column].iloc[rows[twice[0]]] for column in ("particle", "frame"))
        raise PathlineError(
            f"{name} has particle {particle} twice in frame {frame}; give each branch its own number."
        )
    model = model_of_tracks(spots, before)
    if model is None:
        raise PathlineError(f"{name} has no particle in two nearby frames, so there is no motion to learn.")
    learned = MotionModel(*with_used_features(schema, model), law_of_tracks(spots, before))
    log.info(f"Learned from {np.count_nonzero(before >= 0):,} links.\n{learned}")
    return learned
