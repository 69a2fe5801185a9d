"""Learning the motion from two windows of a long movie, while the rest of it is still being searched."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd

from pathline.execution.blocks import start_block
from pathline.execution.kept import Span
from pathline.linking import Lesson, Limits, Schema, lesson_from, spots_of
from pathline.threads import single_threaded

# The windows stand for the movie if they foretold its number of rows to within this factor.
FAIR = 1.5


class HeadStart(NamedTuple):
    """A lesson that may not be finished, and what it took for granted."""

    lesson: Callable[[], Lesson | None]
    schema: Schema
    limits: Limits
    rows: int

    @classmethod
    def on(cls, windows: list[Span], schema: Schema, limits: Limits, rows: int) -> "HeadStart":
        """Begin to learn from the windows. The whole table is expected to have `rows`."""
        return cls(start_block(partial(_learned, schema, rows, limits), windows), schema, limits, rows)

    def lesson_for(self, schema: Schema, limits: Limits, rows: int) -> Lesson | None:
        """None if the whole table has turned out unlike the windows."""
        same = (schema._replace(origin=0), limits) == (self.schema._replace(origin=0), self.limits)
        return self.lesson() if same and rows / FAIR <= self.rows <= rows * FAIR else None


@single_threaded()
def _learned(schema: Schema, rows: int, limits: Limits, windows: list[Span]) -> Lesson | None:
    columns = [window.read() for window in windows]
    spots = [spots_of(pd.DataFrame(one, copy=False), schema, one.get("evidence"))[0] for one in columns]
    return lesson_from(spots, rows, limits)
