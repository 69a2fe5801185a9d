"""What a movie's file states of its scale and its times, and how that reaches a table."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.units import TIME_COLUMN, PixelSize, with_units
from pathline.feedback import log
from pathline.formats.images import Movie
from pathline.pipeline.tracking.options import UnitOptions


class MovieScale(NamedTuple):
    """The units for a table, and the warnings about missing or unevenly spaced frames."""

    pixel_size: PixelSize
    fps: float | None
    stamps: tuple[np.ndarray, np.ndarray] | None  # frame numbers and their seconds, where there is no rate
    warnings: list[str]  # these were logged when the movies were opened
    summary: str

    @classmethod
    def of(cls, movies: Sequence[Movie], units: UnitOptions, in_pixels: bool = True) -> "MovieScale":
        """Take what the user has not given from the first camera, or from the labels or their raw movie."""
        pixel_size, fps = units.pixel_size, units.fps
        movie = next((one for one in movies if in_pixels and (one.pixel_size or one.fps)), movies[0])
        sized, rate = pixel_size is None and in_pixels, fps or movie.fps
        return cls(
            movie.pixel_size if sized else pixel_size,
            rate,
            None if rate or movie.times is None else (movie.frame_numbers, movie.times),
            [f"{one.name} {warning}" for one in movies for warning in one.metadata.timeline.warnings()],
            movie.described(pixel_size=sized, fps=fps is None),
        )

    def added_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add x_um, y_um, [z_um] and time_s, as far as they are known, and the warnings."""
        table = with_units(table, self.pixel_size, self.fps)
        if self.stamps is not None:
            table[TIME_COLUMN] = np.interp(table["frame"], *self.stamps)
        settings = table.attrs.get("pathline", {})
        table.attrs["pathline"] = settings | {"warnings": [*self.warnings, *settings.get("warnings", ())]}
        return table

    def announced(self, chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """Add the units to each chunk, and log the summary at the end."""
        yield from map(self.added_to, chunks)
        self.announce()

    def announce(self) -> None:
        """Log what was taken from the file."""
        if self.summary:
            log.info(self.summary)
