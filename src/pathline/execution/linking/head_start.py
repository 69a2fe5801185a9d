"""Learning the motion from two windows of a long movie, while the rest of it is still being searched."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd

from pathline.execution.blocks import start_block
from pathline.execution.kept import Span
from pathline.linking import LearnedModel, Limits, Schema, learn_from_windows, spots_of
from pathline.threads import single_threaded

# The windows stand for the movie if they foretold its number of rows to within this factor.
FAIR = 1.5


class HeadStart(NamedTuple):
    """A model that may not be learned yet, and what it took for granted."""

    learned: Callable[[], LearnedModel | None]
    schema: Schema
    limits: Limits
    rows: int

    @classmethod
    def on(cls, windows: list[Span], schema: Schema, limits: Limits, rows: int) -> "HeadStart":
        """Begin to learn from the windows. The whole table is expected to have `rows`."""
        return cls(start_block(partial(_learned, schema, rows, limits), windows), schema, limits, rows)

    def learned_for(self, schema: Schema, limits: Limits, rows: int) -> LearnedModel | None:
        """Wait for the model. Returns None if the whole table has turned out unlike the windows."""
        same = (schema._replace(origin=0), limits) == (self.schema._replace(origin=0), self.limits)
        return self.learned() if same and rows / FAIR <= self.rows <= rows * FAIR else None


@single_threaded()
def _learned(schema: Schema, rows: int, limits: Limits, windows: list[Span]) -> LearnedModel | None:
    columns = [window.read() for window in windows]
    spots = [spots_of(pd.DataFrame(one, copy=False), schema, one.get("evidence"))[0] for one in columns]
    return learn_from_windows(spots, rows, limits)
