"""The options of `track`, as its parts hand them on."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pathline.analysis.units import PixelSize
from pathline.errors import PathlineError
from pathline.formats.images import Movie, MovieSource, open_movie
from pathline.formats.rigs.stored import RigSource
from pathline.pipeline.lineage.trace import Branching, Tracer
from pathline.pipeline.linking import LinkOptions
from pathline.pipeline.tracking.search import Search


class Job(NamedTuple):
    """The options of `track`, but for those that open the movies."""

    search: Search
    linking: LinkOptions
    rig: RigSource | None
    refine_rig: str | Path | None
    dense: bool | None
    denoise: bool
    pixel_size: PixelSize
    fps: float | None
    smooth: bool
    fill_gaps: bool
    divisions: bool
    merges: bool
    labels: bool
    raw: MovieSource | None
    masks: str | Path | None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Job":
        """From the verb's or the command's arguments, which have the same names."""
        linking = LinkOptions(*(arguments[name] for name in LinkOptions._fields))
        return cls(Search.of(arguments), linking, *(arguments[name] for name in cls._fields[2:]))

    def opened(
        self, sources: Sequence[Any], channel: int | None, axes: str | None, series: int | str | None
    ) -> list[Movie]:
        """The movies; or the labels and then the raw movie, which has the channels and the series."""
        if not self.labels and (self.raw is not None or self.masks is not None):
            raise PathlineError("--raw and --masks are for a segmenter's label images; add --labels.")
        if self.labels and (self.denoise or self.rig is not None):
            flag = "--denoise" if self.denoise else "--rig"
            raise PathlineError(f"--labels takes one movie's objects as they are; leave out {flag}.")
        if self.raw is None:
            return [
                open_movie(one, channel=channel, axes=axes, series=series, in_time=True) for one in sources
            ]
        raw = open_movie(
            self.raw, channel=channel, axes=axes if channel is None else None, series=series, in_time=True
        )
        return [open_movie(sources[0], axes=axes, in_time=True), raw]

    def has_final_parts(self) -> bool:
        """Whether each run of linked frames is ready to be written, whatever the others hold."""
        return self.rig is None and not any(
            (self.labels, self.smooth, self.fill_gaps, self.divisions, self.merges)
        )

    def tracer(self) -> Tracer:
        """For the divisions and merges."""
        return Tracer(Branching(self.divisions, self.merges), self.linking.corrections, self.linking.max_step)

    def inputs(self, movies: list[Movie]) -> list[Any]:
        """All that is read, which no output may replace."""
        files = [file for movie in movies for file in movie.files]
        return [*files, self.rig, self.linking.model, self.linking.corrections, *self.search.files]
